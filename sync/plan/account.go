package plan

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/mapping"
)

// PoolUser is a user as the pool has it.
type PoolUser struct {
	// ID is empty when there is no such user.
	ID        string         `json:"id,omitempty"`
	Fields    mapping.Fields `json:"fields,omitempty"`
	Suspended bool           `json:"suspended,omitempty"`
}

// Listed returns a user as the API gave it, and whether it is at rest: one that
// is being created or deleted cannot be planned for.
func Listed(user *idp.User) (listed PoolUser, atRest bool) {
	if user == nil {
		return PoolUser{}, true
	}
	status := user.GetStatus()
	return PoolUser{ID: user.GetId(), Fields: mapping.PoolFields(user), Suspended: status == idp.User_SUSPENDED},
		status != idp.User_CREATING && status != idp.User_DELETING
}

// Login returns the user's login.
func (u PoolUser) Login() string { return u.Fields[mapping.Username] }

// Equal reports whether two states of a user are the same.
func (u PoolUser) Equal(other PoolUser) bool {
	if u.ID != other.ID || u.Suspended != other.Suspended || len(u.Fields) != len(other.Fields) {
		return false
	}
	for field, value := range u.Fields {
		if value != other.Fields[field] && (field != mapping.Username || !sameLogin(value, other.Login())) {
			return false
		}
	}
	return true
}

// Account is the pool's last known state for one person, and what we did to it.
type Account struct {
	PoolUser
	// Unsure means that the pool must be asked before anything is planned.
	Unsure bool `json:"unsure,omitempty"`
	// Unvetted is the person's first login, for as long as a pool user under
	// their id may be somebody else.
	Unvetted string `json:"unvetted,omitempty"`
	// Restored is set with Unsure when what the store says may come from an outdated backup.
	Restored bool `json:"restored,omitempty"`
	// Alias is the account's external id, if that is not the person's own id.
	Alias string `json:"alias,omitempty"`
	// Locked means that the suspension is ours to lift: we made it, or an expiry did.
	Locked bool `json:"locked,omitempty"`
	// Enables is the last Person.Enables that has been acted on.
	Enables int `json:"enables,omitempty"`
	// Password is the stamp of the last password delivered.
	Password string `json:"password,omitempty"`
	// PasswordAt is the latest date that the pool has given the password, or can have.
	PasswordAt    time.Time     `json:"password_at,omitzero"`
	CloudPassword CloudPassword `json:"cloud_password,omitempty"`
	Writeback     Writeback     `json:"writeback,omitzero"`
	// First is empty unless the user has never had a password that anybody knows.
	First FirstPassword `json:"first,omitempty"`
	// IssuingAt is when First last became FirstIssuing.
	IssuingAt time.Time `json:"issuing_at,omitzero"`
	Intent    *Intent   `json:"intent,omitempty"`
	Recent    Recent    `json:"recent,omitempty"`
}

// FirstPassword says how far a user is from their first password.
type FirstPassword string

// The states of a first password.
const (
	// FirstNeeded is for a user who was created with a generated password.
	FirstNeeded FirstPassword = "needed"
	// FirstIssuing is for one who may have been given a temporary password that was not recorded.
	FirstIssuing FirstPassword = "issuing"
)

// Recent is the last few changes to an account, oldest first.
type Recent []Past

// Past is a change that has been made.
type Past struct {
	At     time.Time `json:"at"`
	Action Action    `json:"action"`
	// Detail names the fields or members, or gives the reason.
	Detail      string `json:"detail,omitempty"`
	OperationID string `json:"operation_id,omitempty"`
}

// With returns the changes after one more.
func (r Recent) With(change Change, operationID string, now time.Time) Recent {
	const kept = 10
	return append(slices.Clone(r[max(len(r)-kept+1, 0):]), Past{now.Truncate(time.Second), change.Action, change.Detail(), operationID})
}

// Detail says in a few words what a change concerns, or why it is made.
func (c Change) Detail() string {
	const shown = 5
	var parts []string
	for _, member := range c.Members[:min(len(c.Members), shown)] {
		parts = append(parts, member.Login)
	}
	if len(c.Members) > shown {
		parts = append(parts, fmt.Sprintf("and %d more", len(c.Members)-shown))
	}
	if c.Action == Update || c.Action == UpdateGroup {
		for _, field := range slices.Sorted(maps.Keys(c.Fields)) {
			parts = append(parts, string(field))
		}
	}
	return cmp.Or(c.Reason, strings.Join(parts, ", "))
}

// UnknownPassword is the stamp of an account that may have been given one of
// several synced passwords. It matches none, so the current one is sent again.
const UnknownPassword = "?"

// Intent is a call that has been decided on, and may have been sent.
type Intent struct {
	Change         Change `json:"change"`
	IdempotencyKey string `json:"idempotency_key"`
	// OperationID is set once the cloud has answered.
	OperationID string `json:"operation_id,omitempty"`
	// Cause is as in Person.
	Cause string `json:"cause,omitempty"`
}

// ExternalID returns the external id that the person's account has, or is to have.
func (i Input) ExternalID() string { return cmp.Or(i.Account.Alias, i.Key) }

// MayBeRespelled reports whether another tool may have made the person's account,
// with their id spelled in its own way. A provider's ids are only what it says.
func (i Input) MayBeRespelled() bool {
	return i.Account.Alias == "" && slices.ContainsFunc(i.Person.Entries, func(entry Entry) bool { return !i.Policies[entry.Source].Pushes })
}

// Disowns reports whether a pool user under the person's own id is somebody
// else. Only the same login shows that an id which can be reused has not been.
func (i Input) Disowns(user PoolUser) bool {
	if i.Account.Unvetted == "" || user.ID == "" {
		return false
	}
	entry := i.Merged()
	return entry != nil && !sameLogin(user.Login(), entry.Login()) && !sameLogin(user.Login(), i.Account.Unvetted)
}

// Expected returns the input as it will be once a call that may be under way
// has landed. The guard goes by this, since nobody asks it again afterwards.
func (i Input) Expected() Input {
	if i.Account.Intent != nil {
		change := i.Account.Intent.Change
		change.UserID = cmp.Or(change.UserID, "expected")
		i.Account = i.Account.Applied(change)
	} else if entry := i.Merged(); i.Account.ID == "" && i.Account.Unsure && entry != nil {
		i.Account.PoolUser = PoolUser{ID: "expected", Fields: entry.Fields}
	}
	return i
}

// Observed returns the account after the pool has been seen to hold user.
func (a Account) Observed(user PoolUser, now time.Time) Account {
	if a.ID != "" && a.ID != user.ID {
		a = Account{Alias: a.Alias, Enables: a.Enables, Recent: a.Recent}
	}
	switch {
	case !user.Suspended:
		a.Locked = false
	case !a.Suspended && (user.Fields.Expired(now) || a.Fields.Expired(now)):
		a.Locked = true
	}
	a.PoolUser, a.Unsure, a.Unvetted, a.Restored = user, false, "", false
	return a
}

// Applied returns the account after a change has succeeded.
func (a Account) Applied(change Change) Account {
	a.Intent = nil
	switch change.Action {
	case Create, Adopt:
		user := PoolUser{ID: change.UserID, Fields: change.Fields, Suspended: change.Suspended}
		a = Account{
			PoolUser: user, Locked: change.Suspended && change.Action == Create, Password: change.Password, Alias: a.Alias, Enables: a.Enables,
		}
		if change.Action == Create && change.Password == "" {
			a.First = FirstNeeded
		}
	case Update:
		fields := mapping.Fields{}
		maps.Copy(fields, a.Fields)
		for field, value := range change.Fields {
			fields.Set(field, value)
		}
		a.Fields = fields
	case Suspend, Reactivate:
		a.Suspended = change.Action == Suspend
		a.Locked = a.Suspended
	case SetPassword, RevokePassword:
		a.Password, a.First, a.CloudPassword, a.Writeback.Marker = change.Password, "", "", ""
		a.Writeback.Replaced = ""
		if change.Reason == reasonChangedInCloud {
			a.CloudPassword, a.Unsure = CloudPasswordSetBack, true
		}
	case Delete:
		return Account{Alias: a.Alias, Enables: a.Enables}
	}
	return a
}

// Abandoned returns the account after its intent has ended in a way that
// leaves open whether the change was made.
func (a Account) Abandoned() Account {
	if a.Intent != nil {
		change := a.Intent.Change
		if change.Action == Suspend || change.Action == Create && change.Suspended {
			a.Locked = true // Observed takes this back if the user turns out to be active
		}
		if change.Password != "" || change.Action == RevokePassword {
			a.Password = UnknownPassword
		} else if change.Action == Create {
			a.First = FirstNeeded
		}
	}
	a.Intent, a.Unsure = nil, true
	return a
}

// Logins returns the folded logins that nobody else may take: the account's
// own, and the one that its intent is about to give it.
func (a Account) Logins() []string {
	var logins []string
	if a.Login() != "" {
		logins = append(logins, mapping.FoldLogin(a.Login()))
	}
	if a.Intent != nil {
		if next := a.Intent.Change.Fields[mapping.Username]; next != "" && !sameLogin(next, a.Login()) {
			logins = append(logins, mapping.FoldLogin(next))
		}
	}
	return logins
}
