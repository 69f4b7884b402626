package main

import (
	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/daemon"
)

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon: scheduled runs, changes as they happen, and the SCIM endpoint",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, serving, func(opened *bridge.Bridge) error { return daemon.Serve(ctx, opened, func() {}) })
		},
	}
}
