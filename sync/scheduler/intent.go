package scheduler

import (
	"cmp"
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file is the state machine of one change: store the intent, send it,
// track its operation, and settle the outcome. It is the same for people and
// for groups. docs/architecture.md has the diagram.

// changeable is what the state machine needs of a person or a group.
type changeable interface {
	// intent returns the change that is under way, or nil.
	intent() *plan.Intent
	// saveIntent commits a step together with the intent.
	saveIntent(ctx context.Context, step store.Step, intent plan.Intent) error
	// plans reports whether the latest plan has a change of this kind.
	plans(action plan.Action) bool
	// request builds the call. A nil request means that the change cannot be made as it was planned.
	request(ctx context.Context, change plan.Change) (proto.Message, error)
	// lateCall describes the intent for the next worker, in case the call outlives the lease.
	lateCall() ledger.LateCall
	// classify returns an error of the cloud as it counts for this kind of subject.
	classify(err error) error

	// Each of the following ends the intent.

	// succeed records that the change has been made. With reread, the pool is then read again.
	succeed(ctx context.Context, operation *hub.Operation, reread bool) error
	// withdraw records that it has not been made, and abandon that this is unknown.
	withdraw(ctx context.Context) error
	abandon(ctx context.Context) error
	// refuse records that the cloud has refused it, and may reword the refusal.
	refuse(ctx context.Context, failure *hub.Error, refused *refusal, resumed bool) error
	// yieldToLockout gives up a failing change that a suspension waits behind, and reports whether it has.
	yieldToLockout(failure *hub.Error, refused refusal) bool
}

// errOutcomeUnknown is the answer of a cloud that cannot tell whether a change was made.
var errOutcomeUnknown = errors.New("the outcome of the change is unknown")

// perform makes one change. The intent is stored with a step that has the
// change's preconditions, and only then is it sent.
func (t *task) perform(ctx context.Context, change plan.Change, preconditions store.Step) error {
	request, err := t.subject.request(ctx, change)
	if request == nil {
		return err
	}
	intent := plan.Intent{Change: change, IdempotencyKey: t.scheduler.newIdempotencyKey(), Cause: t.cause}
	if err := t.subject.saveIntent(ctx, preconditions, intent); err != nil {
		return err
	}
	return t.send(ctx, request, false)
}

// resume finishes the change that an earlier holder of the lease began.
func (t *task) resume(ctx context.Context) error {
	intent := t.subject.intent()
	if t.cause = causeOf(intent); intent.OperationID != "" {
		return t.track(ctx, hub.Resume(intent.OperationID), true)
	}
	// A deletion cannot be undone, so one that may never have been sent is sent only if it is still wanted.
	action := intent.Change.Action
	if (action == plan.Delete || action == plan.DeleteGroup) && !t.subject.plans(action) {
		t.recordUnconfirmed()
		return t.subject.abandon(ctx)
	}
	request, err := t.subject.request(ctx, intent.Change)
	switch {
	case request != nil:
		return t.send(ctx, request, true)
	case err == nil, errors.Is(err, store.ErrConflict):
		// The same request can no longer be built, so its key cannot be used again.
		t.recordUnconfirmed()
		return cmp.Or(t.subject.abandon(ctx), err)
	}
	return err
}

// send submits the intent, and stores the id of an operation that is still running.
func (t *task) send(ctx context.Context, request proto.Message, resumed bool) error {
	intent := *t.subject.intent()
	operation, err := t.submit(ctx, intent.IdempotencyKey, request)
	if err != nil {
		return t.fail(ctx, err, resumed)
	}
	if !operation.Done {
		intent.OperationID = operation.ID
		if err := t.subject.saveIntent(ctx, store.Step{}, intent); err != nil {
			return err
		}
	}
	return t.track(ctx, operation, resumed)
}

// track waits for an operation, and settles its outcome.
func (t *task) track(ctx context.Context, operation *hub.Operation, resumed bool) error {
	if err := t.await(ctx, operation); err != nil {
		return t.fail(ctx, err, resumed)
	}
	// A deletion makes room under the quota for creations.
	switch t.subject.intent().Change.Action {
	case plan.Delete:
		t.scheduler.quotas.Delete(plan.Create)
	case plan.DeleteGroup:
		t.scheduler.quotas.Delete(plan.CreateGroup)
	}
	t.fresh, t.suspect = true, nil
	// The earlier holder may have done more than it stored, so a resumed change is followed by a read.
	return t.subject.succeed(ctx, operation, resumed)
}

// await does not take up a worker while it waits for an operation.
func (t *task) await(ctx context.Context, operation *hub.Operation) error {
	if operation.Done {
		return t.Cloud.Wait(ctx, operation)
	}
	return t.idle(func() error { return t.Cloud.Wait(ctx, operation) })
}

// fail decides what a failed call or operation means for the intent. It returns
// nil when the job can go on, and otherwise the item returns to the queue.
func (t *task) fail(ctx context.Context, err error, resumed bool) error {
	if errors.Is(err, errOutcomeUnknown) {
		t.recordUnconfirmed()
		return t.subject.abandon(ctx)
	}
	failure, ofCloud := errors.AsType[*hub.Error](t.subject.classify(err))
	if !ofCloud {
		return err
	}
	intent := *t.subject.intent()
	refused := newRefusal(intent.Change, failure)
	neverAccepted := failure.Class == hub.Denied && intent.OperationID == ""
	switch {
	case failure.Class == hub.Quota:
		t.refuseForQuota(refused)
		return t.subject.withdraw(ctx)
	case failure.Class == hub.Refused:
		// A resumed request may be refused only for being a repeat, so that proves nothing.
		if !resumed {
			t.suspect = &refused
		} else {
			t.recordUnconfirmed()
		}
		return t.subject.refuse(ctx, failure, &refused, resumed)
	case failure.Lost && t.replayed != intent.IdempotencyKey:
		// Without its operation id, the next step sends the request again under the same key.
		t.replayed, intent.OperationID = intent.IdempotencyKey, ""
		return t.subject.saveIntent(ctx, store.Step{}, intent)
	case t.subject.yieldToLockout(failure, refused):
		return nil
	case failure.Ended, neverAccepted:
		if failure.Lost {
			t.recordUnconfirmed()
		}
		return cmp.Or(t.subject.abandon(ctx), err)
	}
	return err
}
