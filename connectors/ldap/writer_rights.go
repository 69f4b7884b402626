package ldap

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
)

// MissingRights names what the account that writes may not do to the person. It changes nothing.
// The error is a *connectors.WriteError if the server takes no writes at all.
func (t *Target) MissingRights(ctx context.Context) (missing []string, err error) {
	if t.session.readOnly {
		return nil, errReplica
	}
	if t.session.dialect == ActiveDirectory {
		return t.missingDomainRights(ctx)
	}
	names := []string{"userPassword"}
	if t.stored.value("sambantpassword") != "" {
		names = append(names, "sambaNTPassword")
	}
	for _, name := range names {
		// A server tests the right before it looks for the value, which nobody has.
		request := goldap.NewModifyRequest(t.Entry.DN, nil)
		request.Delete(name, []string{rand.Text()})
		switch err := t.session.server.modify(ctx, request); {
		case goldap.IsErrorWithCode(err, goldap.LDAPResultInsufficientAccessRights):
			missing = append(missing, "write "+name)
		case isFromReplica(err):
			return nil, errReplica
		case !t.session.answers():
			return nil, err
		}
	}
	return missing, nil
}

var (
	resetPasswordRight  = uuid.MustParse("00299570-246d-11d0-a768-00aa006e0529")
	changePasswordRight = uuid.MustParse("ab721a53-1e2f-11d0-9819-00aa0040529b")
)

func (t *Target) missingDomainRights(ctx context.Context) (missing []string, err error) {
	onlyAccessList := goldap.NewControlString("1.2.840.113556.1.4.801", true, "\x30\x03\x02\x01\x04")
	result, err := t.session.server.request(ctx, goldap.ScopeBaseObject, query{t.Entry.DN, anyEntry, []string{"nTSecurityDescriptor", "allowedAttributesEffective"}}, onlyAccessList)
	if err != nil {
		return nil, err
	}
	var entry record
	if len(result.Entries) > 0 {
		entry = t.session.server.toRecord(result.Entries[0])
	}
	descriptor, token := []byte(entry.value("ntsecuritydescriptor")), t.session.root.attributes["tokengroups"]
	if len(descriptor) == 0 || len(token) == 0 {
		return nil, errors.New("the account may not read the person's permissions")
	}
	const everyone, authenticatedUsers = "\x01\x01\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00", "\x01\x01\x00\x00\x00\x00\x00\x05\x0b\x00\x00\x00"
	token = append([]string{everyone, authenticatedUsers}, token...)
	if !grantsRight(descriptor, token, resetPasswordRight) {
		missing = append(missing, "Reset Password")
	}
	if !grantsRight(descriptor, token, changePasswordRight) {
		missing = append(missing, "Change Password")
	}
	if !slices.ContainsFunc(entry.attributes["allowedattributeseffective"], func(name string) bool { return strings.EqualFold(name, "pwdLastSet") }) {
		missing = append(missing, "write pwdLastSet")
	}
	return missing, nil
}

// grantsRight reports whether a security descriptor gives an extended right to any of some SIDs (MS-DTYP 2.4.6 and 2.4.4).
func grantsRight(descriptor []byte, sids []string, right uuid.UUID) bool {
	const (
		listOffsetAt, listHeaderBytes, entryHeaderBytes = 16, 8, 8
		allowed, denied, allowedObject, deniedObject    = 0, 1, 5, 6
		inheritOnly, controlAccess, genericAll          = 0x08, 0x100, 0x1000_0000
	)
	number := binary.LittleEndian
	if len(descriptor) < listOffsetAt+4 {
		return false
	}
	entries := descriptor[min(int(number.Uint32(descriptor[listOffsetAt:]))+listHeaderBytes, len(descriptor)):]
	for len(entries) >= entryHeaderBytes {
		kind, flags, size, mask := entries[0], entries[1], int(number.Uint16(entries[2:])), number.Uint32(entries[4:])
		if size < entryHeaderBytes || size > len(entries) {
			break
		}
		sid, applies := entries[entryHeaderBytes:size], kind == allowed || kind == denied
		if kind == allowedObject || kind == deniedObject {
			sid, applies = afterObjectTypes(sid, right)
		}
		if applies && flags&inheritOnly == 0 && mask&(controlAccess|genericAll) != 0 && slices.Contains(sids, string(sid)) {
			return kind == allowed || kind == allowedObject
		}
		entries = entries[size:]
	}
	return false
}

// afterObjectTypes returns the SID of an object's access entry, and whether the entry covers a right.
func afterObjectTypes(body []byte, right uuid.UUID) (sid []byte, covers bool) {
	const flagBytes, guidBytes, hasType, hasInheritedType = 4, 16, 1, 2
	if len(body) < flagBytes {
		return nil, false
	}
	flags, rest, wanted := body[0], body[flagBytes:], connectors.SwapGUID(right)
	covers = flags&hasType == 0 || strings.HasPrefix(string(rest), string(wanted[:]))
	for _, present := range []byte{hasType, hasInheritedType} {
		if flags&present != 0 {
			rest = rest[min(guidBytes, len(rest)):]
		}
	}
	return rest, covers
}
