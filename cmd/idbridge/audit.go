package main

import (
	"bufio"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/listing"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

type auditRequest struct {
	engine.AuditQuery
	since string
	csv   bool
}

// shownByDefault is how many rows a list has on a terminal. An export has all.
const shownByDefault = 100

func (a *app) auditCommand() *cobra.Command {
	var request auditRequest
	command := &cobra.Command{
		Use:     "audit",
		Short:   "Show what was changed in the pool and why, and what administrators did",
		Example: "  idbridge audit --who ann@example.com\n  idbridge audit --since 30d --action suspend --csv > leavers.csv",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if !command.Flags().Changed("limit") && !a.json && !request.csv {
				request.Limit = shownByDefault
			}
			return a.withStore(command.Context(), engine.ReadOnly, func(opened *engine.Engine) error { return a.audit(command.Context(), opened, request) })
		},
	}
	flags := command.Flags()
	flags.StringVar(&request.Who, "who", "", "only the person or group with this login, email, id or `NAME`")
	flags.StringVar(&request.since, "since", "", "only from this `TIME`: 2026-03-01, an RFC 3339 time, 12h or 7d")
	flags.StringVar(&request.Action, "action", "", "only this `ACTION`, such as suspend or approve")
	flags.IntVar(&request.Limit, "limit", 0, "show at most `N` records, or all for 0 (default 100, and all with --json or --csv)")
	flags.StringVar(&request.After, "after", "", "go on from the `PLACE` where a page has ended")
	flags.BoolVar(&request.csv, "csv", false, "write CSV")
	return command
}

func (a *app) audit(ctx context.Context, opened *engine.Engine, request auditRequest) (err error) {
	if request.Since, err = listing.ParseSince(request.since, opened.Now()); err != nil {
		return err
	}
	if request.csv || a.json {
		write, buffered := listing.WriteAuditJSON, bufio.NewWriter(a.stdout)
		if request.csv {
			write = listing.WriteAuditCSV
		}
		if err := write(ctx, buffered, opened, request.AuditQuery); err != nil {
			return err
		}
		return buffered.Flush()
	}
	out, count := newPrinter(a.stdout), 0
	next, err := listing.EachRecord(ctx, opened, request.AuditQuery, func(entry engine.AuditEntry) error {
		count++
		out.auditEntry(entry)
		return out.flush()
	})
	switch {
	case err != nil:
		return err
	case count == 0:
		out.linef(normal, "No record matches.")
	case next != "":
		out.linef(faint, "There are more: add --after %s", next)
	}
	return out.flush()
}

func (p printer) auditEntry(entry engine.AuditEntry) {
	by := entry.Actor
	if entry.Cause != "" {
		by = fmt.Sprintf("%s; cause: %s", by, entry.Cause)
	}
	p.linef(normal, "%s  %s  (%s)", words.Moment(entry.At), strings.TrimSpace(entry.Action+" "+entry.Subject), by)
	for _, value := range listing.Values(entry) {
		p.linef(faint, "    %s: %q -> %q", value.Field, value.Old, value.New)
	}
	if entry.Detail != "" && (!strings.HasPrefix(entry.Action, "update") || entry.New == nil) {
		p.linef(faint, "    %s", entry.Detail)
	}
}
