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
	"time"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// Announcement is what the log says of a new hold.
const Announcement = `the guard holds changes; "idbridge plan" lists them and "idbridge approve" releases them`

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

// Add notes a person's withheld changes.
func (w Waves) Add(source, key string, requests []plan.Request) {
	for _, request := range requests {
		wave := Wave{Source: source, Risk: request.Risk, Requests: map[string]plan.Request{}}
		if _, started := w[wave.name()]; !started {
			w[wave.name()] = wave
		}
		w[wave.name()].Requests[key] = request
	}
}

// Decide lets a full run's wave through, or holds it. Present is how many
// people the source has now.
func (k Keeper) Decide(ctx context.Context, wave Wave, present int) error {
	return k.decide(ctx, wave, k.trips(wave, len(wave.Requests), present), false)
}

func (k Keeper) trips(wave Wave, count, present int) bool {
	if policy := k.Policies[wave.Source]; policy.Pushes {
		return count > policy.Guard.MaxRemovals
	}
	total := present
	if wave.Risk == plan.RiskRemoval {
		total += count
	}
	return k.Policies[wave.Source].Guard.Holds(wave.Risk, count, total)
}

// decide leaves those who are already held under their old id, so that an
// approval covers exactly the people whom the administrator saw.
func (k Keeper) decide(ctx context.Context, wave Wave, hold, live bool) error {
	keys := slices.Sorted(maps.Keys(wave.Requests))
	var id string
	if hold {
		id = wave.holdID()
	}
	return k.setGates(ctx, keys, func(found ledger.Case) []plan.Gate {
		request, old := wave.Requests[found.Person.ID], found.Person.Value.Gate(wave.Risk)
		if !found.Person.Value.Asks(request, k.Policies) || old.Request == request && (hold || old.Hold == "" || old.Live) {
			return nil
		}
		return []plan.Gate{{Request: request, Hold: id, Live: hold && live}}
	})
}

// setGates sets whatever gates choose returns, and queues the work behind those that open.
func (k Keeper) setGates(ctx context.Context, keys []string, choose func(ledger.Case) []plan.Gate) error {
	return table.Revise(ctx, k.Rows, keys, func(keys []string) ([]store.Step, error) {
		cases, err := ledger.Cases(ctx, k.Rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, found := range cases {
			person, gates := found.Person.Value, choose(found)
			for _, gate := range gates {
				person = person.WithGate(gate, k.Policies, time.Now().UTC())
				if gate.Hold == "" {
					steps[index].Enqueue = append(steps[index].Enqueue, store.Work{ID: found.Person.ID, Urgent: gate.Risk != plan.RiskLogin})
				}
			}
			if len(gates) > 0 {
				ledger.PutPerson(&steps[index], found.Person, person)
			}
		}
		return steps, err
	})
}

// Hold is a set of changes that wait for approval.
type Hold struct {
	ID     string    `json:"id"`
	Source string    `json:"source"`
	Risk   plan.Risk `json:"kind"`
	People []Held    `json:"people"`
}

// Held is one person in a hold.
type Held struct {
	ledger.Who
	// Change is the new login, or says what happens.
	Change string `json:"change"`
	// Key is the person's id in the store.
	Key string `json:"-"`
}

// List returns the holds, in order of id. A change that has become needless is left out.
func (k Keeper) List(ctx context.Context) ([]Hold, error) {
	byID := map[string]Hold{}
	err := ledger.Held.Scan(ctx, k.Rows, nil, func(index []table.Record[struct{}]) error {
		cases, err := ledger.Cases(ctx, k.Rows, table.IDs(index)...)
		for _, found := range cases {
			input := found.Input(k.Policies, time.Now())
			for _, request := range plan.Make(input.Expected()).Withheld {
				if gate := input.Person.Gate(request.Risk); gate.Hold != "" {
					held := Held{Who: ledger.Identify(input), Change: request.Value, Key: input.Key}
					if request.Value == string(plan.RemoveSuspends) && k.Policies[held.Source].DeleteAfter > 0 {
						held.Change += ", and delete later"
					}
					held.Login = cmp.Or(input.Account.Login(), held.Login)
					byID[gate.Hold] = Hold{ID: gate.Hold, Source: held.Source, Risk: gate.Risk, People: append(byID[gate.Hold].People, held)}
				}
			}
		}
		return err
	})
	holds := make([]Hold, 0, len(byID))
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		slices.SortFunc(byID[id].People, func(a, b Held) int { return a.Compare(b.Who) })
		holds = append(holds, byID[id])
	}
	return holds, err
}

// Approve opens the gates of a hold, for those who are still in it.
func (k Keeper) Approve(ctx context.Context, hold Hold) error {
	keys := make([]string, len(hold.People))
	for index, held := range hold.People {
		keys[index] = held.Key
	}
	return k.setGates(ctx, keys, func(found ledger.Case) []plan.Gate {
		if gate := found.Person.Value.Gate(hold.Risk); gate.Hold == hold.ID {
			return []plan.Gate{{Request: gate.Request}}
		}
		return nil
	})
}
