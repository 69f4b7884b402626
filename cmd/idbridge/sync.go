package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/sheet"
)

func (a *app) syncCommand() *cobra.Command {
	var request runRequest
	var who string
	command := &cobra.Command{
		Use:   "sync",
		Short: "Make one full run, and wait for every operation",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if command.Flags().Changed("user") {
				return a.syncOne(command.Context(), who)
			}
			return a.fullRun(command.Context(), request)
		},
	}
	a.addRunFlags(command, &request)
	command.Flags().StringVar(&who, "user", "", "sync only `WHO`: a login, an email or an id")
	for _, other := range []string{"source", "claim-orphans", "limit", "report"} {
		command.MarkFlagsMutuallyExclusive("user", other)
	}
	return command
}

// runRequest is what plan and sync are asked to do.
type runRequest struct {
	rehearse     bool
	sources      []string
	claimOrphans string
	// limit is nil without the flag.
	limit            *int
	reportFile       string
	detailedExitCode bool
}

func (a *app) addRunFlags(command *cobra.Command, r *runRequest) {
	command.Flags().StringSliceVar(&r.sources, "source", nil, "read only the source with this `NAME`; can be repeated")
	command.Flags().StringVar(&r.claimOrphans, "claim-orphans", "", "treat the pool's orphans as removals of this `SOURCE`")
	command.Flags().StringVar(&r.reportFile, "report", "", "write a row for each person to this CSV `FILE`")
	command.Flags().Func("limit", "create at most `N` new people, the first by login", func(text string) error {
		limit, err := strconv.Atoi(text)
		if r.limit = &limit; err != nil || limit < 0 {
			return errors.New("expected a whole number, 0 or more")
		}
		return nil
	})
	for _, name := range []string{"source", "claim-orphans"} {
		_ = command.RegisterFlagCompletionFunc(name, a.completeSource)
	}
}

func (a *app) completeSource(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	if loaded, err := config.Load(a.configPath, os.LookupEnv); err == nil {
		for _, source := range loaded.Sources {
			names = append(names, source.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (r *runRequest) options(opened *bridge.Bridge) (options bridge.RunOptions, err error) {
	options.ClaimOrphans, options.Limit = r.claimOrphans, r.limit
	if options.Sources, err = opened.Select(r.sources); err != nil || r.claimOrphans == "" {
		return options, err
	}
	if len(options.Sources) < len(opened.Sources) {
		return options, config.Errorf("--claim-orphans needs every source to be read; leave out --source")
	}
	_, err = opened.Select([]string{r.claimOrphans})
	return options, err
}

func (a *app) fullRun(ctx context.Context, request runRequest) error {
	use := writing
	if request.rehearse {
		use = rehearsing
	}
	return a.withBridge(ctx, use, func(opened *bridge.Bridge) error {
		options, err := request.options(opened)
		if err != nil {
			return err
		}
		if request.reportFile != "" {
			options.Report = func(rows []bridge.Row) error {
				return writePrivately(request.reportFile, "\ufefflogin,full_name,source,", func(file io.Writer) error { return writeReport(file, rows) })
			}
			// Finding out afterwards that it cannot be written would lose the operation ids.
			if err := options.Report(nil); err != nil {
				return err
			}
		}
		bar := newProgressBar(a.stderr)
		options.Progress = bar.show
		result, err := opened.Sync(ctx, options)
		bar.clear()

		if request.detailedExitCode && result.Differs() {
			a.code = exitDiffers
		} else if result.NeedsAttention() {
			a.code = exitAttention
		}
		err = errors.Join(err, result.ReadError())
		return errors.Join(err, a.printResult(result, request.rehearse, err))
	})
}

func writeReport(file io.Writer, rows []bridge.Row) error {
	out, err := sheet.New(file, "login", "full_name", "source", "external_id", "dn", "action", "outcome", "reason", "operation_id")
	for _, row := range rows {
		out.Add(row.Login, row.FullName, row.Source, row.ExternalID, row.DN, cmp.Or(strings.Join(row.Actions, " "), "none"),
			row.Outcome, strings.Join(row.Reasons, " | "), strings.Join(row.OperationIDs, " "))
	}
	return cmp.Or(err, out.Flush())
}

func (a *app) printResult(result *bridge.Result, rehearsed bool, runErr error) error {
	if a.json {
		return a.printJSON(struct {
			*bridge.Result
			Error string `json:"error,omitempty"`
		}{result, describeError(runErr)})
	}
	if len(result.Sources) == 0 {
		return nil
	}
	out := newPrinter(a.stdout)
	out.report(result, rehearsed, runErr == nil)
	return out.flush()
}

func (a *app) syncOne(ctx context.Context, who string) error {
	return a.withBridge(ctx, writing, func(opened *bridge.Bridge) error {
		keys, err := inspect.Keys(ctx, opened, who)
		if err == nil {
			err = opened.Act(ctx, actor(), "sync", who, "")
		}
		if err != nil {
			return err
		}
		result, err := opened.SyncPeople(ctx, keys)
		if err != nil {
			return err
		}
		if result.NeedsAttention() {
			a.code = exitAttention
		}
		explained, err := inspect.Explain(ctx, opened, keys[0])
		return errors.Join(err, a.print(struct {
			*bridge.Result
			Now []inspect.Story `json:"now"`
		}{result, explained.People}, func(out printer) {
			out.report(result, false, true)
			for _, story := range explained.People {
				out.linef(normal, "%s", story.Verdict)
			}
		}))
	})
}
