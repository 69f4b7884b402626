package service

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/sync/internal/ledger"
)

// condition logs when something stops working, and when it works again.
type condition struct {
	log     *slog.Logger
	subject string
	// failure is nil while it works.
	failure atomic.Pointer[failure]
}

type failure struct {
	err error
	at  time.Time
}

func (c *condition) set(err error) {
	var now *failure
	if err != nil {
		now = &failure{err, time.Now()}
	}
	switch was := c.failure.Swap(now) != nil; {
	case err != nil && !was:
		c.log.Error(c.subject+" is failing; retrying", "error", err)
	case err == nil && was:
		c.log.Info(c.subject + " works again")
	}
}

// failureLog names only the first person who fails for a given reason within
// an hour, so that a quota or a missing right is one line, not one for each.
type failureLog struct {
	log *slog.Logger

	mu     sync.Mutex
	since  time.Time
	logged map[ledger.Reason]bool
}

func (f *failureLog) add(ctx context.Context, failure ledger.Failure) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.since) > time.Hour {
		f.since, f.logged = time.Now(), map[ledger.Reason]bool{}
	}
	for _, reason := range failure.Reasons {
		if !f.logged[reason.General()] {
			f.logged[reason.General()] = true
			f.log.WarnContext(ctx, "a person or group cannot be synced; others with the same cause are not logged",
				subjectOf(failure.Who), "dn", failure.DN, "source", failure.Source, "field", reason.Field, "cause", reason.Cause, "cure", reason.Cure, "request_id", reason.RequestID)
		}
	}
}

func subjectOf(who ledger.Who) slog.Attr {
	if who.Group != "" {
		return slog.String("group", who.Group)
	}
	return slog.String("login", who.Login)
}
