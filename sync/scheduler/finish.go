package scheduler

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

const (
	// After quickAttempts, an item is listed as a failure, and put off for
	// longer than drainHorizon so that a run can end without it.
	quickAttempts   = 4
	firstQuickRetry = 250 * time.Millisecond
	drainHorizon    = 10 * time.Second
	firstSlowRetry  = 20 * time.Second
	maxRetry        = 5 * time.Minute
)

// retry returns the release of an item that is to be tried again, and whether
// it now counts as a failure.
func (j *job) retry() (release *store.Release, failed bool) {
	release = &store.Release{Retry: true, Attempts: j.lease.Attempts + 1}
	if failed = release.Attempts >= quickAttempts; failed {
		release.After = backoff.Delay(release.Attempts-quickAttempts+1, firstSlowRetry, maxRetry)
	} else {
		release.After = backoff.Delay(release.Attempts, firstQuickRetry, drainHorizon/2)
	}
	return release, failed
}

// finish ends a job whose plan has no changes left.
func (j *job) finish(ctx context.Context, input plan.Input, planned plan.Plan, contest contest) error {
	var reasons []ledger.Reason
	for _, problem := range planned.Problems {
		reasons = append(reasons, ledger.Reason{Kind: ledger.FailureInvalid, Problem: problem})
	}
	for _, conflict := range planned.Conflicts {
		reasons = append(reasons, ledger.Reason{Kind: ledger.FailureConflict, Problem: conflict})
	}
	for _, refused := range j.refused {
		reasons = append(reasons, refused.reason)
	}

	step := store.Step{Release: &store.Release{}}
	if j.refusedAs(ledger.FailureRetrying) {
		step.Release, _ = j.retry()
	}
	j.recordFailure(&step, reasons)
	if err := j.eraseDelivered(ctx, &step, input); err != nil {
		return err
	}
	if planned.Waiting {
		contest.wait(&step, input)
	}
	if planned.Forget {
		return j.forget(ctx, step, input)
	}
	return j.commit(ctx, step, plan.Settled(input))
}

// eraseDelivered drops a pushed password that the pool has, or that nobody will send.
func (j *job) eraseDelivered(ctx context.Context, step *store.Step, input plan.Input) error {
	entry := input.Person.Owner(j.Policies)
	if entry == nil || !j.Policies[entry.Source].Pushes {
		return nil
	}
	var sealed table.Record[ledger.SealedPassword]
	if err := table.Load(ctx, j.Store, ledger.Sealed.Into(&sealed, input.Key)); err != nil {
		return err
	}
	if sealed.Exists() && (entry.Password == nil || sealed.Value.Stamp == input.Account.Password) {
		ledger.People.Expect(step, j.stored.Person) // a push writes both rows
		ledger.Sealed.Delete(step, input.Key)
	}
	return nil
}

// forget drops a leaver who has no account any more.
func (j *job) forget(ctx context.Context, step store.Step, input plan.Input) error {
	// The account's login is freed first, in a step that leaves the row empty.
	if err := j.commit(ctx, store.Step{}, plan.Account{}); err != nil {
		return err
	}
	source := input.Person.Owner(j.Policies).Source
	rest := slices.DeleteFunc(slices.Clone(input.Person.Entries), func(entry plan.Entry) bool { return entry.Source == source })
	ledger.PutPerson(&step, j.stored.Person, plan.Person{Entries: rest})
	ledger.Accounts.Delete(&step, input.Key)
	if len(rest) > 0 {
		step.Enqueue = append(step.Enqueue, store.Work{ID: input.Key})
	}
	return j.commit(ctx, step, plan.Account{})
}

func (j *job) recordFailure(step *store.Step, reasons []ledger.Reason) {
	failure := ledger.Failure{Who: ledger.Identify(j.input()), Reasons: reasons, At: time.Now().UTC()}
	switch old := j.failure.Value; {
	case len(reasons) == 0 && j.failure.Exists():
		ledger.Failures.Delete(step, j.lease.ID)
	case len(reasons) > 0 && (old.Who != failure.Who || !slices.Equal(old.Reasons, reasons)):
		ledger.Failures.Put(step, j.lease.ID, failure)
		j.OnFailure(failure)
	}
}

// putBack returns an unfinished item to the queue. A fault that is not this
// item's own costs it no attempt, and is returned to stop every worker.
func (j *job) putBack(ctx context.Context, cause error) error {
	step := store.Step{Release: &store.Release{Retry: true, Attempts: j.lease.Attempts}}
	problem, ownFault := describeSetback(cause)
	if ownFault {
		var failed bool
		if step.Release, failed = j.retry(); failed {
			j.recordFailure(&step, []ledger.Reason{{Kind: ledger.FailureRetrying, Problem: problem}})
		}
	}
	err := j.commit(ctx, step, j.account)
	if errors.Is(err, store.ErrConflict) {
		err = j.commit(ctx, step, j.stored.Account.Value) // a stored intent brings the next holder to the same point
	}
	switch {
	case ctx.Err() != nil:
		return nil
	case !ownFault:
		return cause
	case errors.Is(err, store.ErrLeaseLost):
		return nil
	}
	return err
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
