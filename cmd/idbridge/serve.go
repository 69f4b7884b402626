package main

import (
	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon: scheduled runs, changes as they happen, and the SCIM endpoint",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			return a.open(ctx, engine.ReadWrite, func(parts daemon.Daemon) error { return parts.Serve(ctx, nil) })
		},
	}
}
