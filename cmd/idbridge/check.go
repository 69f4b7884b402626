package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/check"
	"github.com/idbridge/idbridge/internal/words"
)

func (a *app) checkCommand() *cobra.Command {
	var offline bool
	command := &cobra.Command{
		Use:   "check",
		Short: "Test the configuration, and every connection and right; change nothing",
		Args:  cobra.NoArgs,
		RunE:  func(command *cobra.Command, _ []string) error { return a.check(command.Context(), offline) },
	}
	command.Flags().BoolVar(&offline, "offline", false, "test only the files")
	return command
}

var levelStyles = map[check.Level]style{check.Pass: green, check.Warning: yellow, check.Failure: red}

func (a *app) check(ctx context.Context, offline bool) error {
	options, err := a.bridgeOptions()
	if err != nil {
		return err
	}
	options.Log = slog.New(slog.DiscardHandler) // the findings say it all
	var findings []check.Finding
	counts, out := map[check.Level]int{}, newPrinter(a.stdout)
	check.Run(ctx, options, offline, func(finding check.Finding) {
		findings = append(findings, finding)
		if counts[finding.Level]++; a.json {
			return
		}
		out.linef(levelStyles[finding.Level], "%-7s  %s: %s", finding.Level, finding.Subject, finding.Message)
		if finding.Cure != "" {
			out.linef(normal, "         Cure: %s", finding.Cure)
		}
		_ = out.flush() // the last line reports a closed stdout
	})
	if counts[check.Failure] > 0 {
		a.code = exitFailed
	}
	return errors.Join(ctx.Err(), a.print(struct {
		OK       bool            `json:"ok"`
		Findings []check.Finding `json:"findings"`
	}{a.code == exitDone, findings}, func(out printer) {
		out.blank()
		out.linef(bold, "%d passed, %s, %s.", counts[check.Pass], words.Count(counts[check.Warning], "warning", "warnings"), words.Count(counts[check.Failure], "failure", "failures"))
	}))
}
