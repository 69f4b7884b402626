// Package ledger gives the store's rows their meaning: which tables there are,
// what each holds, and which indexes change with it. It owns the store's format
// version.
package ledger

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/plan"
)

// The tables. A person's key is their source's immutable id.
const (
	// People holds what the sources say, by key. Write it with PutPerson.
	People table.Of[plan.Person] = "people"
	// Accounts holds the pool's last known state, by key. Write it with PutAccounts.
	Accounts table.Of[plan.Account] = "accounts"
	// Aliases holds the key for each external id that is not a person's own id.
	Aliases table.Of[string] = "aliases"
	// Users holds the key for each pool user's id.
	Users table.Of[string] = "users"
	// Sealed holds pushed passwords until they have been delivered, by key.
	Sealed table.Of[SealedPassword] = "sealed"
	// PoolFacts holds what must be known of the pool while the cloud is down.
	PoolFacts table.Of[int] = "pool"
	// Logins says which of our people has or wants a folded login.
	Logins table.Of[Login] = "logins"
	// UnmanagedUsers holds the pool users that are not ours, by folded login.
	UnmanagedUsers table.Of[plan.UnmanagedUser] = "strangers"
	// Failures says why a person or a group is not in step, by its id in the queue.
	Failures table.Of[Failure] = "failures"
	// LateCalls holds the calls that may have landed after their lease ended, by id in the queue.
	LateCalls table.Of[[]LateCall] = "strays"
	// Unread has the row UnreadSource while the pool has users who may be those of
	// a directory that has never been read. It holds that source's name.
	Unread table.Of[string] = "unread"
	// Stopped has the directories, by name, whose first run found the pool filled under other ids.
	Stopped table.Of[struct{}] = "stopped"
	// Held is an index of the people who have a change on hold, by key.
	Held table.Of[struct{}] = "held"
)

// MinPasswordLength is a row of PoolFacts.
const MinPasswordLength = "min_password_length"

// UnreadSource is the only row of Unread.
const UnreadSource = "source"

// SealedPassword is an encrypted NT hash.
type SealedPassword struct {
	plan.Password
	Box []byte `json:"box"`
}

// LateCall is a call that the cloud, which has no fencing, may have taken after newer ones.
type LateCall struct {
	plan.Change
	// PasswordSetAt is the date that a password was sent with.
	PasswordSetAt time.Time `json:"password_set_at,omitzero"`
	// Entries are what the sources said of somebody who was being created.
	Entries []plan.Entry `json:"entries,omitempty"`
}

// Login is who has a login, and who is waiting for it.
type Login struct {
	Holder  string   `json:"holder,omitempty"`
	Waiting []string `json:"waiting,omitempty"`
}

// Wait adds a key to the waiting list.
func (l *Login) Wait(key string) {
	if !slices.Contains(l.Waiting, key) {
		l.Waiting = append(l.Waiting, key)
	}
}

// FailureKind classifies a failure.
type FailureKind string

// The kinds of failure.
const (
	FailureInvalid  FailureKind = "invalid"
	FailureConflict FailureKind = "conflict"
	FailureRefused  FailureKind = "refused"
	FailureQuota    FailureKind = "quota"
	// FailureRetrying is work that keeps failing for a passing reason. It stays queued.
	FailureRetrying FailureKind = "retrying"
)

// Failure is why a person is not in step.
type Failure struct {
	Who
	Reasons []Reason  `json:"reasons"`
	At      time.Time `json:"at"`
}

// Reason is one cause of a failure.
type Reason struct {
	Kind FailureKind `json:"kind"`
	mapping.Problem
	// LockOut is set when the change that failed would have ended a way of signing in.
	LockOut bool `json:"lock_out,omitempty"`
	// RequestID is the cloud's x-request-id of a call that it has refused.
	RequestID string `json:"request_id,omitempty"`
}

// General returns what the reason has in common with every other of the same cause.
func (r Reason) General() Reason {
	r.RequestID = ""
	return r
}

// ClashedInCloud tells a conflict that the cloud reported from one that was foreseen, which names its field.
func (r Reason) ClashedInCloud() bool { return r.Kind == FailureConflict && r.Field == "" }

// Who names a person, a group or a membership for an administrator.
type Who struct {
	Source     string `json:"source"`
	ExternalID string `json:"external_id,omitempty"`
	Login      string `json:"login,omitempty"`
	Group      string `json:"group,omitempty"`
	DN         string `json:"dn,omitempty"`
}

// Name returns the login, the group's name, or both.
func (w Who) Name() string {
	if w.Login != "" && w.Group != "" {
		return w.Login + " in " + w.Group
	}
	return w.Login + w.Group
}

// Compare orders people as they are listed.
func (w Who) Compare(other Who) int {
	return cmp.Or(cmp.Compare(w.Group, other.Group), cmp.Compare(w.Login, other.Login), cmp.Compare(w.DN, other.DN), cmp.Compare(w.ExternalID, other.ExternalID))
}

// Identify names the person of a planning input.
func Identify(input plan.Input) Who {
	who := Who{ExternalID: input.ExternalID(), Login: input.Account.Login()}
	if entry := input.Merged(); entry != nil {
		who.Source, who.DN = entry.Source, entry.DN
		if entry.Login() != "" {
			who.Login = entry.Login()
		}
	}
	return who
}

// PutPerson adds to a step the replacement of a person, provided that the row
// has not changed. A person with neither entries nor linked ids is deleted.
func PutPerson(step *store.Step, old table.Record[plan.Person], person plan.Person) {
	People.Expect(step, old)
	before, after := old.Value.Matches(), person.Matches()
	for _, match := range slices.Concat(before, after) {
		if stays := slices.Contains(after, match); stays != slices.Contains(before, match) {
			step.Links = append(step.Links, store.Link{Set: MatchSet(match), Member: old.ID, Remove: !stays})
		}
	}
	// A linked id that has been retired stays, as its primary still lists it.
	if len(person.Entries)+len(person.Guests) == 0 && (person.Host == "" || len(person.Retired) == 0) {
		People.Delete(step, old.ID)
	} else {
		People.Put(step, old.ID, person)
	}
	if isHeld(person) {
		Held.Put(step, old.ID, struct{}{})
	} else if isHeld(old.Value) {
		Held.Delete(step, old.ID)
	}
}

// MatchSet names the set of the keys that can be joined by a match. A digest
// keeps personal data out of the store's keys.
func MatchSet(match string) string { return fmt.Sprintf("matches/%.16x", sha256.Sum256([]byte(match))) }

func isHeld(person plan.Person) bool {
	for _, decision := range person.Gates {
		if decision.Hold != "" {
			return true
		}
	}
	return false
}

// RetryFailures queues the failures of the chosen sources, and counts them.
func RetryFailures(ctx context.Context, rows store.Rows, chosen func(source string) bool) (count int, err error) {
	err = Failures.Scan(ctx, rows, nil, func(failures []table.Record[Failure]) error {
		var step store.Step
		for _, failure := range failures {
			if chosen(failure.Value.Source) {
				step.Enqueue = append(step.Enqueue, store.Work{ID: failure.ID})
			}
		}
		count += len(step.Enqueue)
		_, err := store.Apply(ctx, rows, step)
		return err
	})
	return count, err
}

// Copy copies into an empty store what a plan depends on. Of what connectors
// keep under a prefix, that is only the named tables.
func Copy(ctx context.Context, from, to store.Store, connectorPrefix string, connectorTables ...string) error {
	wanted := func(name string) bool {
		if strings.HasPrefix(name, connectorPrefix) {
			return slices.Contains(connectorTables, name)
		}
		return name != string(Sealed) && name != string(Pauses) && !IsTransient(name) && !strings.HasPrefix(name, audit.Prefix)
	}
	err := from.Dump(ctx, wanted, func(step store.Step) error {
		_, err := store.Apply(ctx, to, step)
		return err
	})
	if err != nil {
		return fmt.Errorf("copy the store: %w", err)
	}
	return nil
}

// IsTransient reports whether a table concerns only the processes that are running.
func IsTransient(name string) bool {
	return name == string(fences) || name == string(expiries) || name == string(rates) || name == string(traces) || name == string(Heartbeats)
}
