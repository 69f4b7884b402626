package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "serve",
		Short:   "Run the daemon: scheduled runs, changes as they happen, and the SCIM endpoint",
		Example: "  idbridge serve --config /etc/idbridge/idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.serve(command.Context()) },
	}
}

func (a *app) serve(ctx context.Context) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	return a.open(ctx, engine.ReadWrite, func(opened *daemon.Daemon) error {
		go func() {
			for {
				select {
				case <-hangUps:
					_ = opened.Reload(ctx, "SIGHUP") // the daemon logs the outcome
				case <-ctx.Done():
					return
				}
			}
		}()
		return opened.Serve(ctx, nil)
	})
}
