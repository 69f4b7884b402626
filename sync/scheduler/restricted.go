package scheduler

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file has what the workers do while only lock-outs may be made: during a
// pause, or in a process whose settings are not the newest. All other work goes
// to the bulk lane, which nobody claims meanwhile, so none of it is dropped.

// restricted reports whether only lock-outs may be made.
func (t *task) restricted() bool {
	if t.pause.Exists() {
		t.scheduler.paused.Store(true)
	}
	return t.SuspendOnly || t.pause.Exists()
}

// postponement is the step that leaves the rest of the work for later.
func (t *task) postponement() store.Step {
	return store.Step{Enqueue: []store.Work{{ID: t.lease.ID}}, Release: &store.Release{}}
}

// forbidden lists the actions that have to wait. The planner does what it safely can
// without them, such as suspending somebody whom it may not delete.
func (j *personJob) forbidden() []plan.Action {
	if !j.restricted() {
		return nil
	}
	return slices.DeleteFunc(plan.Actions(), func(action plan.Action) bool {
		endsPassword := action == plan.RevokePassword || action == plan.SetPassword && j.account.Password != ""
		return action == plan.Suspend || endsPassword && !j.SuspendOnly
	})
}

// mayNeedLockOut is false when asking the pool, or finishing an earlier change, could not lead to one.
func (j *personJob) mayNeedLockOut() bool {
	input := j.input()
	if !input.HasAccount() && !j.account.Unsure {
		return false
	}
	if j.account.Intent == nil || j.account.Intent.OperationID != "" || !slices.Contains(input.Refused, j.account.Intent.Change.Action) {
		return true
	}
	// An earlier change may have been sent, so it has to end before a lock-out can follow it.
	input.Account = j.account.Abandoned()
	return len(plan.Make(input.Expected()).Changes) > 0
}

func (j *personJob) postpone(ctx context.Context) error {
	step := j.postponement()
	if len(j.refused) > 0 {
		j.recordFailure(ctx, &step, j.who(), j.reasons(nil, nil))
	}
	if slices.ContainsFunc(j.refused, func(refused refusal) bool { return refused.reason.Kind == ledger.FailureRetrying }) {
		step.Enqueue = nil
		step.Release, _ = j.retry()
	}
	return j.commit(ctx, step, j.account)
}

// skipsBulk reports whether the bulk lane has to wait. It is a job that first notices
// a pause, as it reads that with its other rows, so the store is asked only during one.
func (s *Scheduler) skipsBulk(ctx context.Context) (bool, error) {
	if s.options.SuspendOnly || !s.paused.Load() {
		return s.options.SuspendOnly, nil
	}
	pause, err := ledger.Pauses.One(ctx, s.options.Store, ledger.Paused)
	s.paused.Store(err != nil || pause.Exists())
	return s.paused.Load(), err
}

// drained reports whether nothing is left that may be done soon.
func (s *Scheduler) drained(ctx context.Context, skipsBulk bool) (bool, error) {
	if !skipsBulk {
		left, err := s.options.Store.Backlog(ctx, drainHorizon, s.options.Only...)
		return left == 0, err
	}
	depth, err := s.options.Store.Depth(ctx)
	retriesSoon := depth.Urgent.Oldest > 0 && depth.Urgent.Oldest < drainHorizon
	return len(depth.Leased) == 0 && !retriesSoon && (depth.Urgent.Due == 0 || len(s.options.Only) > 0), err
}
