package scheduler

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxSteps is far more than the longest plan needs. It ends a fight with
// something that keeps changing the same user.
const maxSteps = 40

// job is the work on one key, under one lease.
type job struct {
	Options
	scheduler *Scheduler
	lease     store.Lease

	stored  ledger.Case
	failure table.Record[ledger.Failure]
	// account runs ahead of the stored one until the next commit, which saves
	// a commit for each change.
	account plan.Account
	// fresh is set once the pool has been asked about the account, or has changed it.
	fresh bool
	// replayed is the key of the intent that was sent again because its operation was lost.
	replayed string

	// suspect is a change that was refused, perhaps only because our knowledge
	// was stale. It is a failure if it is planned again on fresh knowledge.
	suspect *refusal
	refused []refusal
	// halt is a fault that stops every worker once this job has done what it can.
	halt error
}

// refusal is a change that could not be made.
type refusal struct {
	change plan.Change
	reason ledger.Reason
}

// setback is a fault that may pass, and concerns only this job.
type setback struct {
	mapping.Problem
}

func (s *setback) Error() string { return s.Cause }

const retriedCure = "it stays queued, and is tried again"

// run returns an error only for a fault that must stop every worker.
func (j *job) run(ctx context.Context) error {
	if j.lease.Urgent {
		ctx = hub.WithUrgency(ctx)
	}
	err := j.load(ctx)
	for steps, done := 0, false; err == nil && !done; steps++ {
		if steps == maxSteps {
			err = &setback{mapping.Problem{Cause: "the user keeps changing while it is being synced", Cure: retriedCure}}
			break
		}
		if done, err = j.step(ctx); errors.Is(err, store.ErrConflict) {
			done, err = false, j.load(ctx)
		}
	}
	if err == nil || errors.Is(err, store.ErrLeaseLost) {
		return nil
	}
	return j.putBack(ctx, err)
}

func (j *job) load(ctx context.Context) error {
	before := j.stored.Account.Version
	j.stored, j.failure = ledger.Case{}, table.Record[ledger.Failure]{}
	err := table.Load(ctx, j.Store,
		ledger.People.Into(&j.stored.Person, j.lease.ID),
		ledger.Accounts.Into(&j.stored.Account, j.lease.ID),
		ledger.Failures.Into(&j.failure, j.lease.ID))
	if err == nil && j.stored.Account.Version != before {
		j.account = j.stored.Account.Value
	}
	return err
}

func (j *job) input() plan.Input {
	input := plan.Input{Key: j.lease.ID, Person: j.stored.Person.Value, Account: j.account, Policies: j.Policies, Now: time.Now()}
	for _, refused := range j.refused {
		input.Refused = append(input.Refused, refused.change.Action)
		input.HashRefused = input.HashRefused || refused.change.Action == plan.SetPassword && refused.reason.Kind == ledger.FailureRefused
	}
	return input
}

// step does the next thing that the key needs.
func (j *job) step(ctx context.Context) (done bool, err error) {
	switch {
	case j.account.Intent != nil:
		return false, j.resume(ctx)
	// The pool suspends an expired user by itself.
	case j.account.Unsure, !j.fresh && !j.account.Suspended && j.account.Fields.Expired(time.Now()):
		return false, j.refresh(ctx)
	}
	input := j.input()
	contest, err := j.findContest(ctx, &input)
	if err != nil {
		return false, err
	}
	planned := plan.Make(input)
	switch {
	case len(planned.Changes) > 0 && j.suspect != nil && reflect.DeepEqual(planned.Changes[0], j.suspect.change):
		j.refused, j.suspect = append(j.refused, *j.suspect), nil
		return false, nil
	// If an administrator got there first, the suspension is theirs and outlasts the person's return.
	case len(planned.Changes) > 0 && planned.Changes[0].Action == plan.Suspend && !j.fresh && !input.Person.Owner(j.Policies).Disabled:
		return false, j.refresh(ctx)
	case len(planned.Changes) > 0:
		return false, j.perform(ctx, planned.Changes[0], contest)
	case j.halt != nil:
		return false, j.halt
	// A lock-out is not dismissed on an old belief that the user is suspended already.
	case j.lease.Urgent && !j.fresh && j.account.Suspended:
		return false, j.refresh(ctx)
	}
	return true, j.finish(ctx, input, planned, contest)
}

// refresh asks the pool what the account is like now.
func (j *job) refresh(ctx context.Context) error {
	j.fresh = true
	if _, rehearsed := j.scheduler.rehearsed.Load(j.lease.ID); rehearsed {
		return nil
	}
	user, err := j.fetchUser(ctx, j.account.ID)
	input := j.input()
	if err == nil && user.ID == "" && mapping.FitsExternalID(input.ExternalID()) {
		var ids map[string]string
		if ids, err = j.Cloud.Resolve(ctx, input.ExternalID()); err == nil {
			user, err = j.fetchUser(ctx, ids[input.ExternalID()])
		}
	}
	if err != nil {
		return err
	}
	if input.Disowns(user) {
		j.account.Alias, user = input.Person.Owner(j.Policies).SpareID, plan.PoolUser{}
	}
	j.account = j.account.Observed(user, time.Now())
	return nil
}

func (j *job) fetchUser(ctx context.Context, id string) (plan.PoolUser, error) {
	if id == "" {
		return plan.PoolUser{}, nil
	}
	found, err := j.Cloud.User(ctx, id)
	user, atRest := plan.Listed(found)
	if err == nil && !atRest {
		err = &setback{mapping.Problem{Cause: fmt.Sprintf("the pool user is still in state %s", found.GetStatus()), Cure: retriedCure}}
	}
	return user, err
}

// commit applies a step under the lease, together with the account. It runs
// even after a stop, since what has been learned must not be lost.
func (j *job) commit(ctx context.Context, step store.Step, account plan.Account) error {
	ctx = context.WithoutCancel(ctx)
	step.Lease = &j.lease
	changed := !reflect.DeepEqual(account, j.stored.Account.Value)
	if changed {
		if err := ledger.PutAccounts(ctx, j.Store, ledger.AccountChange{Step: &step, Old: j.stored.Account, New: account}); err != nil {
			return err
		}
	}
	version, err := store.Apply(ctx, j.Store, step)
	if err != nil {
		return err
	}
	if j.account = account; changed {
		j.stored.Account.Value, j.stored.Account.Version = account, version
	}
	return nil
}

// refusedAs reports whether a change has been refused with a kind of failure.
func (j *job) refusedAs(kind ledger.FailureKind) bool {
	return slices.ContainsFunc(j.refused, func(refused refusal) bool { return refused.reason.Kind == kind })
}
