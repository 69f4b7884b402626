package main

import (
	"context"
	"errors"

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
				return errors.New(`name the holds to release, or give --all; "idbridge status" lists them`)
			}
			return nil
		},
		RunE: func(command *cobra.Command, ids []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, writing, func(opened *bridge.Bridge) error { return a.approve(ctx, opened, ids) })
		},
	}
	command.Flags().BoolVar(&all, "all", false, "release every hold")
	return command
}

func (a *app) approve(ctx context.Context, opened *bridge.Bridge, ids []string) error {
	approved, err := opened.Approve(ctx, actor(), ids...)
	if errors.Is(err, bridge.ErrNoHold) {
		return config.Errorf("%v", err)
	} else if err != nil {
		return err
	}
	return a.print(struct {
		Approved []holds.Hold `json:"approved"`
	}{approved}, func(out printer) {
		for _, hold := range approved {
			out.linef(normal, "Approved %s: %s.", hold.ID, hold.Describe())
		}
		if len(approved) == 0 {
			out.linef(normal, "Nothing is held.")
		} else {
			out.linef(normal, queuedNote)
		}
	})
}
