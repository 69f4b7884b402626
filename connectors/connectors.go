// Package connectors defines what a source of people hands over. The packages
// below it implement the sources; nothing here does I/O.
package connectors

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/internal/secret"
)

// Ref finds an entry again.
type Ref struct {
	// ID is the source's immutable id. It is empty when the entry has none.
	ID string
	// DN is where the entry was last seen.
	DN string
}

// Entry is one person, as a source describes them.
type Entry struct {
	Ref
	// Attributes are keyed by lower-case name. They never hold a password.
	Attributes map[string][]string
	Disabled   bool
	// Locks names what disables the entry: an attribute, or "attribute=value" for
	// the configured one. For an entry that a filter shuts out, FilteredBy names
	// the filter's attributes, if the directory may be hiding one of them.
	Locks, FilteredBy []string
	// Expires is an end that the directory enforces whatever is mapped, and ExpiresBy its attribute.
	Expires   time.Time
	ExpiresBy string
	// StateUnknown says why it cannot be told whether the entry is disabled, and after a semicolon what to do.
	StateUnknown string
	Revision     Revision
	// HasUserPassword stands for the attribute that Attributes must not hold.
	HasUserPassword bool
	// Partial marks an entry that may be cut short. It never changes a person
	// who is known already, except to disable them.
	Partial bool
	// LeftOut says why the entry is not to get an account or a group. One that it has already is kept in step.
	LeftOut string
	// OutOfScope marks an entry that exists, but is not among the people to sync.
	OutOfScope bool
	// Password is nil when the source does not sync passwords. A read leaves
	// its Hash empty.
	Password *Password
}

// Value returns the first value of an attribute, given its lower-case name.
func (e Entry) Value(name string) string {
	if values := e.Attributes[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// Has reports whether the entry came with an attribute.
func (e Entry) Has(name string) bool {
	name = strings.ToLower(name)
	return len(e.Attributes[name]) > 0 || name == "userpassword" && e.HasUserPassword
}

// Group is one group, as a source describes it. One that is OutOfScope matters
// only because it is nested in others.
type Group struct {
	Entry
	Members Members
	// Skipped counts the members that are neither people nor groups, or that do not exist.
	Skipped int
	// Twins are the DNs of the other groups in scope that have the same id.
	Twins []string
	// Unresolved, if set, says why members from other sources may be missing.
	Unresolved string
}

// Members are direct members of a group, by immutable id.
type Members struct {
	People, Groups []string
}

// HashType names a kind of password hash as the pool's API does.
type HashType string

// The kinds of hash that the pool accepts.
const (
	HashNT                   HashType = "AD_MD4"
	HashPBKDF2SHA256         HashType = "LDAP_PBKDF2_SHA256"
	HashPBKDF2SHA256OpenLDAP HashType = "LDAP_PBKDF2_SHA256_OPENLDAP"
	HashPBKDF2SHA512         HashType = "LDAP_PBKDF2_SHA512"
	HashPKCS5S2              HashType = "LDAP_PKCS5S2"
)

// NoHash is why a password is Unusable when its entry shows none at all.
const NoHash = "no password hash can be read"

// OwnHash is why the bind account's password is Unusable.
const OwnHash = "it is the bind account, whose hash is never fetched"

// Password describes a person's current password.
type Password struct {
	// Unusable says why the password cannot be carried.
	Unusable string
	// Version changes whenever the password does. It may be the hash itself.
	Version    secret.Text
	MustChange bool
	// SetAt is zero when the source does not say.
	SetAt time.Time
	// Marker changes whenever any password of the entry does, even one that cannot be
	// carried. It is set only where passwords are written back, and may hold hashes.
	Marker secret.Text
	// Vague is set when Version and Marker may differ from another server's for the same password.
	Vague bool

	Type HashType
	Hash secret.Text
	// Revision is that of the entry from which the Hash came.
	Revision Revision
}

// Changes is what a source has noticed since its last cursor. It says who to
// look at again, never what changed.
type Changes struct {
	// Blind, if set, says which changes the watch cannot see, and after a semicolon what to do about it.
	Blind string
	IDs   []string
	// Others are the ids of changed entries that are not people, such as groups.
	Others []string
	// AnyGroup is set when a group may have changed without being among the Others.
	AnyGroup bool
	// Census is set when people may have come, gone or moved without being among the IDs.
	Census bool
	// Routine is set when nothing points to that, but the server would not tell of a deletion.
	Routine bool
	// Reset is set when there was no usable cursor, so that anything may have
	// been missed until a full read.
	Reset bool
	// Cursor resumes after these changes.
	Cursor []byte
}

// ErrGone reports that an entry is no longer in its source.
var ErrGone = errors.New("the entry is no longer in the source")

// ScopeError reports that a base or a group which decides the scope cannot be
// read, though the server answers. Asking again at once would not help.
type ScopeError struct {
	Err error
}

func (e *ScopeError) Error() string { return e.Err.Error() }
func (e *ScopeError) Unwrap() error { return e.Err }

// ErrUnreachable matches, with errors.Is, the failure to connect or to bind to any of a source's servers.
var ErrUnreachable = errors.New("no server of the source can be used")

// RefusedError reports a request that is refused, and will be until an
// administrator acts.
type RefusedError struct {
	Cause, Cure string
}

func (e *RefusedError) Error() string { return e.Cause + "; " + e.Cure }

var secretAttributes = []string{
	"password", "userpassword", "authpassword", "sambantpassword", "sambalmpassword", "sambapasswordhistory", "ipanthash",
	"unicodepwd", "dbcspwd", "ntpwdhistory", "lmpwdhistory", "supplementalcredentials", "unixuserpassword",
	"krbprincipalkey", "pwdhistory", "passwordhistory",
}

// IsSecret reports whether an attribute holds a password or a hash of one.
func IsSecret(attribute string) bool {
	name, _, _ := strings.Cut(strings.ToLower(attribute), ";")
	return slices.Contains(secretAttributes, name)
}

// Push is a person's new state, from a source that sends changes to us.
type Push struct {
	// Entry has an empty ID for a new person.
	Entry Entry
	// WantedID is the id that the client would like a new person to have, if
	// any. SpareID is one that nobody else can have.
	WantedID, SpareID string
	// Password is a new password in clear text, if there is one.
	Password      secret.Text
	ClearPassword bool
	// Disables is set when the request itself says that the person is disabled.
	Disables bool
	// Force takes the entry even if it cannot be mapped, for the sake of a disable.
	Force bool
}

// GroupPush is a change to a group, from a source that sends changes to us.
type GroupPush struct {
	// Entry has an empty ID for a new group, and no Attributes if only members change.
	Entry Entry
	// WantedID and SpareID are as in Push.
	WantedID, SpareID string
	Joined, Left      Members
	Deleted           bool
}

// SwapGUID converts between a UUID and Windows's layout, whose first three fields are little-endian.
func SwapGUID(guid uuid.UUID) uuid.UUID {
	slices.Reverse(guid[0:4])
	slices.Reverse(guid[4:6])
	slices.Reverse(guid[6:8])
	return guid
}
