package sqlite

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
)

const checkpointEvery = 250 * time.Millisecond

// checkpointer copies the log into the database file beside the writer. Left
// to itself, SQLite does that within a commit, which then holds up every
// request for as long as it takes. That remains, but finds little left to copy.
type checkpointer struct {
	session *session
	stop    context.CancelFunc
	stopped chan struct{}
}

func startCheckpointer(ctx context.Context, path string) (*checkpointer, error) {
	own, err := connect(ctx, fileURL(path, "mode=rw&_pragma=synchronous(FULL)"), "")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	c := &checkpointer{session: own, stop: stop, stopped: make(chan struct{})}
	go func() {
		defer close(c.stopped)
		for backoff.Sleep(ctx, checkpointEvery) == nil {
			// If this fails, the writer's own checkpoint does the work, and reports any fault.
			_, _ = own.conn.ExecContext(context.WithoutCancel(ctx), "PRAGMA wal_checkpoint(PASSIVE)")
		}
	}()
	return c, nil
}

func (c *checkpointer) close() error {
	c.stop()
	<-c.stopped
	return c.session.close()
}
