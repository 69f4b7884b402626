package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/notify"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// rereadEvery is how often a daemon that stands back looks whether its file has caught up.
const rereadEvery = time.Second

type reloadRequest struct {
	actor  string
	answer chan error
}

// Reload has a daemon that serves read its configuration again, and bring that into force. On an error, the old settings stay.
func (d *Daemon) Reload(ctx context.Context, actor string) error {
	request := reloadRequest{actor, make(chan error, 1)}
	select {
	case d.reloads <- request:
		return <-request.answer
	case <-ctx.Done():
		return ctx.Err()
	}
}

// run serves with one generation after another.
func (d *Daemon) run(ctx context.Context, started func()) error {
	for ; ; started = nil {
		g := d.current.Load()
		options := engine.ServeOptions{Started: started, Problems: d.problems, Channels: notify.Channels(g.config)}
		serving, stop := context.WithCancel(ctx)
		ended, finished := make(chan error, 1), make(chan struct{})
		go func() {
			defer close(finished)
			ended <- g.engine.Serve(serving, options)
		}()
		next, err := d.awaitSuccessor(ctx, g, ended)
		stop()
		if next == nil {
			return err
		}
		d.retiring.Go(func() {
			<-finished
			g.close()
		})
	}
}

// awaitSuccessor returns the generation that has replaced one, or nil once the daemon is to end.
func (d *Daemon) awaitSuccessor(ctx context.Context, g *generation, ended <-chan error) (*generation, error) {
	reread := time.NewTicker(rereadEvery)
	defer reread.Stop()
	for superseded, tried := false, g.config.Checksum; ; {
		var next *generation
		select {
		case err := <-ended:
			if !errors.Is(err, engine.ErrSuperseded) {
				return nil, err
			}
			superseded, tried = true, g.config.Checksum
			next = d.follow(ctx, g, &tried, superseded)
		case <-reread.C:
			if superseded || g.engine.StandsBack() {
				next = d.follow(ctx, g, &tried, superseded)
			}
		case request := <-d.reloads:
			next = d.reload(ctx, g, request)
		}
		if next != nil {
			d.current.Store(next)
			return next, nil
		}
		if superseded && ctx.Err() != nil {
			return nil, nil
		}
	}
}

// follow returns a generation that defers to the settings in force: from the file if that now has
// them, or else, once the old one has been superseded, from the old settings. It is nil if there is none yet.
func (d *Daemon) follow(ctx context.Context, old *generation, tried *[sha256.Size]byte, superseded bool) *generation {
	loaded, log, err := d.options.Load()
	if err == nil && loaded.Checksum != *tried && loaded.Store.URL.Reveal() == old.config.Store.URL.Reveal() {
		next, err := d.succeed(ctx, old, loaded, log, true)
		if err == nil && !next.engine.StandsBack() {
			d.reloadError.Store(nil)
			log.Info("reloaded the configuration, which another process has brought into force")
			return next
		}
		if err == nil {
			*tried = loaded.Checksum
			next.close()
		}
	}
	if !superseded {
		return nil
	}
	next, err := d.succeed(ctx, old, old.config, old.log, true)
	if err != nil && ctx.Err() == nil {
		old.log.Error("the settings in force cannot be read; retrying", "error", err)
	}
	return next
}

func (d *Daemon) reload(ctx context.Context, old *generation, request reloadRequest) (next *generation) {
	loaded, log, err := d.options.Load()
	if err == nil {
		next, err = d.succeed(ctx, old, loaded, log, false)
	}
	if err != nil {
		d.reloadError.Store(&err)
		old.log.Error("the configuration was not reloaded, and the old settings stay", "error", err)
	} else {
		d.reloadError.Store(nil)
		d.current.Store(next) // before the answer, since the caller may use a new token at once
		log.Info("reloaded the configuration")
		_ = next.engine.Record(ctx, request.actor, "reload") // the log has it too
	}
	request.answer <- err
	return next
}

// succeed opens a generation that can take another's place.
func (d *Daemon) succeed(ctx context.Context, old *generation, loaded *config.Config, log *slog.Logger, deferring bool) (*generation, error) {
	next, err := d.openGeneration(ctx, loaded, log, deferring)
	if err != nil {
		return nil, err
	}
	err = d.addHandlers(next)
	for name, before := range old.endpoints {
		if after := next.endpoints[name]; err == nil && (after.address != before.address || (after.tls == nil) != (before.tls == nil)) {
			err = yamlconfig.Errorf("%s: a change of listen, or turning TLS on or off, needs a restart", name)
		}
	}
	if err == nil {
		err = next.engine.Prepare(ctx)
	}
	if err != nil {
		next.close()
		return nil, err
	}
	return next, nil
}

// problems keeps a failed reload in view until one succeeds.
func (d *Daemon) problems() []engine.Problem {
	failed := d.reloadError.Load()
	if failed == nil {
		return nil
	}
	first, _, _ := strings.Cut((*failed).Error(), "\n")
	return []engine.Problem{{Kind: engine.ProblemConfiguration, Cause: "a reload has failed, and the old settings stay: " + first, Cure: "correct that, and reload again"}}
}
