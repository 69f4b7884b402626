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

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/mapping"
)

// Person is what the sources say about one immutable id.
type Person struct {
	// Entries are at most one for each source, the account's owner first.
	Entries []Entry `json:"entries"`
	// Enables counts the times that a source went from disabled to enabled.
	// The queue merges changes, so the event has to be kept as a state.
	Enables int `json:"enables,omitempty"`
	// Gates are the guard's decisions on the person's risky changes.
	Gates []Decision `json:"gates,omitempty"`
	// Guests are the ids that are linked to this one's account, and Host is the
	// primary id that this one is linked to. At most one of them is set.
	Guests []string `json:"guests,omitempty"`
	Host   string   `json:"host,omitempty"`
	// Sharers are the sources that have joined under this very id, as when a
	// provider sends a directory's id as its externalId.
	Sharers []string `json:"sharers,omitempty"`
	// Retired are the sources whose entry under this id has no say, since the account was rematched to another.
	Retired []string `json:"retired,omitempty"`
	// Formerly is the source whose entry another has taken over, as after a rename.
	Formerly string `json:"formerly,omitempty"`
	// Twins are the DNs, in lower case, of other people's entries that a read has shown with this id.
	Twins []string `json:"twins,omitempty"`
	// Cause is what has last changed the row, for the audit log. It is empty for a full run.
	Cause string `json:"cause,omitempty"`
}

// Entry is what one source says, as far as that is in force.
type Entry struct {
	Source string `json:"source"`
	DN     string `json:"dn,omitempty"`
	// SpareID becomes the external id if the pool turns out to have somebody
	// else under the person's own, which a client chose and may have reused.
	SpareID string `json:"spare_id,omitempty"`
	mapping.User
	// Match is what the entry is joined by. See MatchOf.
	Match    string `json:"match,omitempty"`
	Disabled bool   `json:"disabled,omitempty"`
	// Password is nil when the source gives no password.
	Password *Password `json:"password,omitempty"`
	// Removal is set once the entry is proven to have left the source's scope.
	Removal *Removal `json:"removal,omitempty"`
	// Deleted is set when, at its removal, the entry was nowhere in the directory.
	Deleted bool `json:"deleted,omitempty"`
	// LostInMove is set when the entry went while its source was changing to new ids, which need not mean that the person has left.
	LostInMove bool `json:"lost_in_move,omitempty"`
	// MovedTo is the DN that the entry had when it was found to be out of scope.
	MovedTo string `json:"moved_to,omitempty"`

	// Locks, FilteredBy and ExpiresBy name the attributes that keep the person out, as in connectors.Entry.
	Locks      []string `json:"locks,omitempty"`
	FilteredBy []string `json:"filtered_by,omitempty"`
	ExpiresBy  string   `json:"expires_by,omitempty"`
	// StateUnknown is set while it cannot be told whether the entry is disabled.
	StateUnknown bool                `json:"state_unknown,omitempty"`
	Revision     connectors.Revision `json:"revision,omitzero"`
	Settings     Settings            `json:"settings,omitzero"`
	// Latest is what the source last said, if not all of that is in force.
	Latest    *Entry     `json:"latest,omitempty"`
	Proposals []Proposal `json:"proposals,omitempty"`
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
	// Marker is a keyed fingerprint of connectors.Password.Marker.
	Marker string `json:"marker,omitempty"`
}

// Stamp joins a password's fingerprint with whatever else would make us send it again.
func Stamp(fingerprint string, mustChange bool, spelling ...bool) string {
	bits := 0
	for index, flag := range append([]bool{mustChange}, spelling...) {
		if flag {
			bits |= 1 << index
		}
	}
	return fingerprint + "." + strconv.Itoa(bits)
}

// MustChange reports whether the source wants the password changed at the next sign-in.
func (p Password) MustChange() bool {
	_, flags, _ := strings.Cut(p.Stamp, ".")
	bits, _ := strconv.Atoi(flags)
	return bits&1 != 0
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
	// Tentative is set while a deletion only suspends, as the entry may be in the middle of an edit.
	Tentative bool `json:"tentative,omitempty"`
}

// deletionGrace is how long something that a watch has seen leave scope may come back to its account.
const deletionGrace = 15 * time.Minute

// Tentatively returns a new removal that deletes nothing until a later read, made after a while, confirms it.
func (r *Removal) Tentatively() *Removal {
	removal := *r
	removal.Tentative = r.Action == RemoveDeletes
	return &removal
}

// Policy is a source's settings, as far as planning needs them.
type Policy struct {
	Adopt, AdoptGroups bool
	OnRemove           OnRemove
	DeleteAfter        time.Duration
	Guard              Guard
	// Allow lists the kinds of change that the guard never holds.
	Allow []Risk
	// Pushes is set for a source that sends its changes, and has no complete reads.
	Pushes bool
	// UniqueIDs is set for a directory whose ids the server has made, so that no other directory has them for somebody else.
	UniqueIDs bool
	// Groups is set for a source whose groups are synced.
	Groups bool
	// Rank is the source's place in the configuration, and Prefer its place in
	// each list of join.prefer that names it.
	Rank   int
	Prefer map[mapping.Field]int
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

// IsRetired reports whether a source's entry has lost its say to a rematch.
func (p Person) IsRetired(source string) bool { return slices.Contains(p.Retired, source) }

// counts reports whether a source is configured, and not retired for this id.
func (p Person) counts(source string, policies Policies) bool {
	_, configured := policies[source]
	return configured && !p.IsRetired(source)
}

// owner returns the entry that speaks for the id, or nil if no configured
// source knows the person. It is the first to have arrived. When that one is
// removed, another of the same person takes over: they have moved from one
// source's scope to another's.
func (p Person) owner(policies Policies) *Entry {
	var first *Entry
	for index := range p.Entries {
		entry := &p.Entries[index]
		if !p.counts(entry.Source, policies) {
			continue
		}
		if first == nil {
			first = entry
		}
		if entry.Removal == nil && (entry == first || entry.succeeds(first, policies)) {
			return entry
		}
	}
	return first
}

// succeeds reports whether an entry is of the same person as a removed one with its id. An id that
// people or providers choose, such as an employee's number, may be somebody else's in another source.
func (e *Entry) succeeds(removed *Entry, policies Policies) bool {
	sameEntry := removed.MovedTo != "" && strings.EqualFold(removed.MovedTo, e.DN)
	return sameEntry || policies[e.Source].UniqueIDs && policies[removed.Source].UniqueIDs || sameLogin(e.Login(), removed.Login())
}

// contributes reports whether a source's entry has a say in the account.
func (p Person) contributes(source string, policies Policies) bool {
	if len(p.Sharers) > 0 {
		return p.counts(source, policies) && slices.Contains(p.Sharers, source)
	}
	owner := p.owner(policies)
	return owner != nil && owner.Source == source
}

// With returns the person after a source has said something new. Decisions lapse
// for whatever the sources no longer ask.
func (p Person) With(entry Entry, policies Policies) Person {
	if p.IsRetired(entry.Source) {
		return p.withRetired(entry)
	}
	next := p
	next.Entries, next.Gates = slices.Clone(p.Entries), nil
	if existing := next.Entry(entry.Source); existing != nil {
		*existing = entry
	} else {
		next.Entries = append(next.Entries, entry)
	}
	before, after := p.Entry(entry.Source), &entry
	next.share(entry, policies)
	if len(next.Sharers) == 0 {
		before, after = p.owner(policies), next.owner(policies)
	}
	if after == nil {
		return next
	}
	if before != nil && before.Disabled && !after.Disabled && next.contributes(after.Source, policies) {
		next.Enables++
	}
	// A take-over is for good, whatever the login becomes later.
	if owner := after.Source; after.Removal == nil && len(next.Sharers) == 0 {
		next.Entries = slices.DeleteFunc(next.Entries, func(other Entry) bool { return other.Source != owner && other.Removal != nil })
		index := slices.IndexFunc(next.Entries, func(other Entry) bool { return other.Source == owner })
		next.Entries[0], next.Entries[index] = next.Entries[index], next.Entries[0]
	}
	for _, decision := range p.Gates {
		if decision, stands := p.carry(decision, next, policies); stands {
			next.Gates = append(next.Gates, decision)
		}
	}
	return next
}

// InheritedBy returns the person with the entry of a source that is no longer configured passed on to one
// that has now shown their id, as after a rename. What that source says is then weighed against what was in force.
func (p Person) InheritedBy(seen Entry, policies Policies) Person {
	source := seen.Source
	index := slices.IndexFunc(p.Entries, func(entry Entry) bool {
		_, configured := policies[entry.Source]
		return !configured && !p.IsRetired(entry.Source)
	})
	if index < 0 || p.Entry(source) != nil || p.IsRetired(source) || len(p.Sharers) > 0 || p.owner(policies) != nil {
		return p
	}
	p.Entries, p.Gates = slices.Clone(p.Entries), slices.Clone(p.Gates)
	entry := &p.Entries[index]
	p.Formerly = entry.Source
	for at := range p.Gates {
		if p.Gates[at].Source == entry.Source {
			p.Gates[at].Source = source
		}
	}
	if entry.Source = source; entry.Latest != nil {
		entry.Latest = new(*entry.Latest)
		entry.Latest.Source = source
	}
	// An id that people assign may now come from another directory, whose stamps say nothing of the first one's.
	if !policies[source].UniqueIDs && !strings.EqualFold(entry.DN, seen.DN) {
		entry.Revision, entry.Reported().Revision = connectors.Revision{}, connectors.Revision{}
	}
	return p
}

// withRetired keeps a retired source's entry for as long as that has it, so that a rematch can go back to it.
func (p Person) withRetired(entry Entry) Person {
	p = p.Without(func(old Entry) bool { return old.Source == entry.Source })
	if entry.Removal == nil {
		p.Entries = append(p.Entries, entry)
	}
	return p
}

// carry returns what becomes of a decision when the person changes, and whether it stands.
func (p Person) carry(decision Decision, next Person, policies Policies) (Decision, bool) {
	before, after := p.Entry(decision.Source), next.Entry(decision.Source)
	if !next.Asks(decision.Request, policies) {
		return decision, false
	}
	if decision.Rejected {
		// It is held again, and not counted afresh, since one change alone would pass.
		if decision.Rejected = sameNews(before, after); !decision.Rejected {
			decision.Reason = RejectedBefore
		}
		return decision, true
	}
	was, is := before.proposalFor(decision.Request), after.proposalFor(decision.Request)
	return decision, was == nil || is == nil || was.Doubt == is.Doubt
}

// share joins a provider's entry and a directory's that have one id and match.
// Between two directories, one id is one entry that may be changing scope.
func (p *Person) share(entry Entry, policies Policies) {
	for _, other := range p.Entries {
		if p.counts(other.Source, policies) && policies[other.Source].Pushes != policies[entry.Source].Pushes && entry.matches(entry.Match) && other.matches(entry.Match) &&
			!entry.matchAltered() && !other.matchAltered() {
			p.Sharers = slices.Compact(slices.Sorted(slices.Values(slices.Concat(p.Sharers, []string{entry.Source, other.Source}))))
		}
	}
}

// Without returns the person with some entries forgotten.
func (p Person) Without(forgotten func(Entry) bool) Person {
	p.Entries = slices.DeleteFunc(slices.Clone(p.Entries), forgotten)
	p.Gates = slices.DeleteFunc(slices.Clone(p.Gates), func(decision Decision) bool { return p.Entry(decision.Source) == nil })
	p.Sharers = slices.DeleteFunc(slices.Clone(p.Sharers), func(source string) bool { return p.Entry(source) == nil })
	return p
}

// Login returns the login that the entry asks for.
func (e *Entry) Login() string { return e.Fields[mapping.Username] }

// Removed returns an entry after a complete read that did not find it.
func (p Person) Removed(entry Entry, policy Policy, now time.Time) Entry {
	entry.Removal = entry.Removal.renewed(p.Decision(entry.Source, RiskRemoval), policy, now)
	return entry
}

// renewed returns the removal after another proof of absence. It may be nil before.
func (r *Removal) renewed(decision Decision, policy Policy, now time.Time) *Removal {
	removal := &Removal{At: now, Action: policy.OnRemove, DeleteAfter: policy.DeleteAfter}
	if r != nil && r.Action == policy.OnRemove {
		removal.At, removal.DeleteAfter = r.At, r.DeleteAfter
		removal.Tentative = r.Tentative && now.Before(r.At.Add(deletionGrace))
		waitedOut := policy.DeleteAfter > 0 && !now.Before(r.At.Add(policy.DeleteAfter))
		// While a removal is held, nobody is suspended yet, so the wait has not begun.
		removal.Overdue = waitedOut && (r.Overdue || decision.Hold == "")
		removal.Foreseen = removal.Overdue && r.DeleteAfter == policy.DeleteAfter && decision.Hold == "" && decision.Value == string(RemoveSuspends)
	}
	return removal
}

// released returns the removal once the guard has allowed it, which starts the wait of delete_after.
func (r *Removal) released(policy Policy, now time.Time) *Removal {
	if r == nil || r.Overdue || r.Tentative {
		return r
	}
	return &Removal{At: now, Action: r.Action, DeleteAfter: policy.DeleteAfter}
}

// asks returns what the guard is asked to allow.
func (r *Removal) asks() string {
	if r.Overdue && !r.Foreseen {
		return string(RemoveDeletes)
	}
	return string(r.Action)
}

func (r *Removal) deletes() bool { return r.Action == RemoveDeletes && !r.Tentative || r.Overdue }

func sameLogin(a, b string) bool { return mapping.FoldLogin(a) == mapping.FoldLogin(b) }

// AnyGroups reports whether any source's groups are synced.
func (p Policies) AnyGroups() bool {
	for _, policy := range p {
		if policy.Groups {
			return true
		}
	}
	return false
}
