// Package backoff spaces out retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Delay doubles from first with each failure after the first, up to limit. It
// adds up to a quarter at random, so that those who failed together do not
// come back together.
func Delay(failures int, first, limit time.Duration) time.Duration {
	delay := first
	for ; failures > 1 && delay < limit; failures-- {
		delay *= 2
	}
	delay = min(delay, limit)
	return delay + rand.N(delay/4+1) //nolint:gosec // jitter needs no secrecy
}

// Sleep waits for a duration, or until the context ends.
func Sleep(ctx context.Context, duration time.Duration) error {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return nil
	}
}
