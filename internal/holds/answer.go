package holds

import (
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Approve opens the gates of a hold, for those who are still in it.
func (k Keeper) Approve(ctx context.Context, hold Hold) error {
	return k.Answer(ctx, hold, hold, true)
}

// Answer approves or rejects a part of a hold, which may be the whole. The rest
// stays held until it is answered too, however few are left.
func (k Keeper) Answer(ctx context.Context, hold, part Hold, approve bool) error {
	// The rest goes first, so that a crash in between cannot release it.
	if len(part.Subjects) < len(hold.Subjects) {
		if err := k.regate(ctx, hold, func(gate plan.Gate) plan.Gate {
			gate.Live = true
			return gate
		}); err != nil {
			return err
		}
	}
	err := k.regate(ctx, part, func(gate plan.Gate) plan.Gate {
		if approve {
			return plan.Gate{Request: gate.Request}
		}
		gate.Rejected, gate.Live = true, true
		return gate
	})
	if err != nil || hold.Risk != plan.RiskStale {
		return err
	}
	return k.acceptServer(ctx, hold.Source)
}

// regate changes the gates of a hold's subjects, unless they have left it since it was listed.
func (k Keeper) regate(ctx context.Context, hold Hold, change func(plan.Gate) plan.Gate) error {
	waves := Waves{}
	for _, held := range hold.Subjects {
		waves.Add(held.Withheld)
	}
	for _, wave := range waves {
		choose := func(_ plan.Request, old plan.Gate) (plan.Gate, bool) { return change(old), old.Hold == hold.ID }
		var err error
		if hold.Risk == plan.RiskMembers {
			err = k.regateLosses(ctx, slices.Collect(maps.Keys(wave.Requests)), choose)
		} else {
			err = k.setGates(ctx, wave, choose)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// acceptServer makes a server that is behind the standard once all its stale
// changes have been answered, since one that was restored will never catch up.
func (k Keeper) acceptServer(ctx context.Context, source string) error {
	left, err := k.List(ctx)
	if err == nil && !slices.ContainsFunc(left, func(hold Hold) bool { return hold.Source == source && hold.Risk == plan.RiskStale }) {
		err = ledger.Watermarks.Update(ctx, k.Rows, source, func(mark *ledger.Watermark) { *mark = ledger.Watermark{Attributes: mark.Attributes} })
	}
	if err != nil {
		return err
	}
	// An approved change of a group is made by the next read.
	return ledger.Cursors.Update(ctx, k.Rows, source, func(cursor *ledger.Cursor) { cursor.ResetAt = k.Rows.Clock() })
}
