package service

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// denialMemory is how long a refusal of the cloud counts when no call follows it.
const denialMemory = time.Minute

// beat tells the store that this daemon runs, and what only it can know of its health. That also tests the store's writes.
func (s *Service) beat(ctx context.Context, more func() []ledger.Problem) {
	id, state := rand.Text(), &condition{log: s.Log, subject: "writing to the store"}
	heartbeat := ledger.Heartbeat{Process: runner.ProcessName(), Started: s.Store.Clock(), StandsBack: s.StandsBack()}
	for {
		// A small write may still fit into a file that a full disk will not let grow.
		s.unwritable.Store(s.Store.Writable(ctx) != nil)
		heartbeat.Problems = s.ownProblems()
		if more != nil {
			heartbeat.Problems = append(heartbeat.Problems, more()...)
		}
		s.blame(ctx, state, s.report(ctx, id, heartbeat))
		if backoff.Sleep(ctx, ledger.HeartbeatEvery) != nil {
			break
		}
	}
	lastWord, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	heartbeat.Stopped = true
	_ = s.report(lastWord, id, heartbeat) // if this fails, the row runs out
}

// report stores a heartbeat, and deletes those of daemons that have gone.
func (s *Service) report(ctx context.Context, id string, heartbeat ledger.Heartbeat) error {
	others, err := ledger.Heartbeats.All(ctx, s.Store)
	if err != nil {
		return err
	}
	var step store.Step
	heartbeat.At = s.Store.Clock()
	for _, other := range others {
		if !other.Value.Live(heartbeat.At) {
			ledger.Heartbeats.Delete(&step, other.ID)
		}
	}
	ledger.Heartbeats.Put(&step, id, heartbeat)
	_, err = store.Apply(ctx, s.Store, step)
	return err
}

func (s *Service) ownProblems() (problems []ledger.Problem) {
	trouble := s.Cloud.Trouble()
	if denied := s.cloud.failure.Load(); trouble == nil && denied != nil && time.Since(denied.at) < denialMemory {
		trouble = denied.err
	}
	if trouble != nil {
		problems = append(problems, ledger.NewProblem(ledger.ProblemCloud, "", trouble.Error(), "look at the daemon's log"))
	}
	if err := s.WriteError(); err != nil {
		problems = append(problems, inspect.StoreProblem(err))
	}
	return append(problems, s.writebackProblems()...)
}
