package scheduler

import (
	"context"
	"errors"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

const (
	// After quickAttempts, an item is listed as a failure, and put off for
	// longer than drainHorizon so that a run can end without it.
	quickAttempts   = 4
	firstQuickRetry = 250 * time.Millisecond
	drainHorizon    = 10 * time.Second
	urgentRetry     = 12 * time.Second
	firstSlowRetry  = 20 * time.Second
	maxRetry        = 5 * time.Minute
)

// retry returns the release of an item that is to be tried again, and whether
// it now counts as a failure.
func (t *task) retry() (release *store.Release, failed bool) {
	release = &store.Release{Retry: true, Attempts: t.lease.Attempts + 1}
	failed = release.Attempts >= quickAttempts
	if failed {
		release.After = backoff.Delay(release.Attempts-quickAttempts+1, firstSlowRetry, maxRetry)
		if t.lease.Urgent { // a lock-out must not wait minutes after an outage has ended
			release.After = backoff.Delay(1, urgentRetry, urgentRetry)
		}
	} else {
		release.After = backoff.Delay(release.Attempts, firstQuickRetry, drainHorizon/2)
	}
	return release, failed
}

// putBack returns an unfinished item to the queue. A fault that is not this
// item's own costs it no attempt, and is returned to stop every worker.
func (t *task) putBack(ctx context.Context, cause error) error {
	step := store.Step{Release: &store.Release{Retry: true, Attempts: t.lease.Attempts}}
	problem, ownFault := describeSetback(cause)
	if ownFault {
		var failed bool
		step.Release, failed = t.retry()
		if failed {
			t.recordFailure(ctx, &step, t.subject.who(), []ledger.Reason{{Kind: ledger.FailureRetrying, Problem: problem}})
		}
	}
	switch err := t.subject.release(ctx, step); {
	case ctx.Err() != nil:
		return nil
	case !ownFault:
		return cause
	case errors.Is(err, store.ErrLeaseLost):
		return nil
	default:
		return err
	}
}

func describeSetback(err error) (problem mapping.Problem, ownFault bool) {
	if passing, ok := errors.AsType[*setback](err); ok {
		return passing.Problem, true
	}
	if failure, ok := errors.AsType[*hub.Error](err); ok && failure.Class != hub.Denied && failure.Class != hub.Outage {
		return mapping.Problem{Cause: failure.Cause(), Cure: retriedCure}, true
	}
	return mapping.Problem{}, false
}

// quotaMemory is how long one refusal for a quota stands for every change of its kind.
const quotaMemory = time.Minute

type quotaRefusal struct {
	reason ledger.Reason
	at     time.Time
}

func (s *Scheduler) recentQuota(action plan.Action) (ledger.Reason, bool) {
	stored, _ := s.quotas.Load(action)
	quota, _ := stored.(quotaRefusal)
	return quota.reason, time.Since(quota.at) < quotaMemory
}

// refuseForQuota records a refusal in the words of the first of its kind, so
// that all who meet the quota are listed under one message.
func (t *task) refuseForQuota(refused refusal) {
	refused.reason.Kind = ledger.FailureQuota
	now := quotaRefusal{refused.reason, time.Now()}
	if first, met := t.scheduler.quotas.LoadOrStore(refused.change.Action, now); met {
		if quota, _ := first.(quotaRefusal); time.Since(quota.at) < quotaMemory {
			refused.reason = quota.reason
		} else {
			t.scheduler.quotas.Store(refused.change.Action, now)
		}
	}
	t.refused = append(t.refused, refused)
}

// sparesQuota refuses a creation that would only meet the quota again, and reports whether it has.
func (t *task) sparesQuota(change plan.Change) bool {
	reason, recent := t.scheduler.recentQuota(change.Action)
	if !recent || change.Action != plan.Create && change.Action != plan.CreateGroup {
		return false
	}
	t.refused = append(t.refused, refusal{change, reason})
	return true
}
