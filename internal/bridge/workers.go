package bridge

import (
	"context"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/audit"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// WorkOptions say what a bridge's workers are for. Only OnChange is required.
type WorkOptions struct {
	StopGrace time.Duration
	Only      []string
	MayCreate map[string]bool
	OnChange  func(context.Context, scheduler.Event)
	OnFailure func(context.Context, ledger.Failure)
}

// WithWorkers runs body with a scheduler for the queue, and records the changes that it makes.
func (b *Bridge) WithWorkers(ctx context.Context, options WorkOptions, body func(*scheduler.Scheduler) error) error {
	recorder := &audit.Recorder{Data: b.Store}
	recording, stop := context.WithCancel(context.WithoutCancel(ctx))
	var recorded sync.WaitGroup
	recorded.Go(func() { recorder.Run(recording) })
	defer recorded.Wait()
	defer stop()

	settings := scheduler.Options{
		Store: b.Store, Cloud: b.Cloud, PoolID: b.Config.Hub.UserpoolID, Policies: b.Policies, Passwords: map[string]scheduler.PasswordSource{},
		Hashes: b.hashFormat(), Workers: b.workerCount(), Rehearse: b.Rehearse, StopGrace: options.StopGrace, Only: options.Only,
		MayCreate: options.MayCreate, OnFailure: options.OnFailure,
		OnChange: func(ctx context.Context, event scheduler.Event) {
			if options.OnChange(ctx, event); !b.Rehearse {
				action := string(event.Change.Action)
				b.Telemetry.Changes.Add(ctx, 1, telemetry.Labels("source", event.Who.Source, "action", action))
				recorder.Add(audit.Entry{
					At: b.Store.Clock(), Actor: "source " + event.Who.Source, Action: action, Subject: event.Who.Name(),
					Detail: event.Change.Detail(), OperationID: event.OperationID,
				})
			}
		},
		OnHold: func(id string) {
			if !b.Rehearse {
				b.Log.Warn(holds.Announcement, "hold", id)
			}
		},
	}
	if settings.OnFailure == nil {
		settings.OnFailure = func(context.Context, ledger.Failure) {}
	}
	if b.Telemetry.Tracing && !b.Rehearse {
		settings.Tracer = b.Telemetry.Tracer
	}
	for _, source := range b.Sources {
		settings.Passwords[source.Name] = source.reader
	}
	return body(scheduler.New(settings))
}

// workerCount has several workers for each call in flight, which keeps the store's
// batches large, but never more than the rate limit serves in a quarter of a second.
func (b *Bridge) workerCount() int {
	workers := 8 * b.Config.Hub.Concurrency
	if rate := b.Config.Hub.Rate; rate > 0 && !b.Rehearse {
		return int(min(float64(workers), max(rate/4, 2)))
	}
	return workers
}
