package holds

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

func (k Keeper) setGroupDecisions(ctx context.Context, wave Wave, choose chooser) error {
	return ledger.Groups.Edit(ctx, k.Rows, slices.Sorted(maps.Keys(wave.Requests)), func(step *store.Step, old table.Record[plan.Group]) error {
		decision, set := choose(wave.Requests[old.ID].Request, old.Value.Gate)
		if set && decision.Request == old.Value.Request() {
			k.noteCause(step, old.ID)
			ledger.Groups.Replace(step, old, old.Value.WithDecision(decision, k.Policies, k.Rows.Clock()))
			ledger.Rescan(step, old.ID, decision.Hold == "")
		}
		return nil
	})
}

func (k Keeper) listGroups(ctx context.Context, byID listing) error {
	cases, err := ledger.AllGroupCases(ctx, k.Rows)
	for _, found := range cases {
		if group := found.Group.Value; group.Withheld() && group.Gate.Hold != "" && k.Policies[group.Source].Groups {
			held := Held{Who: found.Who(), Change: k.describe(group.Request()), Withheld: group.Awaiting(found.Group.ID)}
			held.Group = cmp.Or(found.Account.Value.Name, held.Group)
			byID.add(held)
		}
	}
	return err
}

func (k Keeper) noteCause(step *store.Step, group string) {
	if k.Cause != "" {
		ledger.GroupCauses.Put(step, group, k.Cause)
	}
}
