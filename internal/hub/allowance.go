package hub

import (
	"context"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
)

// slot is how much of the shared rate a process reserves at once. A longer one
// would save round trips, and keep another process's urgent call waiting longer.
const slot = 50 * time.Millisecond

// allowance is this process's part of a shared rate. A nil one has no limit.
type allowance struct {
	share func(context.Context, time.Duration) (time.Duration, error)
	calls int
	span  time.Duration

	mu   sync.Mutex
	left int
}

func newAllowance(options Options) *allowance {
	if options.Share == nil || options.Rate == 0 {
		return nil
	}
	calls := max(1, int(min(options.Rate, 1e6)*slot.Seconds()))
	return &allowance{share: options.Share, calls: calls, span: time.Duration(float64(calls) / options.Rate * float64(time.Second))}
}

func (a *allowance) take(ctx context.Context) error {
	if a == nil {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.left == 0 {
		// While the store is down, the process's own limiter has to do.
		if wait, err := a.share(ctx, a.span); err == nil {
			if err := backoff.Sleep(ctx, wait); err != nil {
				return err
			}
		}
		a.left = a.calls
	}
	a.left--
	return nil
}
