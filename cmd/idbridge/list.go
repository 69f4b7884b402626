package main

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/listing"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) listCommand() *cobra.Command {
	var query engine.ListQuery
	var csv bool
	command := &cobra.Command{
		Use:     "list [WORD...]",
		Short:   "List people with their status, or those whose login or name has some words",
		Example: "  idbridge list --state suspended\n  idbridge list --group sales --csv > sales.csv\n  idbridge list Петров Иван",
		RunE: func(command *cobra.Command, args []string) error {
			query.Text = strings.Join(args, " ")
			return a.withStore(command.Context(), engine.ReadOnly, func(opened *engine.Engine) error { return a.list(command.Context(), opened, query, csv) })
		},
	}
	flags := command.Flags()
	flags.StringVar(&query.State, "state", "", "only those in this `STATE`: "+strings.Join(engine.ListStates(), ", "))
	flags.StringVar(&query.Source, "source", "", "only those of the source with this `NAME`")
	flags.StringVar(&query.Group, "group", "", "only the members of the group with this `NAME`")
	flags.IntVar(&query.Limit, "limit", 0, "show at most `N`")
	flags.IntVar(&query.Offset, "offset", 0, "skip the first `N`")
	flags.BoolVar(&csv, "csv", false, "write CSV")
	return command
}

func (a *app) list(ctx context.Context, opened *engine.Engine, query engine.ListQuery, csv bool) error {
	list, err := opened.List(ctx, query)
	if err != nil {
		return err
	}
	if csv {
		return listing.WriteListCSV(a.stdout, list)
	}
	return a.print(list, func(out printer) {
		const row = "%-36s %-28s %-12s %s"
		if len(list.People) > 0 {
			out.linef(faint, row, "LOGIN", "STATUS", "SOURCE", "NAME")
		}
		for _, match := range list.People {
			out.linef(normal, row, cmp.Or(match.Name(), match.DN), strings.Join(match.States, ", "), match.Source, match.FullName)
		}
		out.linef(bold, "%d of %d shown.", len(list.People), list.Total)
	})
}
