package runner

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// WorkOptions say what a runner's workers are for. Only OnChange is required.
type WorkOptions struct {
	StopGrace time.Duration
	Only      []string
	MayCreate map[string]bool
	OnChange  func(context.Context, scheduler.Event)
	OnFailure func(context.Context, ledger.Failure)
}

// WithWorkers runs body with a scheduler for the queue, and counts the changes that it makes.
func (r *Runner) WithWorkers(ctx context.Context, options WorkOptions, body func(*scheduler.Scheduler) error) error {
	counter := &audit.Counter{Rows: r.Store}
	recording, stop := context.WithCancel(context.WithoutCancel(ctx))
	var recorded sync.WaitGroup
	recorded.Go(func() { counter.Run(recording) })
	defer recorded.Wait()
	defer stop()

	workers := r.mode.scheduler
	workers.Store, workers.Cloud, workers.PoolID, workers.Policies, workers.Hashes = r.Store, r.Cloud, r.Config.Hub.UserpoolID, r.Policies, r.HashFormat()
	workers.StopGrace, workers.Only, workers.MayCreate, workers.OnFailure = options.StopGrace, options.Only, options.MayCreate, options.OnFailure
	workers.SuspendOnly = r.standsBack
	workers.OnChange = func(ctx context.Context, event scheduler.Event) {
		options.OnChange(ctx, event)
		r.mode.record(ctx, counter, event)
	}
	if workers.OnFailure == nil {
		workers.OnFailure = func(context.Context, ledger.Failure) {}
	}
	workers.Passwords = map[string]scheduler.PasswordSource{}
	for _, source := range r.Sources {
		workers.Passwords[source.Name] = source.reader
	}
	running := scheduler.New(workers)
	if r.workers.CompareAndSwap(nil, running) {
		defer r.workers.Store(nil)
	}
	return body(running)
}

// countChange adds a change to the metrics and the chart. The worker has put it into the audit log.
func (r *Runner) countChange(ctx context.Context, counter *audit.Counter, event scheduler.Event) {
	r.changes.Add(ctx, 1, telemetry.Labels("source", event.Who.Source, "action", string(event.Change.Action)))
	counter.Add(string(event.Change.Action))
}

// wakingStore wakes this process's workers for whatever it queues.
type wakingStore struct {
	store.Store
	workers *atomic.Pointer[scheduler.Scheduler]
}

// Commit implements store.Rows.
func (s wakingStore) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	outcomes, err := s.Store.Commit(ctx, steps)
	var queued, urgent bool
	for _, step := range steps {
		for _, work := range step.Enqueue {
			queued, urgent = true, urgent || work.Urgent
		}
	}
	if workers := s.workers.Load(); queued && workers != nil {
		workers.Wake(urgent)
	}
	return outcomes, err
}

// Stuck is that of the workers, if they run.
func (r *Runner) Stuck() error {
	if workers := r.workers.Load(); workers != nil {
		return workers.Stuck(time.Now())
	}
	return nil
}
