package survey

import (
	"cmp"
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// newcomer is somebody who waits to hear whether they are in this wave.
type newcomer struct {
	login, key, source string
	// blocked is set for somebody who would probably waste their place.
	blocked bool
}

// chooseWave queues the first newcomers by login, so that plan and sync choose the same.
func (s *surveyor) chooseWave(ctx context.Context) error {
	if s.Limit == nil {
		return nil
	}
	slices.SortFunc(s.newcomers, func(a, b newcomer) int { return cmp.Or(cmp.Compare(a.login, b.login), cmp.Compare(a.key, b.key)) })
	for start, free := 0, 0; start < len(s.newcomers) && free < *s.Limit; start += table.BatchSize {
		count, err := s.markBlocked(ctx, s.newcomers[start:min(start+table.BatchSize, len(s.newcomers))])
		if free += count; err != nil {
			return err
		}
	}
	having := func(blocked bool) []newcomer {
		return slices.DeleteFunc(slices.Clone(s.newcomers), func(one newcomer) bool { return one.blocked != blocked })
	}
	wave := slices.Concat(having(false), having(true))[:min(len(s.newcomers), *s.Limit)]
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

// markBlocked returns how many are not.
func (s *surveyor) markBlocked(ctx context.Context, newcomers []newcomer) (free int, err error) {
	type obstacles struct {
		failure   table.Record[ledger.Failure]
		login     table.Record[ledger.Login]
		unmanaged table.Record[plan.UnmanagedUser]
	}
	found := make([]obstacles, len(newcomers))
	var reads []table.Read
	for index, one := range newcomers {
		reads = append(reads, ledger.Failures.Into(&found[index].failure, one.key),
			ledger.Logins.Into(&found[index].login, one.login), ledger.UnmanagedUsers.Into(&found[index].unmanaged, one.login))
	}
	err = table.Load(ctx, s.Rows, reads...)
	for index, in := range found {
		adoptable := s.Policies[newcomers[index].source].Adopt && in.unmanaged.Value.ExternalID == ""
		newcomers[index].blocked = in.failure.Exists() || in.login.Value.Holder != "" || in.unmanaged.Exists() && !adoptable
		if !newcomers[index].blocked {
			free++
		}
	}
	return free, err
}
