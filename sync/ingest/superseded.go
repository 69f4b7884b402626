package ingest

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file has what a process records while its settings are not the newest. Its scope
// and its mapping may be wrong by now, so it takes nothing from them but a disable.

// withOwnLocks returns an entry with the locks that a read shows, apart from any that only our settings make one.
func (s Source) withOwnLocks(old, seen plan.Entry, rows store.Rows) plan.Entry {
	if old.Settings.Expiry != seen.Settings.Expiry {
		seen.Fields = nil
	}
	if old.Settings.State != seen.Settings.State {
		seen.Locks = slices.DeleteFunc(slices.Clone(seen.Locks), func(lock string) bool { return lock == s.Rule })
		seen.Disabled = seen.Disabled && (len(seen.Locks) > 0 || s.Rule == "")
	}
	seen.Settings = old.Settings
	return old.WithLocksOf(seen, s.Rule, rows.Clock())
}

// RefreshLocks is Refresh for nothing but the disables of people who are known already.
func (s Reader) RefreshLocks(ctx context.Context, rows store.Data, ids []string) error {
	refs, err := s.refsOf(ctx, rows, ids)
	if err != nil {
		return err
	}
	var entries []connectors.Entry
	lookupErr := s.Directory.Lookup(ctx, refs, func(entry connectors.Entry) { entries = append(entries, entry) })
	return cmp.Or(s.recordLocks(ctx, rows, entries), lookupErr)
}

// RefreshAllLocks is RefreshLocks for everybody in scope.
func (s Reader) RefreshAllLocks(ctx context.Context, rows store.Data) error {
	_, err := s.Directory.Read(ctx, func(page []connectors.Entry) error { return s.recordLocks(ctx, rows, page) })
	// A base that is gone may be why the settings were changed.
	if _, badScope := errors.AsType[*connectors.ScopeError](err); badScope {
		return nil
	}
	return err
}

func (s Reader) recordLocks(ctx context.Context, rows store.Data, entries []connectors.Entry) error {
	seen := map[string]plan.Entry{}
	for _, entry := range entries {
		found := s.observe(entry).entry
		if entry.Partial {
			found.Fields = nil // a date that is cut short is another date
		}
		if found.Disabled || found.Fields.Expired(rows.Clock()) {
			seen[entry.ID] = found
		}
	}
	writer := recorder{Reader: s, rows: rows}
	return ledger.People.Edit(ctx, rows, slices.Collect(maps.Keys(seen)), func(step *store.Step, old table.Record[plan.Person]) error {
		before := old.Value.Entry(s.Name)
		if before == nil {
			return nil
		}
		if after := s.withOwnLocks(*before, seen[old.ID], rows); locksOut(*before, after, rows.Clock()) {
			writer.write(step, old, old.Value, after)
		}
		return nil
	})
}

// underNewest returns the inbox as it is to act for one push, and makes the step depend on that.
// If the source's settings have changed, it has the newest policies, and asks for a full run to map the push again.
func (i *Inbox) underNewest(ctx context.Context, step *store.Step) (*Inbox, error) {
	if i.Digest == "" {
		return i, nil
	}
	newest, err := ledger.Configurations.One(ctx, i.Rows, ledger.Newest)
	ledger.Configurations.Expect(step, newest)
	if !newest.Exists() {
		return i, err
	}
	acting := *i
	acting.Policies, acting.superseded = newest.Value.Policies, newest.Value.Sources[i.Name] != i.Digest
	if _, kept := acting.Policies[i.Name]; !kept {
		acting.Policies = i.Policies
	}
	if acting.superseded {
		ledger.Cursors.Put(step, i.Name, ledger.Cursor{ResetAt: i.Rows.Clock()})
	}
	return &acting, err
}
