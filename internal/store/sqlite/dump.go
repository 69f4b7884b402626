package sqlite

import (
	"cmp"
	"context"

	"github.com/idbridge/idbridge/internal/store"
)

// Dump implements store.Store.
func (s *Store) Dump(ctx context.Context, wanted func(string) bool, visit func(store.Step) error) error {
	var step store.Step
	return s.reader.transact(ctx, beginRead, func(tx *transaction) {
		var visitErr error
		flush := func(atLeast int) {
			if len(step.Writes)+len(step.Links) >= atLeast {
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
		flush(1)
		tx.err = cmp.Or(tx.err, visitErr)
	})
}
