package ingest

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// An id that people assign can be on two entries. The second stays a failure when the
// first has gone, or it would inherit that person's account, password and groups.

// noteElsewhere remembers that a page of a read had an id under another DN than the stored one.
func (r *recorder) noteElsewhere(id, dn string, isTwin bool) {
	if r.elsewhere == nil {
		r.elsewhere = map[string]otherEntry{}
	}
	r.elsewhere[id] = otherEntry{dn, isTwin}
}

type otherEntry struct {
	dn string
	// isTwin is set if it was known to be somebody else's before this read.
	isTwin bool
}

// settleTwins stores the twins that a read has shown, and reports those that are left alone with their id.
func (f *fullRead) settleTwins(ctx context.Context) error {
	for id, other := range f.elsewhere {
		if len(f.repeats[id]) > 0 {
			f.repeats[id] = append(f.repeats[id], other.dn)
		} else if other.isTwin {
			f.report.fail(ledger.Who{Source: f.Name, DN: other.dn}, outlivedID(id))
		}
	}
	return ledger.People.Edit(ctx, f.rows, slices.Collect(maps.Keys(f.repeats)), func(step *store.Step, old table.Record[plan.Person]) error {
		person, entry := old.Value, old.Value.Entry(f.Name)
		person.Twins = nil
		for _, dn := range slices.Sorted(slices.Values(f.repeats[old.ID])) {
			if entry != nil && !strings.EqualFold(dn, entry.DN) {
				person.Twins = append(person.Twins, strings.ToLower(dn))
			}
		}
		if !slices.Equal(person.Twins, old.Value.Twins) {
			ledger.PutPerson(step, old, person)
		}
		return nil
	})
}
