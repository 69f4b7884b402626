package scheduler

import (
	"fmt"
	"time"

	"github.com/idbridge/idbridge/internal/words"
)

// A store, a directory or a cloud that is down gives an error well within these, and work goes round again.
const loopPatience, jobPatience = 2 * time.Minute, 15 * time.Minute

// Stuck returns an error if the workers have stopped for a reason that only a restart cures.
func (s *Scheduler) Stuck(now time.Time) error {
	if turned := s.turned.Load(); turned != nil && now.Sub(*turned) > loopPatience {
		return fmt.Errorf("the workers have not looked at the queue for %s", words.Span(now.Sub(*turned)))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if moved := s.moved.Load(); s.busy[true]+s.busy[false] > 0 && now.Sub(*moved) > jobPatience {
		return fmt.Errorf("no worker has moved on for %s", words.Span(now.Sub(*moved)))
	}
	return nil
}
