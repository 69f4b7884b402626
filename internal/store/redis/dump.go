package redis

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
)

// Dump implements store.Store.
func (s *Store) Dump(ctx context.Context, wanted func(string) bool, visit func(store.Step) error) error {
	for cursor, guard := uint64(0), s.scanGuard(); ; {
		keys, next, err := s.client.Scan(ctx, cursor, s.prefix+"*", scanBatch).Result()
		if err := guard(err); err != nil {
			return err
		}
		var sets []store.Range
		for _, key := range keys {
			if set, isSet := strings.CutPrefix(key, s.setKey("")); isSet && wanted(set) {
				sets = append(sets, store.Range{Set: set, Limit: math.MaxInt32})
			} else if table, isTable := strings.CutPrefix(key, s.tableKey("")); isTable && wanted(table) {
				if err := s.dumpTable(ctx, table, visit); err != nil {
					return err
				}
			}
		}
		if err := s.dumpSets(ctx, sets, visit); err != nil || next == 0 {
			return err
		}
		cursor = next
	}
}

func (s *Store) dumpTable(ctx context.Context, table string, visit func(store.Step) error) error {
	return s.Scan(ctx, table, func(rows []store.Row) error {
		var step store.Step
		for _, row := range rows {
			step.Writes = append(step.Writes, store.Write{Key: store.Key{Table: table, ID: row.ID}, Value: row.Value})
		}
		return visit(step)
	})
}

func (s *Store) dumpSets(ctx context.Context, sets []store.Range, visit func(store.Step) error) error {
	pages, err := s.Members(ctx, sets)
	var links []store.Link
	for index, page := range pages {
		for _, member := range page.Members {
			links = append(links, store.Link{Set: sets[index].Set, Member: member})
		}
	}
	for batch := range slices.Chunk(links, scanBatch) {
		if err == nil {
			err = visit(store.Step{Links: batch})
		}
	}
	return err
}
