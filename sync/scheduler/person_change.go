package scheduler

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file has what the state machine of intent.go needs of a person. Most
// outcomes only change the account in memory, and the next commit stores them.

// begin makes a change, unless a source has since taken it back or somebody has taken the login.
func (j *personJob) begin(ctx context.Context, change plan.Change, claim loginClaim) error {
	if j.sparesQuota(change) {
		return nil
	}
	var preconditions store.Step
	j.stored.Expect(&preconditions)
	claim.reserve(&preconditions)
	return j.perform(ctx, change, preconditions)
}

func (j *personJob) intent() *plan.Intent { return j.account.Intent }

func (j *personJob) saveIntent(ctx context.Context, step store.Step, intent plan.Intent) error {
	account := j.account
	account.Intent = &intent
	return j.commit(ctx, step, account)
}

func (j *personJob) plans(action plan.Action) bool {
	return slices.ContainsFunc(plan.Make(j.input()).Changes, func(change plan.Change) bool { return change.Action == action })
}

func (j *personJob) classify(err error) error { return err }

func (j *personJob) succeed(ctx context.Context, operation *hub.Operation, reread bool) error {
	input, change := j.input(), j.account.Intent.Change
	event := Event{Who: ledger.Identify(input), Change: change, Before: j.account.Fields, OperationID: operation.ID}
	if entry := input.Merged(); entry != nil && entry.Removal == nil {
		event.Notes = entry.Notes
	}
	if change.Action == plan.Create {
		change.UserID = operation.CreatedID
	}
	j.record(event)
	recent := j.account.Recent.With(change, operation.ID, input.Now)
	j.account = j.account.Applied(change)
	j.account.Recent = recent
	if change.Password != "" {
		j.account.PasswordAt = latestDate(input, operation)
	}
	idUnknown := change.Action == plan.Create && change.UserID == ""
	j.account.Unsure = j.account.Unsure || idUnknown || reread && j.account.ID != ""
	j.OnChange(ctx, event)
	return nil
}

// latestDate is the latest that the pool can give a password that an operation has delivered: the source's, or its own.
func latestDate(input plan.Input, operation *hub.Operation) time.Time {
	date := cmp.Or(operation.ModifiedAt, input.Now)
	if merged := input.Merged(); merged != nil && merged.Password != nil && merged.Password.SetAt.After(date) {
		return merged.Password.SetAt
	}
	return date
}

func (j *personJob) withdraw(context.Context) error {
	j.account.Intent = nil
	return nil
}

func (j *personJob) abandon(context.Context) error {
	j.account = j.account.Abandoned()
	return nil
}

func (j *personJob) refuse(_ context.Context, failure *hub.Error, refused *refusal, resumed bool) error {
	delivered := j.account.Password
	j.account = j.account.Abandoned()
	// A hash that is refused at its first try has surely not replaced the old one.
	if refused.change.Action == plan.SetPassword && !resumed {
		j.account.Password = delivered
	}
	if failure.Code == codes.AlreadyExists {
		refused.reason.Kind = ledger.FailureConflict
		refused.reason.Cure = "a pool user that was not in the last listing has this login or id; the next full run names that user"
	}
	return nil
}

func (j *personJob) yieldToLockout(failure *hub.Error, refused refusal) bool {
	action := refused.change.Action
	switch {
	// The right to delete may be the only one that is missing, so the leaver is suspended before all work stops.
	case failure.Class == hub.Denied && action == plan.Delete && j.account.Intent.OperationID == "" && !j.account.Suspended:
		j.account.Intent, j.halt = nil, failure
	case failure.Class == hub.Transient && j.blocksLockout(action):
		refused.reason.Kind, refused.reason.Cure = ledger.FailureRetrying, retriedCure
		j.account = j.account.Abandoned()
	default:
		return false
	}
	j.refused = append(j.refused, refused)
	return true
}

// blocksLockout reports whether a suspension waits behind a change that would be harmless if it landed late.
func (j *personJob) blocksLockout(stuck plan.Action) bool {
	changes := plan.Make(j.input()).Changes
	harmless := stuck == plan.Update || stuck == plan.SetPassword || stuck == plan.RevokePassword
	return harmless && len(changes) > 0 && (changes[0].Action == plan.Suspend || changes[0].Action == plan.Delete)
}
