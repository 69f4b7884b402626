package scheduler

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

const (
	// groupPatience is how long a group waits for a name to be given up, and for
	// accounts that are being made. More would fill batches better, and keep the
	// members who are ready waiting longer.
	groupPatience = 5 * time.Second
	groupPoll     = 100 * time.Millisecond
)

// groupJob is the work on one group.
type groupJob struct {
	*task
	key    string
	stored ledger.GroupCase
	// account runs ahead of the stored one until the next commit.
	account plan.GroupAccount
	audit   table.Record[ledger.Audit]
	// lastCause counts if it is newer than the account.
	lastCause table.Record[string]
	rescan    table.Record[struct{}]
	// move is loaded only for a group that has no account.
	move   table.Record[ledger.Move]
	waited time.Duration
	// unreadable is set when the cloud has refused to tell about the group.
	unreadable bool
	memberWork
}

func (g *groupJob) load(ctx context.Context) error {
	before := g.stored.Account.Version
	err := table.Load(ctx, g.Store,
		ledger.Groups.Into(&g.stored.Group, g.key), ledger.GroupAccounts.Into(&g.stored.Account, g.key),
		ledger.GroupCauses.Into(&g.lastCause, g.key), ledger.Audits.Into(&g.audit, g.key), ledger.Rescans.Into(&g.rescan, g.key), ledger.Failures.Into(&g.failure, g.lease.ID),
		ledger.LateCalls.Into(&g.lateCalls, g.lease.ID), ledger.Pauses.Into(&g.pause, ledger.Paused))
	if err == nil && g.stored.Account.Version != before {
		g.account = g.stored.Account.Value
	}
	if g.lastCause.Version >= g.stored.Account.Version && g.lastCause.Exists() {
		g.cause = g.lastCause.Value
	}
	if err == nil && g.account.ID == "" {
		g.move, err = ledger.Moves.One(ctx, g.Store, g.stored.Group.Value.Source)
	}
	return err
}

func (g *groupJob) who() ledger.Who { return g.stored.Who() }

func (g *groupJob) input() plan.GroupInput {
	input := g.stored.Input(g.Policies)
	input.Account, input.Impatient = g.account, g.waited >= groupPatience
	input.Moving, input.Deferred = g.move.Exists(), g.move.Value.Halted != ""
	return input
}

func (g *groupJob) step(ctx context.Context) (done bool, err error) {
	if g.restricted() {
		return true, g.commit(ctx, g.postponement(), g.account)
	}
	if g.unreadable {
		return true, g.finish(ctx, plan.GroupPlan{}, false)
	}
	done, err = g.advance(ctx)
	// A missing role for groups is this group's failure. It must not stop the suspending of leavers.
	if failure, ok := errors.AsType[*hub.Error](hub.ForGroups(err)); ok && failure.Class == hub.Refused {
		g.refused, g.unreadable = append(g.refused, newRefusal(plan.Change{}, failure)), true
		return false, nil
	}
	return done, err
}

func (g *groupJob) advance(ctx context.Context) (done bool, err error) {
	switch {
	case g.account.Intent != nil:
		return false, g.resume(ctx)
	case g.lateCalls.Exists():
		return false, g.repairLateCalls(ctx)
	case !g.Policies[g.stored.Group.Value.Source].Groups:
		return true, g.finish(ctx, plan.GroupPlan{}, false)
	case g.stored.Group.Value.Successor != "":
		return true, g.finish(ctx, plan.MakeGroup(g.input()), false)
	case g.account.Unsure, !g.fresh && (g.account.ID == "" || g.audit.Exists()):
		return false, g.refresh(ctx)
	}
	input := g.input()
	claim, err := g.findHolder(ctx, &input)
	if err != nil {
		return false, err
	}
	planned := plan.MakeGroup(input)
	if change := planned.Change; change.Action != "" && !g.refusedAgain(change) && !g.isRefused(change.Action) && !g.sparesQuota(change) {
		return false, g.begin(ctx, change, claim)
	}

	state := settled
	if g.account.ID != "" && input.Group.Managed(g.Policies) && planned.Change.Action != plan.DeleteGroup {
		if state, err = g.advanceMembers(ctx); err != nil {
			return false, err
		}
	}
	switch {
	case state == advanced:
		g.steps = 0
	case state == demoted:
		return true, g.commit(ctx, store.Step{Enqueue: []store.Work{ledger.GroupWork(g.key, false)}, Release: &store.Release{}}, g.account)
	case (state == waiting || planned.Waiting) && !input.Impatient:
		g.steps, g.waited = 0, g.waited+groupPoll
		err = g.idle(func() error { return backoff.Sleep(ctx, groupPoll) })
	default:
		return true, g.finish(ctx, planned, state == waiting)
	}
	return false, cmp.Or(err, g.load(ctx))
}

func (g *groupJob) isRefused(action plan.Action) bool {
	return slices.ContainsFunc(g.refused, func(refused refusal) bool { return refused.change.Action == action })
}

// refresh asks the cloud what the group is like now.
func (g *groupJob) refresh(ctx context.Context) (err error) {
	var found *organizationmanager.Group
	if g.account.ID != "" {
		found, err = g.Cloud.Group(ctx, g.account.ID)
	}
	if err == nil && found == nil {
		found, err = g.resolve(ctx)
	}
	var step store.Step
	var hold string
	if err == nil && found == nil && g.account.ID != "" {
		var restored bool
		if restored, err = g.restored(ctx); restored {
			hold = g.keeper().HoldRestoredGroup(&step, g.stored)
		}
	}
	if err == nil {
		err = g.become(ctx, step, plan.GroupAccount{PoolGroup: plan.ListedGroup(found), Recent: g.account.Recent}, true)
	}
	if g.fresh = err == nil; g.fresh {
		g.announce(hold)
	}
	return err
}

// resolve returns the pool group with this group's external id, unless a rematch has given that to another.
func (g *groupJob) resolve(ctx context.Context) (*organizationmanager.Group, error) {
	found, err := g.Cloud.ResolveGroup(ctx, g.key)
	if err == nil && found == nil {
		found, err = g.findRespelled(ctx)
	}
	if err != nil || found == nil {
		return nil, err
	}
	alias, err := ledger.GroupAliases.One(ctx, g.Store, found.GetId())
	if alias.Exists() && alias.Value != g.key {
		return nil, err
	}
	return found, err
}

// become stores the account. If it is now another pool group, or none, what was
// known of the members goes. Existing is set when that group may have members.
func (g *groupJob) become(ctx context.Context, step store.Step, account plan.GroupAccount, existing bool) error {
	if account.ID != g.account.ID {
		if g.account.ID != "" {
			if err := membership.Wipe(ctx, g.Store, g.key, &g.lease); err != nil {
				return err
			}
		}
		ledger.Rescans.Put(&step, g.key, struct{}{})
		if existing {
			ledger.Audits.Put(&step, g.key, ledger.Audit{})
		} else {
			ledger.Audits.Delete(&step, g.key)
		}
	}
	if len(step.Writes) == 0 && reflect.DeepEqual(account, g.stored.Account.Value) {
		g.account = account
		return nil
	}
	return errors.Join(g.commit(ctx, step, account), g.load(ctx))
}

// commit applies a step under the lease, together with the account. Only the
// holder of the lease writes that.
func (g *groupJob) commit(ctx context.Context, step store.Step, account plan.GroupAccount) error {
	step.Lease = &g.lease
	changed := !reflect.DeepEqual(account, g.stored.Account.Value)
	if changed {
		ledger.GroupAccounts.Put(&step, g.key, account)
	}
	// The intent stays stored if this fails, and resuming it records its change again.
	version, err := store.Apply(context.WithoutCancel(ctx), g.Store, g.withRecords(step))
	g.records = nil
	if err != nil {
		return err
	}
	g.account = account
	if changed {
		g.stored.Account.Value, g.stored.Account.Version = account, version
	}
	return nil
}

func (g *groupJob) release(ctx context.Context, step store.Step) error {
	return g.commit(ctx, step, g.account)
}

// finish ends the job. Unfinished is set when a member's account is still being made.
func (g *groupJob) finish(ctx context.Context, planned plan.GroupPlan, unfinished bool) error {
	step := store.Step{Release: &store.Release{}}
	if unfinished {
		step.Release = &store.Release{Retry: true, After: firstSlowRetry}
	}
	g.recordFailure(ctx, &step, g.who(), g.reasons(planned.Problems, planned.Conflicts))
	if !planned.Forget {
		return g.commit(ctx, step, g.account)
	}
	if err := membership.Wipe(ctx, g.Store, g.key, &g.lease); err != nil {
		return err
	}
	ledger.Groups.Remove(&step, g.stored.Group)
	ledger.GroupAccounts.Delete(&step, g.key)
	ledger.Audits.Delete(&step, g.key)
	ledger.GroupCauses.Delete(&step, g.key)
	ledger.Rescans.Delete(&step, g.key)
	ledger.Windows.Delete(&step, holds.LossWindow(g.key))
	return g.commit(ctx, step, g.stored.Account.Value)
}
