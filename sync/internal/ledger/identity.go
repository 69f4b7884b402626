package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// format is the version of the tables and of their rows' JSON. Format 2 only adds
// to format 1, so Own migrates a store by marking it, and the next read fills in
// the rest. The mark keeps out older releases, which would ignore what is held.
const format = 2

const (
	meta       table.Of[Identity] = "meta"
	identityID string             = "identity"
)

// ErrWrongStore reports a store that answers, but must not be used.
var ErrWrongStore = errors.New("the store cannot be used")

// Identity says whose a store is.
type Identity struct {
	Format int    `json:"format"`
	PoolID string `json:"userpool_id"`
	// KeyID identifies the key behind the fingerprints, once one has been used.
	KeyID string `json:"key_id,omitempty"`
	// Importing is the checksum of a backup that is only partly there.
	Importing string `json:"importing,omitempty"`
}

// IsIdentity reports whether a key is that of the store's identity.
func IsIdentity(key store.Key) bool { return key == store.Key{Table: string(meta), ID: identityID} }

// PutIdentity adds the replacement of the store's identity to a step.
func PutIdentity(step *store.Step, old table.Record[Identity], identity Identity) {
	meta.Expect(step, old)
	meta.Put(step, identityID, identity)
}

// Fits refuses data that has a later format, or belongs to another pool or key.
// The key id may be empty when no key is in use.
func (i Identity) Fits(poolID, keyID string) error {
	switch {
	case i.Format > format:
		return fmt.Errorf("it has format %d, and this idbridge knows up to %d; upgrade idbridge", i.Format, format)
	case i.PoolID != poolID:
		return fmt.Errorf("it belongs to user pool %s, not %s; give each pool a store of its own", i.PoolID, poolID)
	case keyID != "" && i.KeyID != "" && i.KeyID != keyID:
		return errors.New("it was written with another key; restore store.key_file, or start with an empty store")
	}
	return nil
}

// ReadIdentity returns a store's identity, which is zero for a new store. It
// refuses a store of a later release.
func ReadIdentity(ctx context.Context, rows store.Rows) (table.Record[Identity], error) {
	var record table.Record[Identity]
	if err := table.Load(ctx, rows, meta.Into(&record, identityID)); err != nil {
		return record, err
	}
	if err := record.Value.Fits(record.Value.PoolID, ""); err != nil {
		return record, fmt.Errorf("%w: %w", ErrWrongStore, err)
	}
	return record, nil
}

// Own marks a store as belonging to a pool and a key, or refuses one that
// belongs to others. The key id may be empty when no key is in use.
func Own(ctx context.Context, rows store.Rows, poolID, keyID string) error {
	return table.Transact(ctx, rows, identityID, func(step *store.Step) error {
		record, err := Check(ctx, rows, poolID, keyID)
		wanted := Identity{Format: format, PoolID: poolID, KeyID: cmp.Or(keyID, record.Value.KeyID)}
		if wanted != record.Value {
			PutIdentity(step, record, wanted)
		}
		return err
	})
}

// Check refuses what Own refuses, and writes nothing.
func Check(ctx context.Context, rows store.Rows, poolID, keyID string) (table.Record[Identity], error) {
	record, err := ReadIdentity(ctx, rows)
	if err != nil || !record.Exists() {
		return record, err
	}
	if err := record.Value.Fits(poolID, keyID); err != nil {
		return record, fmt.Errorf("%w: %w", ErrWrongStore, err)
	}
	if record.Value.Importing != "" {
		return record, fmt.Errorf(`%w: an import into it has not finished; wait for it, or run "idbridge store import" again`, ErrWrongStore)
	}
	return record, nil
}
