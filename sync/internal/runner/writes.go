package runner

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/internal/store"
)

// writeMemory is how long a failed commit counts. On a disk that is nearly full, small ones may succeed in between.
const writeMemory = 5 * time.Second

// writeWatch is a store that remembers its last failed commit.
type writeWatch struct {
	store.Store
	last atomic.Pointer[failedWrite]
}

type failedWrite struct {
	err error
	at  time.Time
}

// Commit implements store.Rows.
func (w *writeWatch) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	outcomes, err := w.Store.Commit(ctx, steps)
	if err != nil && ctx.Err() == nil {
		w.last.Store(&failedWrite{err, time.Now()})
	}
	return outcomes, err
}

// WriteError returns why this process has lately failed to write to the store, or nil.
func (r *Runner) WriteError() error {
	if last := r.writes.last.Load(); last != nil && time.Since(last.at) < writeMemory {
		return last.err
	}
	return nil
}
