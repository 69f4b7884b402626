package plan

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/mapping"
)

// Proposal is a change that a source has reported, and that is not in force
// until the guard lets it through. The entry keeps its earlier values meanwhile,
// so no plan can act on the new ones by any route.
type Proposal struct {
	Risk Risk `json:"risk"`
	// Value is that of the Request.
	Value string `json:"value"`
	// Parts are what it would change: fields, the password, "state" or "presence".
	Parts []mapping.Field `json:"parts"`
	// Doubt says why the change is not proven. The guard holds such a change, however few there are.
	Doubt string `json:"doubt,omitempty"`
	// Unverified are the missing attributes that a look at this entry alone could not account for.
	Unverified []string `json:"unverified,omitempty"`
	// OnceRejected keeps a stale change stale when it is held again. The rejection has made its server the standard, so nothing else would.
	OnceRejected bool `json:"once_rejected,omitempty"`
}

// The parts of an entry that are not fields.
const (
	// partState is whether the entry is disabled.
	partState mapping.Field = "state"
	// partPresence is whether it is in scope.
	partPresence mapping.Field = "presence"
)

var (
	allFields = mapping.AllFields()
	allParts  = append([]mapping.Field{partPresence, partState, mapping.Password}, allFields...)
)

// Settings are digests of the settings under which an entry was read. They tell
// a change of our own from a change in the source.
type Settings struct {
	State, Expiry, Fields, Filter string
}

// MarshalText keeps the digests short, since every stored entry has them.
func (s Settings) MarshalText() ([]byte, error) {
	return []byte(s.State + "." + s.Expiry + "." + s.Fields + "." + s.Filter), nil
}

// UnmarshalText reads what MarshalText wrote.
func (s *Settings) UnmarshalText(text []byte) error {
	rest := string(text)
	for _, digest := range []*string{&s.State, &s.Expiry, &s.Fields, &s.Filter} {
		*digest, rest, _ = strings.Cut(rest, ".")
	}
	return nil
}

// of returns the digest that concerns one part.
func (s *Settings) of(part mapping.Field) *string {
	switch part {
	case partState:
		return &s.State
	case partPresence:
		return &s.Filter
	case mapping.ExpiresAt:
		return &s.Expiry
	}
	return &s.Fields
}

// Reported returns what the source last said, whether or not all of it is in force.
func (e *Entry) Reported() *Entry {
	if e.Latest != nil {
		return e.Latest
	}
	return e
}

// Present reports whether the source has the person, or says that they are back.
func (e *Entry) Present() bool { return e.Removal == nil || e.Reported().Removal == nil }

// Proposal returns the first of a kind, or nil.
func (e *Entry) Proposal(risk Risk) *Proposal {
	return e.findProposal(func(proposal Proposal) bool { return proposal.Risk == risk })
}

func (e *Entry) proposalFor(request Request) *Proposal {
	return e.findProposal(func(proposal Proposal) bool { return proposal.Risk == request.Risk && proposal.Value == request.Value })
}

func (e *Entry) findProposal(matches func(Proposal) bool) *Proposal {
	if index := slices.IndexFunc(e.Proposals, matches); index >= 0 {
		return &e.Proposals[index]
	}
	return nil
}

// samePart reports whether two entries agree in one part.
func samePart(a, b *Entry, part mapping.Field) bool {
	switch part {
	case partState:
		return a.Disabled == b.Disabled
	case partPresence:
		return (a.Removal == nil) == (b.Removal == nil)
	case mapping.Password:
		return (a.Password == nil) == (b.Password == nil) && (a.Password == nil || a.Password.Stamp == b.Password.Stamp && !a.Password.IsOtherThan(*b.Password))
	}
	return a.Fields[part] == b.Fields[part] && a.manages(part) == b.manages(part)
}

// sameNews reports whether a source has said the same of a person twice.
func sameNews(a, b *Entry) bool {
	a, b = a.Reported(), b.Reported()
	return a.DN == b.DN && a.Deleted == b.Deleted && a.MovedTo == b.MovedTo &&
		!slices.ContainsFunc(allParts, func(part mapping.Field) bool { return !samePart(a, b, part) })
}

func (e *Entry) manages(field mapping.Field) bool { return !slices.Contains(e.Unmanaged, field) }

// take replaces one part with another entry's. It shares nothing that it changes.
func (e *Entry) take(from *Entry, part mapping.Field) {
	if part != mapping.Password {
		*e.Settings.of(part) = *from.Settings.of(part)
	}
	switch part {
	case partState:
		e.Disabled, e.Locks = from.Disabled, from.Locks
	case partPresence:
		e.Removal, e.Deleted, e.FilteredBy, e.MovedTo = from.Removal, from.Deleted, from.FilteredBy, from.MovedTo
	case mapping.Password:
		e.Password = from.Password
	default:
		e.takeField(from, part)
	}
}

func (e *Entry) takeField(from *Entry, field mapping.Field) {
	fields := mapping.Fields{}
	maps.Copy(fields, e.Fields)
	fields.Set(field, from.Fields[field])
	var unmanaged []mapping.Field
	for _, other := range mapping.AllFields() {
		if other == field && !from.manages(field) || other != field && !e.manages(other) {
			unmanaged = append(unmanaged, other)
		}
	}
	e.Fields, e.Unmanaged = fields, unmanaged
	switch field {
	case mapping.Username:
		e.LoginAltered = from.LoginAltered
	case mapping.FullName:
		e.Nameless = from.Nameless
	case mapping.ExpiresAt:
		e.ExpiresBy = from.ExpiresBy
	}
	if joinsBy := string(field) + " "; strings.HasPrefix(e.Match, joinsBy) || strings.HasPrefix(from.Match, joinsBy) {
		e.Match = from.Match
	}
}

// accepting returns the entry with one proposal in force.
func (e Entry) accepting(accepted Proposal) Entry {
	for _, part := range accepted.Parts {
		e.take(e.Latest, part)
	}
	e.Proposals = slices.DeleteFunc(slices.Clone(e.Proposals), func(other Proposal) bool { return other.Risk == accepted.Risk && other.Value == accepted.Value })
	if accepted.Risk == RiskStale {
		e.Revision = e.Latest.Revision
	}
	if len(e.Proposals) == 0 {
		e.Proposals = nil
		if e.Revision == e.Latest.Revision {
			e.Latest = nil
		}
	}
	return e
}

// accept puts a proposal in force. The approval of a stale one also covers the
// risky changes that it named, which would otherwise be held a second time.
func (p Person) accept(request Request, policies Policies, now time.Time) Person {
	old := p.Entry(request.Source)
	if old == nil || old.proposalFor(request) == nil {
		return p
	}
	accepted := *old.proposalFor(request)
	entry := old.accepting(accepted)
	p = p.With(entry, policies)
	for _, named := range []struct {
		part mapping.Field
		risk Risk
	}{{partPresence, RiskRemoval}, {mapping.Username, RiskLogin}, {mapping.Password, RiskPassword}} {
		follows := entry.Request(named.risk)
		if accepted.Risk == RiskStale && slices.Contains(accepted.Parts, named.part) && follows.Value != "" {
			p = p.WithDecision(Decision{Request: follows}, policies, now)
		}
	}
	return p
}

// MeetingAccount returns the person as they are to be stored when their pool user
// is first seen, and whether that differs. No earlier entry shows which fields a
// wrong mapping would empty, so the pool's own values do.
func (i Input) MeetingAccount(user PoolUser) (Person, bool) {
	merged := i.Merged()
	if merged == nil || len(merged.Voices) > 1 || merged.Removal != nil || len(merged.Proposals) > 0 || i.Policies[merged.Source].Pushes || merged.Voices[0].Key != i.Key {
		return i.Person, false
	}
	entry := merged.Entry
	for _, field := range mapping.AllFields() {
		if user.Fields[field] != "" && entry.Fields[field] == "" && entry.manages(field) {
			entry.takeField(&Entry{User: mapping.User{Unmanaged: []mapping.Field{field}}}, field)
			entry.Proposals = append(entry.Proposals, Proposal{Risk: RiskClearing, Value: string(field), Parts: []mapping.Field{field}})
		}
	}
	if len(entry.Proposals) == 0 {
		return i.Person, false
	}
	entry.Latest = merged.Reported()
	return i.Person.With(entry, i.Policies), true
}

// withholdProposals puts every source's proposals to the guard.
func (p *planner) withholdProposals() {
	for _, row := range p.Rows() {
		for _, entry := range row.Person.Entries {
			if !row.Person.counts(entry.Source, p.Policies) {
				continue
			}
			for _, proposal := range entry.Proposals {
				request, field := Request{Source: entry.Source, Risk: proposal.Risk, Value: proposal.Value}, proposal.Parts[0]
				p.plan.Withheld = append(p.plan.Withheld, Withheld{
					Key: row.Key, Request: request, Doubt: proposal.Doubt, Answer: row.Person.DecisionFor(request),
					Harmless: proposal.Risk == RiskClearing && !entry.manages(field) && p.Account.Fields[field] == "",
				})
			}
		}
	}
}
