// Package writeback takes the passwords that are changed in the cloud to the directory.
//
// A change is recorded as begun before the directory is touched, its outcome before it is committed,
// and as committed afterwards. Whoever is given the change again goes on from the last of those.
// The password itself is only ever in memory.
package writeback

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

const (
	// maxChanges is how many may be in memory, and maxConnections how many are being written at once.
	maxChanges, maxConnections = 10_000, 64
	firstRetry, maxRetry       = 100 * time.Millisecond, 2 * time.Second
	// settledAfter is how long a stream has to last before it counts as working, as a refusal comes only after it is open.
	settledAfter     = time.Second
	switchCheckEvery = 5 * time.Second
	// stopGrace lets the changes that are under way finish when the daemon stops.
	stopGrace = 5 * time.Second
)

// Follower holds the stream.
type Follower struct {
	*runner.Runner
	// Locked is the store under the lock that lets only one replica follow.
	Locked store.Store
	// OnStream is told why the stream is broken, or nil. OnFault is told the same of the last change.
	OnStream, OnFault func(error)

	connections chan struct{}
	running     sync.WaitGroup

	mu     sync.Mutex
	stream *hub.PasswordStream
	// open has the changes in the order of their arrival, from the first that is not finished.
	open []*change
	// latest has, by external id, the last change that is not finished.
	latest map[string]*change
	offset int64
}

// Run follows the stream until the context ends.
func (f *Follower) Run(ctx context.Context) error {
	saved, err := ledger.StreamOffsets.One(ctx, f.Locked, ledger.PasswordStream)
	if err != nil {
		return err
	}
	f.offset, f.latest, f.connections = saved.Value, map[string]*change{}, make(chan struct{}, maxConnections)
	working, stop := context.WithCancel(hub.WithUrgency(context.WithoutCancel(ctx)))
	defer stop()
	defer f.running.Wait()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, stop) })()
	for failures := 1; ctx.Err() == nil; failures++ {
		if f.isSwitchedOff(ctx) {
			f.OnStream(nil)
			_ = backoff.Sleep(ctx, switchCheckEvery)
			continue
		}
		began := time.Now()
		err := f.follow(ctx, working)
		if time.Since(began) > settledAfter {
			failures = 1 // a stream ends now and then, as when its token does
		} else if ctx.Err() == nil {
			f.OnStream(err)
		}
		_ = backoff.Sleep(ctx, backoff.Delay(failures, firstRetry, maxRetry))
	}
	return ctx.Err()
}

// isSwitchedOff is false for a pool whose settings cannot be read.
func (f *Follower) isSwitchedOff(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(hub.WithUrgency(ctx), time.Second)
	defer cancel()
	on, known, _ := f.Cloud.WritesPasswordsBack(ctx)
	return known && !on
}

func (f *Follower) follow(ctx, working context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Opening waits for a connection, which a silent cloud never refuses.
	late := time.AfterFunc(switchCheckEvery, func() { f.OnStream(errors.New("the cloud does not answer; check the route to it")) })
	f.mu.Lock()
	offset := f.offset
	f.mu.Unlock()
	stream, err := f.Cloud.FollowPasswords(ctx, offset)
	if late.Stop(); err != nil {
		f.OnStream(err)
		return err
	}
	defer time.AfterFunc(settledAfter, func() { f.OnStream(nil) }).Stop()
	f.mu.Lock()
	f.stream = stream
	f.mu.Unlock()
	for {
		item, err := stream.Next()
		if err != nil {
			return err
		}
		for !f.start(working, item) {
			if err := backoff.Sleep(ctx, firstRetry); err != nil {
				return err
			}
		}
	}
}

// start has a change handled after any earlier ones of the same person. It reports false if there is no room.
func (f *Follower) start(ctx context.Context, item *idp.GetPasswordChangesResponse) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := &change{Follower: f, item: item, done: make(chan struct{})}
	if slices.ContainsFunc(f.open, func(open *change) bool { return open.id() == next.id() }) {
		return true
	}
	if len(f.open) >= maxChanges {
		return false
	}
	before := f.latest[item.GetExternalUserId()]
	f.open, f.latest[item.GetExternalUserId()] = append(f.open, next), next
	f.running.Go(func() {
		defer close(next.done)
		if before != nil {
			<-before.done
		}
		for failures := 1; ctx.Err() == nil; failures++ {
			err := next.handle(ctx)
			if err == nil {
				f.finish(ctx, next)
				return
			}
			if ctx.Err() == nil {
				f.OnFault(err)
			}
			_ = backoff.Sleep(ctx, backoff.Delay(failures, firstRetry, maxRetry))
		}
	})
	return true
}

// finish moves the offset past the changes that are finished, with none before them that is not.
func (f *Follower) finish(ctx context.Context, finished *change) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if finished.finished = true; f.latest[finished.item.GetExternalUserId()] == finished {
		delete(f.latest, finished.item.GetExternalUserId())
	}
	offset := f.offset
	for ; len(f.open) > 0 && f.open[0].finished; f.open = f.open[1:] {
		offset, f.open[0] = max(offset, f.open[0].item.GetOffset()), nil
	}
	if offset == f.offset {
		return
	}
	f.offset = offset
	f.stream.Acknowledge(offset)
	var step store.Step
	ledger.StreamOffsets.Put(&step, ledger.PasswordStream, offset)
	_, _ = store.Apply(ctx, f.Locked, step) // an older offset only brings changes that are recognised
}
