package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/backup"
	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/words"
)

func (a *app) storeCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "store", Short: "Back the store up, or restore it", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return config.Errorf(`write "store export" or "store import"`) },
	}
	command.AddCommand(&cobra.Command{
		Use:   "export [FILE]",
		Short: "Write a consistent backup to a file or to stdout, even beside running daemons",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.export(command.Context(), append(args, "-")[0])
		},
	}, &cobra.Command{
		Use:   "import [FILE]",
		Short: "Fill an empty store of either kind from a file or from stdin",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.restore(command.Context(), append(args, "-")[0], command.InOrStdin())
		},
	})
	return command
}

func (a *app) export(ctx context.Context, path string) error {
	if path == "-" && a.json {
		return config.Errorf("with --json, name a file for the backup")
	}
	loaded, err := config.Load(a.configPath, os.LookupEnv)
	if err != nil {
		return err
	}
	opened, err := bridge.OpenStore(ctx, loaded.Store, false)
	if err != nil {
		return err
	}
	defer func() { _ = opened.Close() }()
	if path == "-" {
		_, err := backup.Export(ctx, opened, a.stdout)
		return err
	}
	var summary backup.Summary
	if err := writePrivately(path, `{"idbridge_backup"`, func(file io.Writer) (err error) {
		summary, err = backup.Export(ctx, opened, file)
		return err
	}); err != nil {
		return err
	}
	return a.print(summary, func(out printer) {
		out.linef(normal, "Exported %s to %s. Keep store.key_file too, in another place.", words.Count(summary.Records, "record", "records"), path)
	})
}

func (a *app) restore(ctx context.Context, path string, stdin io.Reader) error {
	loaded, err := config.Load(a.configPath, os.LookupEnv)
	if err != nil {
		return err
	}
	key, err := secret.ReadKey(string(loaded.Store.KeyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return config.Errorf("store.key_file: %v", err)
	}
	file, closeFile, err := openSeekable(path, stdin)
	if err != nil {
		return err
	}
	defer closeFile()
	opened, err := bridge.OpenStore(ctx, loaded.Store, true)
	if err != nil {
		return err
	}
	summary, err := backup.Import(ctx, file, opened, loaded.Hub.UserpoolID, key.ID())
	if err = errors.Join(err, opened.Close()); err != nil {
		return err
	}
	return a.print(summary, func(out printer) {
		out.linef(normal, "Imported %s, taken at %s.", words.Count(summary.Records, "record", "records"), summary.Taken.Format(time.RFC3339))
	})
}
