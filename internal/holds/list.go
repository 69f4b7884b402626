package holds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/plan"
)

// Hold is a set of changes that wait for approval.
type Hold struct {
	ID       string    `json:"id"`
	Source   string    `json:"source"`
	Risk     plan.Risk `json:"kind"`
	Subjects []Held    `json:"subjects"`
}

// Held is one person, group or membership in a hold.
type Held struct {
	ledger.Who
	// Change is the new login, or says what happens.
	Change string `json:"change"`
	// Withheld has the id of the gate's row.
	Withheld plan.Withheld `json:"-"`
}

// listing collects holds by id.
type listing map[string]Hold

func (l listing) add(id string, held Held) {
	l[id] = Hold{ID: id, Source: held.Withheld.Source, Risk: held.Withheld.Risk, Subjects: append(l[id].Subjects, held)}
}

// List returns the holds, in order of id. A change that has become needless is left out.
func (k Keeper) List(ctx context.Context) ([]Hold, error) {
	byID := listing{}
	err := errors.Join(k.listPeople(ctx, byID), k.listGroups(ctx, byID), k.listLosses(ctx, byID))
	holds := make([]Hold, 0, len(byID))
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		slices.SortFunc(byID[id].Subjects, func(a, b Held) int { return a.Compare(b.Who) })
		holds = append(holds, byID[id])
	}
	return holds, err
}

func (k Keeper) listPeople(ctx context.Context, byID listing) error {
	return ledger.Held.Scan(ctx, k.Rows, nil, func(index []table.Record[struct{}]) error {
		cases, err := ledger.Hosts(ctx, k.Rows, table.IDs(index)...)
		for position, found := range cases {
			input := found.Input(k.Policies, k.Rows.Clock())
			for _, request := range plan.Make(input.Expected()).Withheld {
				if gate := found.Row(request.Key).Value.Gate(request.Source, request.Risk); gate.Hold != "" && request.Key == index[position].ID {
					held := Held{Who: ledger.Identify(input), Change: k.describe(request.Request), Withheld: request}
					held.Login = cmp.Or(input.Account.Login(), held.Login)
					byID.add(gate.Hold, held)
				}
			}
		}
		return err
	})
}

func (k Keeper) describe(request plan.Request) string {
	change := request.Value
	if change != string(plan.RemoveSuspends) {
		return change
	}
	if request.Risk == plan.RiskGroup {
		change = "empty"
	}
	if k.Policies[request.Source].DeleteAfter > 0 {
		change += ", and delete later"
	}
	return change
}

// Approve opens the gates of a hold, for those who are still in it.
func (k Keeper) Approve(ctx context.Context, hold Hold) error {
	wave := Wave{Source: hold.Source, Risk: hold.Risk, Requests: map[string]plan.Request{}}
	for _, held := range hold.Subjects {
		wave.Requests[held.Withheld.Key] = held.Withheld.Request
	}
	if hold.Risk == plan.RiskMembers {
		return k.approveLosses(ctx, hold.ID, slices.Collect(maps.Keys(wave.Requests)))
	}
	return k.setGates(ctx, wave, func(request plan.Request, old plan.Gate) (plan.Gate, bool) {
		return plan.Gate{Request: request}, old.Hold == hold.ID
	})
}

// Concerns reports whether a hold has any of some people or groups.
func (h Hold) Concerns(keys []string) bool {
	return slices.ContainsFunc(h.Subjects, func(held Held) bool {
		// A loss's key is the group's and the person's.
		return slices.ContainsFunc(strings.Split(held.Withheld.Key, "\t"), func(key string) bool { return slices.Contains(keys, key) })
	})
}

// Describe says what is held.
func (h Hold) Describe() string {
	count := len(h.Subjects)
	switch h.Risk {
	case plan.RiskGroup:
		return fmt.Sprintf("the removal of %s of source %s", words.Count(count, "group", "groups"), h.Source)
	case plan.RiskMembers:
		return fmt.Sprintf("the loss of %s of source %s", words.Count(count, "membership", "memberships"), h.Source)
	case plan.RiskRemoval:
		return fmt.Sprintf("the removal of %s of source %s", words.People(count), h.Source)
	}
	return fmt.Sprintf("a %s change for %s of source %s", h.Risk, words.People(count), h.Source)
}
