package sqlite

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
)

const (
	checkpointEvery = 250 * time.Millisecond
	// longLog is the length in pages at which the log is made to start again.
	longLog = 8000
	// catchUps is how many passes come before the one that holds up the writer.
	catchUps = 3
)

// checkpointer copies the log into the database file beside the writer. Left
// to itself, SQLite does that within a commit, which then holds up every
// request for as long as it takes.
type checkpointer struct {
	session, writer *session
	stop            context.CancelFunc
	stopped         chan struct{}
	// due is set by each commit, so that an idle process does nothing.
	due atomic.Bool
}

func startCheckpointer(ctx context.Context, path string, writer *session) (*checkpointer, error) {
	own, err := connect(ctx, fileURL(path, "mode=rw&_pragma=synchronous(FULL)"), "")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	c := &checkpointer{session: own, writer: writer, stop: stop, stopped: make(chan struct{})}
	go func() {
		defer close(c.stopped)
		for backoff.Sleep(ctx, checkpointEvery) == nil {
			if c.due.Swap(false) {
				c.checkpoint(context.WithoutCancel(ctx))
			}
		}
	}()
	return c, nil
}

// checkpoint pauses the writer for a last pass over a long log, since that
// starts again only once it has all been copied. Each pass leaves less for the next.
func (c *checkpointer) checkpoint(ctx context.Context) {
	for range catchUps {
		if c.pass(ctx) < longLog {
			return
		}
	}
	c.writer.mu.Lock()
	defer c.writer.mu.Unlock()
	c.pass(ctx)
}

// pass copies what it can, and returns the log's length. If it fails, the
// writer's own checkpoint does the work later, and reports any fault.
func (c *checkpointer) pass(ctx context.Context) (pages int) {
	var busy, copied int
	c.session.outsideTransaction(ctx).one("PRAGMA wal_checkpoint(PASSIVE)", nil, &busy, &pages, &copied)
	return pages
}

func (c *checkpointer) close() error {
	c.stop()
	<-c.stopped
	return c.session.close()
}
