package bridge

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idbridge/idbridge/internal/audit"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/joins"
	"github.com/idbridge/idbridge/internal/ledger"
)

// Act records what an administrator does. Where it can, it comes before the deed, so that none goes unrecorded.
func (b *Bridge) Act(ctx context.Context, actor, action, subject, detail string) error {
	return audit.Actions.Append(ctx, b.Store, audit.Entry{At: b.Store.Clock(), Actor: actor, Action: action, Subject: subject, Detail: detail})
}

// ErrNoHold reports an approval that comes too early or too late.
var ErrNoHold = errors.New("there is no hold")

// Approve releases the holds with some ids, or all if there are none.
func (b *Bridge) Approve(ctx context.Context, actor string, ids ...string) ([]holds.Hold, error) {
	chosen, err := b.Holds().List(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		if !slices.ContainsFunc(chosen, func(hold holds.Hold) bool { return hold.ID == id }) {
			return nil, fmt.Errorf(`%w %q: it has lapsed or been approved, or no sync has made it yet; "idbridge status" lists the holds`, ErrNoHold, id)
		}
	}
	chosen = slices.DeleteFunc(chosen, func(hold holds.Hold) bool { return len(ids) > 0 && !slices.Contains(ids, hold.ID) })
	for _, hold := range chosen {
		if err := b.Act(ctx, actor, "approve", hold.ID, hold.Describe()); err != nil {
			return nil, err
		}
		if err := b.Holds().Approve(ctx, hold); err != nil {
			return nil, err
		}
	}
	return chosen, nil
}

// Retry queues every failure again, and counts them.
func (b *Bridge) Retry(ctx context.Context, actor string) (int, error) {
	if err := b.Act(ctx, actor, "retry", "", ""); err != nil {
		return 0, err
	}
	return ledger.RetryFailures(ctx, b.Store, func(string) bool { return true })
}

// RequestRuns has a running daemon read some sources in full.
func (b *Bridge) RequestRuns(ctx context.Context, actor string, sources []*Source) error {
	for _, source := range sources {
		if err := b.Act(ctx, actor, "sync", "source "+source.Name, ""); err != nil {
			return err
		}
		if err := ledger.RequestRun(ctx, b.Store, source.Name); err != nil {
			return err
		}
	}
	return nil
}

// Unbind has an account forget the sources that have removed the person, and returns those ids.
func (b *Bridge) Unbind(ctx context.Context, actor, login string) ([]ledger.Who, error) {
	forgotten, err := joins.Binder{Rows: b.Store, Policies: b.Policies}.Unbind(ctx, login)
	if len(forgotten) > 0 {
		err = errors.Join(err, b.Act(ctx, actor, "unbind", login, ""))
	}
	if err == nil {
		// Whoever was in conflict with the old id can join now.
		_, err = ledger.RetryFailures(ctx, b.Store, func(source string) bool {
			return slices.ContainsFunc(forgotten, func(who ledger.Who) bool { return who.Source == source })
		})
	}
	return forgotten, err
}
