// Package scheduler works off the queue. For each key it takes a lease, works
// out what the person or the group should look like now, makes the calls one at a time with
// each intent stored first, and tracks every operation to its end.
// docs/architecture.md has the state machine.
package scheduler

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Cloud is the part of the pool's API that workers use.
type Cloud interface {
	User(ctx context.Context, id string) (*idp.User, error)
	Resolve(ctx context.Context, externalIDs ...string) (map[string]string, error)
	ResolveSpelled(ctx context.Context, externalIDs ...string) (map[string]string, error)
	GeneratePassword(ctx context.Context) (*idp.PasswordSpec, error)
	Submit(ctx context.Context, idempotencyKey string, request proto.Message) (*hub.Operation, error)
	Wait(ctx context.Context, operation *hub.Operation) error

	Organization(ctx context.Context) (id string, err error)
	Groups(ctx context.Context) ([]*organizationmanager.Group, error)
	Group(ctx context.Context, id string) (*organizationmanager.Group, error)
	ResolveGroup(ctx context.Context, externalID string) (*organizationmanager.Group, error)
	Members(ctx context.Context, groupID string, visit func(subjectIDs []string) error) error
}

// PasswordSource fetches a hash at the moment when it is needed.
type PasswordSource interface {
	Password(ctx context.Context, ref connectors.Ref) (connectors.Password, plan.Password, error)
}

// Event is a change that has been made.
type Event struct {
	Who    ledger.Who
	Change plan.Change
	// Before are the account's fields before the change.
	Before      mapping.Fields
	Notes       []string
	OperationID string
}

// Options configure a Scheduler.
type Options struct {
	Store    store.Store
	Cloud    Cloud
	PoolID   string
	Hashes   mapping.HashFormat
	Policies plan.Policies
	// Passwords has an element for each source, by name.
	Passwords map[string]PasswordSource
	// Workers is how many people of each lane are worked on at once, not
	// counting those who only wait for an operation. Too few leave the store's
	// batches small; too many hold leases that urgent work must wait behind.
	Workers int
	// Rehearse takes every change as made without sending it. The store must be a scratch copy.
	Rehearse bool
	// SuspendOnly makes suspensions, and leaves all other work in the queue.
	SuspendOnly bool
	// Only, if set, keeps the workers to some ids of the queue.
	Only []string
	// MayCreate, if set, has the keys of the only people who may get an account.
	MayCreate map[string]bool
	// Tracer is nil unless traces are exported.
	Tracer trace.Tracer
	// StopGrace is how long work under way may go on after a stop.
	StopGrace time.Duration
	// OnChange is called for each change made, and OnFailure for each failure
	// that is new or has changed. Both are called from many goroutines.
	OnChange  func(context.Context, Event)
	OnFailure func(context.Context, ledger.Failure)
	// OnHold is called for a hold that a worker has made.
	OnHold func(id string)
}

const (
	// These bound how long a retry, or work that another process queued, goes unnoticed.
	busyPoll, idlePoll = 50 * time.Millisecond, 250 * time.Millisecond
	// maxJobs bounds the memory taken by operations that are being tracked.
	maxJobs = 4096
)

// Scheduler runs the workers of one process.
type Scheduler struct {
	options Options
	// finished counts the jobs that have ended.
	finished atomic.Int64
	// turned is when the claiming loop last went round, and moved when a worker was last taken or freed.
	turned, moved atomic.Pointer[time.Time]
	// paused is set from when a job has met a pause until that has ended.
	paused atomic.Bool
	// quotas holds by action the last refusal for a quota.
	quotas            sync.Map
	groupNames        groupListing
	newIdempotencyKey func() string

	mu     sync.Mutex
	leases map[*task]store.Lease
	// lateCalls holds by id those that the store has yet to be told of.
	lateCalls map[string][]ledger.LateCall
	// busy counts the jobs that take up a worker, by urgency.
	busy map[bool]int
	// lockoutsSent is not nil while a denied call waits for it to be closed.
	lockoutsSent chan struct{}
	// freed wakes the claiming loop.
	freed chan struct{}
}

// New returns a scheduler.
func New(options Options) *Scheduler {
	s := &Scheduler{
		options: options, newIdempotencyKey: uuid.NewString,
		leases: map[*task]store.Lease{}, lateCalls: map[string][]ledger.LateCall{}, busy: map[bool]int{}, freed: make(chan struct{}, 1),
	}
	if options.Rehearse {
		s.useStandIns()
	}
	return s
}

// Finished returns how many queue items have been dealt with.
func (s *Scheduler) Finished() int { return int(s.finished.Load()) }

// Drain works until nothing is left but work that has been put off for long.
func (s *Scheduler) Drain(ctx context.Context) error { return s.work(ctx, true) }

// Run works until the context ends, or until a fault of the store or of the
// cloud as a whole. Nothing is lost then, and it can be called again.
func (s *Scheduler) Run(ctx context.Context) error { return s.work(ctx, false) }

func (s *Scheduler) work(ctx context.Context, untilEmpty bool) error {
	claiming, stopClaiming := context.WithCancelCause(ctx)
	defer stopClaiming(nil)
	working, stopWorking := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWorking()
	renewing, stopRenewing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopRenewing()
	go s.renewLeases(renewing)

	jobs := newGoroutines(s.options.Workers)
	start := func(lease store.Lease, asked time.Time) {
		next := s.admit(lease, asked)
		jobs.run(func() {
			defer s.dismiss(next)
			if err := next.start(working); err != nil {
				stopClaiming(err)
				stopWorking()
			}
		})
	}
	err := s.claimLoop(claiming, untilEmpty, start)
	if claiming.Err() != nil {
		err = context.Cause(claiming)
	}
	s.releaseDenied()
	grace := time.AfterFunc(s.options.StopGrace, stopWorking)
	defer grace.Stop()
	jobs.finish()
	return cmp.Or(s.reportLateCalls(context.WithoutCancel(ctx)), err)
}

func (s *Scheduler) claimLoop(ctx context.Context, untilEmpty bool, start func(store.Lease, time.Time)) error {
	for {
		s.turned.Store(new(time.Now()))
		if err := s.reportLateCalls(ctx); err != nil {
			return err
		}
		skipsBulk, err := s.skipsBulk(ctx)
		if err == nil {
			err = s.claim(ctx, skipsBulk, start)
		}
		if err != nil {
			return err
		}
		wait := busyPoll
		if idle := s.idle(); idle && !untilEmpty {
			wait = idlePoll
		} else if idle {
			if drained, err := s.drained(ctx, skipsBulk); err != nil || drained {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.freed:
		case <-time.After(wait):
		}
	}
}

// claim starts as many jobs as there is room for.
func (s *Scheduler) claim(ctx context.Context, skipsBulk bool, start func(store.Lease, time.Time)) error {
	urgentLeft := !s.urgentAtRest()
	for _, urgent := range []bool{true, false} {
		room := s.room(urgent)
		if room <= 0 || skipsBulk && !urgent {
			continue
		}
		asked := time.Now()
		// A claim that was cut short would leave its leases to run out.
		leases, err := s.options.Store.Claim(context.WithoutCancel(ctx), urgent, room, ledger.LeaseTerm, s.options.Only...)
		if err != nil {
			return err
		}
		urgentLeft = urgentLeft || urgent && len(leases) > 0
		for _, lease := range leases {
			start(lease, asked)
		}
	}
	if !urgentLeft {
		s.releaseDenied()
	}
	return nil
}

// Wake tells the workers that work has been queued. Bulk work that finds them busy waits for their next batch.
func (s *Scheduler) Wake(urgent bool) {
	if urgent || s.idle() {
		s.lookAgain()
	}
}

func (s *Scheduler) lookAgain() {
	select {
	case s.freed <- struct{}{}:
	default:
	}
}

// room returns how many more jobs a lane may start. Bulk work waits while
// urgent work is being sent.
func (s *Scheduler) room(urgent bool) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	room, limit := s.options.Workers-s.busy[urgent], maxJobs
	if urgent {
		limit *= 2
	} else if s.busy[true] > 0 || s.lockoutsSent != nil {
		return 0
	}
	return min(room, limit-len(s.leases))
}

func (s *Scheduler) admit(lease store.Lease, asked time.Time) *task {
	next := &task{Options: s.options, scheduler: s, lease: lease}
	next.sureUntil.Store(sureUntil(asked))
	s.mu.Lock()
	s.leases[next] = lease
	s.mu.Unlock()
	s.occupy(lease, +1)
	return next
}

func (s *Scheduler) dismiss(done *task) {
	s.mu.Lock()
	delete(s.leases, done)
	s.mu.Unlock()
	s.finished.Add(1)
	s.occupy(done.lease, -1)
}

// occupy takes up or frees a worker. The loop is woken only once there is room
// for a batch that is worth a round trip.
func (s *Scheduler) occupy(lease store.Lease, delta int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.busy[lease.Urgent] += delta
	s.moved.Store(new(time.Now()))
	if busy := s.busy[lease.Urgent]; delta < 0 && (busy == s.options.Workers/2 || busy == 0) {
		s.lookAgain()
	}
}

func (s *Scheduler) idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.leases)+len(s.lateCalls) == 0
}
