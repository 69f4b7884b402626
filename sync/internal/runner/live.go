package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Refresh records what a directory now says of some people and groups, and
// returns the holds that follow. If only its scope or its groups cannot be read, it asks for a
// full run, which is retried and reports the cause.
func (r *Runner) Refresh(ctx context.Context, backend store.Store, source *Source, changes connectors.Changes) ([]holds.Hold, error) {
	if len(changes.IDs)+len(changes.Others) == 0 && !changes.AnyGroup {
		return nil, nil
	}
	ctx, span := r.Tracer.Start(ctx, "read changes of "+source.Name)
	defer span.End()
	if r.standsBack {
		return nil, source.Directory.RefreshLocks(ctx, backend, changes.IDs)
	}
	keeper := holds.Keeper{Rows: backend, Policies: r.Policies}
	moved, readErr := r.refreshPeople(ctx, backend, source, changes)
	if _, badScope := errors.AsType[*connectors.ScopeError](readErr); badScope || moved && readErr == nil {
		readErr = ledger.RequestRun(ctx, backend, source.Name)
	}
	if moved {
		return nil, readErr
	}
	// Whatever has been recorded goes to the guard, even if the read has to be repeated.
	held, err := keeper.DecideLive(ctx, changes.IDs)
	err = cmp.Or(readErr, err)
	if err != nil || !source.Groups.Enabled {
		return held, err
	}
	removals, readErr := source.Directory.RefreshGroups(ctx, backend, changes)
	more, err := keeper.DecideLiveGroups(ctx, removals)
	return append(held, more...), cmp.Or(LeaveGroupsToRun(ctx, backend, source, readErr), err)
}

// refreshPeople records newcomers last, and not at all if the source may have moved to new ids. A full run decides on that.
func (r *Runner) refreshPeople(ctx context.Context, backend store.Store, source *Source, changes connectors.Changes) (moved bool, err error) {
	known, unknown, err := source.Directory.SplitKnown(ctx, backend, changes.IDs)
	if err != nil {
		return false, err
	}
	knownErr := source.Directory.Refresh(ctx, backend, known)
	move, err := moves.Load(ctx, backend, r.Policies, source.Name)
	if err == nil {
		moved, err = move.Suspect(ctx, known, len(unknown)+len(changes.Others))
	}
	if err == nil && !moved {
		err = source.Directory.Refresh(ctx, backend, unknown)
	}
	return moved, cmp.Or(knownErr, err)
}

// LeaveGroupsToRun asks for a full run in place of a directory's error, and returns any other.
func LeaveGroupsToRun(ctx context.Context, backend store.Store, source *Source, cause error) error {
	if !ingest.IsIncomplete(cause) || ctx.Err() != nil {
		return cause
	}
	return ledger.RequestRun(ctx, backend, source.Name)
}

// QueuePeople reads some ids again in every directory, and has their accounts
// compared with the pool. It returns the work that is theirs, even with an error: people, then groups.
func (r *Runner) QueuePeople(ctx context.Context, keys []string) (work [2][]string, err error) {
	before, err := membership.GroupsOf(ctx, r.Store, r.Policies, keys...)
	if err != nil {
		return work, err
	}
	// A directory that is down must not keep another's disable from being made.
	var readErrs []error
	for _, source := range r.Sources {
		if source.Directory != nil {
			if _, err := r.Refresh(ctx, r.Store, source, connectors.Changes{IDs: keys}); err != nil {
				readErrs = append(readErrs, fmt.Errorf("source %s: %w", source.Name, err))
			}
		}
	}
	cases, err := ledger.Primaries(ctx, r.Store, keys...)
	if err != nil {
		return work, err
	}
	var urgent store.Step
	for _, found := range cases {
		if found.Person.Exists() {
			work[0], urgent.Enqueue = append(work[0], found.Person.ID), append(urgent.Enqueue, store.Work{ID: found.Person.ID, Urgent: true})
		}
	}
	if err := ledger.Doubt(ctx, r.Store, slices.Compact(slices.Sorted(slices.Values(work[0])))); err != nil {
		return work, err
	}
	after, err := membership.GroupsOf(ctx, r.Store, r.Policies, keys...)
	for _, group := range slices.Concat(before, after) {
		work[1] = append(work[1], ledger.GroupWork(group, false).ID)
	}
	if err == nil {
		_, err = store.Apply(ctx, r.Store, urgent)
	}
	work[0] = slices.Concat(work[0], keys)
	return work, errors.Join(append(readErrs, err)...)
}

// SyncPeople is QueuePeople, and then waits for that work alone. A daemon may be the one to do it.
func (r *Runner) SyncPeople(ctx context.Context, keys []string) (*Result, error) {
	result := newResult()
	result.listChanges(nil)
	if err := r.Prepare(ctx); err != nil {
		return result, err
	}
	work, queueErr := r.QueuePeople(ctx, keys)
	var err error
	for _, ids := range work {
		if err == nil && len(ids) > 0 {
			err = r.WithWorkers(ctx, WorkOptions{Only: ids, OnChange: result.addChange}, func(workers *scheduler.Scheduler) error { return workers.Drain(ctx) })
		}
	}
	if err == nil {
		err = r.collectIf(ctx, result, func(id string, _ ledger.Who) bool { return slices.Contains(work[0], id) }, func(hold holds.Hold) bool { return hold.Concerns(work[0]) })
	}
	result.finish()
	return result, cmp.Or(queueErr, err)
}
