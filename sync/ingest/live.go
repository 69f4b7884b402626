package ingest

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Refresh looks again at the people whom a watch has named, and records what
// the directory says now. Ids that are not people are ignored.
func (s Reader) Refresh(ctx context.Context, rows store.Data, ids []string) error {
	refs, err := s.refsOf(ctx, rows, ids)
	if err != nil {
		return err
	}
	live := recorder{Reader: s, rows: rows, live: true}
	return live.recheck(ctx, refs, true)
}

// SplitKnown tells the ids that the source has had from the others.
func (s Reader) SplitKnown(ctx context.Context, rows store.Rows, ids []string) (known, unknown []string, err error) {
	refs, err := s.refsOf(ctx, rows, ids)
	for _, ref := range refs {
		if ref.DN != "" {
			known = append(known, ref.ID)
		} else {
			unknown = append(unknown, ref.ID)
		}
	}
	return known, unknown, err
}

// refsOf adds to each id the DN that it was last seen under.
func (s Reader) refsOf(ctx context.Context, rows store.Rows, ids []string) ([]connectors.Ref, error) {
	refs := make([]connectors.Ref, 0, len(ids))
	for batch := range slices.Chunk(ids, table.BatchSize) {
		people, err := ledger.People.Get(ctx, rows, batch...)
		if err != nil {
			return nil, err
		}
		for _, person := range people {
			refs = append(refs, connectors.Ref{ID: person.ID, DN: cmp.Or(person.Value.Entry(s.Name), &plan.Entry{}).DN})
		}
	}
	return refs, nil
}

// Census returns the ids of those who have entered or left scope, or moved,
// according to a quick listing of the directory. It is a hint for Refresh, which
// does the proving.
func (s Reader) Census(ctx context.Context, rows store.Rows) ([]string, error) {
	present, idless := map[string]string{}, map[string]bool{}
	if err := s.Directory.Census(ctx, func(ref connectors.Ref) {
		if ref.ID == "" {
			idless[strings.ToLower(ref.DN)] = true
		} else {
			present[ref.ID] = cmp.Or(present[ref.ID], ref.DN)
		}
	}); err != nil {
		return nil, err
	}

	var ids []string
	err := ledger.People.Scan(ctx, rows, nil, func(people []table.Record[plan.Person]) error {
		for _, person := range people {
			entry := person.Value.Entry(s.Name)
			if entry == nil {
				continue
			}
			dn, inScope := present[person.ID]
			delete(present, person.ID)
			left := !inScope && !idless[strings.ToLower(entry.DN)] && (entry.Reported().Removal == nil || awaitsGuard(person.Value, entry))
			if left || inScope && (!entry.Present() || !strings.EqualFold(dn, entry.DN)) {
				ids = append(ids, person.ID)
			}
		}
		return nil
	})
	for id := range present {
		ids = append(ids, id)
	}
	return ids, err
}

// awaitsGuard is true when a process stopped between recording a removal and
// putting it to the guard.
func awaitsGuard(person plan.Person, entry *plan.Entry) bool {
	if entry.Removal == nil {
		return person.Decision(entry.Source, plan.RiskStale).Risk == ""
	}
	return entry.Removal.Action != plan.RemoveKeeps && !entry.Disabled && person.Decision(entry.Source, plan.RiskRemoval).Risk == ""
}
