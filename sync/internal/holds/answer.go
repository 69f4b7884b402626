package holds

import (
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Approve allows the changes of a hold, for those who are still in it.
func (k Keeper) Approve(ctx context.Context, hold Hold) error {
	return k.Answer(ctx, hold, hold, true)
}

// Answer approves or rejects a part of a hold, which may be the whole. The rest
// stays held until it is answered too, however few are left.
func (k Keeper) Answer(ctx context.Context, hold, part Hold, approve bool) error {
	// The rest goes first, so that a crash in between cannot release it.
	if len(part.Subjects) < len(hold.Subjects) {
		if err := k.redecide(ctx, hold, func(decision plan.Decision) plan.Decision {
			decision.Live = true
			return decision
		}); err != nil {
			return err
		}
	}
	err := k.redecide(ctx, part, func(decision plan.Decision) plan.Decision {
		if approve {
			return plan.Decision{Request: decision.Request}
		}
		decision.Rejected, decision.Live = true, true
		return decision
	})
	if err != nil || hold.Risk != plan.RiskStale {
		return err
	}
	return k.acceptServer(ctx, hold.Source)
}

// redecide changes the decisions of a hold's subjects, unless they have left it since it was listed.
func (k Keeper) redecide(ctx context.Context, hold Hold, change func(plan.Decision) plan.Decision) error {
	waves := Waves{}
	for _, held := range hold.Subjects {
		waves.Add(held.Withheld)
	}
	for _, wave := range waves {
		choose := func(_ plan.Request, old plan.Decision) (plan.Decision, bool) { return change(old), old.Hold == hold.ID }
		var err error
		if hold.Risk == plan.RiskMembers {
			err = k.redecideLosses(ctx, slices.Collect(maps.Keys(wave.Requests)), choose)
		} else {
			err = k.setDecisions(ctx, wave, choose)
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
		err = ledger.Watermarks.Update(ctx, k.Rows, source, func(mark *ledger.Watermark) {
			attributes := mark.Attributes
			*mark = mark.Restarted()
			mark.Attributes = attributes
		})
	}
	if err != nil {
		return err
	}
	// An approved change of a group is made by the next read.
	return ledger.Cursors.Update(ctx, k.Rows, source, func(cursor *ledger.Cursor) { cursor.ResetAt = k.Rows.Clock() })
}
