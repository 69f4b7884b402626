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
		if err := visit(batch); err != nil {
			return err
		}
	}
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
	for _, work := range step.Enqueue {
		t.enqueue(work, now)
	}
	if step.Lease != nil && step.Release != nil {
		t.release(step.Lease.ID, *step.Release, now)
	}
}
