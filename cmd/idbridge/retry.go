package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) retryCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "retry",
		Short:   "Queue every failure again",
		Example: "  idbridge retry",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			return a.withStore(ctx, engine.ReadWrite, func(opened *engine.Engine) error { return a.retry(ctx, opened) })
		},
	}
}

func (a *app) retry(ctx context.Context, opened *engine.Engine) error {
	count, err := opened.Retry(ctx, actor())
	if err != nil {
		return err
	}
	return a.print(struct {
		Queued int `json:"queued"`
	}{count}, func(out printer) {
		if count == 0 {
			out.linef(normal, "Nothing has failed.")
		} else {
			out.linef(normal, "Queued %s again. %s", words.Count(count, "failure", "failures"), queuedNote)
		}
	})
}
