package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) rematchCommand() *cobra.Command {
	var request engine.RematchRequest
	var apply bool
	var reportFile string
	command := &cobra.Command{
		Use:     "rematch --source NAME --by email|employee_id|username [--from NAME] [--apply]",
		Short:   "Give people and groups who have new ids their old accounts",
		Example: "  idbridge rematch --source ipa --from corp --by email\n  idbridge rematch --source ipa --from corp --by email --apply",
		Long: `Give people and groups who have new ids their old accounts.

It pairs the entries of a source that have no account with the accounts whose
id has gone. Groups are paired by name. Without --apply it only shows the pairs.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if reportFile == "" {
				return a.rematch(command.Context(), request, apply, func(engine.RematchRow) {})
			}
			return a.rematchWithReport(command.Context(), request, apply, reportFile)
		},
	}
	flags := command.Flags()
	flags.StringVar(&request.Source, "source", "", "the `NAME` of the source that has the new ids")
	flags.StringVar((*string)(&request.By), "by", "", "the `FIELD` to pair people by: email, employee_id or username")
	flags.StringVar(&request.From, "from", "", "the `NAME` of a source that still has them, and is being retired")
	flags.StringArrayVar(&request.Only, "only", nil, "pair only `WHO`, even a leaver: a login, an email, an id or a group's name; can be repeated")
	flags.BoolVar(&apply, "apply", false, "make the links")
	flags.StringVar(&reportFile, "report", "", "write every row to this CSV `FILE`")
	_ = errors.Join(command.MarkFlagRequired("source"), command.MarkFlagRequired("by"),
		command.RegisterFlagCompletionFunc("source", a.completeSource), command.RegisterFlagCompletionFunc("from", a.completeSource),
		command.RegisterFlagCompletionFunc("by", cobra.FixedCompletions([]string{"email", "employee_id", "username"}, cobra.ShellCompDirectiveNoFileComp)))
	return command
}

// rematchWithReport keeps the report of a rematch that fails half way, since its links stand.
func (a *app) rematchWithReport(ctx context.Context, request engine.RematchRequest, apply bool, path string) (rematchErr error) {
	err := writePrivately(path, "\ufeffoutcome,kind,value,", func(file io.Writer) error {
		out, err := textfile.NewCSV(file, "outcome", "kind", "value", "old_name", "old_full_name", "old_source", "old_id", "old_dn",
			"new_name", "new_full_name", "new_source", "new_id", "new_dn", "changes", "clears")
		if err != nil {
			return err
		}
		written := false
		rematchErr = a.rematch(ctx, request, apply, func(row engine.RematchRow) {
			kind, old, next := "person", row.Account, row.Entry
			if written = true; row.Group {
				kind = "group"
			}
			out.Add(string(row.Outcome), kind, row.Value, old.Name, old.FullName, old.Source, old.ID, old.DN,
				next.Name, next.FullName, next.Source, next.ID, next.DN, fieldList(row.Changes), fieldList(row.Clears))
		})
		if rematchErr != nil && !written {
			return rematchErr
		}
		return out.Flush()
	})
	return cmp.Or(rematchErr, err)
}

func fieldList(fields []mapping.Field) string { return strings.Trim(fmt.Sprint(fields), "[]") }

// rematchOutput prints rows as they come, since there may be a million.
type rematchOutput interface {
	row(engine.RematchRow) error
	end(summary engine.RematchSummary, applied bool, err error) error
}

func (a *app) rematch(ctx context.Context, request engine.RematchRequest, apply bool, record func(engine.RematchRow)) error {
	access := engine.Rehearsal
	if apply {
		access = engine.ReadWrite
	}
	var out rematchOutput = &rematchText{printer: newPrinter(a.stdout), by: request.By}
	if a.json {
		out = &rematchJSON{out: bufio.NewWriter(a.stdout)}
	}
	return a.withEngine(ctx, access, func(opened *engine.Engine) error {
		bar, begun := newProgressBar(a.stderr), false
		request.Visit = func(row engine.RematchRow) error {
			if !begun {
				bar.clear()
			}
			begun = true
			record(row)
			return out.row(row)
		}
		summary, err := opened.Rematch(ctx, actor(), request, bar.show)
		if bar.clear(); err != nil && !begun {
			return err
		}
		a.printed = true
		return errors.Join(err, out.end(summary, apply, err))
	})
}

type rematchJSON struct {
	out  *bufio.Writer
	rows int
}

func (j *rematchJSON) row(row engine.RematchRow) error {
	encoded, err := json.Marshal(row)
	before := ",\n"
	if j.rows++; j.rows == 1 {
		before = "{\"rows\": [\n"
	}
	_, writeErr := fmt.Fprintf(j.out, "%s  %s", before, encoded)
	return cmp.Or(err, writeErr)
}

func (j *rematchJSON) end(summary engine.RematchSummary, applied bool, failure error) error {
	encoded, err := json.Marshal(struct {
		Applied bool `json:"applied"`
		engine.RematchSummary
		Error string `json:"error,omitempty"`
	}{applied, summary, describeError(failure)})
	if err != nil {
		return err
	}
	if j.rows == 0 {
		_, _ = j.out.WriteString(`{"rows": [`) // Flush reports the error
	}
	_, _ = fmt.Fprintf(j.out, "\n], %s\n", encoded[1:])
	return j.out.Flush()
}

type rematchText struct {
	printer
	by      mapping.Field
	section engine.RematchOutcome
}

func (t *rematchText) row(row engine.RematchRow) error {
	if row.Outcome != t.section {
		if t.section != "" {
			t.blank()
		}
		t.section = row.Outcome
		t.linef(bold, "%s:", map[engine.RematchOutcome]string{
			engine.Paired:    "Pairs",
			engine.Leaver:    "Suspended as leavers before the move, and paired only when named with --only",
			engine.Ambiguous: fmt.Sprintf("Ambiguous, and never paired; give each their own %s, or pair by another field", t.by),
			engine.Unmatched: "Unmatched",
		}[row.Outcome])
	}
	switch {
	case row.Account.ID == "":
		t.linef(normal, "  entry   %s%s", describeSide(row.Entry, row.Group), t.comparedValue(row))
	case row.Entry.ID == "":
		t.linef(normal, "  account %s%s", describeSide(row.Account, row.Group), t.comparedValue(row))
	default:
		t.linef(normal, "  %s -> %s", describeSide(row.Account, row.Group), describeSide(row.Entry, row.Group))
	}
	if len(row.Changes) > 0 {
		t.linef(faint, "      changes %s", fieldList(row.Changes))
	}
	if len(row.Clears) > 0 {
		t.linef(yellow, "      clears %s", fieldList(row.Clears))
	}
	return nil
}

func (t *rematchText) comparedValue(row engine.RematchRow) string {
	switch {
	case row.Group:
		return ""
	case row.Value == "":
		return fmt.Sprintf(", with no %s", t.by)
	}
	return fmt.Sprintf(", with the %s %s", t.by, row.Value)
}

func describeSide(side engine.RematchSide, group bool) string {
	place := cmp.Or(side.DN, "the orphan "+side.ID)
	if group {
		return fmt.Sprintf("group %s (%s)", side.Name, place)
	}
	return fmt.Sprintf("%s (%s; %s)", side.Name, side.FullName, place)
}

func (t *rematchText) end(summary engine.RematchSummary, applied bool, failure error) error {
	for _, warning := range summary.Warnings {
		t.blank()
		t.linef(yellow, "Warning: %s", warning)
	}
	if t.section != "" || len(summary.Warnings) > 0 {
		t.blank()
	}
	count := func(outcome engine.RematchOutcome) int { return summary.People[outcome] + summary.Groups[outcome] }
	title, note := "To pair", "Nothing was changed. Add --apply to make these links."
	if applied {
		title, note = "Paired", queuedNote
	}
	t.linef(bold, "%s: %s and %s. Leavers: %d. Ambiguous: %d. Unmatched: %d.", title, words.People(summary.People[engine.Paired]),
		words.Count(summary.Groups[engine.Paired], "group", "groups"), count(engine.Leaver), count(engine.Ambiguous), count(engine.Unmatched))
	if count(engine.Paired) > 0 && failure == nil {
		t.linef(normal, "%s", note)
	}
	return t.flush()
}
