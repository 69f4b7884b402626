package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
)

func (a *app) explainCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "explain WHO",
		Short:   "Tell the story of one person or group, by login, email, id or name",
		Example: "  idbridge explain ann@example.com",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.withEngine(command.Context(), engine.ReadOnly, func(opened *engine.Engine) error {
				explained, err := opened.Explain(command.Context(), args[0])
				if err != nil {
					return err
				}
				if explained.Empty() {
					return errors.New(strings.Join(append(explained.Warnings, fmt.Sprintf("neither the store nor any directory that answers has %q", args[0])), "\n"))
				}
				return a.print(explained, func(out printer) { out.explanation(explained) })
			})
		},
	}
}

func (p printer) explanation(explained engine.Explanation) {
	for _, story := range slices.Concat(explained.People, explained.Groups) {
		p.story(story)
	}
	for _, entry := range explained.Unsynced {
		if entry.Source == "" {
			p.linef(normal, "%s is %s.", entry.ID, entry.Reason)
		} else {
			p.linef(normal, "%s in source %s is %s.", entry.DN, entry.Source, entry.Reason)
		}
	}
	for _, warning := range explained.Warnings {
		p.linef(yellow, "Warning: %s", warning)
	}
}

func (p printer) story(story engine.Story) {
	p.linef(bold, "%s: %s", cmp.Or(story.Name(), story.DN), story.Verdict)
	if pool := story.Pool; pool != nil {
		p.linef(normal, "  Pool: id %s, %s, external id %s", pool.ID, pool.State, story.ExternalID)
	}
	if len(story.MemberOf) > 0 {
		p.linef(normal, "  Groups: %s", strings.Join(story.MemberOf, ", "))
	}
	for _, pending := range story.Pending {
		p.linef(yellow, "  To do: %s", pending)
	}
	listSome(p, story.Held, func(held engine.HeldChange) string {
		return fmt.Sprintf("Held: %s (%s)%s: %s", held.Hold, held.Change, since(held.Since), held.Reason)
	})
	listSome(p, story.Rejected, func(held engine.HeldChange) string {
		return fmt.Sprintf("Rejected: %s (%s), which was held as %s", held.Hold, held.Change, held.Reason)
	})
	for _, reason := range story.Failures {
		p.linef(red, "  Failed (%s): %s; %s", reason.Kind, reason.Cause, reason.Cure)
	}
	p.blank()
	const row = "  %-13s %-34s %-12s %s"
	p.linef(faint, row, "FIELD", "VALUE", "FROM", "IN THE POOL")
	for _, field := range story.Fields {
		if field.InPool == field.Value {
			p.linef(normal, row, field.Field, field.Value, field.Source, "the same")
		} else {
			p.linef(yellow, row, field.Field, field.Value, field.Source, strconv.Quote(field.InPool))
		}
	}
	for _, said := range story.Sources {
		p.blank()
		p.linef(normal, "  Source %s: %s, id %s, %s", said.Source, said.State, said.ID, said.DN)
		for _, field := range slices.Sorted(maps.Keys(said.Fields)) {
			p.linef(normal, "    %-12s = %q", field, said.Fields[field])
		}
		if said.Password != "" {
			p.linef(normal, "    %-12s = (%s)", "password", said.Password)
		}
		for _, note := range said.Notes {
			p.linef(faint, "    # %s", note)
		}
	}
	p.blank()
	if len(story.Recent) > 0 {
		p.linef(normal, "  Recent changes:")
		for _, past := range story.Recent {
			p.linef(normal, "    %s  %s, operation %s", words.Moment(past.At), strings.TrimSuffix(string(past.Action)+": "+past.Detail, ": "), past.OperationID)
		}
		p.blank()
	}
}
