package scheduler

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// leaseMargin allows for clocks that run at different speeds, and for a call on its way.
const leaseMargin = time.Second

// sureUntil returns how long a lease is sure to stand, given when it was asked for.
func sureUntil(asked time.Time) *time.Time { return new(asked.Add(ledger.LeaseTerm - leaseMargin)) }

// holdsLease goes by this process's own clock, so it is right even just after a pause.
func (t *task) holdsLease() bool { return time.Now().Before(*t.sureUntil.Load()) }

func (s *Scheduler) renewLeases(ctx context.Context) {
	for wait := ledger.RenewEvery; backoff.Sleep(ctx, wait) == nil; {
		s.mu.Lock()
		held := maps.Clone(s.leases)
		s.mu.Unlock()
		maps.DeleteFunc(held, func(holder *task, _ store.Lease) bool { return !holder.holdsLease() })
		asked := time.Now()
		wait = ledger.RenewEvery
		if len(held) == 0 {
			continue
		}
		if s.options.Store.Extend(ctx, slices.Collect(maps.Values(held)), ledger.LeaseTerm) != nil {
			wait = time.Second
			continue
		}
		for holder := range held {
			if holder.holdsLease() {
				holder.sureUntil.Store(sureUntil(asked))
			}
		}
	}
}

// lateCallWait is how long a call whose outcome is unknown is given to land.
const lateCallWait = 2 * time.Second

// submit sends a change, but only while the lease stands. If that ends during
// the call, another worker may have made newer changes first, so it is told.
func (t *task) submit(ctx context.Context, idempotencyKey string, request proto.Message) (*hub.Operation, error) {
	tried := false
	operation, err := t.Cloud.Submit(hub.WithPermit(ctx, func() error {
		if !t.holdsLease() {
			return store.ErrLeaseLost
		}
		tried = true
		return nil
	}), idempotencyKey, request)
	if t.holdsLease() {
		return operation, err
	}
	if tried {
		if err != nil || t.await(ctx, operation) != nil {
			_ = t.idle(func() error { return backoff.Sleep(ctx, lateCallWait) })
		}
		t.scheduler.mu.Lock()
		t.scheduler.lateCalls[t.lease.ID] = append(t.scheduler.lateCalls[t.lease.ID], t.subject.lateCall())
		t.scheduler.mu.Unlock()
	}
	return nil, store.ErrLeaseLost
}

// reportLateCalls leaves a note for the next holder of each id. That is all that
// is ever written without a lease.
func (s *Scheduler) reportLateCalls(ctx context.Context) error {
	s.mu.Lock()
	lateCalls := maps.Clone(s.lateCalls)
	s.mu.Unlock()
	for id, calls := range lateCalls {
		err := ledger.LateCalls.Edit(ctx, s.options.Store, []string{id}, func(step *store.Step, old table.Record[[]ledger.LateCall]) error {
			step.Enqueue = []store.Work{{ID: id, Urgent: true}}
			ledger.LateCalls.Replace(step, old, append(old.Value, calls...))
			return nil
		})
		if err != nil {
			return err
		}
		s.mu.Lock()
		s.lateCalls[id] = s.lateCalls[id][len(calls):]
		if len(s.lateCalls[id]) == 0 {
			delete(s.lateCalls, id)
		}
		s.mu.Unlock()
	}
	return nil
}

func (j *personJob) lateCall() ledger.LateCall {
	late := ledger.LateCall{Change: j.account.Intent.Change}
	if merged := j.input().Merged(); merged != nil && merged.Password != nil && late.Password != "" {
		late.PasswordSetAt = merged.Password.SetAt
	}
	if late.Action == plan.Create {
		late.Entries = j.stored.Person.Value.Entries
	}
	return late
}

// repairLateCalls has the account read again. A listing could not show a late
// password, and would take a late suspension for an administrator's.
func (j *personJob) repairLateCalls(ctx context.Context) error {
	var step store.Step
	ledger.LateCalls.Remove(&step, j.lateCalls)
	account := j.account
	for _, late := range j.lateCalls.Value {
		account.Locked = account.Locked || late.Action == plan.Suspend && !account.Suspended
		if (late.Action == plan.SetPassword || late.Action == plan.RevokePassword) && late.Password != account.Password {
			inPlace, err := j.passwordInPlace(ctx, late)
			if err != nil {
				return err
			}
			if !inPlace {
				account.Password = plan.UnknownPassword
			}
		}
		// Somebody who has been deleted and forgotten meanwhile may exist again.
		if len(late.Entries) > 0 && !j.stored.Person.Exists() {
			entry := late.Entries[0]
			entry.Disabled, entry.Removal = true, &plan.Removal{At: j.Store.Clock(), Action: plan.RemoveSuspends}
			ledger.PutPerson(&step, j.stored.Person, plan.Person{Entries: []plan.Entry{entry}})
		}
	}
	account.Unsure = true
	if err := j.commit(ctx, step, account); err != nil {
		return err
	}
	return j.load(ctx)
}

// passwordInPlace tells by its date that the current password was not
// overwritten. A pushed one could not be sent again, and would be revoked.
func (j *personJob) passwordInPlace(ctx context.Context, late ledger.LateCall) (bool, error) {
	merged := j.input().Merged()
	if j.account.ID == "" || merged == nil || merged.Password == nil || merged.Password.SetAt.IsZero() || merged.Password.SetAt.Equal(late.PasswordSetAt) {
		return false, nil
	}
	user, err := j.Cloud.User(ctx, j.account.ID)
	return user.GetPasswordCreatedAt().AsTime().Equal(merged.Password.SetAt), err
}

// repairLateCalls has the group read again, and each member of a late call sent again.
func (g *groupJob) repairLateCalls(ctx context.Context) error {
	var step store.Step
	ledger.LateCalls.Remove(&step, g.lateCalls)
	account := g.account
	account.Unsure = g.stored.Group.Exists()
	if account.Unsure {
		for _, late := range g.lateCalls.Value {
			g.doubtMembers(&step, late.Members)
		}
		ledger.Rescans.Put(&step, g.key, struct{}{})
	}
	if err := g.commit(ctx, step, account); err != nil {
		return err
	}
	return g.load(ctx)
}
