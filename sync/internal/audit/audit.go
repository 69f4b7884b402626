// Package audit keeps the recent past: what administrators did, what was changed
// in the pool, and how many changes each hour saw. Each has a fixed bound.
package audit

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// Entry is one thing that was done.
type Entry struct {
	At time.Time `json:"at"`
	// Actor is an administrator, or for a change the source.
	Actor       string `json:"actor"`
	Action      string `json:"action"`
	Subject     string `json:"subject,omitempty"`
	Detail      string `json:"detail,omitempty"`
	OperationID string `json:"operation_id,omitempty"`
}

// Log is a table of batches of entries, with a set of the same name to order them.
type Log table.Of[[]Entry]

// The logs. An import cannot push approvals out of theirs.
const (
	Actions Log = "audit/actions"
	Changes Log = "audit/changes"
)

const keptBatches, batchSize = 1000, 50

// Append adds entries, and drops the oldest.
func (l Log) Append(ctx context.Context, data store.Data, entries ...Entry) error {
	entries = entries[max(len(entries)-keptBatches*batchSize, 0):]
	var step store.Step
	writer := rand.Text()[:8]
	for batch := range slices.Chunk(entries, batchSize) {
		id := fmt.Sprintf("%019d %s %04d", batch[0].At.UnixNano(), writer, len(step.Writes))
		table.Of[[]Entry](l).Put(&step, id, batch)
		step.Links = append(step.Links, store.Link{Set: string(l), Member: id})
	}
	pages, err := data.Members(ctx, []store.Range{{Set: string(l), Limit: 2 * len(step.Writes)}})
	if err != nil {
		return err
	}
	oldest := pages[0].Members
	for _, id := range oldest[:min(max(pages[0].Total+len(step.Writes)-keptBatches, 0), len(oldest))] {
		table.Of[[]Entry](l).Delete(&step, id)
		step.Links = append(step.Links, store.Link{Set: string(l), Member: id, Remove: true})
	}
	_, err = store.Apply(ctx, data, step)
	return err
}

// Latest returns up to so many entries, newest first.
func (l Log) Latest(ctx context.Context, data store.Data, limit int) ([]Entry, error) {
	ids, err := store.Whole(ctx, data, string(l))
	slices.Reverse(ids[0])
	entries := []Entry{}
	for part := range slices.Chunk(ids[0], 20) {
		if err != nil || len(entries) >= limit {
			break
		}
		var batches []table.Record[[]Entry]
		batches, err = table.Of[[]Entry](l).Get(ctx, data, part...)
		for _, batch := range batches {
			slices.Reverse(batch.Value)
			entries = append(entries, batch.Value...)
		}
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return b.At.Compare(a.At) })
	return entries[:min(len(entries), limit)], err
}

// Hour counts the changes of one hour by action.
type Hour struct {
	Start  time.Time      `json:"start"`
	Counts map[string]int `json:"counts"`
}

const activity table.Of[[]Hour] = "audit/activity"

const keptHours = 24

// lastDay returns every hour up to the present one, with what is known of each.
func lastDay(known []Hour, now time.Time) []Hour {
	hours := make([]Hour, keptHours)
	for index := range hours {
		hours[index] = Hour{Start: now.Truncate(time.Hour).Add(time.Duration(index+1-keptHours) * time.Hour), Counts: map[string]int{}}
		for _, hour := range known {
			if hour.Start.Equal(hours[index].Start) {
				maps.Copy(hours[index].Counts, hour.Counts)
			}
		}
	}
	return hours
}

// Activity returns the last 24 hours, oldest first.
func Activity(ctx context.Context, rows store.Rows) ([]Hour, error) {
	var known table.Record[[]Hour]
	err := table.Load(ctx, rows, activity.Into(&known, "hours"))
	return lastDay(known.Value, rows.Clock()), err
}

// Recorder gathers changes, so that recording them costs the workers no commit.
type Recorder struct {
	Data store.Data

	mu      sync.Mutex
	pending []Entry
}

// Add notes a change.
func (r *Recorder) Add(entry Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending = append(r.pending, entry)
}

// Run stores what has been noted each second, and once more when the context ends.
func (r *Recorder) Run(ctx context.Context) {
	for ended := false; !ended; {
		ended = backoff.Sleep(ctx, time.Second) != nil
		r.flush(context.WithoutCancel(ctx))
	}
}

func (r *Recorder) flush(ctx context.Context) {
	r.mu.Lock()
	entries := r.pending
	r.pending = nil
	r.mu.Unlock()
	if len(entries) == 0 {
		return
	}
	// No change is made while the store is down, so what is kept for later stays small.
	if Changes.Append(ctx, r.Data, entries...) != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.pending = append(entries, r.pending...)
		return
	}
	_ = activity.Update(ctx, r.Data, "hours", func(hours *[]Hour) {
		*hours = lastDay(*hours, r.Data.Clock())
		for _, entry := range entries {
			(*hours)[keptHours-1].Counts[entry.Action]++
		}
	})
}
