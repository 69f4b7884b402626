// Package daemon is what "idbridge serve" runs: the workers, the schedule of
// full runs, a watch on each directory, and the listeners. Each is a loop
// of its own, which outlives whatever it depends on being down.
package daemon

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/sync/scheduler"
)

const (
	// drainTime is how long calls and operations under way may take after a stop.
	drainTime = 10 * time.Second
	// These space out attempts on something that is down. A longer wait would
	// add to the time that a leaver stays signed in.
	firstRetry, maxRetry = 200 * time.Millisecond, 5 * time.Second
	storeCheckEvery      = time.Second
)

type daemon struct {
	*bridge.Bridge
	// ready is set while the store answers.
	ready        atomic.Bool
	store, cloud *condition
	// watching is done once every watch has made its first attempt.
	watching sync.WaitGroup
	// wake has the schedule look again at what is due.
	wake chan struct{}
}

// Serve runs until the context ends, and then drains. It calls started once
// the listeners are up and the store has answered.
func Serve(ctx context.Context, opened *bridge.Bridge, started func()) error {
	d := &daemon{
		Bridge: opened, wake: make(chan struct{}, 1),
		store: &condition{log: opened.Log, subject: "the store"},
		cloud: &condition{log: opened.Log, subject: "access to the cloud"},
	}
	d.Cloud.GiveUpSooner()
	// The first look at the store comes before the listeners, so that a
	// request which finds them up is not turned away for nothing.
	firstLook, cancel := context.WithTimeout(ctx, storeCheckEvery)
	d.ready.Store(d.OwnStore(firstLook) == nil)
	cancel()
	if err := d.observe(); err != nil {
		return err
	}
	for _, serve := range []func(context.Context) (func(), error){d.serveSCIM, d.serveAdmin} {
		stop, err := serve(ctx)
		if err != nil {
			return err
		}
		defer stop()
	}

	group, running := errgroup.WithContext(ctx)
	owned := make(chan struct{})
	group.Go(func() error { return d.checkStore(running, owned) })
	select {
	case <-running.Done():
		return group.Wait()
	case <-owned:
	}
	d.Log.Info("serving", "userpool_id", d.Config.Hub.UserpoolID, "sources", len(d.Sources))
	warnings, _ := d.Store.Warnings(ctx) // each full run warns again
	for _, warning := range warnings {
		d.Log.Warn(warning)
	}
	started()
	loops := []func(context.Context){d.runWorkers, d.runSchedule}
	if !d.Config.Webhook.URL.IsZero() {
		loops = append(loops, d.announce)
	}
	for _, source := range d.Sources {
		if source.Connector == nil || source.File != "" {
			continue
		}
		if loops = append(loops, func(ctx context.Context) { d.awaitCatchUp(ctx, source) }); source.Watch {
			d.watching.Add(1)
			loops = append(loops, func(ctx context.Context) { d.watch(ctx, source) })
		}
	}
	for _, loop := range loops {
		group.Go(func() error {
			loop(running)
			return nil
		})
	}
	err := group.Wait()
	d.Log.Info("stopped")
	return err
}

// checkStore keeps readiness up to date, and closes owned once the store is
// known to be ours. Only a store that belongs to somebody else ends it.
func (d *daemon) checkStore(ctx context.Context, owned chan<- struct{}) error {
	announce := sync.OnceFunc(func() { close(owned) })
	for {
		err := d.OwnStore(ctx)
		if errors.Is(err, ledger.ErrWrongStore) {
			return err
		}
		if ctx.Err() == nil {
			d.store.set(err)
			if d.ready.Store(err == nil); err == nil {
				announce()
			}
		}
		if backoff.Sleep(ctx, storeCheckEvery) != nil {
			return nil
		}
	}
}

// blame reports an error to whichever condition it belongs to, so that one
// outage is logged once however many loops meet it.
func (d *daemon) blame(ctx context.Context, own *condition, err error) {
	switch class := hub.ClassOf(err); {
	case ctx.Err() != nil:
	case err == nil:
		own.set(nil)
	case class == hub.Outage, class == hub.Transient: // the client logs these as they begin and end
	case class != 0:
		d.cloud.set(err)
	default:
		if _, storeErr := d.Store.Now(ctx); storeErr == nil { // or else checkStore logs it
			own.set(err)
		}
	}
}

func (d *daemon) runWorkers(ctx context.Context) {
	state := &condition{log: d.Log, subject: "the queue"}
	logged := &failureLog{log: d.Log}
	var failures atomic.Int64
	_ = d.WithWorkers(ctx, bridge.WorkOptions{
		StopGrace: drainTime,
		OnChange: func(ctx context.Context, event scheduler.Event) {
			failures.Store(0)
			d.cloud.set(nil)
			state.set(nil)
			d.Log.InfoContext(ctx, "changed", "action", event.Change.Action, subjectOf(event.Who), "source", event.Who.Source, "operation", event.OperationID)
		},
		OnFailure: func(ctx context.Context, failure ledger.Failure) {
			logged.add(ctx, failure)
			d.relistIfStale(ctx, failure)
		},
	}, func(workers *scheduler.Scheduler) error {
		for {
			d.blame(ctx, state, workers.Run(ctx))
			if err := backoff.Sleep(ctx, backoff.Delay(int(failures.Add(1)), firstRetry, maxRetry)); err != nil {
				return err
			}
		}
	})
}
