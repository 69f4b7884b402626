package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) pauseCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "pause",
		Short:   "Stop every change but lock-outs, on all replicas, until resume",
		Example: "  idbridge pause",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return a.setPaused(command.Context(), true, `Paused. Lock-outs are still made, and everything else waits for "idbridge resume".`, "It is paused already.")
		},
	}
}

func (a *app) resumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "resume",
		Short:   "End a pause",
		Example: "  idbridge resume",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return a.setPaused(command.Context(), false, "Resumed. The next sync makes what has waited, or a running daemon does now.", "It is not paused.")
		},
	}
}

func (a *app) setPaused(ctx context.Context, paused bool, done, needless string) error {
	return a.withStore(ctx, engine.ReadWrite, func(opened *engine.Engine) error {
		changed, err := opened.SetPaused(ctx, actor(), paused)
		if err != nil {
			return err
		}
		if !changed {
			done = needless
		}
		return a.print(struct {
			Paused bool `json:"paused"`
		}{paused}, func(out printer) { out.linef(normal, "%s", done) })
	})
}
