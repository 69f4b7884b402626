package holds

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Hold is a set of changes that wait for approval.
type Hold struct {
	ID     string    `json:"id"`
	Source string    `json:"source"`
	Risk   plan.Risk `json:"kind"`
	// Reason says why the changes are held. Since is zero for a hold that a release with store format 1 made.
	Reason   string    `json:"reason"`
	Since    time.Time `json:"since,omitzero"`
	Subjects []Held    `json:"subjects"`
}

// Held is one person, group or membership in a hold.
type Held struct {
	ledger.Who
	// Change is the new login, or says what happens.
	Change string `json:"change"`
	// Withheld has the id of the decision's row.
	Withheld plan.Withheld `json:"-"`

	// Members are the keys of the people whom a stale change of a group concerns.
	Members []string `json:"-"`
}

// ID tells one change from the others of its hold.
func (h Held) ID() string { return h.Withheld.Key }

// listing collects by id the holds, or else the parts of holds that have been rejected.
type listing struct {
	rejected bool
	holds    map[string]Hold
}

func (l listing) add(held Held) {
	decision := held.Withheld.Answer
	if decision.Rejected != l.rejected {
		return
	}
	hold, begun := l.holds[decision.Hold]
	if !begun {
		hold = Hold{ID: decision.Hold, Source: decision.Source, Risk: decision.Risk, Reason: cmp.Or(decision.Reason, "there were too many such changes at once"), Since: decision.Since}
	}
	hold.Subjects = append(hold.Subjects, held)
	l.holds[decision.Hold] = hold
}

// List returns the holds, in order of id. A change that has become needless is left out.
func (k Keeper) List(ctx context.Context) ([]Hold, error) { return k.list(ctx, false) }

// Rejected is List for the changes that have been rejected, and that the sources still ask for.
func (k Keeper) Rejected(ctx context.Context) ([]Hold, error) { return k.list(ctx, true) }

func (k Keeper) list(ctx context.Context, rejected bool) ([]Hold, error) {
	byID := listing{rejected: rejected, holds: map[string]Hold{}}
	err := errors.Join(k.listPeople(ctx, byID), k.listGroups(ctx, byID), k.listLosses(ctx, byID), k.listStaleGroups(ctx, byID))
	holds := make([]Hold, 0, len(byID.holds))
	for _, id := range slices.Sorted(maps.Keys(byID.holds)) {
		slices.SortFunc(byID.holds[id].Subjects, func(a, b Held) int { return a.Compare(b.Who) })
		holds = append(holds, byID.holds[id])
	}
	return holds, err
}

func (k Keeper) listPeople(ctx context.Context, byID listing) error {
	return ledger.Held.Scan(ctx, k.Rows, nil, func(index []table.Record[struct{}]) error {
		cases, err := ledger.Primaries(ctx, k.Rows, table.IDs(index)...)
		for position, found := range cases {
			input := found.Input(k.Policies, k.Rows.Clock())
			for _, request := range plan.Make(input.Expected()).Withheld {
				if request.Answer.Hold != "" && request.Key == index[position].ID {
					held := Held{Who: ledger.Identify(input), Change: k.describe(request.Request), Withheld: request}
					held.Login = cmp.Or(input.Account.Login(), held.Login)
					byID.add(held)
				}
			}
		}
		return err
	})
}

func (k Keeper) describe(request plan.Request) string {
	change := request.Value
	if request.Risk == plan.RiskClearing {
		return "clear " + change
	}
	if change != string(plan.RemoveSuspends) || request.Risk == plan.RiskLockout {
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

// Concerns reports whether a hold has any of some people or groups.
func (h Hold) Concerns(keys []string) bool {
	return slices.ContainsFunc(h.Subjects, func(held Held) bool { return held.Concerns(keys) })
}

// Concerns reports whether a change touches any of some people or groups.
func (h Held) Concerns(keys []string) bool {
	return h.IsOf(keys) || slices.ContainsFunc(h.Members, func(key string) bool { return slices.Contains(keys, key) })
}

// IsOf reports whether one of some people or groups is the change's own subject.
func (h Held) IsOf(keys []string) bool {
	if isStaleGroup(h.Withheld.Key) {
		return slices.Contains(keys, h.ExternalID)
	}
	// A loss's key is the group's and the person's.
	return slices.ContainsFunc(strings.Split(h.Withheld.Key, "\t"), func(key string) bool { return slices.Contains(keys, key) })
}

// Describe says what is held.
func (h Hold) Describe() string {
	count := len(h.Subjects)
	switch first := h.Subjects[0].Withheld; {
	case h.Risk == plan.RiskGroup && first.Imposed():
		return fmt.Sprintf("the creation of %s of source %s", words.Count(count, "group", "groups"), h.Source)
	case first.Value == addAgain:
		return fmt.Sprintf("the return of %s of source %s", words.Count(count, "membership", "memberships"), h.Source)
	}
	switch h.Risk {
	case plan.RiskGroup:
		return fmt.Sprintf("the removal of %s of source %s", words.Count(count, "group", "groups"), h.Source)
	case plan.RiskMembers:
		return fmt.Sprintf("the loss of %s of source %s", words.Count(count, "membership", "memberships"), h.Source)
	case plan.RiskRemoval, plan.RiskReactivation, plan.RiskCreation:
		return fmt.Sprintf("the %s of %s of source %s", h.Risk, words.People(count), h.Source)
	case plan.RiskLockout:
		return fmt.Sprintf("the suspension of %s of source %s", words.People(count), h.Source)
	case plan.RiskClearing:
		return fmt.Sprintf("the clearing of %s for %s of source %s", h.Subjects[0].Withheld.Value, words.People(count), h.Source)
	case plan.RiskStale:
		return fmt.Sprintf("%s of source %s", words.Count(count, "stale change", "stale changes"), h.Source)
	}
	return fmt.Sprintf("a %s change for %s of source %s", h.Risk, words.People(count), h.Source)
}
