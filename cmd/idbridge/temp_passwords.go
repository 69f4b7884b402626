package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/firstpass"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/sheet"
	"github.com/idbridge/idbridge/internal/words"
)

func (a *app) tempPasswordsCommand() *cobra.Command {
	var path string
	command := &cobra.Command{
		Use:   "temp-passwords --out FILE.csv [WHO...]",
		Short: "Issue temporary passwords to those who have never had one",
		RunE: func(command *cobra.Command, names []string) error {
			ctx := command.Context()
			return a.withBridge(ctx, writing, func(opened *bridge.Bridge) error { return a.issuePasswords(ctx, opened, path, names) })
		},
	}
	command.Flags().StringVar(&path, "out", "", "the CSV `FILE` to make, which must not exist")
	_ = command.MarkFlagRequired("out")
	return command
}

func chooseForPasswords(ctx context.Context, opened *bridge.Bridge, names []string) (keys []string, err error) {
	if len(names) == 0 {
		return firstpass.Waiting(ctx, opened.Store)
	}
	for _, name := range names {
		own, err := inspect.Keys(ctx, opened, name)
		if err != nil {
			return nil, err
		}
		keys = append(keys, own[0])
	}
	return keys, nil
}

func (a *app) issuePasswords(ctx context.Context, opened *bridge.Bridge, path string, names []string) error {
	keys, err := chooseForPasswords(ctx, opened, names)
	if err != nil {
		return err
	}
	// An earlier file may hold the only copy of passwords that are in force.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // the file that was asked for
	if err != nil {
		return fmt.Errorf("%w; name a new file in a folder that you may write to", err)
	}
	defer func() { _ = file.Close() }()
	rows, err := sheet.New(file, "login", "full_name", "email", "password")
	if err = cmp.Or(err, opened.Act(ctx, actor(), "temp-passwords", strings.Join(names, " "), "for up to "+words.People(len(keys)))); err != nil {
		return err
	}
	result, err := firstpass.Issue(ctx, opened, keys, func(issued firstpass.Issued) error {
		rows.Add(issued.Login, issued.FullName, issued.Email, issued.Password.Reveal())
		return cmp.Or(rows.Flush(), file.Sync())
	})
	if slices.ContainsFunc(result.Passed, func(passed firstpass.Passed) bool { return passed.Failed || len(names) > 0 }) {
		a.code = exitAttention
	}
	return errors.Join(err, a.print(result, func(out printer) {
		out.linef(normal, "Issued %s into %s.", words.Count(result.Issued, "temporary password", "temporary passwords"), path)
		listSome(out, result.Passed, func(passed firstpass.Passed) string { return "None for " + passed.Login + ": " + passed.Reason })
	}))
}
