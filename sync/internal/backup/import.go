package backup

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxLineBytes is far above the largest row.
const maxLineBytes = 64 << 20

// contents is what a whole pass over a backup has found.
type contents struct {
	Summary
	identity ledger.Identity
	checksum string
}

// read visits each change. Only a nil error shows that they were all, and undamaged.
func read(from io.Reader, visit func(line) error) (found contents, err error) {
	lines, digest := bufio.NewScanner(textfile.NewReader(from)), sha256.New()
	lines.Buffer(nil, maxLineBytes)
	for number := 1; lines.Scan(); number++ {
		text := bytes.TrimSpace(lines.Bytes())
		if len(text) == 0 {
			continue
		}
		var next line
		valid := json.Unmarshal(text, &next) == nil
		switch started := !found.Taken.IsZero(); {
		case !started && next.Backup > version:
			return found, fmt.Errorf("it has version %d, and this idbridge knows up to %d; upgrade idbridge", next.Backup, version)
		case !started && (!valid || next.Backup < 1 || next.Identity == nil || next.Taken.IsZero()):
			return found, errors.New(`it was not written by "idbridge store export"`)
		case !started:
			found.identity, found.PoolID, found.Taken = *next.Identity, next.Identity.PoolID, next.Taken
		case !valid, found.checksum != "", next.SHA256 == "" && next.ID == nil:
			return found, fmt.Errorf("line %d is damaged", number)
		case next.SHA256 != "":
			found.checksum = next.SHA256
			if next.SHA256 != hex.EncodeToString(digest.Sum(nil)) {
				return found, errors.New("it fails its checksum, so it is damaged or has been edited")
			}
		default:
			if err := visit(next); err != nil {
				return found, err
			}
			found.Records++
		}
		digest.Write(text)
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return found, fmt.Errorf("a line is longer than the limit of %d MiB", maxLineBytes>>20)
	case err == nil && found.checksum == "":
		return found, errors.New("it is cut short")
	default:
		return found, err
	}
}

// Import fills an empty store. The whole backup is checked before anything is
// written, and the store is refused to every other use until it is all there.
// The key id is empty if there is no key file.
func Import(ctx context.Context, from io.ReadSeeker, to store.Store, poolID, keyID string, policies plan.Policies) (Summary, error) {
	found, err := read(from, func(line) error { return ctx.Err() })
	if err == nil {
		err = found.identity.Fits(poolID, keyID)
	}
	if err == nil && found.identity.KeyID != "" && keyID == "" {
		err = errors.New("it was written with a key; copy that store's key file to store.key_file first")
	}
	if err != nil {
		return Summary{}, fmt.Errorf("the backup cannot be used: %w", err)
	}
	identity, err := begin(ctx, to, found)
	if err == nil {
		_, err = from.Seek(0, io.SeekStart)
	}
	if err != nil {
		return Summary{}, err
	}
	var step store.Step
	again, err := read(from, func(next line) error {
		next.addTo(&step)
		if len(step.Writes)+len(step.Links)+len(step.Enqueue) < 2*table.BatchSize {
			return nil
		}
		_, err := store.Apply(ctx, to, step)
		step = store.Step{}
		return err
	})
	if err != nil || again.checksum != found.checksum {
		return Summary{}, cmp.Or(err, errors.New("the backup changed while it was being read"))
	}
	if _, err := store.Apply(ctx, to, step); err != nil {
		return Summary{}, err
	}
	step, err = doubtQueued(ctx, to, policies)
	if ledger.PutIdentity(&step, identity, found.identity); err == nil {
		_, err = store.Apply(ctx, to, step)
	}
	return found.Summary, err
}

// begin marks the store as being imported into, unless it holds anything else.
func begin(ctx context.Context, to store.Store, found contents) (table.Record[ledger.Identity], error) {
	identity, err := ledger.ReadIdentity(ctx, to)
	if err != nil || identity.Value.Importing == found.checksum {
		return identity, err
	}
	err = to.Dump(ctx, func(string) bool { return true }, func(step store.Step) error {
		if len(linesOf(step)) > 0 {
			return errors.New("the store is not empty; import into a new file, database or prefix")
		}
		return nil
	})
	if err != nil {
		return identity, err
	}
	var step store.Step
	found.identity.Importing = found.checksum
	ledger.PutIdentity(&step, identity, found.identity)
	identity.Version, err = store.Apply(ctx, to, step)
	return identity, err
}
