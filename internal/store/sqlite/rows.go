package sqlite

import (
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
)

const scanBatch = 1000

// Get implements store.Rows.
func (s *Store) Get(ctx context.Context, keys []store.Key) ([]store.Row, error) {
	rows := make([]store.Row, len(keys))
	for index, key := range keys {
		rows[index].ID = key.ID
	}
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		var row store.Row
		tx.eachRow("version, value", keys, []any{&row.Version, &row.Value}, func(index int) { rows[index].Version, rows[index].Value = row.Version, row.Value })
	})
	return rows, err
}

// eachRow is each for some columns of rows. It visits the index of every key that has a row.
func (t *transaction) eachRow(columns string, keys []store.Key, into []any, visit func(index int)) {
	tables := map[string][]int{}
	for index, key := range keys {
		tables[key.Table] = append(tables[key.Table], index)
	}
	var id string
	template, into := "SELECT id, "+columns+" FROM rows WHERE tbl = ? AND id IN (...) ORDER BY id", append([]any{&id}, into...)
	for table, indexes := range tables {
		// The order keeps neighbours on one page together, and pairs the rows with their keys.
		slices.SortFunc(indexes, func(a, b int) int { return strings.Compare(keys[a].ID, keys[b].ID) })
		ids := make([]string, len(indexes))
		for place, index := range indexes {
			ids[place] = keys[index].ID
		}
		t.eachOf(template, []any{table}, slices.Compact(ids), into, func() {
			for ; len(indexes) > 0 && keys[indexes[0]].ID <= id; indexes = indexes[1:] {
				if keys[indexes[0]].ID == id {
					visit(indexes[0])
				}
			}
		})
	}
}

// Scan implements store.Rows.
func (s *Store) Scan(ctx context.Context, table string, visit func([]store.Row) error) error {
	var row store.Row
	return scan(ctx, s.reader, table, "id, version, value", &row, []any{&row.ID, &row.Version, &row.Value}, func(last store.Row) string { return last.ID }, visit)
}

// ScanIDs implements store.Rows. It reads only the index.
func (s *Store) ScanIDs(ctx context.Context, table string, visit func([]string) error) error {
	var id string
	return scan(ctx, s.reader, table, "id", &id, []any{&id}, func(last string) string { return last }, visit)
}

// scan reads some columns of each row into the fields of an item.
func scan[Item any](ctx context.Context, reader *session, table, columns string, item *Item, fields []any, idOf func(Item) string, visit func([]Item) error) error {
	query := "SELECT " + columns + " FROM rows WHERE tbl = ? AND id >= ? ORDER BY id LIMIT +?"
	for from := ""; ; {
		var batch []Item
		err := reader.transact(ctx, beginRead, func(tx *transaction) {
			tx.each(query, []any{table, from, scanBatch}, fields, func() { batch = append(batch, *item) })
		})
		if err != nil || len(batch) == 0 {
			return err
		}
		from = idOf(batch[len(batch)-1]) + "\x00"
		if err := visit(batch); err != nil || len(batch) < scanBatch {
			return err
		}
	}
}

// Members implements store.Sets.
func (s *Store) Members(ctx context.Context, ranges []store.Range) ([]store.Page, error) {
	pages := make([]store.Page, len(ranges))
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		for index, part := range ranges {
			page, member := &pages[index], ""
			// The plus keeps SQLite from planning the statement again for each new limit.
			tx.each("SELECT member FROM sets WHERE name = ? ORDER BY member LIMIT +? OFFSET +?",
				[]any{part.Set, part.Limit, part.Offset}, []any{&member}, func() { page.Members = append(page.Members, member) })
			if page.Total = len(page.Members); part.Offset > 0 || page.Total == part.Limit {
				tx.one("SELECT count(*) FROM sets WHERE name = ?", []any{part.Set}, &page.Total)
			}
		}
	})
	return pages, err
}
