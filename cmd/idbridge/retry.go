package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/ledger"
)

func (a *app) retryCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "retry",
		Short: "Queue every failure again",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, false, func(opened *bridge.Bridge) error { return a.retry(ctx, opened) })
		},
	}
}

func (a *app) retry(ctx context.Context, opened *bridge.Bridge) error {
	if err := opened.OwnStore(ctx); err != nil {
		return err
	}
	count, err := ledger.RetryFailures(ctx, opened.Store, func(string) bool { return true })
	if err != nil {
		return err
	}
	if a.json {
		return a.printJSON(struct {
			Queued int `json:"queued"`
		}{count})
	}
	out := newPrinter(a.stdout)
	if count == 0 {
		out.linef(normal, "Nothing has failed.")
	} else {
		out.linef(normal, "Queued %s again. %s", countOf(count, "failure", "failures"), queuedNote)
	}
	return out.flush()
}
