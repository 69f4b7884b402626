// Package daemon is what "idbridge serve" adds to the running engine: the
// listeners, the gauges, the webhook, and the reloading of the configuration.
package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// Options say how to assemble the engine.
type Options struct {
	// Load reads the configuration, and makes the logger that it describes. It is called again for each reload.
	Load    func() (*config.Config, *slog.Logger, error)
	Access  engine.Access
	Version string
}

// Daemon is one process's engine and telemetry. Every command starts with one.
type Daemon struct {
	options   Options
	telemetry *telemetry.Telemetry
	current   atomic.Pointer[generation]
	reloads   chan reloadRequest
	// reloadError is why the last reload failed, or nil.
	reloadError atomic.Pointer[error]
	// retiring waits for the generations that have been replaced.
	retiring sync.WaitGroup
	stopping atomic.Bool
}

// Open assembles the engine that the configuration describes.
func Open(ctx context.Context, options Options) (*Daemon, error) {
	loaded, log, err := options.Load()
	if err != nil {
		return nil, err
	}
	d := &Daemon{options: options, reloads: make(chan reloadRequest)}
	if d.telemetry, err = telemetry.Start(ctx, options.Version, log); err != nil {
		return nil, yamlconfig.Errorf("%v", err)
	}
	first, err := d.openGeneration(ctx, loaded, log, false)
	if err != nil {
		d.telemetry.Stop()
		return nil, err
	}
	d.current.Store(first)
	return d, nil
}

// Engine returns the engine of the present configuration.
func (d *Daemon) Engine() *engine.Engine { return d.current.Load().engine }

// Log returns the logger of the present configuration.
func (d *Daemon) Log() *slog.Logger { return d.current.Load().log }

// Close releases everything.
func (d *Daemon) Close() {
	d.telemetry.Stop() // first, as its last export reads the store
	d.Engine().Close()
}

// Serve runs until the context ends, and then drains. It calls started, which may
// be nil, once the listeners are up and the store has answered.
func (d *Daemon) Serve(ctx context.Context, started func()) error {
	defer context.AfterFunc(ctx, func() { d.stopping.Store(true) })()
	defer d.retiring.Wait()
	first := d.current.Load()
	if err := cmp.Or(d.addHandlers(first), d.observe()); err != nil {
		return err
	}
	listeners, err := d.bind(ctx, first)
	defer func() {
		for _, bound := range listeners {
			bound.stop(ctx)
		}
	}()
	if err != nil {
		return err
	}
	// A daemon that cannot listen must not replace the settings in force, so this comes after the binding. It comes
	// before any request is read, so that none is turned away for nothing. The engine reports a failure.
	firstLook, cancel := context.WithTimeout(ctx, time.Second)
	_ = first.engine.Prepare(firstLook)
	cancel()
	for _, bound := range listeners {
		bound.start(first.log)
	}
	err = d.run(ctx, started)
	d.current.Load().log.Info("stopped")
	return err
}
