package main

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/service"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "serve",
		Short:   "Run the daemon: scheduled runs, changes as they happen, and the SCIM endpoint",
		Example: "  idbridge serve --config /etc/idbridge/idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return a.serve(command.Context(), service.NewSystemd())
		},
	}
}

// supervisor is what has started the daemon: systemd, Windows, or nothing.
type supervisor interface {
	// Reloads gives the name of whoever asks for one.
	Reloads() <-chan string
	// Ready is called once the daemon serves, and after each reload.
	Ready()
	Reloading()
	Stopping()
	// Alive is called every aliveEvery, with an error if the workers are stuck.
	Alive(stuck error)
}

const aliveEvery = time.Second

func (a *app) serve(ctx context.Context, above supervisor) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	return a.open(ctx, engine.ReadWrite, func(opened *daemon.Daemon) error {
		go watchWorkers(ctx, opened, above)
		var serving atomic.Bool
		go func() {
			for {
				select {
				case who := <-above.Reloads():
					above.Reloading()
					_ = opened.Reload(ctx, who) // the daemon logs the outcome
					if serving.Load() {
						above.Ready()
					}
				case <-ctx.Done():
					above.Stopping()
					return
				}
			}
		}()
		return opened.Serve(ctx, func() {
			serving.Store(true)
			above.Ready()
		})
	})
}

func watchWorkers(ctx context.Context, opened *daemon.Daemon, above supervisor) {
	for logged := false; backoff.Sleep(ctx, aliveEvery) == nil; {
		stuck := opened.Engine().Stuck()
		if stuck != nil && !logged {
			opened.Log().Error("the daemon is stuck, and needs a restart", "error", stuck)
		}
		logged = stuck != nil
		above.Alive(stuck)
	}
}
