// Package daemon is what "idbridge serve" adds to the running engine: the
// listeners, the gauges and the webhook.
package daemon

import (
	"context"
	"log/slog"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// Daemon has what the daemon is made of.
type Daemon struct {
	Engine    *engine.Engine
	Config    *config.Config
	Telemetry *telemetry.Telemetry
	Log       *slog.Logger
}

// Open assembles the engine that a configuration describes, with its telemetry. Every command starts with it.
func Open(ctx context.Context, loaded *config.Config, options engine.Options) (d Daemon, closeAll func(), err error) {
	d = Daemon{Config: loaded, Log: options.Log}
	if d.Telemetry, err = telemetry.Start(ctx, options.Version, options.Log); err != nil {
		return d, nil, yamlconfig.Errorf("%v", err)
	}
	options.Config, options.Tracer, options.Meter = loaded.Config, d.Telemetry.Tracer, d.Telemetry.Meter
	if d.Engine, err = engine.Open(ctx, options); err != nil {
		d.Telemetry.Stop()
		return d, nil, err
	}
	return d, func() {
		d.Telemetry.Stop() // first, as its last export reads the store
		d.Engine.Close()
	}, nil
}

// Serve runs until the context ends, and then drains. It calls started, which may
// be nil, once the listeners are up and the store has answered.
func (d Daemon) Serve(ctx context.Context, started func()) error {
	// The first look at the store comes before the listeners, so that a request which
	// finds them up is not turned away for nothing. The engine reports a failure.
	firstLook, cancel := context.WithTimeout(ctx, time.Second)
	_ = d.Engine.CheckStore(firstLook)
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
	options := engine.ServeOptions{Started: started}
	if !d.Config.Webhook.URL.IsZero() {
		options.Notify = d.post
	}
	return d.Engine.Serve(ctx, options)
}
