package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/check"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/notify"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) checkCommand() *cobra.Command {
	var offline, notices bool
	command := &cobra.Command{
		Use:     "check",
		Short:   "Test the configuration, the connections and the rights to read; change nothing",
		Example: "  idbridge check --config /etc/idbridge/idbridge.yaml",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.check(command.Context(), offline, notices) },
	}
	command.Flags().BoolVar(&offline, "offline", false, "test only the files")
	command.Flags().BoolVar(&notices, "notify", false, "also send a test notice by the webhook and by e-mail")
	return command
}

var levelStyles = map[engine.Level]style{engine.Pass: green, engine.Warning: yellow, engine.Failure: red}

func (a *app) check(ctx context.Context, offline, notices bool) error {
	loaded, err := a.loadConfig(false)
	if err != nil {
		return err
	}
	var findings []engine.Finding
	counts, out := map[engine.Level]int{}, newPrinter(a.stdout)
	report := func(finding engine.Finding) {
		findings = append(findings, finding)
		counts[finding.Level]++
		if a.json {
			return
		}
		out.linef(levelStyles[finding.Level], "%-7s  %s: %s", finding.Level, finding.Subject, finding.Message)
		if finding.Cure != "" {
			out.linef(normal, "         Cure: %s", finding.Cure)
		}
		_ = out.flush() // the last line reports a closed stdout
	}
	check.Files(loaded, report)
	// There is no log, since the findings say it all.
	load := func() (*config.Config, *slog.Logger, error) { return loaded, slog.New(slog.DiscardHandler), nil }
	if opened, err := daemon.Open(ctx, daemon.Options{Load: load, Access: engine.ReadOnly, Version: readBuild().Version}); err != nil {
		report(engine.Failed("set-up", err, "correct that file, or its name in the configuration"))
	} else {
		defer opened.Close()
		if !offline {
			opened.Engine().Check(ctx, report)
		}
	}
	if notices {
		notify.Test(ctx, loaded, report)
	}
	if counts[engine.Failure] > 0 {
		a.code = exitFailed
	}
	return errors.Join(ctx.Err(), a.print(struct {
		OK       bool             `json:"ok"`
		Findings []engine.Finding `json:"findings"`
	}{a.code == exitDone, findings}, func(out printer) {
		out.blank()
		out.linef(bold, "%d passed, %s, %s.", counts[engine.Pass], words.Count(counts[engine.Warning], "warning", "warnings"), words.Count(counts[engine.Failure], "failure", "failures"))
	}))
}
