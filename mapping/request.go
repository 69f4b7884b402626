package mapping

import (
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/idbridge/idbridge/connectors"
)

// CreateRequest returns the request for a new user. The caller adds credentials.
func CreateRequest(poolID, externalID string, fields Fields, active bool) *idp.CreateUserRequest {
	return &idp.CreateUserRequest{
		UserpoolId: poolID, ExternalId: externalID, IsActive: wrapperspb.Bool(active),
		Username: fields[Username], FullName: fields[FullName],
		GivenName: fields[GivenName], FamilyName: fields[FamilyName],
		Email: fields[Email], PhoneNumber: fields[PhoneNumber],
		CompanyName: fields[CompanyName], Department: fields[Department], JobTitle: fields[JobTitle],
		EmployeeId: fields[EmployeeID], ExpiresAt: expiryTimestamp(fields),
	}
}

// UpdateRequest returns the request that sets exactly the given fields; an
// empty value clears its field.
func UpdateRequest(userID string, changed Fields) *idp.UpdateUserRequest {
	mask := &fieldmaskpb.FieldMask{}
	for _, field := range AllFields() {
		if _, ok := changed[field]; ok {
			mask.Paths = append(mask.Paths, string(field))
		}
	}
	return &idp.UpdateUserRequest{
		UserId: userID, UpdateMask: mask,
		Username: changed[Username], FullName: changed[FullName],
		GivenName: changed[GivenName], FamilyName: changed[FamilyName],
		Email: changed[Email], PhoneNumber: changed[PhoneNumber],
		CompanyName: changed[CompanyName], Department: changed[Department], JobTitle: changed[JobTitle],
		EmployeeId: changed[EmployeeID], ExpiresAt: expiryTimestamp(changed),
	}
}

func expiryTimestamp(fields Fields) *timestamppb.Timestamp {
	if expiry, ok := fields.expiry(); ok {
		return timestamppb.New(expiry)
	}
	return nil
}

// PoolFields returns the fields of a user as the pool has them.
func PoolFields(user *idp.User) Fields {
	fields := Fields{}
	fields.Set(Username, user.GetUsername())
	fields.Set(FullName, user.GetFullName())
	fields.Set(GivenName, user.GetGivenName())
	fields.Set(FamilyName, user.GetFamilyName())
	fields.Set(Email, user.GetEmail())
	fields.Set(PhoneNumber, user.GetPhoneNumber())
	fields.Set(CompanyName, user.GetCompanyName())
	fields.Set(Department, user.GetDepartment())
	fields.Set(JobTitle, user.GetJobTitle())
	fields.Set(EmployeeID, user.GetEmployeeId())
	if expiry := user.GetExpiresAt(); expiry.GetSeconds() > 0 {
		fields.Set(ExpiresAt, expiry.AsTime().Format(time.RFC3339))
	}
	return fields
}

// HashFormat is how hashes are spelled for the pool. The API does not document
// the spelling, and a wrong one may fail only at sign-in, so it can be set.
type HashFormat struct {
	LowerCaseHex bool
	// WithoutTag drops the leading {SCHEME}.
	WithoutTag bool
	// WithoutDate leaves out when the password was set, for a pool whose
	// password lifetime would expire old passwords at once.
	WithoutDate bool
}

// Hash returns a password's hash as the API takes it.
func (f HashFormat) Hash(password connectors.Password) *idp.PasswordHash {
	text := password.Hash.Reveal()
	switch {
	case password.Type == connectors.HashNT && f.LowerCaseHex:
		text = strings.ToLower(text)
	case password.Type == connectors.HashNT:
		text = strings.ToUpper(text)
	case f.WithoutTag:
		_, text, _ = strings.Cut(text, "}")
	}
	hash := &idp.PasswordHash{
		PasswordHash:     text,
		PasswordHashType: idp.PasswordHash_PasswordHashType(idp.PasswordHash_PasswordHashType_value[string(password.Type)]),
	}
	if seconds := password.SetAt.Unix(); !f.WithoutDate && seconds > 0 && seconds <= lastSecond {
		hash.CreatedAt = timestamppb.New(password.SetAt)
	}
	return hash
}
