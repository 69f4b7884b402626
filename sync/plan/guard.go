package plan

import (
	"slices"
	"time"

	"github.com/idbridge/idbridge/mapping"
)

// Risk is a kind of change that locks a company out when a mistake makes it
// for everybody. Make withholds such a change until its gate is open.
type Risk string

// The kinds of risky change.
const (
	RiskRemoval Risk = "removal"
	RiskLogin   Risk = "login"
	// RiskPassword is the revoking of a password that can no longer be carried,
	// which is also what the loss of a read right looks like.
	RiskPassword Risk = "password"
	// RiskGroup is the deleting or emptying of a group.
	RiskGroup Risk = "group"
	// RiskMembers is the taking of members out of a group that stays.
	RiskMembers Risk = "members"
)

// Request is one risky change.
type Request struct {
	Source string `json:"source"`
	Risk   Risk   `json:"risk"`
	// Value is the new login, or what the removal does. A gate opened for one
	// value does not cover another.
	Value string `json:"value"`
}

// Request returns the risky change of one kind that the entry asks for.
func (e *Entry) Request(risk Risk) Request {
	request := Request{Source: e.Source, Risk: risk}
	switch {
	case risk == RiskRemoval && e.Removal != nil:
		request.Value = e.Removal.asks()
	case risk == RiskLogin && e.Removal == nil:
		request.Value = mapping.FoldLogin(e.Login())
	case risk == RiskPassword && e.Removal == nil && e.Password != nil && e.Password.Unusable != "":
		request.Value = "revoke"
	}
	return request
}

// outranked is the request to revoke a usable password, whose source has
// stopped being the person's first.
func (e *Entry) outranked() Request {
	return Request{Source: e.Source, Risk: RiskPassword, Value: "revoke, as another source comes first"}
}

// Withheld is a request of the entry that is stored under a key.
type Withheld struct {
	Key string
	Request
}

// Gate is the guard's answer to a Request.
type Gate struct {
	Request
	// Hold is the id under which the change waits for approval. It is empty
	// when the gate is open.
	Hold string `json:"hold,omitempty"`
	// Live marks a hold made between full runs. A full run cannot release it,
	// as it would count only the rest of a wave that has partly gone through.
	Live bool `json:"live,omitempty"`
}

// Gate returns a source's gate for a risk, or the zero Gate.
func (p Person) Gate(source string, risk Risk) Gate {
	for _, gate := range p.Gates {
		if gate.Source == source && gate.Risk == risk {
			return gate
		}
	}
	return Gate{}
}

// Asks reports whether a source still asks for a risky change.
func (p Person) Asks(request Request, policies Policies) bool {
	entry := p.Entry(request.Source)
	return entry != nil && p.speaks(request.Source, policies) &&
		(entry.Request(request.Risk) == request || entry.Password != nil && entry.outranked() == request)
}

// WithGate returns the person with a gate set.
func (p Person) WithGate(gate Gate, policies Policies, now time.Time) Person {
	replaced := func(old Gate) bool { return old.Source == gate.Source && old.Risk == gate.Risk }
	p.Gates, p.Entries = append(slices.DeleteFunc(slices.Clone(p.Gates), replaced), gate), slices.Clone(p.Entries)
	if entry := p.Entry(gate.Source); entry != nil && gate.Risk == RiskRemoval && gate.Hold == "" {
		entry.Removal = entry.Removal.released(policies[gate.Source], now)
	}
	return p
}

// Guard limits how many risky changes go ahead without approval.
type Guard struct {
	MaxRemovals int
	MaxPercent  float64
}

// percentFloor keeps the percentage from holding a small company's every leaver.
const percentFloor = 5

// Holds reports whether count changes of one kind, among a source's total
// of that kind, must wait for approval.
func (g Guard) Holds(risk Risk, count, total int) bool {
	switch {
	case count == 0:
		return false
	case count > g.MaxRemovals:
		return true
	case count > percentFloor && float64(count)*100 > g.MaxPercent*float64(total):
		return true
	default:
		// A password or a membership comes back by itself once it can be read
		// again, so a handful never wait, even if they are all that there is.
		return count >= total && risk != RiskPassword && risk != RiskMembers
	}
}
