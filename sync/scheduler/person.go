package scheduler

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// personJob is the work on one person.
type personJob struct {
	*task
	stored ledger.Case
	// account runs ahead of the stored one until the next commit, which saves
	// a commit for each change.
	account plan.Account
	// correlation is nil until the person's matches have been looked at.
	correlation *joins.Correlation
	// awaitsGuard is set for a newcomer whose creation a full run has yet to decide on.
	awaitsGuard bool
	// halt is a fault that stops every worker once this job has done what it can.
	halt error
}

func (j *personJob) load(ctx context.Context) error {
	before := j.stored.Account.Version
	j.stored, j.correlation, j.awaitsGuard = ledger.Case{}, nil, false
	err := table.Load(ctx, j.Store,
		ledger.People.Into(&j.stored.Person, j.lease.ID),
		ledger.Accounts.Into(&j.stored.Account, j.lease.ID),
		ledger.Pauses.Into(&j.pause, ledger.Paused),
		ledger.Failures.Into(&j.failure, j.lease.ID),
		ledger.LateCalls.Into(&j.lateCalls, j.lease.ID))
	if err == nil && j.stored.Account.Version != before {
		// If the intent is still stored, resuming it records its change again.
		if j.account = j.stored.Account.Value; j.account.Intent != nil {
			j.records = nil
		}
	}
	if err == nil && len(j.stored.Person.Value.Guests) > 0 {
		cases := []ledger.Case{j.stored}
		err = ledger.LoadLinked(ctx, j.Store, cases)
		j.stored = cases[0]
	}
	if cause := j.stored.Cause(); j.cause == "" || cause != ledger.CauseRun {
		j.cause = cause
	}
	return err
}

func (j *personJob) who() ledger.Who { return ledger.Identify(j.input()) }

func (j *personJob) input() plan.Input {
	input := j.stored.Input(j.Policies, j.Store.Clock())
	input.Account = j.account
	if j.correlation != nil {
		input.JoinConflict = j.correlation.Conflict
	}
	input.Deferred = j.awaitsGuard || j.MayCreate != nil && !j.MayCreate[input.Key]
	input.Refused = j.forbidden()
	for _, refused := range j.refused {
		input.Refused = append(input.Refused, refused.change.Action)
		input.HashRefused = input.HashRefused || refused.change.Action == plan.SetPassword && refused.reason.Kind == ledger.FailureRefused
	}
	return input
}

// step does the next thing that the key needs.
func (j *personJob) step(ctx context.Context) (done bool, err error) {
	switch {
	case j.stored.Person.Value.Host != "":
		return true, j.forward(ctx)
	case j.restricted() && !j.mayNeedLockOut():
		return true, j.postpone(ctx)
	case j.account.Intent != nil:
		return false, j.resume(ctx)
	case j.lateCalls.Exists():
		return false, j.repairLateCalls(ctx)
	// The pool suspends an expired user by itself.
	case j.account.Unsure, !j.fresh && !j.account.Suspended && j.account.Fields.Expired(j.Store.Clock()):
		return false, j.refresh(ctx)
	case j.correlation == nil && !j.restricted():
		return false, j.join(ctx)
	}
	input := j.input()
	claim, err := j.findLoginClaim(ctx, &input)
	if err != nil {
		return false, err
	}
	planned := plan.Make(input)
	switch {
	case len(planned.Changes) > 0 && j.refusedAgain(planned.Changes[0]):
		return false, nil
	// If an administrator got there first, the suspension is theirs and outlasts the person's return.
	case len(planned.Changes) > 0 && planned.Changes[0].Action == plan.Suspend && !j.fresh && !input.Merged().Disabled:
		return false, j.refresh(ctx)
	case len(planned.Changes) > 0:
		return false, j.begin(ctx, planned.Changes[0], claim)
	case j.halt != nil:
		return false, j.halt
	// A lock-out is not dismissed on an old belief that the user is suspended already.
	case j.lease.Urgent && !j.fresh && j.account.Suspended:
		return false, j.refresh(ctx)
	case j.restricted():
		return true, j.postpone(ctx)
	}
	return true, j.finish(ctx, input, planned, claim)
}

// refresh asks the pool what the account is like now.
func (j *personJob) refresh(ctx context.Context) error {
	j.fresh = true
	found, err := j.fetchUser(ctx, j.account.ID)
	input, resolve := j.input(), j.Cloud.Resolve
	if input.MayBeRespelled() {
		resolve = j.Cloud.ResolveSpelled
	}
	if err == nil && found == nil && mapping.FitsExternalID(input.ExternalID()) {
		var ids map[string]string
		if ids, err = resolve(ctx, input.ExternalID()); err == nil {
			found, err = j.fetchUser(ctx, ids[input.ExternalID()])
		}
	}
	if err != nil {
		return err
	}
	user, _ := plan.Listed(found)
	if id := found.GetExternalId(); id != input.Key && input.MayBeRespelled() {
		j.account.Alias = id
	}
	if input.Disowns(user) {
		j.account.Alias, user = input.Merged().SpareID, plan.PoolUser{}
	}
	observed, _ := j.account.Observed(user, j.Store.Clock()).ObservedPassword(found.GetPasswordCreatedAt().AsTime())
	if held, err := j.holdAfterRestore(ctx, observed); held || err != nil {
		return err
	}
	j.account = observed
	return nil
}

func (j *personJob) fetchUser(ctx context.Context, id string) (*idp.User, error) {
	if id == "" {
		return nil, nil
	}
	found, err := j.Cloud.User(ctx, id)
	if _, atRest := plan.Listed(found); err == nil && !atRest {
		err = &setback{mapping.Problem{Cause: fmt.Sprintf("the pool user is still in state %s", found.GetStatus()), Cure: retriedCure}}
	}
	return found, err
}

// commit applies a step under the lease, together with the account. It runs
// even after a stop, since what has been learned must not be lost.
func (j *personJob) commit(ctx context.Context, step store.Step, account plan.Account) error {
	ctx = context.WithoutCancel(ctx)
	step.Lease = &j.lease
	changed := !reflect.DeepEqual(account, j.stored.Account.Value)
	if changed {
		if err := ledger.PutAccounts(ctx, j.Store, ledger.AccountChange{Step: &step, Old: j.stored.Account, New: account}); err != nil {
			return err
		}
	}
	if old := j.stored.Account.Value; account.ID != old.ID && account.ID != "" || old.Suspended && !account.Suspended {
		if err := j.wakeGroups(ctx, &step, j.stored); err != nil {
			return err
		}
	}
	version, err := store.Apply(ctx, j.Store, j.withRecords(step))
	if err != nil {
		return err
	}
	j.account, j.records = account, nil
	if changed {
		j.stored.Account.Value, j.stored.Account.Version = account, version
	}
	return nil
}

// release ends the lease on unfinished work.
func (j *personJob) release(ctx context.Context, step store.Step) error {
	err := j.commit(ctx, step, j.account)
	if errors.Is(err, store.ErrConflict) {
		j.records = nil
		err = j.commit(ctx, step, j.stored.Account.Value) // a stored intent brings the next holder to the same point
	}
	return err
}

func (j *personJob) wakeGroups(ctx context.Context, step *store.Step, found ledger.Case) error {
	return membership.Wake(ctx, j.Store, step, j.Policies, table.IDs(found.Rows())...)
}
