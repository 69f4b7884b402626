package scheduler

import (
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestWorkersThatHaveStoppedAreNoticed(t *testing.T) {
	s, now := New(Options{}), time.Now()
	later := now.Add(time.Hour)
	testbed.Must(t, s.Stuck(later))
	s.turned.Store(&now)
	testbed.Must(t, s.Stuck(now.Add(time.Minute)))
	testbed.Fails(t, s.Stuck(later), "have not looked at the queue")
	s.turned.Store(&later)
	s.occupy(store.Lease{}, +1)
	testbed.Fails(t, s.Stuck(later), "no worker has moved on")
	s.occupy(store.Lease{}, -1)
	testbed.Must(t, s.Stuck(later))
}
