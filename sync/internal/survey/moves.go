package survey

import (
	"context"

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
		mayBeNew := isDirectory && s.report.Users > 0 && (read > 2*s.present[name] || !complete)
		if !mayBeNew && !source.Moving() {
			continue
		}
		halted, err := source.Guard(ctx, read)
		if err != nil {
			return err
		}
		if halted != "" {
			s.report.Halted[name] = halted
		}
	}
	return nil
}

// decide puts a wave to the guard. A halted source removes nothing, whatever its limits.
func (s *surveyor) decide(ctx context.Context, wave holds.Wave, total int) error {
	keeper := holds.Keeper{Rows: s.Rows, Policies: s.Policies}
	if halted := s.report.Halted[wave.Source]; halted != "" && (wave.Risk == plan.RiskRemoval || wave.Risk == plan.RiskGroup) {
		return keeper.Impose(ctx, wave, halted)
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
