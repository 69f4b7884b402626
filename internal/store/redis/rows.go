package redis

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/idbridge/idbridge/internal/store"
)

const scanBatch = 1000

func (s *Store) tableKey(table string) string { return s.prefix + "rows:" + table }

func (s *Store) setKey(set string) string { return s.prefix + "sets:" + set }

// parseRow splits a stored "version:value".
func parseRow(id, stored string) (store.Row, error) {
	number, value, _ := strings.Cut(stored, ":")
	version, err := strconv.ParseInt(number, 10, 64)
	if err != nil {
		return store.Row{}, fmt.Errorf("the row %q was not written by idbridge", id)
	}
	return store.Row{ID: id, Version: version, Value: []byte(value)}, nil
}

// Get implements store.Rows.
func (s *Store) Get(ctx context.Context, keys []store.Key) ([]store.Row, error) {
	ids := map[string][]string{}
	for _, key := range keys {
		ids[key.Table] = append(ids[key.Table], key.ID)
	}
	replies := map[string]*redis.SliceCmd{}
	err := together(ctx, s.client, func(pipe redis.Pipeliner) error {
		for table := range ids {
			replies[table] = pipe.HMGet(ctx, s.tableKey(table), ids[table]...)
		}
		return nil
	})
	if err != nil {
		return nil, s.wrap(err)
	}
	rows, taken := make([]store.Row, len(keys)), map[string]int{}
	for index, key := range keys {
		rows[index].ID = key.ID
		if stored, ok := replies[key.Table].Val()[taken[key.Table]].(string); ok {
			if rows[index], err = parseRow(key.ID, stored); err != nil {
				return nil, s.wrap(err)
			}
		}
		taken[key.Table]++
	}
	return rows, nil
}

// Scan implements store.Rows.
func (s *Store) Scan(ctx context.Context, table string, visit func([]store.Row) error) error {
	return s.scanPairs(ctx, table, func(pairs []string) (err error) {
		batch := make([]store.Row, len(pairs)/2)
		for index := range batch {
			if batch[index], err = parseRow(pairs[2*index], pairs[2*index+1]); err != nil {
				return s.wrap(err)
			}
		}
		return visit(batch)
	})
}

// ScanIDs implements store.Rows. The values are sent all the same, since leaving them out needs Redis 7.4.
func (s *Store) ScanIDs(ctx context.Context, table string, visit func([]string) error) error {
	return s.scanPairs(ctx, table, func(pairs []string) error {
		ids := make([]string, len(pairs)/2)
		for index := range ids {
			ids[index] = pairs[2*index]
		}
		return visit(ids)
	})
}

// scanPairs visits batches of ids, each followed by what is stored under it.
func (s *Store) scanPairs(ctx context.Context, table string, visit func(pairs []string) error) error {
	// HSCAN repeats rows when the hash is resized. Digests keep the memory small.
	seed, seen := maphash.MakeSeed(), map[uint64]struct{}{}
	for cursor, guard := uint64(0), s.scanGuard(); ; {
		pairs, next, err := s.client.HScan(ctx, s.tableKey(table), cursor, "", scanBatch).Result()
		if err := guard(err); err != nil {
			return err
		}
		unseen := pairs[:0]
		for pair := range slices.Chunk(pairs, 2) {
			digest := maphash.String(seed, pair[0])
			if _, repeated := seen[digest]; !repeated {
				seen[digest], unseen = struct{}{}, append(unseen, pair...)
			}
		}
		if len(unseen) > 0 {
			if err := visit(unseen); err != nil {
				return err
			}
		}
		if cursor = next; cursor == 0 {
			return nil
		}
	}
}

// Members implements store.Sets.
func (s *Store) Members(ctx context.Context, ranges []store.Range) ([]store.Page, error) {
	members, totals := make([]*redis.StringSliceCmd, len(ranges)), make([]*redis.IntCmd, len(ranges))
	err := together(ctx, s.client, func(pipe redis.Pipeliner) error {
		for index, part := range ranges {
			if totals[index] = pipe.ZCard(ctx, s.setKey(part.Set)); part.Limit > 0 {
				members[index] = pipe.ZRange(ctx, s.setKey(part.Set), int64(part.Offset), int64(part.Offset)+int64(part.Limit)-1)
			}
		}
		return nil
	})
	if err != nil {
		return nil, s.wrap(err)
	}
	pages := make([]store.Page, len(ranges))
	for index := range pages {
		if pages[index].Total = int(totals[index].Val()); members[index] != nil {
			pages[index].Members = members[index].Val()
		}
	}
	return pages, nil
}
