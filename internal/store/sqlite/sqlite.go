// Package sqlite is the embedded store: one file in WAL mode, which several
// processes on one machine can share.
package sqlite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"

	"github.com/idbridge/idbridge/internal/private"
)

const schema = `
CREATE TABLE IF NOT EXISTS rows (
	tbl TEXT NOT NULL, id TEXT NOT NULL, version INTEGER NOT NULL, value BLOB NOT NULL,
	UNIQUE (tbl, id)
);
CREATE TABLE IF NOT EXISTS sets (name TEXT NOT NULL, member TEXT NOT NULL, PRIMARY KEY (name, member)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS queue (
	id TEXT PRIMARY KEY,
	urgent INTEGER NOT NULL,
	due INTEGER NOT NULL,                -- Unix milliseconds; the lease's end while leased
	token INTEGER NOT NULL DEFAULT 0,    -- 0 unless leased
	attempts INTEGER NOT NULL DEFAULT 0,
	again INTEGER NOT NULL DEFAULT 0     -- enqueued while leased: 1 bulk, 2 urgent
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS queue_by_due ON queue (urgent, due);
CREATE TABLE IF NOT EXISTS counter (id INTEGER PRIMARY KEY, value INTEGER NOT NULL);
INSERT OR IGNORE INTO counter VALUES (1, 0);`

// addSince extends a queue of format 1. The column keeps when an id came into its lane,
// from its first claim on; until then it is 0, and due says the same.
func addSince(tx *transaction) {
	if !hasSince(tx) {
		tx.exec("ALTER TABLE queue ADD COLUMN since INTEGER NOT NULL DEFAULT 0")
		tx.exec("CREATE INDEX queue_by_since ON queue (urgent, since) WHERE since != 0")
	}
}

func hasSince(tx *transaction) (has bool) {
	tx.one("SELECT count(*) FROM pragma_table_info('queue') WHERE name = 'since'", nil, &has)
	return has
}

// waitForLock comes first, since the other pragmas can meet another process's lock.
const waitForLock = "_pragma=busy_timeout(30000)"

// A commit is as durable without the file's timestamps. Where the system has no such call, it stays a full sync.
func init() { _, _ = sqlite.Fdatasync(true) }

// Store implements store.Store.
type Store struct {
	// The reader is a second connection, so that reads need not wait for an fsync.
	reader, writer *session
	checkpointer   *checkpointer
	presence       *os.File
	// path is empty for a scratch store.
	path string
}

// Open opens a database, creating it if need be. The rows of lockTables, like leases, end once every process that had it open has.
func Open(ctx context.Context, path string, lockTables ...string) (*Store, error) {
	// It holds personal data.
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600) //nolint:gosec // the configured store
		if err == nil {
			err = errors.Join(private.Keep(file), file.Close())
		}
		if err != nil {
			return nil, explainOpen(path, err)
		}
	}
	writer, err := connect(ctx, fileURL(path, "_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=wal_autocheckpoint(30000)&_pragma=cache_size(-8192)"), schema)
	if err != nil {
		return nil, explainOpen(path, err)
	}
	private.RestrictLike(path, path+"-wal", path+"-shm")
	readOnly, err := OpenReadOnly(ctx, path)
	if err != nil {
		return nil, errors.Join(err, writer.close())
	}
	background, err := startCheckpointer(ctx, path, writer)
	if err != nil {
		return nil, errors.Join(err, readOnly.Close(), writer.close())
	}
	opened := &Store{reader: readOnly.reader, writer: writer, checkpointer: background, path: path}
	// Where there are no such locks, as on some network disks, no process thinks itself alone either.
	_ = opened.join(ctx, lockTables)
	return opened, nil
}

// OpenReadOnly opens an existing database without changing it.
func OpenReadOnly(ctx context.Context, path string) (*Store, error) {
	// Its cache is smaller than the writer's, as every commit empties it.
	reader, err := connect(ctx, fileURL(path, "mode=rw&_pragma=query_only(1)&_pragma=cache_size(-4096)"), "")
	if err != nil {
		return nil, explainOpen(path, err)
	}
	return &Store{reader: reader, writer: reader, path: path}, nil
}

func explainOpen(path string, err error) error {
	return fmt.Errorf("open the store %s: %w", path, cmp.Or(deniedAccess(path), err))
}

// OpenScratch opens a private database that vanishes when it is closed.
func OpenScratch(ctx context.Context) (*Store, error) {
	only, err := connect(ctx, "file:?_pragma=synchronous(OFF)&_pragma=journal_mode(MEMORY)", schema)
	if err != nil {
		return nil, fmt.Errorf("open a scratch store: %w", err)
	}
	return &Store{reader: only, writer: only}, nil
}

func fileURL(path, options string) string {
	if path = filepath.ToSlash(filepath.Clean(path)); strings.HasPrefix(path, "//") { // or a share's host would be taken for the URL's
		path = "//" + path
	}
	return "file:" + (&url.URL{Path: path}).EscapedPath() +
		"?" + waitForLock + "&_pragma=temp_store(MEMORY)&" + options
}

func connect(ctx context.Context, address, setup string) (*session, error) {
	var driver sqlite.Driver
	conn, err := driver.Open(address)
	// Two processes switching a new file to WAL can be refused without waiting.
	for attempt := 0; isBusy(err) && attempt < 50; attempt++ {
		time.Sleep(20 * time.Millisecond)
		conn, err = driver.Open(address)
	}
	if err != nil {
		return nil, err
	}
	opened := &session{conn: conn, statements: map[string]statement{}}
	if setup != "" {
		err := opened.transact(ctx, beginWrite, func(tx *transaction) {
			tx.exec(setup)
			addSince(tx)
		})
		if err != nil {
			return nil, errors.Join(err, opened.close())
		}
	}
	return opened, nil
}

// Now implements store.Store. Every process that shares the file shares this clock.
func (s *Store) Now(context.Context) (time.Time, error) { return time.Now(), nil }

// Close implements store.Store.
func (s *Store) Close() error {
	if s.reader == s.writer {
		return s.writer.close()
	}
	defer func() { _ = s.presence.Close() }()
	return errors.Join(s.checkpointer.close(), s.reader.close(), s.writer.close())
}

// Clock implements store.Rows.
func (s *Store) Clock() time.Time { return time.Now().UTC() }

// Warnings implements store.Store. Every commit is synced to disk.
func (s *Store) Warnings(context.Context) ([]string, error) { return nil, nil }

// Writable implements store.Store.
func (s *Store) Writable(context.Context) error {
	const leastFree = 256 << 10
	if free, known := freeSpace(s.path); known && free < leastFree {
		return fmt.Errorf("the disk of the SQLite store %s is full; %s", s.path, fullCure)
	}
	return nil
}

const fullCure = "free some space on it, and idbridge carries on by itself"
