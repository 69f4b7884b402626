package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/private"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) tempPasswordsCommand() *cobra.Command {
	var path string
	var force bool
	command := &cobra.Command{
		Use:     "temp-passwords --out FILE.csv [WHO...]",
		Short:   "Issue temporary passwords to those who have never had one",
		Example: "  idbridge temp-passwords --out passwords.csv\n  idbridge temp-passwords --out ann.csv --force ann@example.com",
		RunE: func(command *cobra.Command, names []string) error {
			ctx := command.Context()
			return a.withEngine(ctx, engine.ReadWrite, func(opened *engine.Engine) error { return a.issuePasswords(ctx, opened, path, names, force) })
		},
	}
	command.Flags().StringVar(&path, "out", "", "the CSV `FILE` to make, which must not exist")
	command.Flags().BoolVar(&force, "force", false, "replace the password of each person who is named, as when it is lost")
	_ = command.MarkFlagRequired("out")
	return command
}

func (a *app) issuePasswords(ctx context.Context, opened *engine.Engine, path string, names []string, force bool) error {
	var file *os.File
	var rows textfile.CSV
	result, err := opened.IssuePasswords(ctx, actor(), engine.PasswordRequest{
		Names: names, Force: force,
		Begin: func() (err error) {
			// An earlier file may hold the only copy of passwords that are in force.
			file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // the file that was asked for
			if err != nil {
				return fmt.Errorf("%w; name a new file in a folder that you may write to", err)
			}
			if err := private.Restrict(path); err != nil {
				return err
			}
			rows, err = textfile.NewCSV(file, "login", "full_name", "email", "password")
			return err
		},
		Keep: func(issued engine.IssuedPassword) error {
			rows.Add(issued.Login, issued.FullName, issued.Email, issued.Password.Reveal())
			return cmp.Or(rows.Flush(), file.Sync())
		},
	})
	if file != nil {
		_ = file.Close() // each row has been synced
		if result == nil || result.Issued == 0 {
			err = errors.Join(err, os.Remove(path))
		}
	}
	if result == nil {
		return err
	}
	if slices.ContainsFunc(result.Passed, func(passed engine.PassedOver) bool { return passed.Failed || len(names) > 0 }) {
		a.code = exitAttention
	}
	return errors.Join(err, a.print(result, func(out printer) {
		if result.Issued == 0 {
			out.linef(normal, "Issued 0 temporary passwords, so there is no file.")
		} else {
			out.linef(normal, "Issued %s into %s.", words.Count(result.Issued, "temporary password", "temporary passwords"), path)
		}
		listSome(out, result.Passed, func(passed engine.PassedOver) string { return "None for " + passed.Login + ": " + passed.Reason })
	}))
}
