package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"
)

// session is one connection with its prepared statements.
type session struct {
	mu         sync.Mutex
	db         *sql.DB
	conn       *sql.Conn
	statements map[string]*sql.Stmt
}

const (
	beginRead  = "BEGIN"
	beginWrite = "BEGIN IMMEDIATE"
)

// transaction remembers its first error and then does nothing more, so that
// the code that uses it reads as a list of statements.
type transaction struct {
	*session
	ctx context.Context
	err error
}

func (s *session) transact(ctx context.Context, begin string, body func(*transaction)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()

	// Transactions are short, and the driver starts a goroutine for each
	// statement that can be cancelled.
	tx := &transaction{session: s, ctx: context.WithoutCancel(ctx)}
	tx.exec(begin)
	body(tx)
	tx.exec("COMMIT")
	if tx.err != nil {
		_, _ = s.conn.ExecContext(tx.ctx, "ROLLBACK") // fails if SQLite has already rolled back
		if hasCode(tx.err, codes.SQLITE_FULL) {
			return fmt.Errorf("the SQLite store: %w; %s", tx.err, fullCure)
		}
		return fmt.Errorf("the SQLite store: %w", tx.err)
	}
	return nil
}

func (t *transaction) prepare(query string) *sql.Stmt {
	if t.err != nil {
		return nil
	}
	statement, ok := t.statements[query]
	if !ok {
		if statement, t.err = t.conn.PrepareContext(t.ctx, query); t.err != nil {
			return nil
		}
		t.statements[query] = statement
	}
	return statement
}

func (t *transaction) exec(query string, args ...any) {
	if statement := t.prepare(query); statement != nil {
		_, t.err = statement.ExecContext(t.ctx, args...)
	}
}

// each scans every row of a query into the same variables, and calls visit after each.
func (t *transaction) each(query string, args, into []any, visit func()) {
	statement := t.prepare(query)
	if statement == nil {
		return
	}
	rows, err := statement.QueryContext(t.ctx, args...)
	if err != nil {
		t.err = err
		return
	}
	for err == nil && rows.Next() {
		if err = rows.Scan(into...); err == nil {
			visit()
		}
	}
	t.err = errors.Join(err, rows.Err(), rows.Close())
}

// one scans a query's only row.
func (t *transaction) one(query string, args []any, into ...any) {
	t.each(query, args, into, func() {})
}

// reserve takes count numbers from the store's counter, and returns the one before them.
func (t *transaction) reserve(count int) int64 {
	var last int64
	t.one("UPDATE counter SET value = value + ? RETURNING value", []any{count}, &last)
	return last - int64(count)
}

func (s *session) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, statement := range s.statements {
		errs = append(errs, statement.Close())
	}
	return errors.Join(append(errs, s.conn.Close(), s.db.Close())...)
}

func isBusy(err error) bool { return hasCode(err, codes.SQLITE_BUSY) }

func hasCode(err error, code int) bool {
	failure, ok := errors.AsType[*driver.Error](err)
	return ok && failure.Code()&0xff == code
}

// listSizes are the lengths of the lists that statements take. A statement
// costs more than its rows do, and each length is one more to keep prepared.
var listSizes = []int{32, 8, 1}

// inLists calls run with a query for part of the items after part. In the
// template, "..." is replaced by one tuple for each item of the part.
func inLists[Item any](template, tuple string, items []Item, run func(query string, part []Item)) {
	for _, size := range listSizes {
		if len(items) < size {
			continue
		}
		query := strings.Replace(template, "...", strings.Repeat(tuple+",", size-1)+tuple, 1)
		for ; len(items) >= size; items = items[size:] {
			run(query, items[:size])
		}
	}
}

// execAll runs a statement over items, each of which adds the arguments of one tuple.
func execAll[Item any](t *transaction, template, tuple string, items []Item, arguments func(args []any, item Item) []any) {
	var args []any
	inLists(template, tuple, items, func(query string, part []Item) {
		args = args[:0]
		for _, item := range part {
			args = arguments(args, item)
		}
		t.exec(query, args...)
	})
}

// eachOf is each for a query whose last arguments are a list of ids. With no visitor, it is exec.
func (t *transaction) eachOf(template string, first []any, ids []string, into []any, visit func()) {
	inLists(template, "?", ids, func(query string, part []string) {
		args := slices.Grow(slices.Clip(first), len(part))
		for _, id := range part {
			args = append(args, id)
		}
		if visit == nil {
			t.exec(query, args...)
		} else {
			t.each(query, args, into, visit)
		}
	})
}
