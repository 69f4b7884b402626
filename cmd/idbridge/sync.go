package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
)

func (a *app) syncCommand() *cobra.Command {
	var request runRequest
	command := &cobra.Command{
		Use:   "sync",
		Short: "Make one full run, and wait for every operation",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return a.fullRun(command.Context(), request) },
	}
	request.addFlags(command)
	return command
}

// runRequest is what plan and sync are asked to do.
type runRequest struct {
	rehearse     bool
	sources      []string
	claimOrphans string
}

func (r *runRequest) addFlags(command *cobra.Command) {
	command.Flags().StringSliceVar(&r.sources, "source", nil, "read only the source with this `NAME`; can be repeated")
	command.Flags().StringVar(&r.claimOrphans, "claim-orphans", "", "treat the pool's orphans as removals of this `SOURCE`")
}

func (r *runRequest) options(opened *bridge.Bridge) (options bridge.RunOptions, err error) {
	options.ClaimOrphans = r.claimOrphans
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
	return a.withBridge(ctx, request.rehearse, func(opened *bridge.Bridge) error {
		options, err := request.options(opened)
		if err != nil {
			return err
		}
		bar := newProgressBar(a.stderr)
		options.Progress = bar.show
		result, err := opened.Sync(ctx, options)
		bar.clear()

		if result.NeedsAttention() {
			a.code = exitAttention
		}
		err = errors.Join(err, result.ReadError())
		return errors.Join(err, a.printResult(result, request.rehearse, err))
	})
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
