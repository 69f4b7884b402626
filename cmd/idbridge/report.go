package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/engine"
	"github.com/idbridge/idbridge/sync/plan"
)

// shownPeople is how many people of one list are named; --json names them all.
const shownPeople = 20

// wording is how an action is shown.
var wording = map[plan.Action]struct {
	sign, todo, done string
	look             style
}{
	plan.Create:         {"+", "create", "created", green},
	plan.Adopt:          {"~", "adopt", "adopted", yellow},
	plan.Update:         {"~", "update", "updated", yellow},
	plan.SetPassword:    {"~", "set password", "passwords set", yellow},
	plan.RevokePassword: {"-", "revoke password", "passwords revoked", red},
	plan.Suspend:        {"-", "suspend", "suspended", red},
	plan.Reactivate:     {"+", "reactivate", "reactivated", green},
	plan.Delete:         {"-", "delete", "deleted", red},

	plan.CreateGroup:   {"+", "create group", "groups created", green},
	plan.AdoptGroup:    {"~", "adopt group", "groups adopted", yellow},
	plan.UpdateGroup:   {"~", "update group", "groups updated", yellow},
	plan.DeleteGroup:   {"-", "delete group", "groups deleted", red},
	plan.AddMembers:    {"+", "add to group", "members added", green},
	plan.RemoveMembers: {"-", "remove from group", "members removed", red},
}

// report prints a plan, or the summary of a sync.
func (p printer) report(result *engine.Result, rehearsed, whole bool) {
	for _, subject := range slices.Concat(result.People, result.Groups) {
		p.changes(subject)
	}
	for _, source := range result.Sources {
		p.source(source)
	}
	if result.Pool != nil {
		p.pool(*result.Pool)
	}
	p.totals(result, rehearsed, whole)
	generated := "Created with a generated password that nobody knows"
	if !slices.ContainsFunc(result.Sources, func(source engine.SourceResult) bool { return source.HashesHidden }) {
		generated += ` ("idbridge temp-passwords" issues one)`
	}
	p.reasons(generated, result.GeneratedPasswords)

	for _, warning := range result.Warnings {
		p.blank()
		p.linef(yellow, "Warning: %s", warning)
		if result.Pool != nil && strings.HasPrefix(warning, "orphans") {
			listSome(p, result.Pool.Orphans, func(orphan engine.Orphan) string {
				return fmt.Sprintf("%s (external id %s)", orphan.Login, orphan.ExternalID)
			})
		}
	}
	p.attention(result.Failures, result.Holds, rehearsed)
}

// attention prints what is left for a person.
func (p printer) attention(failures []*engine.FailureGroup, held []engine.Hold, rehearsed bool) {
	for _, group := range failures {
		p.failure(group)
	}
	for _, hold := range held[:min(len(held), shownPeople)] {
		p.hold(hold)
		if rehearsed {
			p.linef(normal, "  After a sync, release it with: idbridge approve %s", hold.ID)
		} else {
			p.linef(normal, "  If this is intended, run: idbridge approve %s", hold.ID)
		}
	}
	if more := len(held) - shownPeople; more > 0 {
		p.blank()
		p.linef(yellow, "There are %d more holds; --json lists them, and \"idbridge approve --all\" releases them all.", more)
	}
}

func (p printer) changes(subject *engine.Changes) {
	for _, change := range subject.Changes {
		verb, title := wording[change.Action], subject.Name()
		created := change.Action == plan.Create || change.Action == plan.CreateGroup
		if change.Reason != "" && !created {
			title += ": " + change.Reason
		}
		p.linef(verb.look, "%s %s %s", verb.sign, verb.todo, title)
		if created {
			p.linef(normal, "      %-12s = %q", "external_id", subject.ExternalID)
		}
		for _, field := range change.Fields {
			if created {
				p.linef(normal, "      %-12s = %q", field.Field, field.New)
			} else {
				p.linef(normal, "      %-12s = %q -> %q", field.Field, field.Old, field.New)
			}
		}
		listSome(p, change.Members, func(login string) string { return "  " + login })
		if change.Password != "" {
			p.linef(normal, "      %-12s = (%s)", "password", strings.TrimSuffix(change.Password+": "+change.Reason, ": "))
		}
		if change.Suspended {
			p.linef(normal, "      %-12s = suspended", "status")
		}
	}
	for _, note := range subject.Notes {
		p.linef(faint, "      # %s", note)
	}
	p.blank()
}

func (p printer) source(source engine.SourceResult) {
	read := words.People(source.People)
	if source.Groups > 0 {
		read += " and " + words.Count(source.Groups, "group", "groups")
	}
	if source.Complete {
		p.linef(normal, "Source %s: %s read", source.Name, read)
	} else {
		p.linef(red, "Source %s: incomplete, %s read", source.Name, read)
	}
	if source.SkippedMembers > 0 {
		p.linef(normal, "  Members skipped, being neither people nor groups of this directory: %d", source.SkippedMembers)
	}
	p.reasons("  Passwords that cannot be carried", source.UnusablePasswords)
}

func (p printer) pool(pool engine.PoolReport) {
	line := fmt.Sprintf("Pool: %s found, %d unmanaged", words.Count(pool.Users, "user", "users"), pool.Unmanaged)
	if pool.SuspendedInCloud > 0 {
		line += fmt.Sprintf(", %d suspended by a cloud administrator and left so", pool.SuspendedInCloud)
	}
	p.linef(normal, "%s", line)
	if pool.SuspendedInCloud > 0 {
		p.linef(faint, `  If a store was lost, some may be idbridge's own: see "sync --reclaim-suspensions"`)
	}
	if pool.Deferred > 0 {
		p.linef(normal, "Left for a later wave by --limit: %s", words.People(pool.Deferred))
	}
}

func (p printer) totals(result *engine.Result, rehearsed, whole bool) {
	var parts []string
	for _, action := range plan.Actions() {
		switch count := result.Totals[action]; {
		case count > 0 && rehearsed:
			parts = append(parts, fmt.Sprintf("%d to %s", count, wording[action].todo))
		case count == 1:
			parts = append(parts, "1 "+strings.Replace(wording[action].done, "s ", " ", 1))
		case count > 0:
			parts = append(parts, fmt.Sprintf("%d %s", count, wording[action].done))
		}
	}
	title := "Done"
	if rehearsed {
		title = "Plan"
	}
	nobodyRead := len(result.Sources) > 0 && !slices.ContainsFunc(result.Sources, func(source engine.SourceResult) bool { return source.People+source.Groups > 0 })
	switch {
	case len(parts) > 0 && whole:
		p.linef(bold, "%s: %s.", title, strings.Join(parts, ", "))
	case len(parts) > 0:
		p.linef(bold, "%s so far: %s.", title, strings.Join(parts, ", "))
	case !whole:
		p.linef(red, "The run is incomplete, so it is not known what has to change.")
	case !nobodyRead && everybodyFails(result):
		p.linef(red, "%s: nobody can be synced, for the reason below.", title)
	case nobodyRead:
		p.linef(yellow, "%s: nobody is in scope, so there is nobody to sync.", title)
	default:
		p.linef(bold, "%s: no changes.", title)
	}
}

// everybodyFails reports whether one cause, such as a missing domain, concerns all the people who were read.
func everybodyFails(result *engine.Result) bool {
	return slices.ContainsFunc(result.Failures, func(failure *engine.FailureGroup) bool {
		failed := map[string]int{}
		for _, who := range failure.Subjects {
			if who.ExternalID != "" && who.Group == "" {
				failed[who.Source]++
			}
		}
		return len(failed) > 0 && !slices.ContainsFunc(result.Sources, func(source engine.SourceResult) bool { return source.People != failed[source.Name] })
	})
}

func (p printer) reasons(title string, counts map[string]int) {
	total := 0
	for count := range maps.Values(counts) {
		total += count
	}
	if total == 0 {
		return
	}
	p.linef(normal, "%s: %d", title, total)
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		p.linef(normal, "    %d: %s", counts[reason], reason)
	}
}

func (p printer) failure(group *engine.FailureGroup) {
	p.blank()
	p.linef(red, "Failed (%s), %s:", group.Kind, subjects(group.Subjects))
	listSome(p, group.Subjects, describeWho)
	if group.Field != "" {
		p.linef(normal, "  Field: %s", group.Field)
	}
	p.linef(normal, "  Cause: %s", group.Cause)
	p.linef(normal, "  Cure:  %s", group.Cure)
	if group.RequestID != "" {
		p.linef(normal, "  For the cloud's support: x-request-id %s", group.RequestID)
	}
}

func (p printer) hold(hold engine.Hold) {
	p.blank()
	p.linef(yellow, "Hold %s: the guard holds %s:", hold.ID, hold.Describe())
	listSome(p, hold.Subjects, func(held engine.Held) string { return held.Name() + " -> " + held.Change })
	p.linef(normal, "  Held%s: %s", since(hold.Since), hold.Reason)
}

func since(moment time.Time) string {
	if moment.IsZero() {
		return ""
	}
	return " since " + words.Moment(moment)
}

func subjects(all []engine.Who) string {
	groups := len(slices.DeleteFunc(slices.Clone(all), func(who engine.Who) bool { return who.Group == "" }))
	switch groups {
	case 0:
		return words.People(len(all))
	case len(all):
		return words.Count(groups, "group", "groups")
	}
	return words.People(len(all)-groups) + " and " + words.Count(groups, "group", "groups")
}

func describeWho(who engine.Who) string {
	return strings.TrimSpace(fmt.Sprintf("%s (%s in source %s)", who.Name(), who.DN, who.Source))
}

func listSome[T any](p printer, items []T, describe func(T) string) {
	for _, item := range items[:min(len(items), shownPeople)] {
		p.linef(normal, "    %s", describe(item))
	}
	if more := len(items) - shownPeople; more > 0 {
		p.linef(faint, "    and %d more; --json lists them all", more)
	}
}
