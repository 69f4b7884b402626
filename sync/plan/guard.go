package plan

import (
	"fmt"
	"slices"
	"time"

	"github.com/idbridge/idbridge/mapping"
)

// Risk is a kind of change that harms a company when a mistake makes it
// for everybody. Make withholds such a change until the guard allows it.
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
	// RiskReactivation is the letting in of somebody whom a directory had locked out, or for longer than it had said.
	RiskReactivation Risk = "reactivation"
	// RiskClearing is the emptying of one field.
	RiskClearing Risk = "clearing"
	// RiskLockout is a suspension or a past expiry that a change of our own settings has caused.
	RiskLockout Risk = "lockout"
	// RiskStale is any change from a server that may not have what we saw before.
	RiskStale Risk = "stale"
	// RiskCreation is the making of an account for somebody who may have one under another id, or may have been deleted.
	RiskCreation Risk = "creation"
)

// Risks lists every Risk.
func Risks() []Risk {
	return []Risk{RiskRemoval, RiskLogin, RiskPassword, RiskGroup, RiskMembers, RiskReactivation, RiskClearing, RiskLockout, RiskStale, RiskCreation}
}

// proposed reports whether changes of this kind wait as a Proposal.
func (r Risk) proposed() bool {
	return r == RiskReactivation || r == RiskClearing || r == RiskLockout || r == RiskStale
}

// Request is one risky change.
type Request struct {
	Source string `json:"source"`
	Risk   Risk   `json:"risk"`
	// Value is the new login, or what the removal does. A decision for one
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
	// Doubt is that of the Proposal behind it, if any.
	Doubt string
	// Harmless is set when the pool would not change, so that there is nothing to count.
	Harmless bool
	// Answer is the decision that it has been given so far, or the zero Decision.
	Answer Decision
}

// Decision is the guard's answer to a Request.
type Decision struct {
	Request
	// Hold is the id under which the change waits for approval. It is empty
	// when the change is allowed.
	Hold string `json:"hold,omitempty"`
	// Live marks a hold that was made between full runs, or that an administrator has
	// answered in part. A full run cannot release it, as it would count only the rest of a wave.
	Live bool `json:"live,omitempty"`
	// Reason says why the change was held, and Since when.
	Reason string    `json:"reason,omitempty"`
	Since  time.Time `json:"since,omitzero"`
	// Rejected marks a held change that is not to be made, nor shown among the holds.
	Rejected bool `json:"rejected,omitempty"`
}

// RejectedBefore is the reason for holding a change again.
const RejectedBefore = "this was rejected, but the source has said something new since, and still asks for it"

// DecisionFor returns the decision of that very request, or the zero Decision.
func (p Person) DecisionFor(request Request) Decision { return decisionFor(p.Gates, request) }

func decisionFor(decisions []Decision, request Request) Decision {
	if index := slices.IndexFunc(decisions, func(decision Decision) bool { return decision.Request == request }); index >= 0 {
		return decisions[index]
	}
	return Decision{}
}

// Decision returns a source's decision for a risk, or the zero Decision.
func (p Person) Decision(source string, risk Risk) Decision {
	for _, decision := range p.Gates {
		if decision.Source == source && decision.Risk == risk {
			return decision
		}
	}
	return Decision{}
}

// Asks reports whether a source still asks for a risky change.
func (p Person) Asks(request Request, policies Policies) bool {
	entry := p.Entry(request.Source)
	if entry != nil && request.Imposed() {
		return entry.Removal == nil && (request.Risk == RiskCreation || !entry.Disabled)
	}
	if entry != nil && request.Risk.proposed() {
		return entry.proposalFor(request) != nil
	}
	return entry != nil && p.contributes(request.Source, policies) &&
		(entry.Request(request.Risk) == request || entry.Password != nil && entry.outranked() == request)
}

// StillAsks is Asks, and also reports false if a doubt has come or gone since the change was withheld.
func (p Person) StillAsks(withheld Withheld, policies Policies) bool {
	return p.Asks(withheld.Request, policies) &&
		(!withheld.Risk.proposed() || withheld.Imposed() || p.Entry(withheld.Source).proposalFor(withheld.Request).Doubt == withheld.Doubt)
}

// WithDecision returns the person with a decision recorded. One that allows a Proposal puts that in force.
func (p Person) WithDecision(decision Decision, policies Policies, now time.Time) Person {
	if decision.Hold == "" && decision.Request == LiftRequest(decision.Source) {
		return p.lifting(decision.Request)
	}
	if decision.Hold == "" && decision.Risk.proposed() {
		return p.accept(decision.Request, policies, now)
	}
	replaced := func(old Decision) bool {
		return old.Source == decision.Source && old.Risk == decision.Risk && (decision.Risk != RiskClearing || old.Value == decision.Value)
	}
	p.Gates, p.Entries = append(slices.DeleteFunc(slices.Clone(p.Gates), replaced), decision), slices.Clone(p.Entries)
	if entry := p.Entry(decision.Source); entry != nil && decision.Risk == RiskRemoval && decision.Hold == "" {
		entry.Removal = entry.Removal.released(policies[decision.Source], now)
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
func (g Guard) Holds(risk Risk, count, total int) bool { return g.Reason(risk, count, total) != "" }

// Reason says why Holds is true, and is empty if it is not. With a negative total, only MaxRemovals applies.
func (g Guard) Reason(risk Risk, count, total int) string {
	switch {
	case count == 0, count == 1 && risk.Ordinary():
		return ""
	case count > g.MaxRemovals:
		return fmt.Sprintf("%d such changes are more than guard.max_removals, which is %d", count, g.MaxRemovals)
	case total < 0:
		return ""
	case count > percentFloor && float64(count)*100 > g.MaxPercent*float64(total):
		return fmt.Sprintf("%d of %d are more than guard.max_percent, which is %g", count, total, g.MaxPercent)
	// A password or a membership comes back by itself once it can be read
	// again, so a handful never wait, even if they are all that there is.
	case count >= total && risk != RiskPassword && risk != RiskMembers:
		return "it concerns all that the source has"
	}
	return ""
}

// Ordinary reports whether one change of this kind, alone and proven, is everyday work that no count holds.
func (r Risk) Ordinary() bool { return r == RiskReactivation || r == RiskClearing }
