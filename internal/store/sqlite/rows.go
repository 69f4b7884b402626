package sqlite

import (
	"context"

	"github.com/idbridge/idbridge/internal/store"
)

const scanBatch = 1000

// Get implements store.Rows.
func (s *Store) Get(ctx context.Context, keys []store.Key) ([]store.Row, error) {
	rows := make([]store.Row, len(keys))
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		for index, key := range keys {
			row := &rows[index]
			row.ID = key.ID
			tx.one("SELECT version, value FROM rows WHERE tbl = ? AND id = ?", []any{key.Table, key.ID}, &row.Version, &row.Value)
		}
	})
	return rows, err
}

// Scan implements store.Rows.
func (s *Store) Scan(ctx context.Context, table string, visit func([]store.Row) error) error {
	for from := ""; ; {
		var batch []store.Row
		err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
			var row store.Row
			tx.each("SELECT id, version, value FROM rows WHERE tbl = ? AND id >= ? ORDER BY id LIMIT ?",
				[]any{table, from, scanBatch}, []any{&row.ID, &row.Version, &row.Value}, func() { batch = append(batch, row) })
		})
		if err != nil || len(batch) == 0 {
			return err
		}
		from = batch[len(batch)-1].ID + "\x00"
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

// Commit implements store.Rows.
func (s *Store) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	outcomes := make([]store.Outcome, len(steps))
	err := s.writer.transact(ctx, beginWrite, func(tx *transaction) {
		version, now := tx.reserve(len(steps)), nowMillis()
		for index, step := range steps {
			version++
			if outcomes[index].Err = tx.check(step, now); outcomes[index].Err == nil {
				outcomes[index].Version = version
				tx.apply(step, version, now)
			}
		}
	})
	return outcomes, err
}

func (t *transaction) check(step store.Step, now int64) error {
	if lease := step.Lease; lease != nil &&
		!t.one("SELECT 1 FROM queue WHERE id = ? AND token = ? AND due > ?", []any{lease.ID, lease.Token, now}, new(int)) {
		return store.ErrLeaseLost
	}
	for _, expected := range step.Expect {
		var version int64
		t.one("SELECT version FROM rows WHERE tbl = ? AND id = ?", []any{expected.Table, expected.ID}, &version)
		if version != expected.Version {
			return store.ErrConflict
		}
	}
	return nil
}

func (t *transaction) apply(step store.Step, version, now int64) {
	for _, write := range step.Writes {
		if write.Value == nil {
			t.exec("DELETE FROM rows WHERE tbl = ? AND id = ?", write.Table, write.ID)
			continue
		}
		t.exec(`INSERT INTO rows VALUES (?, ?, ?, ?)
			ON CONFLICT DO UPDATE SET version = excluded.version, value = excluded.value`,
			write.Table, write.ID, version, write.Value)
	}
	for _, link := range step.Links {
		if link.Remove {
			t.exec("DELETE FROM sets WHERE name = ? AND member = ?", link.Set, link.Member)
		} else {
			t.exec("INSERT OR IGNORE INTO sets VALUES (?, ?)", link.Set, link.Member)
		}
	}
	for _, work := range step.Enqueue {
		t.enqueue(work, now)
	}
	if step.Lease != nil && step.Release != nil {
		t.release(step.Lease.ID, *step.Release, now)
	}
}
