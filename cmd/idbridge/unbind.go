package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/joins"
	"github.com/idbridge/idbridge/internal/ledger"
)

func (a *app) unbindCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unbind LOGIN",
		Short: "Have a joined account forget the sources that have removed the person",
		Long: `Have a joined account forget the sources that have removed the person.

Their removals then no longer keep the account suspended, and a new id in
such a source can join it. Use it only if the person has not left.`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, writing, func(opened *bridge.Bridge) error { return a.unbind(ctx, opened, args[0]) })
		},
	}
}

func (a *app) unbind(ctx context.Context, opened *bridge.Bridge, login string) error {
	forgotten, err := opened.Unbind(ctx, actor(), login)
	if errors.Is(err, joins.ErrNobody) {
		return config.Errorf("%v", err)
	} else if err != nil {
		return err
	}
	return a.print(struct {
		Unbound []ledger.Who `json:"unbound"`
	}{append([]ledger.Who{}, forgotten...)}, func(out printer) {
		for _, who := range forgotten {
			out.linef(normal, "Unbound %s from id %s of source %s.", who.Login, who.ExternalID, who.Source)
		}
		if len(forgotten) == 0 {
			out.linef(normal, "No source has removed %s.", login)
		} else {
			out.linef(normal, queuedNote)
		}
	})
}
