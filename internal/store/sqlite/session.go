package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"sync"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"
)

// session is one connection with its prepared statements. It uses the driver directly,
// since database/sql would copy each argument and each value once more.
type session struct {
	mu sync.Mutex
	// conn is nil once it is closed.
	conn       driver.Conn
	statements map[string]statement
	// bound is used again for each statement's arguments.
	bound []driver.NamedValue
}

type statement interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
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

	tx := s.outsideTransaction(ctx)
	tx.exec(begin)
	body(tx)
	tx.exec("COMMIT")
	if tx.err != nil {
		s.outsideTransaction(ctx).exec("ROLLBACK") // fails if SQLite has already rolled back
		if hasCode(tx.err, codes.SQLITE_FULL) {
			return fmt.Errorf("the SQLite store: %w; %s", tx.err, fullCure)
		}
		return fmt.Errorf("the SQLite store: %w", tx.err)
	}
	return nil
}

// outsideTransaction is for a caller who has the session to itself. Statements are
// short, and the driver starts a goroutine for each that can be cancelled.
func (s *session) outsideTransaction(ctx context.Context) *transaction {
	tx := &transaction{session: s, ctx: context.WithoutCancel(ctx)}
	if s.conn == nil {
		tx.err = errors.New("it is closed")
	}
	return tx
}

func (t *transaction) prepare(query string) statement {
	if t.err != nil {
		return nil
	}
	if t.statements[query] == nil {
		var prepared driver.Stmt
		if prepared, t.err = t.conn.Prepare(query); t.err != nil {
			return nil
		}
		t.statements[query] = prepared.(statement)
	}
	return t.statements[query]
}

func (t *transaction) bind(args []any) []driver.NamedValue {
	clear(t.bound)
	t.bound = t.bound[:0]
	for index, value := range args {
		if number, isInt := value.(int); isInt {
			value = int64(number)
		}
		t.bound = append(t.bound, driver.NamedValue{Ordinal: index + 1, Value: value})
	}
	return t.bound
}

func (t *transaction) exec(query string, args ...any) {
	if prepared := t.prepare(query); prepared != nil {
		_, t.err = prepared.ExecContext(t.ctx, t.bind(args))
	}
}

// each scans every row of a query into the same variables, and calls visit after each.
func (t *transaction) each(query string, args, into []any, visit func()) {
	prepared := t.prepare(query)
	if prepared == nil {
		return
	}
	rows, err := prepared.QueryContext(t.ctx, t.bind(args))
	if err != nil {
		t.err = err
		return
	}
	for values := make([]driver.Value, len(into)); err == nil; {
		err = rows.Next(values)
		for index := 0; err == nil && index < len(into); index++ {
			err = assign(into[index], values[index])
		}
		if err == nil {
			visit()
		}
	}
	if t.err = rows.Close(); !errors.Is(err, io.EOF) {
		t.err = err
	}
}

// assign stores a column's value in a variable.
func assign(variable any, value driver.Value) error {
	number, fits := value.(int64)
	switch into := variable.(type) {
	case *int64:
		*into = number
	case *int:
		*into = int(number)
	case *bool:
		*into = number != 0
	case *string:
		*into, fits = value.(string)
	case *[]byte:
		// A row that somebody has mended by hand is text.
		if text, isText := value.(string); isText {
			value = []byte(text)
		}
		*into, fits = value.([]byte)
	default:
		fits = false
	}
	if !fits {
		return fmt.Errorf("a column holds %T, which does not fit %T", value, variable)
	}
	return nil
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
	if s.conn == nil {
		return nil
	}
	var errs []error
	for _, prepared := range s.statements {
		errs = append(errs, prepared.Close())
	}
	errs, s.conn = append(errs, s.conn.Close()), nil
	return errors.Join(errs...)
}

func isBusy(err error) bool { return hasCode(err, codes.SQLITE_BUSY) }

func hasCode(err error, code int) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && failure.Code()&0xff == code
}
