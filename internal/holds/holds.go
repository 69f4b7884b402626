// Package holds applies the guard. The planner withholds every risky change;
// this package counts them, and either opens their gates or holds them until an
// administrator approves.
package holds

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// Announcement is what the log says of a new hold.
const Announcement = `the guard holds changes; "idbridge status" lists them and "idbridge approve" releases them`

// Keeper keeps the gates of one store.
type Keeper struct {
	Rows     store.Rows
	Policies plan.Policies
}

// Wave is the risky changes of one kind in one source, by key.
type Wave struct {
	Source   string
	Risk     plan.Risk
	Requests map[string]plan.Request
}

// Waves sorts withheld changes into waves.
type Waves map[string]Wave

func (w Wave) name() string { return w.Source + "/" + string(w.Risk) }

// holdID depends only on what is held, so that plan foretells it.
func (w Wave) holdID() string {
	digest := sha256.New()
	for _, key := range slices.Sorted(maps.Keys(w.Requests)) {
		_, _ = fmt.Fprintf(digest, "%q %q %q\n", w.name(), key, w.Requests[key].Value)
	}
	return fmt.Sprintf("%s-%x", w.Risk, digest.Sum(nil)[:6])
}

// Add notes withheld changes.
func (w Waves) Add(requests ...plan.Withheld) {
	for _, request := range requests {
		wave := Wave{Source: request.Source, Risk: request.Risk, Requests: map[string]plan.Request{}}
		if _, started := w[wave.name()]; !started {
			w[wave.name()] = wave
		}
		w[wave.name()].Requests[request.Key] = request.Request
	}
}

// Decide lets a full run's wave through, or holds it. Present is how many
// people, or groups, the source has now.
func (k Keeper) Decide(ctx context.Context, wave Wave, present int) error {
	return k.decide(ctx, wave, k.trips(wave, len(wave.Requests), present), false)
}

func (k Keeper) trips(wave Wave, count, present int) bool {
	if policy := k.Policies[wave.Source]; policy.Pushes {
		return count > policy.Guard.MaxRemovals
	}
	total := present
	if wave.Risk == plan.RiskRemoval || wave.Risk == plan.RiskGroup {
		total += count
	}
	return k.Policies[wave.Source].Guard.Holds(wave.Risk, count, total)
}

// decide leaves those who are already held under their old id, so that an
// approval covers exactly the people whom the administrator saw.
func (k Keeper) decide(ctx context.Context, wave Wave, hold, live bool) error {
	var id string
	if hold {
		id = wave.holdID()
	}
	return k.setGates(ctx, wave, func(request plan.Request, old plan.Gate) (plan.Gate, bool) {
		return plan.Gate{Request: request, Hold: id, Live: hold && live}, old.Request != request || !stands(old.Hold, old.Live, hold)
	})
}

// stands reports whether an earlier answer to the same request outlasts a new one.
func stands(oldHold string, oldLive, hold bool) bool { return hold || oldHold == "" || oldLive }

// chooser returns the gate for a request, and whether it is to replace the old one.
type chooser func(request plan.Request, old plan.Gate) (plan.Gate, bool)

// setGates sets the gates of those requests that are still made, and queues the
// work behind those that open.
func (k Keeper) setGates(ctx context.Context, wave Wave, choose chooser) error {
	if wave.Risk == plan.RiskGroup {
		return k.setGroupGates(ctx, wave, choose)
	}
	return table.Revise(ctx, k.Rows, slices.Sorted(maps.Keys(wave.Requests)), func(keys []string) ([]store.Step, error) {
		people, err := ledger.People.Get(ctx, k.Rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, old := range people {
			request := wave.Requests[old.ID]
			if gate, set := choose(request, old.Value.Gate(wave.Source, wave.Risk)); set && old.Value.Asks(request, k.Policies) {
				k.putGate(&steps[index], old, gate)
			}
		}
		return steps, err
	})
}

func (k Keeper) putGate(step *store.Step, old table.Record[plan.Person], gate plan.Gate) {
	ledger.PutPerson(step, old, old.Value.WithGate(gate, k.Policies, k.Rows.Clock()))
	if gate.Hold == "" {
		step.Enqueue = append(step.Enqueue, store.Work{ID: cmp.Or(old.Value.Host, old.ID), Urgent: gate.Risk != plan.RiskLogin})
	}
}
