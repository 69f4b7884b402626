package holds

import (
	"context"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// Admit returns the gate for one pushed change, and adds its counting to the
// step that stores it. Past the hour's limit, each change gets a hold of its own.
func (k Keeper) Admit(ctx context.Context, step *store.Step, source, key string, request plan.Request) (plan.Gate, error) {
	wave := Wave{Source: source, Risk: request.Risk, Requests: map[string]plan.Request{key: request}}
	var tallies table.Record[[]ledger.Tally]
	if err := table.Load(ctx, k.Rows, ledger.Windows.Into(&tallies, wave.name())); err != nil {
		return plan.Gate{}, err
	}
	counted := withTally(tallies.Value, 1)
	ledger.Windows.Expect(step, tallies)
	ledger.Windows.Put(step, wave.name(), counted)
	if recentCount(counted) > k.Policies[source].Guard.MaxRemovals {
		return plan.Gate{Request: request, Hold: wave.holdID(), Live: true}, nil
	}
	return plan.Gate{Request: request}, nil
}
