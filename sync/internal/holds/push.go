package holds

import (
	"cmp"
	"context"
	"errors"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Admit returns the decision for one pushed change, and adds its counting to the
// step that stores it. Past the hour's limit, each change gets a hold of its own.
func (k Keeper) Admit(ctx context.Context, step *store.Step, key string, request plan.Request) (plan.Decision, error) {
	wave := Wave{Source: request.Source, Risk: request.Risk, Requests: map[string]plan.Withheld{key: {Key: key, Request: request}}}
	count, err := k.tally(ctx, step, wave.name(), 1)
	var reason string
	if !k.allows(wave) {
		reason = k.Policies[request.Source].Guard.Reason(request.Risk, count, unknownTotal)
	}
	decision := k.decision(wave, withinTheHour(reason), true)
	decision.Request = request
	return decision, err
}

// tally adds changes to a window, and returns how many it then has.
func (k Keeper) tally(ctx context.Context, step *store.Step, name string, count int) (int, error) {
	var tallies table.Record[[]ledger.Tally]
	if err := table.Load(ctx, k.Rows, ledger.Windows.Into(&tallies, name)); err != nil {
		return 0, err
	}
	counted := withTally(tallies.Value, count, k.Rows.Clock())
	ledger.Windows.Expect(step, tallies)
	ledger.Windows.Put(step, name, counted)
	return recentCount(counted, k.Rows.Clock()), nil
}

// AdmitMerged admits the changes of login and password that follow when one of a
// person's sources comes or goes. It returns the id of a hold that it has made.
func (k Keeper) AdmitMerged(ctx context.Context, key string) (hold string, err error) {
	for _, risk := range []plan.Risk{plan.RiskLogin, plan.RiskPassword} {
		err = errors.Join(err, table.Transact(ctx, k.Rows, key, func(step *store.Step) error {
			cases, err := ledger.Primaries(ctx, k.Rows, key)
			if err != nil {
				return err
			}
			for _, request := range k.undecided(cases[0]) {
				if request.Risk == risk {
					decision, err := k.Admit(ctx, step, request.Key, request.Request)
					hold = cmp.Or(decision.Hold, hold)
					return cmp.Or(err, k.putDecision(ctx, step, cases[0].Row(request.Key), decision))
				}
			}
			return nil
		}))
	}
	return hold, err
}
