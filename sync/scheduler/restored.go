package scheduler

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// A provider never sends a change twice. So after the import of a backup, what looks like drift
// in the pool may be the provider's own change, which the store has lost. This file holds its repair.

func (t *task) keeper() holds.Keeper { return holds.Keeper{Rows: t.Store, Policies: t.Policies} }

func (t *task) announce(hold string) {
	if hold != "" {
		t.OnHold(hold)
	}
}

// holdAfterRestore stores an account that has gone or has been suspended, together with the hold that this calls for, if any.
func (j *personJob) holdAfterRestore(ctx context.Context, observed plan.Account) (held bool, err error) {
	request := plan.RecreateRequest
	switch {
	case j.account.ID == "":
		return false, nil
	case observed.Suspended && !j.account.Suspended:
		request = plan.LiftRequest
	case observed.ID != "":
		return false, nil
	}
	restored, err := ledger.Restored.All(ctx, j.Store)
	concerned := slices.ContainsFunc(restored, func(source table.Record[struct{}]) bool {
		return slices.ContainsFunc(j.stored.Rows(), func(row table.Record[plan.Person]) bool { return row.Value.Entry(source.ID) != nil })
	})
	if err != nil || !concerned && !j.account.Restored {
		return false, err
	}
	var step store.Step
	hold := j.keeper().HoldRestored(&step, j.stored, request)
	if hold == "" {
		return false, nil
	}
	if err := j.commit(ctx, step, observed); err != nil {
		j.fresh, j.account.Unsure = false, true
		return true, err
	}
	j.announce(hold)
	return true, j.load(ctx)
}

// restored reports whether what the store says of the group may be outdated.
func (g *groupJob) restored(ctx context.Context) (bool, error) {
	source, err := ledger.Restored.One(ctx, g.Store, g.stored.Group.Value.Source)
	return source.Exists() || g.audit.Value.Restored, err
}
