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

// doubtQueued allows for what sources have said since the backup was taken. It holds the work that was waiting then and
// would let somebody in, and returns a step that has workers hold whatever would undo a provider's later change.
func doubtQueued(ctx context.Context, rows store.Store, policies plan.Policies) (marks store.Step, err error) {
	for name, policy := range policies {
		if policy.Pushes {
			ledger.Restored.Put(&marks, name, struct{}{})
		}
	}
	keeper := holds.Keeper{Rows: rows, Policies: policies}
	return marks, ledger.People.Scan(ctx, rows, nil, func(people []table.Record[plan.Person]) error {
		cases, err := ledger.CasesOf(ctx, rows, slices.DeleteFunc(people, func(person table.Record[plan.Person]) bool { return person.Value.Host != "" }))
		if err != nil {
			return err
		}
		var step store.Step
		for _, found := range cases {
			holdWaiting(&step, keeper, found)
		}
		return table.Write(ctx, rows, step)
	})
}

// holdWaiting holds a person's creation or reactivation, if that is what they were waiting for.
func holdWaiting(step *store.Step, keeper holds.Keeper, found ledger.Case) {
	account := found.Account.Value
	if account.ID != "" && !account.Suspended {
		return
	}
	for _, change := range plan.Make(found.Input(keeper.Policies, keeper.Rows.Clock())).Changes {
		var hold string
		switch change.Action {
		case plan.Create:
			hold = keeper.HoldRestored(step, found, plan.RecreateRequest)
		case plan.Reactivate:
			hold = keeper.HoldQueuedEnable(step, found)
		}
		if hold != "" && account.Intent != nil && account.Intent.Change.Action == change.Action {
			ledger.Accounts.Put(step, found.Account.ID, account.Abandoned())
		}
	}
}
