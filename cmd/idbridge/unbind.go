package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) unbindCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unbind LOGIN",
		Short:   "Have a joined account forget the sources that have removed the person",
		Example: "  idbridge unbind ann@example.com",
		Long: `Have a joined account forget the sources that have removed the person.

Their removals then no longer keep the account suspended, and a new id in
such a source can join it. Use it only if the person has not left.`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			return a.withStore(ctx, engine.ReadWrite, func(opened *engine.Engine) error { return a.unbind(ctx, opened, args[0]) })
		},
	}
}

func (a *app) unbind(ctx context.Context, opened *engine.Engine, login string) error {
	forgotten, err := opened.Unbind(ctx, actor(), login)
	if errors.Is(err, engine.ErrNoAccount) {
		return yamlconfig.Errorf("%v", err)
	} else if err != nil {
		return err
	}
	return a.print(struct {
		Unbound []engine.Who `json:"unbound"`
	}{append([]engine.Who{}, forgotten...)}, func(out printer) {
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
