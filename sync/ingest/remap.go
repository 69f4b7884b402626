package ingest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// ReadAll is the full read of a source that pushes: it maps again what is
// stored, in case the settings have changed. It never removes anybody.
func (i *Inbox) ReadAll(ctx context.Context, rows store.Data, progress func(people int)) (Report, error) {
	since, err := table.Mark(ctx, rows)
	if err != nil {
		return Report{}, err
	}
	again, seen := recorder{Reader: Reader{Source: i.Source}, rows: rows}, ledger.NewDigests[struct{}]()
	var attributes AttributeCounts
	err = i.EachUser(ctx, func(entries []connectors.Entry) ([]string, error) {
		keys := make([]string, len(entries))
		for index, entry := range entries {
			keys[index] = entry.ID
			seen.Put(entry.ID, struct{}{})
			attributes.Add(entry)
		}
		people, err := ledger.People.Get(ctx, rows, keys...)
		if err != nil {
			return nil, err
		}
		steps, logins := make([]store.Step, len(keys)), make([]string, len(keys))
		for index, old := range people {
			before := old.Value.Entry(i.Name)
			after := i.entryOf(entries[index], old.Value)
			logins[index] = after.Login()
			again.noteUnverified(old.ID, before, after)
			switch {
			// A row that has been written since, or that meets a conflict, has just been pushed.
			case before == nil, old.Version > since, reflect.DeepEqual(*before, after):
			case onlyStampsDiffer(*before, after):
				ledger.PutPerson(&steps[index], old, old.Value.With(after, i.Policies))
			default:
				again.write(&steps[index], old, old.Value, after)
				again.counts.Changed++
			}
		}
		again.counts.People += len(entries)
		progress(again.counts.People)
		_, err = table.Commit(ctx, rows, keys, steps)
		return logins, err
	})
	if err == nil {
		err = errors.Join(again.doubtLostAttributes(ctx, nil, attributes), i.renewLeavers(ctx, &again, seen.Has, since))
	}
	if err == nil && i.Policies[i.Name].Groups {
		again.counts.Groups, err = i.remapGroups(ctx, rows, since)
	}
	report := Report{Counts: again.counts, Unusable: map[string]int{}}
	for _, use := range i.Uses {
		if again.counts.People > 0 && attributes.counts[strings.ToLower(use.Name)] == 0 {
			cure := "check its spelling, and that the provider sends it"
			if near := words.Nearest(use.Name, slices.Sorted(maps.Keys(attributes.counts))); near != "" {
				cure = "did you mean " + near + "?"
			}
			report.Warnings = append(report.Warnings, fmt.Sprintf("no user has the attribute %s, which %s names; %s", use.Name, use.Setting, cure))
		}
	}
	return report, err
}

// renewLeavers notes whose delete_after has passed, and has a deletion that is still held follow on_remove as it is now.
func (i *Inbox) renewLeavers(ctx context.Context, again *recorder, present func(string) bool, since int64) error {
	return ledger.People.Scan(ctx, again.rows, present, func(people []table.Record[plan.Person]) error {
		var leavers []string
		for _, person := range people {
			entry := person.Value.Entry(i.Name)
			if entry == nil || entry.Removal == nil {
				continue
			}
			waits := entry.Removal.Action == plan.RemoveSuspends && i.Policies[i.Name].DeleteAfter > 0
			if waits || person.Value.Decision(i.Name, plan.RiskRemoval).Hold != "" {
				leavers = append(leavers, person.ID)
			}
		}
		_, err := again.record(ctx, leavers, evidence{since: since, complete: true, lag: &lagCheck{}})
		return err
	})
}
