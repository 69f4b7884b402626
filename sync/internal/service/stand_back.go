package service

import (
	"context"
	"slices"
	"sync"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// standBack is all that a process with outdated settings does. While no daemon with the newest
// ones runs, it follows the directories for disables, and makes suspensions.
func (s *Service) standBack(ctx context.Context) {
	s.Log.Error("standing back, as another process has brought a different configuration into force; only suspensions are made",
		"cure", "give this daemon the same file; or reload it, to bring its own into force")
	for s.awaitNewestDaemon(ctx, false) {
		covering, stop := context.WithCancel(ctx)
		var loops sync.WaitGroup
		loops.Go(func() { s.runWorkers(covering) })
		for _, source := range s.Sources {
			if source.Connector != nil && source.File == "" && source.Watch {
				loops.Go(func() { s.watchLocks(covering, source) })
			}
		}
		s.awaitNewestDaemon(ctx, true)
		stop()
		loops.Wait()
	}
}

// awaitNewestDaemon waits until a daemon with the newest settings runs, or until none does. It is false once the context has ended.
func (s *Service) awaitNewestDaemon(ctx context.Context, runs bool) bool {
	for {
		heartbeats, err := ledger.Heartbeats.All(ctx, s.Store)
		newest, newestErr := ledger.Configurations.One(ctx, s.Store, ledger.Newest)
		found := slices.ContainsFunc(heartbeats, func(row table.Record[ledger.Heartbeat]) bool {
			// One that began before the newest settings came has only not noticed yet.
			return row.Value.Live(s.Store.Clock()) && !row.Value.StandsBack && !row.Value.Started.Before(newest.Value.Since)
		})
		if err == nil && newestErr == nil && found == runs {
			return true
		}
		if backoff.Sleep(ctx, storeCheckEvery) != nil {
			return false
		}
	}
}

// watchLocks takes no lock and stores no cursor, so the next daemon with the newest settings sees every change again.
func (s *Service) watchLocks(ctx context.Context, source *runner.Source) {
	state := &condition{log: s.Log.With("source", source.Name), subject: "the watch"}
	var position []byte
	for failures := 1; ; failures++ {
		stored, err := ledger.Cursors.One(ctx, s.Store, source.Name)
		if position == nil {
			position = stored.Value.Position
		}
		if err == nil {
			err = source.Connector.Watch(ctx, position, func(changes connectors.Changes) error {
				err := source.Directory.RefreshLocks(ctx, s.Store, changes.IDs)
				if err == nil && changes.Reset {
					err = source.Directory.RefreshAllLocks(ctx, s.Store)
				}
				if err == nil {
					position, failures = changes.Cursor, 1
					state.set(nil)
				}
				return err
			})
		}
		s.blame(ctx, state, err)
		if backoff.Sleep(ctx, max(backoff.Delay(failures, firstRetry, maxRetry), ldap.RetryAfter(err))) != nil {
			return
		}
	}
}
