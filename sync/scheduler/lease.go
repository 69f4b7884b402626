package scheduler

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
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
		if wait = ledger.RenewEvery; len(held) == 0 {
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

// straySettle is how long a call whose outcome is unknown is given to land.
const straySettle = 2 * time.Second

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
			_ = t.idle(func() error { return backoff.Sleep(ctx, straySettle) })
		}
		t.scheduler.mu.Lock()
		t.scheduler.strays[t.lease.ID] = append(t.scheduler.strays[t.lease.ID], t.subject.lateCall())
		t.scheduler.mu.Unlock()
	}
	return nil, store.ErrLeaseLost
}

// reportStrays leaves a note for the next holder of each id. That is all that
// is ever written without a lease.
func (s *Scheduler) reportStrays(ctx context.Context) error {
	s.mu.Lock()
	strays := maps.Clone(s.strays)
	s.mu.Unlock()
	for id, calls := range strays {
		err := ledger.Strays.Edit(ctx, s.options.Store, []string{id}, func(step *store.Step, old table.Record[[]ledger.Stray]) error {
			step.Enqueue = []store.Work{{ID: id, Urgent: true}}
			ledger.Strays.Replace(step, old, append(old.Value, calls...))
			return nil
		})
		if err != nil {
			return err
		}
		s.mu.Lock()
		if s.strays[id] = s.strays[id][len(calls):]; len(s.strays[id]) == 0 {
			delete(s.strays, id)
		}
		s.mu.Unlock()
	}
	return nil
}

func (j *personJob) lateCall() ledger.Stray {
	stray := ledger.Stray{Change: j.account.Intent.Change}
	if merged := j.input().Merged(); merged != nil && merged.Password != nil && stray.Password != "" {
		stray.PasswordSetAt = merged.Password.SetAt
	}
	if stray.Action == plan.Create {
		stray.Entries = j.stored.Person.Value.Entries
	}
	return stray
}

// doubtAfterStrays has the account read again. A listing could not show a stray
// password, and would take a stray suspension for an administrator's.
func (j *personJob) doubtAfterStrays(ctx context.Context) error {
	var step store.Step
	ledger.Strays.Remove(&step, j.strays)
	account := j.account
	for _, stray := range j.strays.Value {
		account.Locked = account.Locked || stray.Action == plan.Suspend && !account.Suspended
		if (stray.Action == plan.SetPassword || stray.Action == plan.RevokePassword) && stray.Password != account.Password {
			inPlace, err := j.passwordInPlace(ctx, stray)
			if err != nil {
				return err
			}
			if !inPlace {
				account.Password = plan.UnknownPassword
			}
		}
		// Somebody who has been deleted and forgotten meanwhile may exist again.
		if len(stray.Entries) > 0 && !j.stored.Person.Exists() {
			entry := stray.Entries[0]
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
func (j *personJob) passwordInPlace(ctx context.Context, stray ledger.Stray) (bool, error) {
	merged := j.input().Merged()
	if j.account.ID == "" || merged == nil || merged.Password == nil || merged.Password.SetAt.IsZero() || merged.Password.SetAt.Equal(stray.PasswordSetAt) {
		return false, nil
	}
	user, err := j.Cloud.User(ctx, j.account.ID)
	return user.GetPasswordCreatedAt().AsTime().Equal(merged.Password.SetAt), err
}

// doubtAfterStrays has the group read again, and each member of a stray call sent again.
func (g *groupJob) doubtAfterStrays(ctx context.Context) error {
	var step store.Step
	ledger.Strays.Remove(&step, g.strays)
	account := g.account
	account.Unsure = g.stored.Group.Exists()
	if account.Unsure {
		for _, stray := range g.strays.Value {
			g.doubtMembers(&step, stray.Members)
		}
		ledger.Rescans.Put(&step, g.key, struct{}{})
	}
	if err := g.commit(ctx, step, account); err != nil {
		return err
	}
	return g.load(ctx)
}
