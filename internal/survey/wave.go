package survey

import (
	"cmp"
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// newcomer is somebody who waits to hear whether they are in this wave.
type newcomer struct {
	login, key, source string
}

// chooseWave queues the first newcomers by login, so that plan and sync choose the same.
func (s *surveyor) chooseWave(ctx context.Context) error {
	if s.Limit == nil {
		return nil
	}
	slices.SortFunc(s.newcomers, func(a, b newcomer) int { return cmp.Or(cmp.Compare(a.login, b.login), cmp.Compare(a.key, b.key)) })
	wave := s.newcomers[:min(len(s.newcomers), *s.Limit)]
	s.report.Wave, s.report.Deferred = map[string]bool{}, len(s.newcomers)-len(wave)
	s.growth -= s.report.Deferred
	for batch := range slices.Chunk(wave, table.BatchSize) {
		var step store.Step
		for _, chosen := range batch {
			s.report.Wave[chosen.key], step.Enqueue = true, append(step.Enqueue, store.Work{ID: chosen.key})
			s.report.Queued[chosen.source]++
		}
		if _, err := store.Apply(ctx, s.Rows, step); err != nil {
			return err
		}
	}
	return nil
}
