package sqlite

import (
	"cmp"
	"context"

	"github.com/idbridge/idbridge/internal/store"
)

// Dump implements store.Store.
func (s *Store) Dump(ctx context.Context, wanted func(string) bool, visit func(store.Step) error) error {
	return s.dump(ctx, wanted, false, visit)
}

// Snapshot implements store.Store.
func (s *Store) Snapshot(ctx context.Context, visit func(store.Step) error) error {
	return s.dump(ctx, func(string) bool { return true }, true, visit)
}

// dump reads in one transaction, so the visitor must not read the store.
func (s *Store) dump(ctx context.Context, wanted func(string) bool, withQueue bool, visit func(store.Step) error) error {
	var step store.Step
	var visitErr error
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		flush := func(atLeast int) {
			if len(step.Writes)+len(step.Links)+len(step.Enqueue) >= atLeast {
				if visitErr == nil {
					visitErr = visit(step)
				}
				step = store.Step{}
			}
		}
		var write store.Write
		tx.each("SELECT tbl, id, value FROM rows", nil, []any{&write.Table, &write.ID, &write.Value}, func() {
			if wanted(write.Table) {
				step.Writes = append(step.Writes, write)
				flush(scanBatch)
			}
		})
		var link store.Link
		tx.each("SELECT name, member FROM sets", nil, []any{&link.Set, &link.Member}, func() {
			if wanted(link.Set) {
				step.Links = append(step.Links, link)
				flush(scanBatch)
			}
		})
		if withQueue {
			var work store.Work
			tx.each("SELECT id, urgent FROM queue", nil, []any{&work.ID, &work.Urgent}, func() {
				step.Enqueue = append(step.Enqueue, work)
				flush(scanBatch)
			})
		}
		flush(1)
	})
	return cmp.Or(visitErr, err)
}
