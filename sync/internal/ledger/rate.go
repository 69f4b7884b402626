package ledger

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// rates holds the moment up to which the rate limit has been handed out.
const rates table.Of[time.Time] = "rates"

// Reserve takes the next span of the time that processes share for their calls,
// and returns how long it is until that begins.
func Reserve(ctx context.Context, rows store.Rows, span time.Duration) (wait time.Duration, err error) {
	var start time.Time
	err = rates.Update(ctx, rows, "hub", func(free *time.Time) {
		// A span may begin just before now, which makes up for the time that asking takes.
		// One far ahead is from a store whose clock has been set back.
		earliest := rows.Clock().Add(-min(span, 50*time.Millisecond))
		start = *free
		if start.Before(earliest) || start.After(earliest.Add(time.Minute+100*span)) {
			start = earliest
		}
		*free = start.Add(span)
	})
	return start.Sub(rows.Clock()), err
}
