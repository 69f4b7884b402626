package ingest

import (
	"context"
	"reflect"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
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
	err = i.EachUser(ctx, func(entries []connectors.Entry) ([]string, error) {
		keys := make([]string, len(entries))
		for index, entry := range entries {
			keys[index] = entry.ID
			seen.Put(entry.ID, struct{}{})
		}
		people, err := ledger.People.Get(ctx, rows, keys...)
		if err != nil {
			return nil, err
		}
		steps, logins := make([]store.Step, len(keys)), make([]string, len(keys))
		for index, old := range people {
			before := old.Value.Entry(i.Name)
			after := i.entryOf(entries[index], before)
			// A row that has been written since, or that meets a conflict, has just been pushed.
			if logins[index] = after.Login(); before != nil && old.Version <= since && !reflect.DeepEqual(*before, after) {
				again.write(&steps[index], old, after)
				again.counts.Changed++
			}
		}
		again.counts.People += len(entries)
		progress(again.counts.People)
		_, err = table.Commit(ctx, rows, keys, steps)
		return logins, err
	})
	if err == nil && i.Policies[i.Name].DeleteAfter > 0 {
		err = i.ageLeavers(ctx, &again, seen.Has, since)
	}
	if err == nil && i.Policies[i.Name].Groups {
		again.counts.Groups, err = i.remapGroups(ctx, rows, since)
	}
	return Report{Counts: again.counts, Unusable: map[string]int{}}, err
}

// ageLeavers notes whose delete_after has passed.
func (i *Inbox) ageLeavers(ctx context.Context, again *recorder, present func(string) bool, since int64) error {
	return ledger.People.Scan(ctx, again.rows, present, func(people []table.Record[plan.Person]) error {
		var leavers []string
		for _, person := range people {
			if entry := person.Value.Entry(i.Name); entry != nil && entry.Removal != nil && entry.Removal.Action == plan.RemoveSuspends {
				leavers = append(leavers, person.ID)
			}
		}
		_, err := again.record(ctx, leavers, evidence{since: since, complete: true})
		return err
	})
}
