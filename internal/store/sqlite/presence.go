package sqlite

import (
	"context"
	"errors"
	"os"

	"github.com/idbridge/idbridge/internal/private"
)

// join notes that this process may hold leases. If it is the only one, whoever held any has
// died, so it ends them all, with the rows of the tables of locks. Where that fails, they run out as usual.
func (s *Store) join(ctx context.Context, lockTables []string) (err error) {
	// The lock is on a file of its own, since closing the database's would drop SQLite's locks too.
	name := s.path + "-processes"
	if s.presence, err = os.Open(name); errors.Is(err, os.ErrNotExist) { //nolint:gosec // beside the configured store
		if s.presence, err = os.OpenFile(name, os.O_CREATE|os.O_RDONLY, 0o644); err == nil { //nolint:gosec // it is empty, and every user of the store must open it
			_ = private.Keep(s.presence)
		}
	}
	if err != nil {
		return err
	}
	return sharePresence(s.presence, func() {
		_ = s.writer.transact(ctx, beginWrite, func(tx *transaction) {
			tx.exec("UPDATE queue SET due = ?1 WHERE urgent IN (0, 1) AND due > ?1 AND token != 0", nowMillis())
			for _, table := range lockTables {
				tx.exec("DELETE FROM rows WHERE tbl = ?", table)
			}
		})
	})
}
