package plan

import "time"

// Gate is the earlier name of Decision.
//
// Deprecated: Use Decision.
type Gate = Decision

// Voice is the earlier name of Contributor.
//
// Deprecated: Use Contributor.
type Voice = Contributor

// Stranger is the earlier name of UnmanagedUser.
//
// Deprecated: Use UnmanagedUser.
type Stranger = UnmanagedUser

// Gate is the earlier name of Decision.
//
// Deprecated: Use Decision.
func (p Person) Gate(source string, risk Risk) Decision { return p.Decision(source, risk) }

// WithGate is the earlier name of WithDecision.
//
// Deprecated: Use WithDecision.
func (p Person) WithGate(decision Decision, policies Policies, now time.Time) Person {
	return p.WithDecision(decision, policies, now)
}

// WithGate is the earlier name of WithDecision.
//
// Deprecated: Use WithDecision.
func (g Group) WithGate(decision Decision, policies Policies, now time.Time) Group {
	return g.WithDecision(decision, policies, now)
}
