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
)

// Request is one risky change.
type Request struct {
	Risk Risk `json:"risk"`
	// Value is the new login, or what the removal does. A gate opened for one
	// value does not cover another.
	Value string `json:"value"`
}

// Request returns the risky change of one kind that the entry asks for.
func (e *Entry) Request(risk Risk) Request {
	request := Request{Risk: risk}
	switch {
	case risk == RiskRemoval && e.Removal != nil && e.Removal.Overdue && !e.Removal.Foreseen:
		request.Value = string(RemoveDeletes)
	case risk == RiskRemoval && e.Removal != nil:
		request.Value = string(e.Removal.Action)
	case risk == RiskLogin && e.Removal == nil:
		request.Value = mapping.FoldLogin(e.Login())
	case risk == RiskPassword && e.Removal == nil && e.Password != nil && e.Password.Unusable != "":
		request = RevokeRequest()
	}
	return request
}

// RevokeRequest is the request to revoke a password.
func RevokeRequest() Request { return Request{Risk: RiskPassword, Value: "revoke"} }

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

// Gate returns the person's gate for a risk, or the zero Gate.
func (p Person) Gate(risk Risk) Gate {
	for _, gate := range p.Gates {
		if gate.Risk == risk {
			return gate
		}
	}
	return Gate{}
}

// Asks reports whether the sources still ask for a risky change.
func (p Person) Asks(request Request, policies Policies) bool {
	owner := p.Owner(policies)
	return owner != nil && owner.Request(request.Risk) == request
}

// WithGate returns the person with a gate set. Opening a removal's gate starts
// the wait of delete_after.
func (p Person) WithGate(gate Gate, policies Policies, now time.Time) Person {
	next := p
	next.Gates = append(slices.DeleteFunc(slices.Clone(p.Gates), func(old Gate) bool { return old.Risk == gate.Risk }), gate)
	next.Entries = slices.Clone(p.Entries)
	if owner := next.Owner(policies); gate.Risk == RiskRemoval && gate.Hold == "" &&
		owner != nil && owner.Removal != nil && !owner.Removal.Overdue {
		owner.Removal = &Removal{At: now, Action: owner.Removal.Action, DeleteAfter: policies[owner.Source].DeleteAfter}
	}
	return next
}

// Guard limits how many risky changes go ahead without approval.
type Guard struct {
	MaxRemovals int
	MaxPercent  float64
}

// percentFloor keeps the percentage from holding a small company's every leaver.
const percentFloor = 5

// Holds reports whether count changes of one kind, among a source's total
// people, must wait for approval.
func (g Guard) Holds(risk Risk, count, total int) bool {
	switch {
	case count == 0:
		return false
	case count > g.MaxRemovals:
		return true
	case count > percentFloor && float64(count)*100 > g.MaxPercent*float64(total):
		return true
	default:
		// A revoked password comes back by itself once the hash can be read
		// again, so a handful never wait, even if they are everybody.
		return count >= total && risk != RiskPassword
	}
}
