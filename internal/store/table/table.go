// Package table reads and writes a store's rows as typed JSON values.
package table

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/goccy/go-json" // the same results as encoding/json, in a third of the time

	"github.com/idbridge/idbridge/internal/store"
)

// BatchSize is how many rows go into one call to the store. More would make
// urgent work wait behind it, and fewer would cost round trips.
const BatchSize = 500

// Of is the name of a table whose rows are JSON values of type T.
type Of[T any] string

// Record is a decoded row. An absent one has version 0 and the zero value.
type Record[T any] struct {
	ID      string
	Value   T
	Version int64
}

// Exists reports whether the row is in the store.
func (r Record[T]) Exists() bool { return r.Version != 0 }

func (t Of[T]) key(id string) store.Key { return store.Key{Table: string(t), ID: id} }

func (t Of[T]) decode(row store.Row, into *Record[T]) error {
	if *into = (Record[T]{ID: row.ID, Version: row.Version}); into.Exists() {
		if err := json.Unmarshal(row.Value, &into.Value); err != nil {
			return fmt.Errorf("the store's row %q in %s is damaged: %w", row.ID, string(t), err)
		}
	}
	return nil
}

// Read is one row to load.
type Read struct {
	key    store.Key
	decode func(store.Row) error
}

// Into describes loading a row into a record.
func (t Of[T]) Into(record *Record[T], id string) Read {
	return Read{key: t.key(id), decode: func(row store.Row) error { return t.decode(row, record) }}
}

// Load reads rows of any tables in one call.
func Load(ctx context.Context, rows store.Rows, reads ...Read) error {
	keys := make([]store.Key, len(reads))
	for index, read := range reads {
		keys[index] = read.key
	}
	found, err := rows.Get(ctx, keys)
	if err != nil {
		return err
	}
	for index, read := range reads {
		if err := read.decode(found[index]); err != nil {
			return err
		}
	}
	return nil
}

// Get returns one record for each id, in order.
func (t Of[T]) Get(ctx context.Context, rows store.Rows, ids ...string) ([]Record[T], error) {
	records, reads := make([]Record[T], len(ids)), make([]Read, len(ids))
	for index, id := range ids {
		reads[index] = t.Into(&records[index], id)
	}
	return records, Load(ctx, rows, reads...)
}

// One returns the record for one id.
func (t Of[T]) One(ctx context.Context, rows store.Rows, id string) (record Record[T], err error) {
	err = Load(ctx, rows, t.Into(&record, id))
	return record, err
}

// Scan visits the table in batches. Rows whose id is skipped are not even
// read; skip may be nil.
func (t Of[T]) Scan(ctx context.Context, rows store.Rows, skip func(id string) bool, visit func([]Record[T]) error) (err error) {
	if skip != nil {
		err = rows.ScanIDs(ctx, string(t), func(ids []string) error {
			records, err := t.Get(ctx, rows, slices.DeleteFunc(ids, skip)...)
			if records = slices.DeleteFunc(records, func(record Record[T]) bool { return !record.Exists() }); err != nil || len(records) == 0 {
				return err
			}
			return visit(records)
		})
	} else {
		err = rows.Scan(ctx, string(t), func(batch []store.Row) error {
			records := make([]Record[T], len(batch))
			for index, row := range batch {
				if err := t.decode(row, &records[index]); err != nil {
					return err
				}
			}
			return visit(records)
		})
	}
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

// All returns every record of a table that is known to be small.
func (t Of[T]) All(ctx context.Context, rows store.Rows) (all []Record[T], err error) {
	err = t.Scan(ctx, rows, nil, func(records []Record[T]) error {
		all = append(all, records...)
		return nil
	})
	return all, err
}

// Expect makes a step depend on a row being as it was read.
func (t Of[T]) Expect(step *store.Step, record Record[T]) {
	const nearby = 8 // a repeat comes soon or not at all, and a step can have thousands
	expected := store.Expectation{Key: t.key(record.ID), Version: record.Version}
	if !slices.Contains(step.Expect[max(len(step.Expect)-nearby, 0):], expected) {
		step.Expect = append(step.Expect, expected)
	}
}

// Put adds the writing of a row to a step.
func (t Of[T]) Put(step *store.Step, id string, value T) {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(fmt.Sprintf("a row of %s cannot be encoded: %v", string(t), err)) // only a wrong type can cause this
	}
	step.Writes = append(step.Writes, store.Write{Key: t.key(id), Value: encoded})
}

// Delete adds the deleting of a row to a step.
func (t Of[T]) Delete(step *store.Step, id string) {
	step.Writes = append(step.Writes, store.Write{Key: t.key(id)})
}

// Replace adds to a step the writing of a row, provided that it is still as it was read.
func (t Of[T]) Replace(step *store.Step, old Record[T], value T) {
	t.Expect(step, old)
	t.Put(step, old.ID, value)
}

// Remove is Replace for the deleting of a row.
func (t Of[T]) Remove(step *store.Step, old Record[T]) {
	t.Expect(step, old)
	t.Delete(step, old.ID)
}

// Update changes one row, given what it holds.
func (t Of[T]) Update(ctx context.Context, rows store.Rows, id string, change func(*T)) error {
	return t.Edit(ctx, rows, []string{id}, func(step *store.Step, record Record[T]) error {
		change(&record.Value)
		t.Replace(step, record, record.Value)
		return nil
	})
}

// Edit is Revise for steps that each start from one row of the table.
func (t Of[T]) Edit(ctx context.Context, rows store.Rows, ids []string, stage func(*store.Step, Record[T]) error) error {
	return Revise(ctx, rows, ids, func(ids []string) ([]store.Step, error) {
		records, err := t.Get(ctx, rows, ids...)
		steps := make([]store.Step, len(ids))
		for index := 0; err == nil && index < len(ids); index++ {
			err = stage(&steps[index], records[index])
		}
		return steps, err
	})
}

// Transact is Revise for a single step. The name is for the error.
func Transact(ctx context.Context, rows store.Rows, name string, stage func(*store.Step) error) error {
	return Revise(ctx, rows, []string{name}, func([]string) ([]store.Step, error) {
		steps := make([]store.Step, 1)
		return steps, stage(&steps[0])
	})
}

// Write applies a step, unless it is empty or meets a concurrent change.
func Write(ctx context.Context, rows store.Rows, step store.Step) error {
	_, err := Commit(ctx, rows, []string{""}, []store.Step{step})
	return err
}

// Mark returns a version that is above every row's now, and below that of
// every row written later.
func Mark(ctx context.Context, rows store.Rows) (int64, error) {
	return store.Apply(ctx, rows, store.Step{})
}

// Revise brings each key's rows up to date without a lease. For each batch,
// prepare reads what it needs and returns one step for each key; an empty step
// does nothing. Keys whose step meets a concurrent change are prepared again.
func Revise(ctx context.Context, rows store.Rows, keys []string, prepare func(keys []string) ([]store.Step, error)) error {
	const maxRounds = 20
	for batch := range slices.Chunk(keys, BatchSize) {
		for round := 0; len(batch) > 0; round++ {
			if round == maxRounds {
				return fmt.Errorf("update %q: %w", batch[0], store.ErrConflict)
			}
			steps, err := prepare(batch)
			if err != nil {
				return err
			}
			if batch, err = Commit(ctx, rows, batch, steps); err != nil {
				return err
			}
		}
	}
	return nil
}

// Commit applies one step for each key, skipping empty ones, and returns the
// keys whose step met a concurrent change.
func Commit(ctx context.Context, rows store.Rows, keys []string, steps []store.Step) (conflicted []string, err error) {
	changes := func(step store.Step) bool { return len(step.Writes)+len(step.Links)+len(step.Enqueue) > 0 }
	if !slices.ContainsFunc(steps, changes) {
		return nil, nil
	}
	sentKeys, sent := make([]string, 0, len(steps)), make([]store.Step, 0, len(steps))
	for index, step := range steps {
		if changes(step) {
			sentKeys, sent = append(sentKeys, keys[index]), append(sent, step)
		}
	}
	outcomes, err := rows.Commit(ctx, sent)
	if err != nil {
		return nil, err
	}
	for index, outcome := range outcomes {
		if errors.Is(outcome.Err, store.ErrConflict) {
			conflicted = append(conflicted, sentKeys[index])
		}
	}
	return conflicted, nil
}

// IDs returns the ids of records.
func IDs[T any](records []Record[T]) []string {
	ids := make([]string, len(records))
	for index, record := range records {
		ids[index] = record.ID
	}
	return ids
}

// ErrStop ends a Scan early when a visitor returns it, and is then no error.
var ErrStop = errors.New("stop")

// Clear deletes every row of the table, under a lease that may be nil.
func (t Of[T]) Clear(ctx context.Context, rows store.Rows, lease *store.Lease) error {
	return rows.ScanIDs(ctx, string(t), func(ids []string) error {
		step := store.Step{Lease: lease}
		for _, id := range ids {
			t.Delete(&step, id)
		}
		_, err := store.Apply(ctx, rows, step)
		return err
	})
}
