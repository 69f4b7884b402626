package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

const (
	// A lock is two rows. The fence is written once, so its version is the
	// fencing token; the expiry is written at every renewal.
	fences   table.Of[struct{}]  = "fences"
	expiries table.Of[time.Time] = LockTable
	// LockTable has a row for each lock that is held.
	LockTable = "expiries"

	// LeaseTerm is how long work waits after its holder dies. A shorter term
	// would let a busy process lose its leases.
	LeaseTerm = 15 * time.Second
	// RenewEvery leaves time for two failed renewals.
	RenewEvery = LeaseTerm / 4

	lockPoll = 250 * time.Millisecond
)

// ErrLockLost reports that another process has taken a lock over.
var ErrLockLost = errors.New("another process took over the lock")

// heldLock is a store that refuses to write once the lock is lost.
type heldLock struct {
	store.Store
	fence table.Record[struct{}]
}

// WithLock runs body while holding a named lock, and cancels it if the lock is
// lost; the store that body gets then refuses to write. If it has to wait, it
// calls waiting once.
func WithLock(ctx context.Context, backend store.Store, name string, waiting func(), body func(context.Context, store.Store) error) error {
	lock, err := tryLock(ctx, backend, name)
	for first := true; err == nil && lock == nil; first = false {
		if first {
			waiting()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(lockPoll):
		}
		lock, err = tryLock(ctx, backend, name)
	}
	if err != nil {
		return err
	}

	held, cancel := context.WithCancelCause(ctx)
	renewed := make(chan struct{})
	go func() {
		defer close(renewed)
		lock.keep(held, cancel)
	}()
	err = body(held, lock)
	if cause := context.Cause(held); errors.Is(cause, ErrLockLost) {
		err = cause
	}
	cancel(nil)
	<-renewed

	var step store.Step
	fences.Delete(&step, name)
	expiries.Delete(&step, name)
	_, _ = store.Apply(context.WithoutCancel(ctx), lock, step) // if this fails, the lock runs out
	return err
}

func tryLock(ctx context.Context, backend store.Store, name string) (*heldLock, error) {
	var expiry table.Record[time.Time]
	if err := table.Load(ctx, backend, expiries.Into(&expiry, name)); err != nil {
		return nil, err
	}
	now, err := backend.Now(ctx)
	if err != nil || expiry.Value.After(now) {
		return nil, err
	}
	var step store.Step
	expiries.Expect(&step, expiry)
	expiries.Put(&step, name, now.Add(LeaseTerm))
	fences.Put(&step, name, struct{}{})
	version, err := store.Apply(ctx, backend, step)
	if errors.Is(err, store.ErrConflict) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return &heldLock{Store: backend, fence: table.Record[struct{}]{ID: name, Version: version}}, nil
}

func (l *heldLock) keep(ctx context.Context, lost context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(RenewEvery):
		}
		now, err := l.Now(ctx)
		if err == nil {
			var step store.Step
			expiries.Put(&step, l.fence.ID, now.Add(LeaseTerm))
			_, err = store.Apply(ctx, l, step)
		}
		if errors.Is(err, ErrLockLost) {
			lost(err)
		}
	}
}

// Commit implements store.Rows.
func (l *heldLock) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	// A last step with nothing but the fence tells a lost lock from other conflicts.
	fenced := append(append([]store.Step(nil), steps...), store.Step{})
	for index := range fenced {
		fences.Expect(&fenced[index], l.fence)
	}
	outcomes, err := l.Store.Commit(ctx, fenced)
	if err != nil {
		return nil, err
	}
	if outcomes[len(steps)].Err != nil {
		return nil, fmt.Errorf("%w %s", ErrLockLost, l.fence.ID)
	}
	return outcomes[:len(steps)], nil
}
