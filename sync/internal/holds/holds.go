// Package holds applies the guard. The planner withholds every risky change;
// this package counts them, and either allows them or holds them until an
// administrator approves.
package holds

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// Announcement is what the log says of a new hold.
const Announcement = `the guard holds changes; "idbridge status" lists them and "idbridge approve" releases them`

// Keeper keeps the decisions of one store.
type Keeper struct {
	Rows     store.Data
	Policies plan.Policies
	// Cause is set while an administrator approves, and is what the changes are then put down to.
	Cause string
}

// Wave is the risky changes of one kind in one source, by key.
type Wave struct {
	Source string
	Risk   plan.Risk
	// Field is the one that a wave of clearings empties.
	Field string
	// Doubt is why none of the changes is proven. It is empty for a wave that is only counted.
	Doubt    string
	Requests map[string]plan.Withheld
}

// Waves sorts withheld changes into waves.
type Waves map[string]Wave

func waveOf(request plan.Withheld) Wave {
	wave := Wave{Source: request.Source, Risk: request.Risk, Doubt: request.Doubt}
	if request.Risk == plan.RiskClearing {
		wave.Field = request.Value
	}
	return wave
}

func (w Wave) name() string {
	return strings.Join(slices.DeleteFunc([]string{w.Source, string(w.Risk), w.Field, w.Doubt}, func(part string) bool { return part == "" }), "/")
}

// holdID depends only on what is held, so that plan foretells it.
func (w Wave) holdID() string {
	digest := sha256.New()
	for _, key := range slices.Sorted(maps.Keys(w.Requests)) {
		_, _ = fmt.Fprintf(digest, "%q %q %q\n", w.name(), key, w.Requests[key].Value)
	}
	return fmt.Sprintf("%s-%x", w.Risk, digest.Sum(nil)[:6])
}

// Split returns the requests that match as one wave, and the rest as another.
func (w Wave) Split(matches func(plan.Withheld) bool) (matching, rest Wave) {
	matching, rest = w, w
	matching.Requests, rest.Requests = map[string]plan.Withheld{}, map[string]plan.Withheld{}
	for key, request := range w.Requests {
		if matches(request) {
			matching.Requests[key] = request
		} else {
			rest.Requests[key] = request
		}
	}
	return matching, rest
}

// Add notes withheld changes, apart from those that have been rejected.
func (w Waves) Add(requests ...plan.Withheld) {
	for _, request := range requests {
		if request.Answer.Rejected {
			continue
		}
		wave := waveOf(request)
		if _, started := w[wave.name()]; !started {
			wave.Requests = map[string]plan.Withheld{}
			w[wave.name()] = wave
		}
		w[wave.name()].Requests[request.Key] = request
	}
}

// Decide lets a full run's wave through, or holds it. Present is how many
// people, or groups, the source has now.
func (k Keeper) Decide(ctx context.Context, wave Wave, present int) error {
	wave, err := k.passHarmless(ctx, wave)
	if err != nil {
		return err
	}
	// One person who is enabled does not wait behind a hold that others are in.
	if fresh, held := wave.Split(isUndecided); wave.Risk.Ordinary() && wave.Doubt == "" && len(fresh.Requests) == 1 {
		if err := k.decide(ctx, fresh, "", false); err != nil {
			return err
		}
		wave = held
	}
	return k.decide(ctx, wave, k.reason(wave, len(wave.Requests), present), false)
}

func isUndecided(request plan.Withheld) bool { return request.Answer.Risk == "" }

// passHarmless allows the changes that the pool would not notice, and returns the rest.
func (k Keeper) passHarmless(ctx context.Context, wave Wave) (Wave, error) {
	harmless, rest := wave.Split(func(request plan.Withheld) bool { return request.Harmless })
	return rest, k.setDecisions(ctx, harmless, func(request plan.Request, _ plan.Decision) (plan.Decision, bool) {
		return plan.Decision{Request: request}, true
	})
}

func (k Keeper) allows(wave Wave) bool {
	return slices.Contains(k.Policies[wave.Source].Allow, wave.Risk)
}

// reason says why so many changes of a wave's kind are held. It is empty if they are not.
func (k Keeper) reason(wave Wave, count, present int) string {
	policy, total := k.Policies[wave.Source], present
	switch {
	case k.allows(wave):
		return ""
	case wave.Doubt != "":
		return wave.Doubt
	// What a provider pushes comes one by one, so no share of it means anything. A change of our settings comes at once.
	case policy.Pushes && wave.Risk != plan.RiskClearing && wave.Risk != plan.RiskLockout:
		total = unknownTotal
	case wave.Risk == plan.RiskRemoval, wave.Risk == plan.RiskGroup:
		total += count
	}
	reason := policy.Guard.Reason(wave.Risk, count, total)
	if reason != "" && wave.Risk == plan.RiskLockout {
		reason = "a change of users.disabled_attribute or mapping.expires_at causes this, not the source, and " + reason
	}
	return reason
}

// unknownTotal leaves only guard.max_removals to apply.
const unknownTotal = -1

// decide holds a wave if there is a reason, and otherwise lets it through. It
// leaves those who are already held under their old id, so that an approval
// covers exactly the people whom the administrator saw.
func (k Keeper) decide(ctx context.Context, wave Wave, reason string, live bool) error {
	decision := k.decision(wave, reason, live)
	return k.setDecisions(ctx, wave, func(request plan.Request, old plan.Decision) (plan.Decision, bool) {
		decision.Request = request
		return decision, old.Request != request || k.replaces(wave, old, decision)
	})
}

// decision returns the guard's answer to a wave, without a Request.
func (k Keeper) decision(wave Wave, reason string, live bool) plan.Decision {
	if reason == "" {
		return plan.Decision{}
	}
	return plan.Decision{Hold: wave.holdID(), Live: live, Reason: reason, Since: k.Rows.Clock().Truncate(time.Second)}
}

// replaces reports whether a new answer takes the place of an earlier one to the same request.
func (k Keeper) replaces(wave Wave, old, next plan.Decision) bool {
	return next.Hold == "" && old.Hold != "" && !old.Rejected && (!old.Live || k.allows(wave))
}

// chooser returns the decision for a request, and whether it is to replace the old one.
type chooser func(request plan.Request, old plan.Decision) (plan.Decision, bool)

// setDecisions sets the decisions of those requests that are still made, and queues the
// work of those that are allowed.
func (k Keeper) setDecisions(ctx context.Context, wave Wave, choose chooser) error {
	if wave.Risk == plan.RiskGroup {
		return k.setGroupDecisions(ctx, wave, choose)
	}
	groups, people := wave.Split(func(request plan.Withheld) bool { return isStaleGroup(request.Key) })
	if err := k.setStaleGroupDecisions(ctx, slices.Collect(maps.Keys(groups.Requests)), choose); err != nil {
		return err
	}
	keys := slices.Sorted(maps.Keys(people.Requests))
	decide := func() error {
		return ledger.People.Edit(ctx, k.Rows, keys, func(step *store.Step, old table.Record[plan.Person]) error {
			request := wave.Requests[old.ID]
			decision, set := choose(request.Request, old.Value.DecisionFor(request.Request))
			if !set || !old.Value.StillAsks(request, k.Policies) {
				return nil
			}
			return k.putDecision(ctx, step, old, decision)
		})
	}
	if wave.Risk == plan.RiskReactivation {
		return k.withSequels(ctx, keys, decide)
	}
	return decide()
}

func (k Keeper) putDecision(ctx context.Context, step *store.Step, old table.Record[plan.Person], decision plan.Decision) error {
	person := old.Value.WithDecision(decision, k.Policies, k.Rows.Clock())
	person.Cause = cmp.Or(k.Cause, person.Cause)
	ledger.PutPerson(step, old, person)
	if decision.Hold != "" {
		return nil
	}
	locksOut := !slices.Contains([]plan.Risk{plan.RiskLogin, plan.RiskReactivation, plan.RiskClearing, plan.RiskCreation}, decision.Risk)
	step.Enqueue = append(step.Enqueue, store.Work{ID: cmp.Or(old.Value.Host, old.ID), Urgent: locksOut})
	// Somebody who is back gets their groups again, even if their account stays suspended.
	if before, after := old.Value.Entry(decision.Source), person.Entry(decision.Source); after != nil && before.Removal != nil && after.Removal == nil {
		return membership.Wake(ctx, k.Rows, step, k.Policies, old.ID)
	}
	return nil
}
