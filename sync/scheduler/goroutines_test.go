package scheduler

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestNoJobWaitsForAGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		jobs, began := newGoroutines(2), time.Now()
		var ended atomic.Int64
		runFive := func() {
			for range 5 {
				jobs.run(func() {
					time.Sleep(time.Second)
					ended.Add(1)
				})
			}
		}
		runFive()
		time.Sleep(2 * time.Second)
		testbed.Equal(t, "goroutines that are kept", jobs.waiting.Load(), 2)
		runFive()
		jobs.finish()
		testbed.Equal(t, "jobs", ended.Load(), 10)
		testbed.Equal(t, "time", time.Since(began), 3*time.Second)
	})
}
