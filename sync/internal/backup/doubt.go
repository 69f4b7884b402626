package backup

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// doubtQueued allows for what sources have said since the backup was taken. It holds the reactivations that were
// waiting then, and returns a step that has workers hold whatever would undo a provider's later change.
func doubtQueued(ctx context.Context, rows store.Store, policies plan.Policies) (marks store.Step, err error) {
	for name, policy := range policies {
		if policy.Pushes {
			ledger.Restored.Put(&marks, name, struct{}{})
		}
	}
	keeper := holds.Keeper{Rows: rows, Policies: policies}
	return marks, ledger.Accounts.Scan(ctx, rows, nil, func(accounts []table.Record[plan.Account]) error {
		suspended := table.IDs(slices.DeleteFunc(accounts, func(account table.Record[plan.Account]) bool { return !account.Value.Suspended }))
		cases, err := ledger.Cases(ctx, rows, suspended...)
		if err != nil {
			return err
		}
		var step store.Step
		for _, found := range cases {
			changes := plan.Make(found.Input(policies, rows.Clock())).Changes
			reactivates := slices.ContainsFunc(changes, func(change plan.Change) bool { return change.Action == plan.Reactivate })
			if !reactivates || keeper.HoldQueuedEnable(&step, found) == "" {
				continue
			}
			if account := found.Account.Value; account.Intent != nil && account.Intent.Change.Action == plan.Reactivate {
				ledger.Accounts.Put(&step, found.Account.ID, account.Abandoned())
			}
		}
		return table.Write(ctx, rows, step)
	})
}
