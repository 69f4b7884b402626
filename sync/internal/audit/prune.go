package audit

import (
	"context"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// Extent is the size of the log at the last pruning.
type Extent struct {
	// Oldest is no later than any record.
	Oldest  time.Time `json:"oldest"`
	Records int       `json:"records"`
}

const extents table.Of[Extent] = Prefix + "extent"

// firstRecord is before any that is stored in this way.
var firstRecord = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// ReadExtent returns what Prune has last found.
func ReadExtent(ctx context.Context, rows store.Rows) (Extent, error) {
	extent, err := extents.One(ctx, rows, "log")
	if !extent.Exists() {
		extent.Value.Oldest = firstRecord
	}
	return extent.Value, err
}

// NearsCap reports whether the log has nine tenths of the records that it may have.
func (e Extent) NearsCap(maxRecords int) bool { return e.Records >= maxRecords-maxRecords/10 }

// Prune deletes the records that are older than keep, and then the oldest changes beyond maxRecords. An import cannot push approvals out.
func Prune(ctx context.Context, data store.Data, keep time.Duration, maxRecords int) error {
	now := data.Clock()
	extent, err := ReadExtent(ctx, data)
	if err != nil {
		return err
	}
	var hours []time.Time
	extent.Records = 0
	err = eachHour(ctx, data, now.Add(time.Hour), extent.Oldest, func(hour time.Time, count int) error {
		hours, extent.Records = append(hours, hour), extent.Records+count
		return nil
	})
	// Another replica's clock may be a little behind.
	extent.Oldest = now.Add(-time.Hour).Truncate(time.Hour)
	keepFrom := now.Add(-keep)
	for _, hour := range slices.Backward(hours) {
		emptied := false
		if err == nil && (hour.Before(keepFrom) || extent.Records > maxRecords) {
			emptied, err = pruneHour(ctx, data, hour, func(at time.Time, kind Kind) bool {
				goes := at.Before(keepFrom) || kind == Changes && extent.Records > maxRecords
				if goes {
					extent.Records--
				}
				return goes
			})
		}
		if !emptied && hour.Before(extent.Oldest) {
			extent.Oldest = hour
		}
	}
	if err == nil {
		err = pruneFormer(ctx, data, keepFrom)
	}
	if err != nil {
		return err
	}
	return extents.Update(ctx, data, "log", func(stored *Extent) { *stored = extent })
}

func pruneHour(ctx context.Context, data store.Data, hour time.Time, goes func(time.Time, Kind) bool) (emptied bool, err error) {
	all, err := store.Whole(ctx, data, hourSet(hour))
	if err != nil {
		return false, err
	}
	count := len(all[0])
	doomed := slices.DeleteFunc(all[0], func(id string) bool {
		at, kind, _ := describeID(id)
		return !goes(at, kind)
	})
	for ids := range slices.Chunk(doomed, table.BatchSize) {
		rows, err := records.Get(ctx, data, ids...)
		var step store.Step
		for _, row := range rows {
			records.Delete(&step, row.ID)
			step.Links = append(step.Links, links(row.ID, row.Value, true)...)
		}
		if err == nil {
			_, err = store.Apply(ctx, data, step)
		}
		if err != nil {
			return false, err
		}
	}
	return len(doomed) == count, nil
}

func pruneFormer(ctx context.Context, rows store.Rows, keepFrom time.Time) error {
	var step store.Step
	for _, log := range formerLogs {
		batches, err := log.All(ctx, rows)
		if err != nil {
			return err
		}
		for _, batch := range batches {
			if !slices.ContainsFunc(batch.Value, func(entry Entry) bool { return entry.At.After(keepFrom) }) {
				log.Delete(&step, batch.ID)
				step.Links = append(step.Links, store.Link{Set: string(log), Member: batch.ID, Remove: true})
			}
		}
	}
	return table.Write(ctx, rows, step)
}
