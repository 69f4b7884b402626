package ledger

import (
	"context"
	"errors"
	"fmt"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// format is the version of the tables and of their rows' JSON.
const format = 1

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
}

// ReadIdentity returns a store's identity, which is zero for a new store. It
// refuses a store of a later release.
func ReadIdentity(ctx context.Context, rows store.Rows) (table.Record[Identity], error) {
	var record table.Record[Identity]
	if err := table.Load(ctx, rows, meta.Into(&record, identityID)); err != nil {
		return record, err
	}
	if record.Value.Format > format {
		return record, fmt.Errorf("%w: it has format %d, and this idbridge knows up to %d; upgrade idbridge", ErrWrongStore, record.Value.Format, format)
	}
	return record, nil
}

// Own marks a store as belonging to a pool and a key, or refuses one that
// belongs to others. The key id may be empty when no key is in use.
func Own(ctx context.Context, rows store.Rows, poolID, keyID string) error {
	return table.Revise(ctx, rows, []string{identityID}, func([]string) ([]store.Step, error) {
		record, err := ReadIdentity(ctx, rows)
		if err != nil {
			return nil, err
		}
		stored, wanted := record.Value, Identity{Format: format, PoolID: poolID, KeyID: keyID}
		switch {
		case record.Exists() && stored.PoolID != poolID:
			return nil, fmt.Errorf("%w: it belongs to user pool %s, not %s; give each pool a store of its own", ErrWrongStore, stored.PoolID, poolID)
		case keyID == "":
			wanted.KeyID = stored.KeyID
		case stored.KeyID != "" && stored.KeyID != keyID:
			return nil, fmt.Errorf("%w: it was written with another key; restore store.key_file, or start with an empty store", ErrWrongStore)
		}
		var step store.Step
		if wanted != stored {
			meta.Expect(&step, record)
			meta.Put(&step, identityID, wanted)
		}
		return []store.Step{step}, nil
	})
}
