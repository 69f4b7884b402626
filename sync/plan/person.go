// Package plan decides what to change. Given what the sources say about a
// person and what the pool was last known to hold, Make returns the fewest
// calls that close the difference, as a plain value. The package is pure: it
// does no I/O and reads no clock. Its Person and Account are also what the
// store keeps, so their JSON form is part of the store's format.
package plan

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/mapping"
)

// Person is what the sources say about one immutable id.
type Person struct {
	// Entries are at most one for each source, the account's owner first.
	Entries []Entry `json:"entries"`
	// Enables counts the times that a source went from disabled to enabled.
	// The queue merges changes, so the event has to be kept as a state.
	Enables int    `json:"enables,omitempty"`
	Gates   []Gate `json:"gates,omitempty"`
}

// Entry is what one source says.
type Entry struct {
	Source string `json:"source"`
	DN     string `json:"dn,omitempty"`
	// SpareID becomes the external id if the pool turns out to have somebody
	// else under the person's own, which a client chose and may have reused.
	SpareID string `json:"spare_id,omitempty"`
	mapping.User
	Disabled bool `json:"disabled,omitempty"`
	// Password is nil when the source gives no password.
	Password *Password `json:"password,omitempty"`
	// Removal is set once the entry is proven to have left the source's scope.
	Removal *Removal `json:"removal,omitempty"`
}

// Password describes a password without holding it.
type Password struct {
	// Stamp is a keyed fingerprint. It is empty when Unusable is set.
	Stamp    string    `json:"stamp,omitempty"`
	SetAt    time.Time `json:"set_at,omitzero"`
	Unusable string    `json:"unusable,omitempty"`
	// Checked is the stamp of a password that looked usable until it was
	// fetched, so that it is not fetched again in every run.
	Checked string `json:"checked,omitempty"`
}

// Stamp joins a password's fingerprint with whatever else would make us send it again.
func Stamp(fingerprint string, flags ...bool) string {
	bits := 0
	for index, flag := range flags {
		if flag {
			bits |= 1 << index
		}
	}
	return fingerprint + "." + strconv.Itoa(bits)
}

// sameSecret reports whether two stamps are of one password.
func sameSecret(a, b string) bool {
	a, _, _ = strings.Cut(a, ".")
	return strings.HasPrefix(b, a+".")
}

// OnRemove is what becomes of the account of someone who leaves a source.
type OnRemove string

// The choices of on_remove.
const (
	RemoveSuspends OnRemove = "suspend"
	RemoveDeletes  OnRemove = "delete"
	RemoveKeeps    OnRemove = "keep"
)

// Removal records that an entry left.
type Removal struct {
	At     time.Time `json:"at"`
	Action OnRemove  `json:"action"`
	// DeleteAfter is the setting under which the removal was made.
	DeleteAfter time.Duration `json:"delete_after,omitempty"`
	// Overdue is set by a complete read once delete_after has passed.
	Overdue bool `json:"overdue,omitempty"`
	// Foreseen is set when the guard let the removal through with that very
	// deletion to follow. Any other deletion has to pass the guard itself.
	Foreseen bool `json:"foreseen,omitempty"`
}

// Policy is a source's settings, as far as planning needs them.
type Policy struct {
	Adopt       bool
	OnRemove    OnRemove
	DeleteAfter time.Duration
	Guard       Guard
	// Pushes is set for a source that sends its changes, and has no complete reads.
	Pushes bool
}

// Policies holds the policy of each configured source, by name.
type Policies map[string]Policy

// Entry returns what a source says, or nil.
func (p Person) Entry(source string) *Entry {
	if index := slices.IndexFunc(p.Entries, func(entry Entry) bool { return entry.Source == source }); index >= 0 {
		return &p.Entries[index]
	}
	return nil
}

// Owner returns the entry that decides the account, or nil if no configured
// source knows the person. It is the first to have arrived. When that one is
// removed, another with the same id and login takes over: the person has moved
// from one source's scope to another's.
func (p Person) Owner(policies Policies) *Entry {
	var first *Entry
	for index := range p.Entries {
		entry := &p.Entries[index]
		if _, configured := policies[entry.Source]; !configured {
			continue
		}
		if first == nil {
			first = entry
		}
		if entry.Removal == nil && (entry == first || sameLogin(entry.Login(), first.Login())) {
			return entry
		}
	}
	return first
}

// With returns the person after a source has said something new. Gates lapse
// for whatever the sources no longer ask.
func (p Person) With(entry Entry, policies Policies) Person {
	next := Person{Entries: slices.Clone(p.Entries), Enables: p.Enables}
	if existing := next.Entry(entry.Source); existing != nil {
		*existing = entry
	} else {
		next.Entries = append(next.Entries, entry)
	}
	before, after := p.Owner(policies), next.Owner(policies)
	if after == nil {
		return next
	}
	if before != nil && before.Disabled && !after.Disabled {
		next.Enables++
	}
	// A take-over is for good, whatever the login becomes later.
	if owner := after.Source; after.Removal == nil {
		next.Entries = slices.DeleteFunc(next.Entries, func(other Entry) bool { return other.Source != owner && other.Removal != nil })
		index := slices.IndexFunc(next.Entries, func(other Entry) bool { return other.Source == owner })
		next.Entries[0], next.Entries[index] = next.Entries[index], next.Entries[0]
	}
	for _, gate := range p.Gates {
		if next.Asks(gate.Request, policies) {
			next.Gates = append(next.Gates, gate)
		}
	}
	return next
}

// Login returns the login that the entry asks for.
func (e *Entry) Login() string { return e.Fields[mapping.Username] }

// Removed returns an entry after a complete read that did not find it.
func (p Person) Removed(entry Entry, policy Policy, now time.Time) Entry {
	removal := Removal{At: now, Action: policy.OnRemove, DeleteAfter: policy.DeleteAfter}
	if old := entry.Removal; old != nil && old.Action == policy.OnRemove {
		removal.At, removal.DeleteAfter = old.At, old.DeleteAfter
		waitedOut := policy.DeleteAfter > 0 && !now.Before(old.At.Add(policy.DeleteAfter))
		// While a removal is held, nobody is suspended yet, so the wait has not begun.
		removal.Overdue = waitedOut && (old.Overdue || p.Gate(RiskRemoval).Hold == "")
		removal.Foreseen = removal.Overdue && old.DeleteAfter == policy.DeleteAfter &&
			p.Gate(RiskRemoval) == Gate{Request: Request{Risk: RiskRemoval, Value: string(RemoveSuspends)}}
	}
	entry.Removal = &removal
	return entry
}

func sameLogin(a, b string) bool { return mapping.FoldLogin(a) == mapping.FoldLogin(b) }
