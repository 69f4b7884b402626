package sqlite

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
)

const scanBatch = 1000

// Get implements store.Rows.
func (s *Store) Get(ctx context.Context, keys []store.Key) ([]store.Row, error) {
	found := make(map[store.Key]store.Row, len(keys))
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		for table, ids := range byTable(keys) {
			var row store.Row
			tx.eachOf("SELECT id, version, value FROM rows WHERE tbl = ? AND id IN (...)", []any{table}, ids,
				[]any{&row.ID, &row.Version, &row.Value}, func() { found[store.Key{Table: table, ID: row.ID}] = row })
		}
	})
	rows := make([]store.Row, len(keys))
	for index, key := range keys {
		rows[index] = found[key]
		rows[index].ID = key.ID
	}
	return rows, err
}

// byTable returns each table's ids once and in order, which keeps neighbours on one page together.
func byTable(keys []store.Key) map[string][]string {
	tables := map[string][]string{}
	for _, key := range keys {
		tables[key.Table] = append(tables[key.Table], key.ID)
	}
	for table, ids := range tables {
		slices.Sort(ids)
		tables[table] = slices.Compact(ids)
	}
	return tables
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
