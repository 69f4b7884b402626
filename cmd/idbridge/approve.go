package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/holds"
)

const queuedNote = "The next sync applies this, or a running daemon does now."

func (a *app) approveCommand() *cobra.Command {
	var all bool
	command := &cobra.Command{
		Use:   "approve {HOLD... | --all}",
		Short: "Release changes that the guard holds",
		Args: func(_ *cobra.Command, ids []string) error {
			if all == (len(ids) > 0) {
				return errors.New(`name the holds to release, or give --all; "idbridge plan" lists them`)
			}
			return nil
		},
		RunE: func(command *cobra.Command, ids []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, false, func(opened *bridge.Bridge) error { return a.approve(ctx, opened, ids) })
		},
	}
	command.Flags().BoolVar(&all, "all", false, "release every hold")
	return command
}

func (a *app) approve(ctx context.Context, opened *bridge.Bridge, ids []string) error {
	if err := opened.OwnStore(ctx); err != nil {
		return err
	}
	chosen, err := opened.Holds().List(ctx)
	if err != nil {
		return err
	}
	for _, id := range ids {
		if !slices.ContainsFunc(chosen, func(hold holds.Hold) bool { return hold.ID == id }) {
			return config.Errorf(`there is no hold %q: it has lapsed or been approved, or no sync has made it yet; "idbridge plan" lists the holds`, id)
		}
	}
	chosen = slices.DeleteFunc(chosen, func(hold holds.Hold) bool { return len(ids) > 0 && !slices.Contains(ids, hold.ID) })
	for _, hold := range chosen {
		if err := opened.Holds().Approve(ctx, hold); err != nil {
			return err
		}
	}
	if a.json {
		return a.printJSON(struct {
			Approved []holds.Hold `json:"approved"`
		}{chosen})
	}
	out := newPrinter(a.stdout)
	for _, hold := range chosen {
		out.linef(normal, "Approved %s: %s.", hold.ID, describeHold(hold))
	}
	if len(chosen) == 0 {
		out.linef(normal, "Nothing is held.")
	} else {
		out.linef(normal, queuedNote)
	}
	return out.flush()
}
