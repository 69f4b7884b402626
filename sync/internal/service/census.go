package service

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// censusRest keeps routine censuses to one part in this many of the time.
const censusRest = 20

// censuses takes the censuses that the watch asks for, from the first call of start.
// They run beside it, since one can take seconds and a disable must not wait.
func (f *follower) censuses(ctx context.Context, state *condition) (start, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	start = sync.OnceFunc(func() { running.Go(func() { f.takeCensuses(ctx, state) }) })
	return start, func() {
		cancel()
		running.Wait()
	}
}

// wakeCensus follows a request, which is already in the cursor.
func (f *follower) wakeCensus(routine bool) {
	if !routine {
		f.censusPressing.Store(true)
	}
	select {
	case f.censusAsked <- struct{}{}:
	default:
	}
}

func (f *follower) takeCensuses(ctx context.Context, state *condition) {
	var restUntil time.Time
	for failures := 0; ctx.Err() == nil; {
		if began := time.Now(); f.censusPressing.Swap(false) || began.After(restUntil) {
			taken, err := f.takeDueCensus(ctx)
			// A first failure may be an outage, which the watch is about to report.
			if err == nil || failures > 0 {
				f.blame(ctx, state, err)
			}
			switch {
			case err != nil:
				failures++
				restUntil = time.Now().Add(backoff.Delay(failures, firstRetry, maxRetry))
			case taken:
				failures, restUntil = 0, time.Now().Add(censusRest*time.Since(began))
			default:
				restUntil = time.Time{}
			}
		}
		select {
		case <-ctx.Done():
		case <-f.censusAsked:
		case <-time.After(scheduleCheckEvery):
		}
	}
}

func (f *follower) takeDueCensus(ctx context.Context) (taken bool, err error) {
	var history table.Record[ledger.History]
	var cursor table.Record[ledger.Cursor]
	if err := table.Load(ctx, f.locked, ledger.Histories.Into(&history, f.source.Name), ledger.Cursors.Into(&cursor, f.source.Name)); err != nil {
		return false, err
	}
	// A first import, or a new scope, is for the full run that is due. That may
	// have read already, so the census is taken after it.
	asked := cursor.Value.CensusesAsked
	if asked == cursor.Value.CensusesDone || history.Value.LastComplete.Settings != f.source.Digest {
		return false, nil
	}
	if err := f.takeCensus(ctx); err != nil {
		return false, err
	}
	return true, ledger.Cursors.Update(ctx, f.locked, f.source.Name, func(cursor *ledger.Cursor) { cursor.CensusesDone = asked })
}

func (f *follower) takeCensus(ctx context.Context) error {
	ids, err := f.source.Directory.Census(ctx, f.locked)
	if err != nil {
		return err
	}
	changes := connectors.Changes{IDs: ids}
	if f.source.Groups.Enabled {
		changes.Others, err = f.source.Directory.GroupCensus(ctx, f.locked)
	}
	return errors.Join(f.refresh(ctx, changes), runner.LeaveGroupsToRun(ctx, f.locked, f.source, err))
}
