package audit

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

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

// Counter counts changes for the chart. Unlike the log, it loses its last second to a kill.
type Counter struct {
	Rows store.Rows

	mu      sync.Mutex
	pending map[string]int
}

// Add counts a change.
func (c *Counter) Add(action string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pending == nil {
		c.pending = map[string]int{}
	}
	c.pending[action]++
}

// Run stores the counts each second, and once more when the context ends.
func (c *Counter) Run(ctx context.Context) {
	for ended := false; !ended; {
		ended = backoff.Sleep(ctx, time.Second) != nil
		c.mu.Lock()
		counts := c.pending
		c.pending = nil
		c.mu.Unlock()
		if len(counts) == 0 {
			continue
		}
		_ = activity.Update(context.WithoutCancel(ctx), c.Rows, "hours", func(hours *[]Hour) {
			*hours = lastDay(*hours, c.Rows.Clock())
			for action, count := range counts {
				(*hours)[keptHours-1].Counts[action] += count
			}
		})
	}
}
