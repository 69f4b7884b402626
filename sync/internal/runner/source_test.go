package runner

import (
	"testing"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/settings"
)

func TestWhenARunIsDue(t *testing.T) {
	nightly, err := cron.ParseStandard("CRON_TZ=Europe/Moscow 0 2 * * *") // 23:00 UTC
	testbed.Must(t, err)
	source := &Source{Source: settings.Source{Cron: nightly}, Digest: "current"}
	noon := time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	last := ledger.Run{Started: noon, Settings: "current"}
	for name, test := range map[string]struct {
		last   ledger.Run
		cursor ledger.Cursor
		after  time.Duration
		due    bool
	}{
		"none has completed":      {due: true},
		"just before its time":    {last: last, after: 11*time.Hour - time.Second},
		"at its time":             {last: last, after: 11 * time.Hour, due: true},
		"missed while stopped":    {last: last, after: 20 * time.Hour, due: true},
		"other settings":          {last: ledger.Run{Started: noon, Settings: "old"}, due: true},
		"a reset since it began":  {last: last, cursor: ledger.Cursor{ResetAt: noon.Add(time.Second)}, due: true},
		"a reset before it began": {last: last, cursor: ledger.Cursor{ResetAt: noon.Add(-time.Second)}},
	} {
		testbed.Equal(t, name, source.NextRun(ledger.History{LastComplete: test.last}, test.cursor, noon.Add(test.after)).Equal(noon.Add(test.after)), test.due)
	}
}
