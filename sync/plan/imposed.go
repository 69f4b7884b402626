package plan

import "slices"

// This file has the requests that no entry makes. The guard imposes them when the store
// itself is in doubt: after a move to new ids, the import of a backup, or its loss.

// CreateRequest is for a newcomer who may have an account under an old id.
func CreateRequest(source string) Request {
	return Request{Source: source, Risk: RiskCreation, Value: "create"}
}

// RecreateRequest is for somebody whose account has gone since a backup was taken.
func RecreateRequest(source string) Request {
	return Request{Source: source, Risk: RiskCreation, Value: "create again"}
}

// RecreateGroupRequest is the same for a group.
func RecreateGroupRequest(source string) Request {
	return Request{Source: source, Risk: RiskGroup, Value: "create again"}
}

// LiftRequest is for a suspension whose cause the store may not know.
func LiftRequest(source string) Request {
	return Request{Source: source, Risk: RiskReactivation, Value: "lift the suspension"}
}

// Imposed reports whether the request is one of these. No count of changes decides it.
func (r Request) Imposed() bool {
	return r.Risk == RiskCreation || r == LiftRequest(r.Source) || r == RecreateGroupRequest(r.Source)
}

// lifting counts the approval as an enable, so that it lifts this suspension and no later one.
func (p Person) lifting(request Request) Person {
	p.Enables++
	return p.WithoutDecision(request)
}

// WithoutDecision returns the person as if a request had never been answered.
func (p Person) WithoutDecision(request Request) Person {
	p.Gates = slices.DeleteFunc(slices.Clone(p.Gates), func(decision Decision) bool { return decision.Request == request })
	return p
}

// CreationDecided reports whether the guard has held or allowed the creation of a contributor's account.
func (v Contributor) CreationDecided() bool {
	return slices.ContainsFunc(v.decisions, func(decision Decision) bool { return decision.Risk == RiskCreation })
}

// Answer returns the decision that a request of the contributor has been given, or the zero Decision.
func (v Contributor) Answer(request Request) Decision { return decisionFor(v.decisions, request) }

// heldBack reports whether a hold of one kind has been imposed on the person, and lists it as withheld.
func (p *planner) heldBack(risk Risk) (held bool) {
	for _, contributor := range p.entry.Voices {
		for _, decision := range contributor.decisions {
			if decision.Source == contributor.Source && decision.Risk == risk && decision.Imposed() && decision.Hold != "" {
				held = !p.allowed(contributor, decision.Request)
			}
		}
	}
	return held
}
