package audit

import (
	"strconv"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestALogKeepsOnlyTheLatest(t *testing.T) {
	data, err := sqlite.OpenScratch(t.Context())
	testbed.Must(t, err)
	defer func() { _ = data.Close() }()
	for number := range keptBatches + 30 {
		testbed.Must(t, Actions.Append(t.Context(), data, Entry{At: time.Unix(int64(number), 0), Subject: strconv.Itoa(number)}))
	}
	entries, err := Actions.Latest(t.Context(), data, 2*keptBatches)
	testbed.Must(t, err)
	rows, err := table.Of[[]Entry](Actions).All(t.Context(), data)
	testbed.Must(t, err)
	testbed.Equal(t, "entries and rows", []int{len(entries), len(rows)}, []int{keptBatches, keptBatches})
	testbed.Equal(t, "the ends", []string{entries[0].Subject, entries[keptBatches-1].Subject}, []string{"1029", "30"})
}

func TestActivityCoversOneDay(t *testing.T) {
	noon := time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	hours := lastDay([]Hour{{noon.Add(-24 * time.Hour), map[string]int{"old": 1}}, {noon.Add(-time.Hour), map[string]int{"create": 2}}}, noon.Add(time.Minute))
	testbed.Equal(t, "the first", hours[0], Hour{Start: noon.Add(-23 * time.Hour)})
	testbed.Equal(t, "the last two", hours[22:], []Hour{{noon.Add(-time.Hour), map[string]int{"create": 2}}, {Start: noon}})
}
