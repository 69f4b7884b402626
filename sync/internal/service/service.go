// Package service keeps the engine running: the workers, the schedule of full
// runs, a watch on each directory, and notices. Each is a loop of its own, which
// outlives whatever it depends on being down.
package service

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idbridge/idbridge/connectors/scim"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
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

// Service runs the loops of one process.
type Service struct {
	*runner.Runner
	// answers is set while the store does, and unwritable while it says that it would refuse changes.
	answers, unwritable atomic.Bool
	store, cloud        *condition
	// stream and writing are those of password writeback.
	stream, writing *condition
	// watching is done once every watch has made its first attempt.
	watching sync.WaitGroup
	// wake has the schedule look again at what is due.
	wake chan struct{}
}

// New returns a service that is not running yet.
func New(opened *runner.Runner) *Service {
	return &Service{
		Runner: opened, wake: make(chan struct{}, 1),
		store:   &condition{log: opened.Log, subject: "the store"},
		cloud:   &condition{log: opened.Log, subject: "access to the cloud"},
		stream:  &condition{log: opened.Log, subject: "the stream of password changes"},
		writing: &condition{log: opened.Log, subject: "writing passwords back"},
	}
}

// Prepare is the runner's, and also keeps the answer for Ready.
func (s *Service) Prepare(ctx context.Context) error {
	err := s.Runner.Prepare(ctx)
	if !errors.Is(ctx.Err(), context.Canceled) {
		s.answers.Store(err == nil)
	}
	return err
}

// Ready reports whether the store answers, and takes changes.
func (s *Service) Ready() bool {
	return s.answers.Load() && !s.unwritable.Load() && s.WriteError() == nil
}

// SCIMOptions describe a SCIM endpoint.
type SCIMOptions struct {
	// BaseURL is the endpoint as clients see it. Without it, each request's own is used.
	BaseURL string
	// Rate is the most requests a second, or 0 for no limit.
	Rate float64
}

// SCIMHandler returns the endpoint of every source of type scim.
func (s *Service) SCIMHandler(options SCIMOptions) http.Handler {
	state := &condition{log: s.Log, subject: "the SCIM endpoint"}
	handler := scim.HandlerOptions{
		BaseURL: options.BaseURL, Rate: options.Rate, Available: s.answers.Load,
		OnFault: func(ctx context.Context, err error) { s.blame(ctx, state, err) },
	}
	if s.Config.Store.WaitReplicas > 0 {
		handler.BeforeChange = func(ctx context.Context) error {
			_, err := table.Mark(ctx, s.Store)
			return err
		}
	}
	for _, source := range s.Sources {
		if source.SCIM != nil {
			handler.Sources = append(handler.Sources, source.SCIM)
		}
	}
	return scim.NewHandler(handler)
}

// RunOptions say whom a running service tells what. Each may be nil.
type RunOptions struct {
	// Started is called once the store has answered.
	Started func()
	// Channels are told when to look.
	Channels []Channel
	// Problems returns any of the caller's own, which then count towards health everywhere.
	Problems func() []ledger.Problem
}

// Run works until the context ends, and then lets the calls that are under way finish.
// It returns ledger.ErrSuperseded once another process has brought other settings into force.
func (s *Service) Run(ctx context.Context, options RunOptions) error {
	s.Cloud.GiveUpSooner()
	group, running := errgroup.WithContext(ctx)
	owned := make(chan struct{})
	group.Go(func() error { return s.watchStore(running, owned) })
	select {
	case <-running.Done():
		return group.Wait()
	case <-owned:
	}
	s.Log.Info("serving", "userpool_id", s.Config.Hub.UserpoolID, "sources", len(s.Sources))
	warnings, _ := s.Store.Warnings(ctx) // each full run warns again
	for _, warning := range warnings {
		s.Log.Warn(warning)
	}
	if options.Started != nil {
		options.Started()
	}
	loops := []func(context.Context){func(ctx context.Context) { s.beat(ctx, options.Problems) }}
	for _, channel := range options.Channels {
		announcer := s.newAnnouncer(channel)
		loops = append(loops, announcer.run, announcer.runForStore)
	}
	if s.StandsBack() {
		loops = append(loops, s.standBack)
	} else {
		loops = append(loops, s.workLoops()...)
	}
	for _, loop := range loops {
		group.Go(func() error {
			loop(running)
			return nil
		})
	}
	return group.Wait()
}

// workLoops returns what a process with the newest settings runs.
func (s *Service) workLoops() []func(context.Context) {
	loops := []func(context.Context){s.runWorkers, s.runSchedule}
	if s.WritesBack() {
		loops = append(loops, s.writeBack)
	}
	for _, source := range s.Sources {
		if source.Connector == nil || source.File != "" {
			continue
		}
		loops = append(loops, func(ctx context.Context) { s.awaitCatchUp(ctx, source) }, func(ctx context.Context) { s.failBack(ctx, source) })
		if source.Watch {
			s.watching.Add(1)
			loops = append(loops, func(ctx context.Context) { s.watch(ctx, source) })
		}
	}
	return loops
}

// watchStore keeps readiness up to date, and closes owned once the store is ready for work.
// Only a store that cannot be used ends it, or settings that are no longer the newest.
func (s *Service) watchStore(ctx context.Context, owned chan<- struct{}) error {
	announce := sync.OnceFunc(func() { close(owned) })
	for {
		err := s.Prepare(ctx)
		if err == nil {
			err = s.CheckNewest(ctx)
		}
		if _, refused := errors.AsType[*yamlconfig.Error](err); refused || errors.Is(err, ledger.ErrWrongStore) || errors.Is(err, ledger.ErrSuperseded) {
			return err
		}
		if ctx.Err() == nil {
			s.store.set(err)
			if err == nil {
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
func (s *Service) blame(ctx context.Context, own *condition, err error) {
	switch class := hub.ClassOf(err); {
	case ctx.Err() != nil, errors.Is(err, ledger.ErrSuperseded): // watchStore ends every loop for that
	case err == nil:
		own.set(nil)
	case class == hub.Outage, class == hub.Transient: // the client logs these as they begin and end
	case class != 0:
		s.cloud.set(err)
	default:
		if _, storeErr := s.Store.Now(ctx); storeErr == nil { // or else watchStore logs it
			own.set(err)
		}
	}
}

func (s *Service) runWorkers(ctx context.Context) {
	state := &condition{log: s.Log, subject: "the queue"}
	logged := &failureLog{log: s.Log}
	var failures atomic.Int64
	_ = s.WithWorkers(ctx, runner.WorkOptions{
		StopGrace: drainTime,
		OnChange: func(ctx context.Context, event scheduler.Event) {
			failures.Store(0)
			s.cloud.set(nil)
			state.set(nil)
			s.Log.InfoContext(ctx, "changed", "action", event.Change.Action, subjectOf(event.Who), "source", event.Who.Source, "operation", event.OperationID)
		},
		OnFailure: func(ctx context.Context, failure ledger.Failure) {
			logged.add(ctx, failure)
			s.relistIfStale(ctx, failure)
		},
	}, func(workers *scheduler.Scheduler) error {
		for {
			s.blame(ctx, state, workers.Run(ctx))
			if err := backoff.Sleep(ctx, backoff.Delay(int(failures.Add(1)), firstRetry, maxRetry)); err != nil {
				return err
			}
		}
	})
}
