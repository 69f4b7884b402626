package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

const (
	scheduleCheckEvery = time.Second
	// watchHeadStart lets the watches take their cursors before the first run
	// reads, which would otherwise have to be repeated.
	watchHeadStart = 5 * time.Second
	// A run that failed after reading people is costly to repeat; one that read nobody is not.
	maxCheapRunRetry, maxCostlyRunRetry = 15 * time.Second, 10 * time.Minute
)

// runState is how a source's full runs are going.
type runState struct {
	condition
	failures int
	retryAt  time.Time
}

func (s *Service) wakeSchedule() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// relistIfStale asks for a full run when the cloud has refused a login that the
// last listing did not show. That run can adopt the holder, or name them.
func (s *Service) relistIfStale(ctx context.Context, failure ledger.Failure) {
	if !slices.ContainsFunc(failure.Reasons, ledger.Reason.ClashedInCloud) {
		return
	}
	_ = ledger.RequestRun(ctx, s.Store, failure.Source) // if this fails, the scheduled run does the same later
}

// runSchedule makes the full runs. Sources that are due together share one
// listing of the pool, and one run follows another, so they never overlap.
func (s *Service) runSchedule(ctx context.Context) {
	states := map[string]*runState{}
	for _, source := range s.Sources {
		states[source.Name] = &runState{condition: condition{log: s.Log.With("source", source.Name), subject: "the full run"}}
	}
	general := &condition{log: s.Log, subject: "the schedule"}

	headStart, started := context.WithTimeout(ctx, watchHeadStart)
	go func() {
		s.watching.Wait()
		started()
	}()
	<-headStart.Done()

	for ctx.Err() == nil {
		due, err := s.dueSources(ctx, states)
		if len(due) > 0 {
			err = s.Exclusively(ctx, func(ctx context.Context, locked store.Store) error { return s.runDue(ctx, locked, states) })
		}
		// A run that is only put off has not recovered.
		if err != nil || len(due) > 0 || !slices.ContainsFunc(s.Sources, func(source *runner.Source) bool { return states[source.Name].failures > 0 }) {
			s.blame(ctx, general, err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(scheduleCheckEvery):
		case <-s.wake: // a directory is back
			for _, state := range states {
				state.retryAt = time.Time{}
			}
		}
	}
}

// dueSources returns the sources that need a full run.
func (s *Service) dueSources(ctx context.Context, states map[string]*runState) (due []*runner.Source, err error) {
	now, err := s.Store.Now(ctx)
	if err != nil {
		return nil, err
	}
	for _, source := range s.Sources {
		var history table.Record[ledger.History]
		var cursor table.Record[ledger.Cursor]
		if err := table.Load(ctx, s.Store, ledger.Histories.Into(&history, source.Name), ledger.Cursors.Into(&cursor, source.Name)); err != nil {
			return nil, err
		}
		if !time.Now().Before(states[source.Name].retryAt) && source.NextRun(history.Value, cursor.Value, now).Equal(now) {
			due = append(due, source)
		}
	}
	return due, nil
}

func (s *Service) runDue(ctx context.Context, locked store.Store, states map[string]*runState) error {
	due, err := s.dueSources(ctx, states) // again, as another process may have held the lock
	if len(due) == 0 {
		return err
	}
	began := time.Now()
	result, err := s.Compare(ctx, locked, due)
	if ctx.Err() != nil || errors.Is(err, ledger.ErrSuperseded) {
		return cmp.Or(ctx.Err(), err)
	}
	if err != nil {
		for index, source := range due {
			var read runner.SourceResult
			// An outage ends at any moment, and a run then fails before it has read anything.
			if index < len(result.Sources) && hub.ClassOf(err) != hub.Outage {
				read = result.Sources[index]
			}
			if runner.FailedFor(err, source.Name) || read.Cause != nil {
				states[source.Name].postpone(read)
			}
		}
		return err
	}
	for _, read := range result.Sources {
		state := states[read.Name]
		if read.Cause != nil {
			state.postpone(read)
			state.set(read.Cause)
			continue
		}
		state.failures = 0
		state.set(nil)
		state.log.Info("full run", "people", read.People, "added", read.Added, "changed", read.Changed, "removed", read.Removed,
			"groups", read.Groups, "queued", read.Queued, "took", time.Since(began).Round(time.Millisecond))
	}
	if result.Pool == nil {
		return nil
	}
	return s.logFindings(ctx, result)
}

func (s *runState) postpone(read runner.SourceResult) {
	limit := maxCheapRunRetry
	if read.People > 0 {
		limit = maxCostlyRunRetry
	}
	s.failures++
	s.retryAt = time.Now().Add(max(backoff.Delay(s.failures, time.Second, limit), ldap.RetryAfter(read.Cause)))
}

func (s *Service) logFindings(ctx context.Context, result *runner.Result) error {
	for _, warning := range result.Warnings {
		s.Log.Warn(warning)
	}
	for _, read := range result.Sources {
		for reason, count := range read.UnusablePasswords {
			s.Log.Info("passwords that cannot be carried", "source", read.Name, "count", count, "reason", reason)
		}
	}
	for _, group := range result.Failures {
		s.Log.Warn("entries that cannot be synced", "count", len(group.Subjects), "first", group.Subjects[0].DN, "cause", group.Cause, "cure", group.Cure)
	}
	all, err := s.Holds().List(ctx)
	s.logHolds(slices.DeleteFunc(all, func(hold holds.Hold) bool {
		return !slices.ContainsFunc(result.Sources, func(read runner.SourceResult) bool { return read.Name == hold.Source })
	}))
	return err
}

func (s *Service) logHolds(held []holds.Hold) {
	for _, hold := range held {
		s.Log.Warn(holds.Announcement, "hold", hold.ID, "source", hold.Source, "kind", hold.Risk, "count", len(hold.Subjects), "reason", hold.Reason)
	}
}
