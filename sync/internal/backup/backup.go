// Package backup writes a store to a file, and reads it back into an empty store
// of either kind. A backup is JSON Lines: a header, changes to apply in order,
// and a trailer with a checksum.
package backup

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

// version is that of the file's layout. The rows have a format of their own.
const version = 1

// line is any line of a backup.
type line struct {
	// The header.
	Backup   int              `json:"idbridge_backup,omitempty"`
	Identity *ledger.Identity `json:"identity,omitempty"`
	Taken    time.Time        `json:"taken,omitzero"`

	// A change has a table, a set or neither. With neither, it queues its id.
	Table   string          `json:"table,omitempty"`
	Set     string          `json:"set,omitempty"`
	ID      *string         `json:"id,omitempty"`
	Value   json.RawMessage `json:"value,omitempty"`
	Removed bool            `json:"removed,omitempty"`
	Urgent  bool            `json:"urgent,omitempty"`

	// The trailer's checksum is of every line before it, without line ends.
	SHA256 string `json:"sha256,omitempty"`
}

// Summary describes a backup.
type Summary struct {
	PoolID  string    `json:"userpool_id"`
	Taken   time.Time `json:"taken"`
	Records int       `json:"records"`
}

func linesOf(step store.Step) (lines []line) {
	for _, write := range step.Writes {
		if !ledger.IsTransient(write.Table) && write.Table != string(ledger.Restored) && !ledger.IsIdentity(write.Key) {
			lines = append(lines, line{Table: write.Table, ID: &write.ID, Value: write.Value, Removed: write.Value == nil})
		}
	}
	for _, link := range step.Links {
		lines = append(lines, line{Set: link.Set, ID: &link.Member, Removed: link.Remove})
	}
	for _, work := range step.Enqueue {
		lines = append(lines, line{ID: &work.ID, Urgent: work.Urgent})
	}
	return lines
}

func (l line) addTo(step *store.Step) {
	switch {
	case l.Table != "":
		step.Writes = append(step.Writes, store.Write{Key: store.Key{Table: l.Table, ID: *l.ID}, Value: l.Value})
	case l.Set != "":
		step.Links = append(step.Links, store.Link{Set: l.Set, Member: *l.ID, Remove: l.Removed})
	default:
		step.Enqueue = append(step.Enqueue, store.Work{ID: *l.ID, Urgent: l.Urgent})
	}
}

// Export writes a store as it was at one moment. Other processes may go on using it.
func Export(ctx context.Context, from store.Store, to io.Writer) (Summary, error) {
	identity, err := ledger.ReadIdentity(ctx, from)
	if err != nil {
		return Summary{}, err
	}
	if !identity.Exists() || identity.Value.Importing != "" {
		return Summary{}, errors.New("the store is empty, or an import into it has not finished")
	}
	now, err := from.Now(ctx)
	if err != nil {
		return Summary{}, err
	}
	summary := Summary{PoolID: identity.Value.PoolID, Taken: now.UTC().Truncate(time.Second)}
	out, digest := bufio.NewWriter(to), sha256.New()
	write := func(next line) error {
		encoded, err := json.Marshal(next)
		if err != nil {
			return fmt.Errorf("a row of %s is damaged: %w", next.Table, err)
		}
		digest.Write(encoded)
		_, err = out.Write(append(encoded, '\n'))
		return err
	}
	if err := write(line{Backup: version, Identity: &identity.Value, Taken: summary.Taken}); err != nil {
		return summary, err
	}
	err = from.Snapshot(ctx, func(step store.Step) error {
		for _, next := range linesOf(step) {
			if err := write(next); err != nil {
				return err
			}
			summary.Records++
		}
		return ctx.Err()
	})
	if err == nil {
		err = write(line{SHA256: hex.EncodeToString(digest.Sum(nil))})
	}
	return summary, cmp.Or(err, out.Flush())
}
