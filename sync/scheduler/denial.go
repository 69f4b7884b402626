package scheduler

import (
	"context"
	"errors"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
)

// awaitLockouts keeps a job whose call was denied from stopping the workers until
// the urgent lane is empty. The role that is missing may not be needed to suspend.
func (t *task) awaitLockouts(ctx context.Context, cause error) {
	failure, ofCloud := errors.AsType[*hub.Error](cause)
	if !ofCloud || failure.Code != codes.PermissionDenied || failure.Call == hub.SuspendCall {
		return
	}
	s := t.scheduler
	s.mu.Lock()
	if s.lockoutsSent == nil {
		s.lockoutsSent = make(chan struct{})
	}
	sent := s.lockoutsSent
	s.mu.Unlock()
	_ = t.idle(func() error {
		select {
		case <-sent:
		case <-ctx.Done():
		}
		return nil
	})
}

// urgentAtRest reports whether no urgent job is sending anything.
func (s *Scheduler) urgentAtRest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.busy[true] == 0
}

// releaseDenied lets the jobs in awaitLockouts go on, and stop the workers.
func (s *Scheduler) releaseDenied() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lockoutsSent != nil {
		close(s.lockoutsSent)
		s.lockoutsSent = nil
	}
}
