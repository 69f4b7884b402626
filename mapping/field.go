// Package mapping turns a source's entry into a user that the pool can take,
// and a user into API requests. It is pure: it does no I/O and reads no clock.
package mapping

import (
	"strings"
	"time"
)

// Field is a field of a pool user, named as in the API.
type Field string

// The fields that can be mapped.
const (
	Username    Field = "username"
	FullName    Field = "full_name"
	GivenName   Field = "given_name"
	FamilyName  Field = "family_name"
	Email       Field = "email"
	PhoneNumber Field = "phone_number"
	CompanyName Field = "company_name"
	Department  Field = "department"
	JobTitle    Field = "job_title"
	EmployeeID  Field = "employee_id"
	ExpiresAt   Field = "expires_at"
)

// ExternalID is the field that holds the source's immutable id. It is set
// once, so it is not among AllFields.
const ExternalID Field = "external_id"

// Password names the password where fields are named. It is not among AllFields either.
const Password Field = "password"

// AllFields lists the fields that can change, in the order they are shown.
func AllFields() []Field {
	return []Field{
		Username, FullName, GivenName, FamilyName, Email, PhoneNumber,
		CompanyName, Department, JobTitle, EmployeeID, ExpiresAt,
	}
}

// Fields holds a user's values. An empty value is left out, and ExpiresAt is
// RFC 3339 in UTC.
type Fields map[Field]string

// Set stores a value, or removes the field if the value is empty.
func (f Fields) Set(field Field, value string) {
	if value == "" {
		delete(f, field)
		return
	}
	f[field] = value
}

// Expired reports whether ExpiresAt has been reached.
func (f Fields) Expired(now time.Time) bool {
	expiry, ok := f.expiry()
	return ok && !expiry.After(now)
}

func (f Fields) expiry() (time.Time, bool) {
	if f[ExpiresAt] == "" {
		return time.Time{}, false
	}
	expiry, err := time.Parse(time.RFC3339, f[ExpiresAt])
	return expiry, err == nil
}

// FoldLogin returns the form in which logins are compared. Whether the pool
// folds case is not documented, so two logins that differ only by case count
// as one.
func FoldLogin(login string) string { return strings.ToLower(login) }

// User is what a source says a pool user should look like.
type User struct {
	Fields Fields `json:"fields,omitempty"`
	// Unmanaged fields keep whatever value the pool has: they are mapped to
	// null, or their value has a problem.
	Unmanaged []Field `json:"unmanaged,omitempty"`
	// LoginAltered is set when the login had to be made legal.
	LoginAltered bool `json:"login_altered,omitempty"`
	// Nameless is set when the full name had to be made from the login.
	Nameless bool `json:"nameless,omitempty"`
	// LeftOut is set for an entry that is not to get an account.
	LeftOut bool `json:"left_out,omitempty"`
	// Notes tell how values were adjusted to fit.
	Notes    []string  `json:"notes,omitempty"`
	Problems []Problem `json:"problems,omitempty"`
}

// Problem is a reason why a person cannot be synced in full.
type Problem struct {
	Field Field  `json:"field,omitempty"`
	Cause string `json:"cause"`
	Cure  string `json:"cure"`
}
