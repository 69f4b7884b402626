package daemon

import (
	"context"
	"errors"
	"sync"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// watch follows one source for as long as the daemon runs.
func (d *daemon) watch(ctx context.Context, source *bridge.Source) {
	state := &condition{log: d.Log.With("source", source.Name), subject: "the watch"}
	tried := sync.OnceFunc(d.watching.Done)
	for failures := 1; ; failures++ {
		err := ledger.WithLock(ctx, d.Store, "watch/"+source.Name, tried, func(ctx context.Context, locked store.Store) error {
			var cursor table.Record[ledger.Cursor]
			if err := table.Load(ctx, locked, ledger.Cursors.Into(&cursor, source.Name)); err != nil {
				return err
			}
			err := source.Connector.Watch(ctx, cursor.Value.Position, func(changes connectors.Changes) error {
				if err := d.follow(ctx, locked, source, changes); err != nil {
					return err
				}
				if changes.Reset || failures > 1 {
					d.wakeSchedule()
				}
				failures = 1
				state.set(nil)
				tried()
				return nil
			})
			if err != nil && ctx.Err() == nil {
				// This fails if it is the store that is down, which shows by itself.
				_ = ledger.Cursors.Update(ctx, locked, source.Name, func(cursor *ledger.Cursor) { cursor.Error = err.Error() })
			}
			return err
		})
		tried()
		d.blame(ctx, state, err)
		if backoff.Sleep(ctx, max(backoff.Delay(failures, firstRetry, maxRetry), ldap.RetryAfter(err))) != nil {
			return
		}
	}
}

// follow records a report's changes. The cursor moves last, so a crash repeats
// work and never skips any.
func (d *daemon) follow(ctx context.Context, locked store.Store, source *bridge.Source, changes connectors.Changes) error {
	// Those named come first: a census takes longer, and one of them may have been disabled.
	if err := d.refresh(ctx, locked, source, changes); err != nil {
		return err
	}
	if changes.Census {
		if err := d.takeCensus(ctx, locked, source); err != nil {
			return err
		}
	}
	now, err := locked.Now(ctx)
	if err != nil {
		return err
	}
	return ledger.Cursors.Update(ctx, locked, source.Name, func(cursor *ledger.Cursor) {
		if cursor.Position, cursor.At, cursor.Error = changes.Cursor, now.UTC(), ""; changes.Reset {
			cursor.ResetAt = now.UTC()
		}
	})
}

func (d *daemon) takeCensus(ctx context.Context, locked store.Store, source *bridge.Source) error {
	var history table.Record[ledger.History]
	if err := table.Load(ctx, locked, ledger.Histories.Into(&history, source.Name)); err != nil {
		return err
	}
	// A first import, or a new scope, is for the full run that is due. That may
	// have read already, so the census is taken after it.
	if history.Value.LastComplete.Settings != source.Digest {
		return ledger.Cursors.Update(ctx, locked, source.Name, func(cursor *ledger.Cursor) { cursor.CensusDue = true })
	}
	ids, err := source.Directory.Census(ctx, locked)
	if err != nil {
		return err
	}
	changes := connectors.Changes{IDs: ids}
	if source.Groups.Enabled {
		changes.Others, err = source.Directory.GroupCensus(ctx, locked)
	}
	return errors.Join(d.refresh(ctx, locked, source, changes), bridge.LeaveGroupsToRun(ctx, locked, source, err))
}

// takeDueCensus takes a census that was put off, unless another replica just has.
func (d *daemon) takeDueCensus(ctx context.Context, locked store.Store, source *bridge.Source) error {
	var cursor table.Record[ledger.Cursor]
	if err := table.Load(ctx, locked, ledger.Cursors.Into(&cursor, source.Name)); err != nil || !cursor.Value.CensusDue {
		return err
	}
	if err := d.takeCensus(ctx, locked, source); err != nil {
		return err
	}
	return ledger.Cursors.Update(ctx, locked, source.Name, func(cursor *ledger.Cursor) { cursor.CensusDue = false })
}

func (d *daemon) refresh(ctx context.Context, locked store.Store, source *bridge.Source, changes connectors.Changes) error {
	held, err := d.Refresh(ctx, locked, source, changes)
	d.logHolds(held)
	return err
}
