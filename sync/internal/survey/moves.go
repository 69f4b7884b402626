package survey

import (
	"context"
	"errors"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/plan"
)

// checkMoves halts each source whose ids are mostly new, before any newcomer is queued.
func (s *surveyor) checkMoves(ctx context.Context) error {
	for name, complete := range s.Complete {
		source, err := moves.Load(ctx, s.Rows, s.Policies, name)
		if err != nil {
			return err
		}
		// The listing has counted those who have an account, which spares an ordinary run another pass.
		read, isDirectory := s.Read[name]
		mayBeNew := isDirectory && s.report.Users > 0 && (read > 2*s.kept[name] || !complete)
		if !mayBeNew && !source.Moving() {
			continue
		}
		if s.verdicts[name], err = source.Guard(ctx, read); err != nil {
			return err
		}
		if halted := s.verdicts[name].Halted; halted != "" {
			s.report.Halted[name] = halted
		}
	}
	return nil
}

// decide puts a wave to the guard. A halted source removes nothing, whatever its limits.
func (s *surveyor) decide(ctx context.Context, wave holds.Wave, total int) error {
	keeper := holds.Keeper{Rows: s.Rows, Policies: s.Policies}
	verdict := s.verdicts[wave.Source]
	switch {
	case verdict.Halted != "" && (wave.Risk == plan.RiskRemoval || wave.Risk == plan.RiskGroup):
		return keeper.Impose(ctx, wave, verdict.Halted)
	case len(verdict.Wanted) > 0 && wave.Risk == plan.RiskRemoval:
		wanted, rest := wave.Split(func(request plan.Withheld) bool { return verdict.Wanted[request.Key] })
		return errors.Join(keeper.Impose(ctx, wanted, verdict.WhyWanted), keeper.Decide(ctx, rest, total))
	}
	return keeper.Decide(ctx, wave, total)
}

// endRestore notes that all which differs from an imported backup has been marked.
func (s *surveyor) endRestore(ctx context.Context) error {
	var step store.Step
	for _, source := range s.restored {
		if _, configured := s.Policies[source]; s.Complete[source] || !configured {
			ledger.Restored.Delete(&step, source)
		}
	}
	return table.Write(ctx, s.Rows, step)
}
