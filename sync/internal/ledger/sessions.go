package ledger

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// EndedSessions has the console's sessions that were signed out of, each with the time at which it would have run out.
const EndedSessions table.Of[time.Time] = "ended_sessions"

// EndSession adds one, and drops those that have run out.
func EndSession(ctx context.Context, rows store.Rows, id string, runsOut time.Time) error {
	others, err := EndedSessions.All(ctx, rows)
	if err != nil {
		return err
	}
	var step store.Step
	for _, other := range others {
		if other.Value.Before(rows.Clock()) {
			EndedSessions.Delete(&step, other.ID)
		}
	}
	EndedSessions.Put(&step, id, runsOut)
	_, err = store.Apply(ctx, rows, step)
	return err
}
