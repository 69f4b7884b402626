package service

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// watch follows one source for as long as the daemon runs.
func (s *Service) watch(ctx context.Context, source *runner.Source) {
	state := &condition{log: s.Log.With("source", source.Name), subject: "the watch"}
	censusState := &condition{log: state.log, subject: "the census"}
	coverage := &condition{log: state.log, subject: "following edits"}
	tried := sync.OnceFunc(s.watching.Done)
	for failures := 1; ; failures++ {
		err := ledger.WithLock(ctx, s.Store, "watch/"+source.Name, tried, func(ctx context.Context, locked store.Store) error {
			var cursor table.Record[ledger.Cursor]
			if err := table.Load(ctx, locked, ledger.Cursors.Into(&cursor, source.Name)); err != nil {
				return err
			}
			following := &follower{Service: s, locked: locked, source: source, coverage: coverage, censusAsked: make(chan struct{}, 1)}
			startCensuses, stopCensuses := following.censuses(ctx, censusState)
			defer stopCensuses()
			err := source.Connector.Watch(ctx, cursor.Value.Position, func(changes connectors.Changes) error {
				if err := following.follow(ctx, changes); err != nil {
					return err
				}
				startCensuses() // before the watch has connected, a census could only repeat its failure
				if changes.Reset || failures > 1 {
					s.wakeSchedule()
				}
				failures = 1
				state.set(nil)
				tried()
				return nil
			})
			if err != nil && ctx.Err() == nil && !errors.Is(err, ledger.ErrSuperseded) {
				// This fails if it is the store that is down, which shows by itself.
				_ = ledger.Cursors.Update(ctx, locked, source.Name, func(cursor *ledger.Cursor) { cursor.Error = err.Error() })
			}
			return err
		})
		tried()
		s.blame(ctx, state, err)
		if backoff.Sleep(ctx, max(backoff.Delay(failures, firstRetry, maxRetry), ldap.RetryAfter(err))) != nil {
			return
		}
	}
}

// lagCheckEvery is how often a server that is behind is asked whether it has caught up.
const lagCheckEvery = 2 * time.Second

// awaitCatchUp notices what a watch may not: a replica that has caught up with
// changes that bear old dates, a restored server, and an attribute that can be read again.
func (s *Service) awaitCatchUp(ctx context.Context, source *runner.Source) {
	const roundsPerRestoreCheck = 5
	for round := 1; backoff.Sleep(ctx, lagCheckEvery) == nil; round++ {
		// Only the store can fail these, and watchStore reports that.
		_ = source.Directory.CheckLag(ctx, s.Store, source.Watch && round%roundsPerRestoreCheck == 0)
		_ = source.Directory.CheckHidden(ctx, s.Store)
	}
}

// failBackEvery is how often a source that has failed over tries its better servers.
const failBackEvery = 10 * time.Second

// failBack goes back to a server once it has been found in step twice in a row, since each move costs a full run.
func (s *Service) failBack(ctx context.Context, source *runner.Source) {
	for wasInStep := false; backoff.Sleep(ctx, failBackEvery) == nil; {
		inStep := false
		_ = source.Directory.FailBack(ctx, s.Store, func() bool { // only the store can fail it
			inStep = true
			return !wasInStep
		})
		wasInStep = inStep && !wasInStep
	}
}

// follower records what one source's watch reports, while its lock is held.
type follower struct {
	*Service
	locked store.Store
	source *runner.Source
	// refreshing makes the guard count the watch's removals and a census's together.
	refreshing  sync.Mutex
	censusAsked chan struct{}
	// coverage fails while the watch runs but is blind to some changes.
	coverage *condition
	// censusPressing is set by a request that is not routine.
	censusPressing atomic.Bool
}

// follow records a report's changes. The cursor moves last, so a crash repeats
// work and never skips any.
func (f *follower) follow(ctx context.Context, changes connectors.Changes) error {
	if err := f.refresh(ctx, changes); err != nil {
		return err
	}
	now, err := f.locked.Now(ctx)
	if err != nil {
		return err
	}
	err = ledger.Cursors.Update(ctx, f.locked, f.source.Name, func(cursor *ledger.Cursor) {
		cursor.Position, cursor.At, cursor.Error, cursor.Blind = changes.Cursor, now.UTC(), "", changes.Blind
		if changes.Reset {
			cursor.ResetAt = now.UTC()
		}
		if changes.Census {
			cursor.CensusesAsked++
		}
	})
	if changes.Blind != "" {
		f.coverage.set(errors.New(changes.Blind))
	} else {
		f.coverage.set(nil)
	}
	if changes.Census {
		f.wakeCensus(changes.Routine)
	}
	return err
}

func (f *follower) refresh(ctx context.Context, changes connectors.Changes) error {
	f.refreshing.Lock()
	defer f.refreshing.Unlock()
	held, err := f.Refresh(ctx, f.locked, f.source, changes)
	f.logHolds(held)
	return err
}
