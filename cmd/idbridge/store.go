package main

import (
	"context"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) storeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "store",
		Short:   "Back the store up, or restore it",
		Example: "  idbridge store export backup.jsonl",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return yamlconfig.Errorf(`write "store export" or "store import"`)
		},
	}
	command.AddCommand(&cobra.Command{
		Use:     "export [FILE]",
		Short:   "Write a consistent backup to a file or to stdout, even beside running daemons",
		Example: "  idbridge store export backup.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.export(command.Context(), append(args, "-")[0])
		},
	}, &cobra.Command{
		Use:     "import [FILE]",
		Short:   "Fill an empty store of either kind from a file or from stdin",
		Example: "  idbridge store import backup.jsonl",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.restore(command.Context(), append(args, "-")[0], command.InOrStdin())
		},
	})
	return command
}

func (a *app) export(ctx context.Context, path string) error {
	if path == "-" && a.json {
		return yamlconfig.Errorf("with --json, name a file for the backup")
	}
	loaded, err := a.loadConfig(true)
	if err != nil {
		return err
	}
	if path == "-" {
		_, err := engine.Export(ctx, loaded.Config, a.stdout)
		return err
	}
	var summary engine.BackupSummary
	if err := writePrivately(path, `{"idbridge_backup"`, func(file io.Writer) (err error) {
		summary, err = engine.Export(ctx, loaded.Config, file)
		return err
	}); err != nil {
		return err
	}
	return a.print(summary, func(out printer) {
		out.linef(normal, "Exported %s to %s. Keep store.key_file too, in another place.", words.Count(summary.Records, "record", "records"), path)
	})
}

func (a *app) restore(ctx context.Context, path string, stdin io.Reader) error {
	loaded, err := a.loadConfig(true)
	if err != nil {
		return err
	}
	file, closeFile, err := openSeekable(path, stdin)
	if err != nil {
		return err
	}
	defer closeFile()
	summary, err := engine.Import(ctx, loaded.Config, file)
	if err != nil {
		return err
	}
	return a.print(summary, func(out printer) {
		out.linef(normal, "Imported %s, taken at %s.", words.Count(summary.Records, "record", "records"), summary.Taken.Format(time.RFC3339))
	})
}
