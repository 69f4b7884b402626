package holds

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

func (k Keeper) setGroupGates(ctx context.Context, wave Wave, choose chooser) error {
	return table.Revise(ctx, k.Rows, slices.Sorted(maps.Keys(wave.Requests)), func(keys []string) ([]store.Step, error) {
		groups, err := ledger.Groups.Get(ctx, k.Rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, old := range groups {
			if gate, set := choose(wave.Requests[old.ID].Request, old.Value.Gate); set && gate.Request == old.Value.Request() {
				ledger.Groups.Expect(&steps[index], old)
				ledger.Groups.Put(&steps[index], old.ID, old.Value.WithGate(gate, k.Policies, k.Rows.Clock()))
				ledger.Rescan(&steps[index], old.ID, gate.Hold == "")
			}
		}
		return steps, err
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
