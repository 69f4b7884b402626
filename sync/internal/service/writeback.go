package service

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/writeback"
)

// writeBack follows the cloud's password changes whenever no other replica does.
func (s *Service) writeBack(ctx context.Context) {
	for failures := 1; ; failures++ {
		// Only the store can fail this, and watchStore reports that.
		_ = ledger.WithLock(ctx, s.Store, "writeback", func() {}, func(ctx context.Context, locked store.Store) error {
			failures = 1
			return (&writeback.Follower{Runner: s.Runner, Locked: locked, OnStream: s.stream.set, OnFault: s.writing.set}).Run(ctx)
		})
		s.stream.failure.Store(nil) // whoever follows next reports for themselves
		if backoff.Sleep(ctx, backoff.Delay(failures, firstRetry, maxRetry)) != nil {
			return
		}
	}
}

func (s *Service) writebackProblems() (problems []ledger.Problem) {
	const usualCure = `run "idbridge check"`
	if broken := s.stream.failure.Load(); broken != nil {
		problems = append(problems, ledger.NewProblem(ledger.ProblemWriteback, "", "nobody can change a password in the cloud, as the stream is broken: "+broken.err.Error(), usualCure))
	}
	if last := s.writing.failure.Load(); last != nil && time.Since(last.at) < denialMemory {
		problems = append(problems, ledger.NewProblem(ledger.ProblemWriteback, "", "a password could not be written back: "+last.err.Error(), usualCure))
	}
	return problems
}
