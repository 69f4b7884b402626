package holds

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// isStaleGroup tells the id of a row in ledger.StaleGroups from a person's key.
func isStaleGroup(key string) bool { return strings.HasPrefix(key, "\t") }

func staleRequest(row table.Record[ledger.StaleGroup]) plan.Withheld {
	request := plan.Request{Source: row.Value.Source, Risk: plan.RiskStale, Value: "change the group"}
	return plan.Withheld{Key: row.ID, Request: request, Doubt: row.Value.Doubt, Answer: row.Value.Decision}
}

// StaleGroups returns the changes of groups that servers which are behind have reported, and that are not approved.
func (k Keeper) StaleGroups(ctx context.Context) (withheld []plan.Withheld, err error) {
	rows, err := k.waitingGroups(ctx)
	for _, row := range rows {
		withheld = append(withheld, staleRequest(row))
	}
	return withheld, err
}

func (k Keeper) waitingGroups(ctx context.Context) ([]table.Record[ledger.StaleGroup], error) {
	rows, err := ledger.StaleGroups.All(ctx, k.Rows)
	return slices.DeleteFunc(rows, func(row table.Record[ledger.StaleGroup]) bool {
		return !row.Value.Differs() || row.Value.Approved() || !k.Policies[row.Value.Source].Groups
	}), err
}

func (k Keeper) setStaleGroupDecisions(ctx context.Context, ids []string, choose chooser) error {
	return ledger.StaleGroups.Edit(ctx, k.Rows, ids, func(step *store.Step, row table.Record[ledger.StaleGroup]) error {
		if decision, set := choose(staleRequest(row).Request, row.Value.Decision); set && row.Exists() {
			row.Value.Decision = decision
			ledger.StaleGroups.Replace(step, row, row.Value)
		}
		return nil
	})
}

func (k Keeper) listStaleGroups(ctx context.Context, byID listing) error {
	rows, err := k.waitingGroups(ctx)
	for _, row := range rows {
		stale := row.Value
		if err != nil || stale.Decision.Hold == "" {
			continue
		}
		var joined, left string
		if joined, err = k.describeMembers(ctx, "add", stale.Joined); err == nil {
			left, err = k.describeMembers(ctx, "remove", stale.Left)
		}
		changes := slices.DeleteFunc([]string{stale.Change, joined, left}, func(change string) bool { return change == "" })
		byID.add(Held{Who: stale.Who, Change: strings.Join(changes, "; "), Withheld: staleRequest(row), Members: slices.Concat(stale.Joined.People, stale.Left.People)})
	}
	return err
}

func (k Keeper) describeMembers(ctx context.Context, verb string, members connectors.Members) (string, error) {
	const shown = 5
	cases, err := ledger.Primaries(ctx, k.Rows, members.People[:min(len(members.People), shown)]...)
	var names []string
	for _, found := range cases {
		if login := ledger.Identify(found.Input(k.Policies, k.Rows.Clock())).Login; login != "" {
			names = append(names, login)
		}
	}
	if more := len(members.People) - len(names); more > 0 {
		names = append(names, words.Count(more, "other person", "other people"))
	}
	if count := len(members.Groups); count > 0 {
		names = append(names, words.Count(count, "nested group", "nested groups"))
	}
	if len(names) == 0 {
		return "", err
	}
	return fmt.Sprintf("%s %s", verb, strings.Join(names, ", ")), err
}
