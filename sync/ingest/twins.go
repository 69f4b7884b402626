package ingest

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// An id that people assign can be on two entries. The second is passed over even when the
// first has gone, or it would inherit that person's account, password and groups.

// otherEntry is an entry that has a known id under another DN than the stored one.
type otherEntry struct {
	dn, login string
	// known is set if it was a twin before this read.
	known bool
}

func (s Source) assignsIDs() bool { return !s.Policies[s.Name].UniqueIDs }

// noteElsewhere remembers an entry of a page that has moved, or is a twin.
func (r *recorder) noteElsewhere(id string, person plan.Person, seen plan.Entry) {
	if !r.assignsIDs() {
		return
	}
	if r.elsewhere == nil {
		r.elsewhere = map[string]otherEntry{}
	}
	r.elsewhere[id] = otherEntry{seen.DN, seen.Login(), slices.Contains(person.Twins, strings.ToLower(seen.DN))}
}

// withoutTwins returns a context under which a lookup of some people passes over their twins.
func (r *recorder) withoutTwins(ctx context.Context, refs []connectors.Ref) (context.Context, error) {
	if !r.assignsIDs() {
		return ctx, nil
	}
	twins := connectors.Twins{}
	for ids := range slices.Chunk(idsOf(refs), table.BatchSize) {
		people, err := ledger.People.Get(ctx, r.rows, ids...)
		if err != nil {
			return ctx, err
		}
		for _, person := range people {
			if len(person.Value.Twins) > 0 {
				twins[person.ID] = person.Value.Twins
			}
		}
	}
	return connectors.WithTwins(ctx, twins), nil
}

// settleTwins stores the twins that a read has shown, and reports those that are left alone with their id.
func (f *fullRead) settleTwins(ctx context.Context) error {
	for id, other := range f.elsewhere {
		if len(f.repeats[id]) > 0 {
			f.repeats[id] = append(f.repeats[id], other)
		} else if other.known {
			f.report.fail(ledger.Who{Source: f.Name, DN: other.dn}, outlivedID(id))
		}
	}
	if len(f.repeats) == 0 || !f.assignsIDs() {
		return nil
	}
	refs, err := f.refsOf(ctx, f.rows, slices.Collect(maps.Keys(f.repeats)))
	if err != nil {
		return err
	}
	// An entry that is renamed during a read can be shown twice. It is then no longer where it was.
	foundAt := map[string]string{}
	_ = f.Directory.Lookup(ctx, refs, func(found connectors.Entry) { foundAt[found.ID] = found.DN }) // the next read tries again
	return ledger.People.Edit(ctx, f.rows, idsOf(refs), func(step *store.Step, old table.Record[plan.Person]) error {
		person, entry := old.Value, old.Value.Entry(f.Name)
		if entry == nil || !strings.EqualFold(foundAt[old.ID], entry.DN) {
			return nil
		}
		person.Twins = twinsOf(entry, f.repeats[old.ID])
		if !slices.Equal(person.Twins, old.Value.Twins) {
			ledger.PutPerson(step, old, person)
		}
		return nil
	})
}

// twinsOf leaves out a copy that has the same login, which is how some people move an entry.
func twinsOf(entry *plan.Entry, others []otherEntry) (dns []string) {
	for _, other := range others {
		if !strings.EqualFold(other.dn, entry.DN) && mapping.FoldLogin(other.login) != mapping.FoldLogin(entry.Login()) {
			dns = append(dns, strings.ToLower(other.dn))
		}
	}
	slices.Sort(dns)
	return dns
}
