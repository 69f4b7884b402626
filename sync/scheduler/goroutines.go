package scheduler

import (
	"sync"
	"sync/atomic"
)

// goroutines runs each job at once, on a goroutine that has run one before if
// any is free. A job needs a large stack, which a new goroutine has to grow.
type goroutines struct {
	// kept is the most that wait for a job.
	kept    int64
	waiting atomic.Int64
	next    chan func()
	running sync.WaitGroup
}

func newGoroutines(kept int) *goroutines {
	return &goroutines{kept: int64(kept), next: make(chan func())}
}

func (g *goroutines) run(job func()) {
	select {
	case g.next <- job:
	default:
		g.running.Go(func() {
			for ; job != nil; job = g.awaitJob() {
				job()
			}
		})
	}
}

// awaitJob returns nil if the goroutine is to end.
func (g *goroutines) awaitJob() func() {
	defer g.waiting.Add(-1)
	if g.waiting.Add(1) > g.kept {
		return nil
	}
	return <-g.next
}

// finish waits for the jobs. None may be run afterwards.
func (g *goroutines) finish() {
	close(g.next)
	g.running.Wait()
}
