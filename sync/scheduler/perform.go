package scheduler

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/plan"
)

// perform makes one change: the intent is stored, and only then sent.
func (j *job) perform(ctx context.Context, change plan.Change, contest contest) error {
	if j.sparesQuota(change) {
		return nil
	}
	var request proto.Message
	if !j.Rehearse {
		var err error
		if request, err = j.request(ctx, change); request == nil {
			return err
		}
	}
	var step store.Step
	j.stored.Expect(&step) // never act on what a source has since taken back
	contest.reserve(&step)
	account := j.account
	account.Intent = &plan.Intent{Change: change, IdempotencyKey: uuid.NewString()}
	if err := j.commit(ctx, step, account); err != nil {
		return err
	}
	return j.send(ctx, request, false)
}

// resume finishes the change that an earlier holder of the key began.
func (j *job) resume(ctx context.Context) error {
	intent := j.account.Intent
	planned := plan.Make(j.input()).Changes
	plans := func(action plan.Action) bool {
		return slices.ContainsFunc(planned, func(change plan.Change) bool { return change.Action == action })
	}
	switch {
	// A deletion cannot be undone, so one that may never have been sent is not sent now.
	case intent.OperationID == "" && intent.Change.Action == plan.Delete && !plans(plan.Delete):
		j.account = j.account.Abandoned()
		return nil
	case intent.OperationID != "" && !j.Rehearse:
		return j.track(ctx, hub.Resume(intent.OperationID), true)
	case j.Rehearse:
		return j.rehearseResumed(ctx)
	}
	request, err := j.request(ctx, intent.Change)
	if request == nil {
		if err == nil || errors.Is(err, store.ErrConflict) {
			j.account = j.account.Abandoned() // the same request can no longer be made
		}
		return err
	}
	return j.send(ctx, request, true)
}

// rehearseResumed shows an unfinished change only if the pool still lacks it.
func (j *job) rehearseResumed(ctx context.Context) error {
	j.account = j.account.Abandoned()
	return j.refresh(ctx)
}

func (j *job) send(ctx context.Context, request proto.Message, resumed bool) error {
	intent := *j.account.Intent
	if j.Rehearse {
		j.scheduler.rehearsed.Store(j.lease.ID, struct{}{})
		j.succeed(ctx, &hub.Operation{CreatedID: rehearsedID(j.lease.ID)})
		return nil
	}
	operation, err := j.submit(ctx, intent.IdempotencyKey, request, j.stray())
	if err != nil {
		return j.fail(err, resumed)
	}
	if !operation.Done {
		account := j.account
		intent.OperationID, account.Intent = operation.ID, &intent
		if err := j.commit(ctx, store.Step{}, account); err != nil {
			return err
		}
	}
	return j.track(ctx, operation, resumed)
}

// rehearsedID stands for the id that the cloud would choose.
func rehearsedID(key string) string { return "(new) " + key }

func (j *job) track(ctx context.Context, operation *hub.Operation, resumed bool) error {
	if err := j.await(ctx, operation); err != nil {
		return j.fail(err, resumed)
	}
	// Whatever became of the earlier holder, the pool is read before it is trusted.
	if j.succeed(ctx, operation); resumed && j.account.ID != "" {
		j.account.Unsure = true
	}
	return nil
}

func (j *job) succeed(ctx context.Context, operation *hub.Operation) {
	input, change := j.input(), j.account.Intent.Change
	event := Event{Who: ledger.Identify(input), Change: change, Before: j.account.Fields, OperationID: operation.ID}
	if entry := input.Merged(); entry != nil && entry.Removal == nil {
		event.Notes = entry.Notes
	}
	switch change.Action {
	case plan.Create:
		change.UserID = operation.CreatedID
	case plan.Delete:
		j.scheduler.quotas.Delete(plan.Create)
	}
	recent := j.account.Recent.With(change, operation.ID, input.Now)
	j.account, j.fresh, j.suspect = j.account.Applied(change), true, nil
	j.account.Recent = recent
	if change.Action == plan.Create && change.UserID == "" {
		j.account.Unsure = true
	}
	j.OnChange(ctx, event)
}

// fail decides what a failed call or operation means for the intent. It
// returns nil when the job can go on.
func (j *job) fail(err error, resumed bool) error {
	failure, ok := errors.AsType[*hub.Error](err)
	if !ok {
		return err
	}
	intent := j.account.Intent
	refused := newRefusal(intent.Change, failure)
	switch failure.Class {
	case hub.Quota:
		j.account.Intent = nil
		j.refuseForQuota(refused)
		return nil
	case hub.Refused:
		delivered := j.account.Password
		if j.account = j.account.Abandoned(); intent.Change.Action == plan.SetPassword && !resumed {
			j.account.Password = delivered // no earlier try can be why a hash is refused
		}
		if failure.Code == codes.AlreadyExists {
			refused.reason.Kind = ledger.FailureConflict
			refused.reason.Cure = "a pool user that was not in the last listing has this login or id; the next full run names that user"
		}
		// A repeat of an old request may be refused for being one.
		if !resumed {
			j.suspect = &refused
		}
		return nil
	case hub.Denied:
		// The right to delete may be the only one that is missing, so the leaver is suspended before all work stops.
		if intent.Change.Action == plan.Delete && intent.OperationID == "" && !j.account.Suspended {
			j.account.Intent, j.refused, j.halt = nil, append(j.refused, refused), err
			return nil
		}
	case hub.Transient:
		if again := j.replay(intent, failure); again != nil {
			j.account.Intent = again
			return nil
		}
		if j.blocksLockout(intent.Change) {
			refused.reason.Kind, refused.reason.Cure = ledger.FailureRetrying, retriedCure
			j.account, j.refused = j.account.Abandoned(), append(j.refused, refused)
			return nil
		}
	}
	if failure.Ended || failure.Class == hub.Denied && intent.OperationID == "" {
		j.account = j.account.Abandoned()
	}
	return err
}

// blocksLockout reports whether a change that will not go through stands in
// the way of a suspension. Only changes that are harmless if they land late
// are given up for that.
func (j *job) blocksLockout(stuck plan.Change) bool {
	changes := plan.Make(j.input()).Changes
	return (stuck.Action == plan.Update || stuck.Action == plan.SetPassword || stuck.Action == plan.RevokePassword) &&
		len(changes) > 0 && (changes[0].Action == plan.Suspend || changes[0].Action == plan.Delete)
}
