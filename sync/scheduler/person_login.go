package scheduler

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxRing is the most people whose logins can be rotated in one go.
const maxRing = 1000

// loginClaim is the state of the login that a person wants, as the plan saw it.
type loginClaim struct {
	login table.Record[ledger.Login]
}

// reserve makes a step depend on nobody having taken the login since.
func (c loginClaim) reserve(step *store.Step) {
	if c.login.ID != "" {
		ledger.Logins.Expect(step, c.login)
	}
}

// wait joins the login's waiting list, and wakes whoever has to move first.
func (c loginClaim) wait(step *store.Step, input plan.Input) {
	c.reserve(step)
	if !slices.Contains(c.login.Value.Waiting, input.Key) {
		c.login.Value.Wait(input.Key)
		ledger.Logins.Put(step, c.login.ID, c.login.Value)
	}
	if holder := input.Holder; holder.RingBreaker != "" {
		step.Enqueue = append(step.Enqueue, store.Work{ID: holder.RingBreaker})
	} else if holder.Entry != nil && holder.Entry.YieldsLogin() {
		step.Enqueue = append(step.Enqueue, store.Work{ID: holder.Key})
	}
}

// findLoginClaim fills in who stands between the person and the login they want,
// and whether anybody wants a leaver's.
func (j *personJob) findLoginClaim(ctx context.Context, input *plan.Input) (found loginClaim, err error) {
	if entry := input.Merged(); entry != nil && entry.YieldsLogin() && input.Account.ID != "" {
		var own table.Record[ledger.Login]
		if err := table.Load(ctx, j.Store, ledger.Logins.Into(&own, mapping.FoldLogin(input.Account.Login()))); err != nil {
			return found, err
		}
		waiters, err := j.waiters(ctx, own)
		input.LoginWanted = len(waiters) > 0
		return found, err
	}
	login := plan.WantedLogin(*input)
	if login == "" {
		return found, nil
	}
	var unmanaged table.Record[plan.UnmanagedUser]
	if err := table.Load(ctx, j.Store, ledger.Logins.Into(&found.login, login), ledger.UnmanagedUsers.Into(&unmanaged, login)); err != nil {
		return found, err
	}
	switch holder := found.login.Value.Holder; {
	case holder != "" && holder != input.Key:
		input.Holder, err = j.describeHolder(ctx, holder, *input)
	case unmanaged.Exists():
		input.Holder, err = j.confirmUnmanaged(ctx, unmanaged)
	}
	if input.Holder == nil && err == nil {
		input.Holder, err = j.betterRival(ctx, found.login, *input)
	}
	return found, err
}

func (j *personJob) inputs(ctx context.Context, keys ...string) ([]plan.Input, error) {
	cases, err := ledger.Cases(ctx, j.Store, keys...)
	inputs := make([]plan.Input, len(cases))
	for index, found := range cases {
		inputs[index] = found.Input(j.Policies, j.Store.Clock())
	}
	return inputs, err
}

// waiters returns the others on a login's list who still want it.
func (j *personJob) waiters(ctx context.Context, login table.Record[ledger.Login]) ([]plan.Input, error) {
	if len(login.Value.Waiting) == 0 {
		return nil, nil
	}
	inputs, err := j.inputs(ctx, login.Value.Waiting...)
	return slices.DeleteFunc(inputs, func(waiter plan.Input) bool {
		return waiter.Key == j.lease.ID || plan.WantedLogin(waiter) != login.ID
	}), err
}

func (j *personJob) holderOf(input plan.Input) *plan.Holder {
	return &plan.Holder{Key: input.Key, Entry: input.Merged()}
}

func (j *personJob) betterRival(ctx context.Context, login table.Record[ledger.Login], own plan.Input) (*plan.Holder, error) {
	waiters, err := j.waiters(ctx, login)
	best := own
	for _, waiter := range waiters {
		if plan.Outranks(waiter, best) {
			best = waiter
		}
	}
	if best.Key == own.Key {
		return nil, err
	}
	return j.holderOf(best), err
}

// describeHolder follows who waits for whom, to see whether that leads back to us.
func (j *personJob) describeHolder(ctx context.Context, key string, own plan.Input) (holder *plan.Holder, err error) {
	ring := []string{own.Key}
	for key != "" && !slices.Contains(ring, key) && len(ring) < maxRing {
		inputs, err := j.inputs(ctx, key)
		if err != nil {
			return nil, err
		}
		ring = append(ring, key)
		if holder == nil {
			holder = j.holderOf(inputs[0])
		}
		wanted := plan.WantedLogin(inputs[0])
		if wanted == "" || own.Account.ID == "" {
			break
		}
		if wanted == mapping.FoldLogin(own.Account.Login()) {
			holder.RingBreaker = slices.Min(ring)
			break
		}
		var next table.Record[ledger.Login]
		if err := table.Load(ctx, j.Store, ledger.Logins.Into(&next, wanted)); err != nil {
			return nil, err
		}
		key = next.Value.Holder
	}
	return holder, nil
}

// confirmUnmanaged asks the pool again, since the last listing may be hours old
// and an adoption cannot be undone.
func (j *personJob) confirmUnmanaged(ctx context.Context, known table.Record[plan.UnmanagedUser]) (*plan.Holder, error) {
	user, err := j.Cloud.User(ctx, known.Value.ID)
	if err != nil {
		return nil, err
	}
	if listed, _ := plan.Listed(user); mapping.FoldLogin(listed.Login()) == known.ID {
		return &plan.Holder{Stranger: &plan.UnmanagedUser{PoolUser: listed, ExternalID: user.GetExternalId()}}, nil
	}
	return nil, nil
}
