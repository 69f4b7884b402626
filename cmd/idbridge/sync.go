package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) syncCommand() *cobra.Command {
	var request runRequest
	var who string
	command := &cobra.Command{
		Use:     "sync",
		Short:   "Make one full run, and wait for every operation",
		Example: "  idbridge sync\n  idbridge sync --limit 100 --report wave1.csv\n  idbridge sync --user ann@example.com",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if command.Flags().Changed("user") {
				return a.syncOne(command.Context(), who)
			}
			return a.fullRun(command.Context(), request)
		},
	}
	a.addRunFlags(command, &request)
	command.Flags().StringVar(&who, "user", "", "sync only `WHO`: a login, an email or an id")
	for _, other := range []string{"source", "claim-orphans", "reclaim-suspensions", "limit", "report"} {
		command.MarkFlagsMutuallyExclusive("user", other)
	}
	return command
}

// runRequest is what plan and sync are asked to do.
type runRequest struct {
	rehearse     bool
	sources      []string
	claimOrphans string
	reclaim      bool
	// limit is nil without the flag.
	limit            *int
	reportFile       string
	detailedExitCode bool
}

func (a *app) addRunFlags(command *cobra.Command, r *runRequest) {
	command.Flags().StringSliceVar(&r.sources, "source", nil, "read only the source with this `NAME`; can be repeated")
	command.Flags().StringVar(&r.claimOrphans, "claim-orphans", "", "treat the pool's orphans as removals of this `SOURCE`")
	command.Flags().BoolVar(&r.reclaim, "reclaim-suspensions", false, "after the loss of the store, ask the guard to lift the suspensions of people who are enabled")
	command.Flags().StringVar(&r.reportFile, "report", "", "write a row for each person to this CSV `FILE`")
	command.Flags().Func("limit", "create at most `N` new people, the first by login", func(text string) error {
		limit, err := strconv.Atoi(text)
		r.limit = &limit
		if err != nil || limit < 0 {
			return errors.New("expected a whole number, 0 or more")
		}
		return nil
	})
	for _, name := range []string{"source", "claim-orphans"} {
		_ = command.RegisterFlagCompletionFunc(name, a.completeSource)
	}
}

func (a *app) completeSource(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	if loaded, err := a.loadConfig(true); err == nil {
		for _, source := range loaded.Sources {
			names = append(names, source.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) fullRun(ctx context.Context, request runRequest) error {
	access := engine.ReadWrite
	if request.rehearse {
		access = engine.Rehearsal
	}
	return a.withEngine(ctx, access, func(opened *engine.Engine) error {
		options := engine.SyncOptions{Sources: request.sources, ClaimOrphans: request.claimOrphans, ReclaimSuspensions: request.reclaim, Limit: request.limit, OmitPeople: true}
		if request.reportFile != "" {
			options.Report = func(rows []engine.Row) error {
				return writePrivately(request.reportFile, "\ufefflogin,full_name,source,", func(file io.Writer) error { return writeReport(file, rows) })
			}
		}
		bar := newProgressBar(a.stderr)
		options.Progress = bar.show
		result, err := opened.Sync(ctx, options)
		bar.clear()
		if result == nil {
			return err
		}
		if request.detailedExitCode && result.Differs() {
			a.code = exitDiffers
		} else if result.NeedsAttention() {
			a.code = exitAttention
		}
		err = errors.Join(err, result.ReadError())
		return errors.Join(err, a.printResult(context.WithoutCancel(ctx), result, request.rehearse, err))
	})
}

func writeReport(file io.Writer, rows []engine.Row) error {
	out, err := textfile.NewCSV(file, "login", "full_name", "source", "external_id", "dn", "action", "outcome", "reason", "operation_id")
	for _, row := range rows {
		out.Add(row.Login, row.FullName, row.Source, row.ExternalID, row.DN, cmp.Or(strings.Join(row.Actions, " "), "none"),
			row.Outcome, strings.Join(row.Reasons, " | "), strings.Join(row.OperationIDs, " "))
	}
	return cmp.Or(err, out.Flush())
}

func (a *app) printResult(ctx context.Context, result *engine.Result, rehearsed bool, runErr error) error {
	if a.json {
		return printJSONList(a, struct {
			*engine.Result
			Error string `json:"error,omitempty"`
		}{result, describeError(runErr)}, "people", func(visit func(*engine.Changes) error) error { return result.EachPerson(ctx, visit) })
	}
	if len(result.Sources) == 0 {
		return nil
	}
	out := newPrinter(a.stdout)
	err := result.EachPerson(ctx, func(person *engine.Changes) error {
		out.changes(person)
		return nil
	})
	out.report(result, rehearsed, runErr == nil && err == nil)
	return errors.Join(err, out.flush())
}

func (a *app) syncOne(ctx context.Context, who string) error {
	return a.withEngine(ctx, engine.ReadWrite, func(opened *engine.Engine) error {
		result, id, err := opened.SyncPerson(ctx, actor(), who)
		if err != nil {
			return err
		}
		if result.NeedsAttention() {
			a.code = exitAttention
		}
		explained, err := opened.Explain(ctx, id)
		return errors.Join(err, a.print(struct {
			*engine.Result
			Now []engine.Story `json:"now"`
		}{result, explained.People}, func(out printer) {
			out.report(result, false, true)
			for _, story := range explained.People {
				out.linef(normal, "%s", story.Verdict)
			}
		}))
	})
}
