package ldap

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

const (
	sweepEvery = 10 * time.Second
	// sweepsPerCensus spaces out the search for deletions that syncrepl has not reported.
	sweepsPerCensus = 3
)

// sweeper looks now and then for what a method of watching may miss without any error.
type sweeper struct {
	nextSweep time.Time
	sweeps    int
	// blind is as in connectors.Changes.
	blind string
	// locked has the ids that 389 Directory Server showed as locked in the last sweep.
	locked map[string]bool
	// backstop is set under OpenLDAP's syncrepl, which is silent about a database that is glued beneath its own.
	backstop *timestampWatch
}

// sweep adds what it finds to the changes, if it is due. It also reports whether a routine census is.
func (w *watcher) sweep(ctx context.Context, changed map[string]bool) (all map[string]bool, census bool, err error) {
	began := time.Now()
	if began.Before(w.nextSweep) || w.dialect == ActiveDirectory {
		return changed, false, nil
	}
	all = map[string]bool{}
	maps.Copy(all, changed)
	switch {
	case w.backstop != nil && w.position.Time.IsZero():
		err = w.backstop.startAtVector(ctx)
		began = time.Now() // that is done once, so it earns the server no rest
	case w.backstop != nil:
		var edited map[string]bool
		edited, err = w.backstop.once(ctx)
		maps.Copy(all, edited)
		w.sweeps++
		census = w.sweeps%sweepsPerCensus == 0
	case w.method == byTimestamps:
		err = w.checkTimestamps(ctx)
	}
	if w.dialect == DS389 || w.dialect == FreeIPA {
		err = cmp.Or(w.addRoleLocks(ctx, all), err)
	}
	w.nextSweep = time.Now().Add(max(sweepEvery, pollRest*time.Since(began)))
	// A limit or a missing base is for the full run to report. The watch itself goes on.
	if w.server.alive() && ctx.Err() == nil {
		err = nil
	}
	return all, census, err
}

// addRoleLocks adds those whose lock has come or gone. A role locks its members through
// a computed attribute, which changes none of their entries.
func (w *watcher) addRoleLocks(ctx context.Context, changed map[string]bool) error {
	locked := map[string]bool{}
	var err error
	for _, base := range w.bases {
		_, searchErr := w.search(ctx, query{base, allOf(w.personFilter(), "(nsAccountLock=true)"), []string{w.idAttribute()}}, func(page []record) error {
			for _, entry := range page {
				locked[w.id(entry)] = true
			}
			return nil
		})
		err = cmp.Or(err, searchErr)
	}
	for _, ids := range []map[string]bool{locked, w.locked} {
		for id := range ids {
			if id != "" && locked[id] != w.locked[id] {
				changed[id] = true
			}
		}
	}
	w.locked = locked
	return err
}

// checkTimestamps tests on one person of each base that modifyTimestamp can be both read and searched.
func (w *watcher) checkTimestamps(ctx context.Context) error {
	blind := ""
	for _, base := range w.bases {
		sample := w.firstMatch(ctx, query{base, w.personFilter(), []string{"modifyTimestamp"}})
		if sample.dn == "" {
			continue
		}
		result, err := w.server.request(ctx, goldap.ScopeBaseObject, query{sample.dn, "(modifyTimestamp>=19700101000000Z)", []string{"1.1"}})
		if err != nil {
			return err
		}
		if len(result.Entries) == 0 || stampOf(sample).IsZero() {
			blind = "the watch cannot see edits, as the bind account may not read or search modifyTimestamp, so disables wait for full runs; " +
				"let it read and search that attribute"
		}
	}
	// What was edited meanwhile may have been passed over.
	w.reset = w.reset || w.blind != "" && blind == ""
	w.blind = blind
	return nil
}

// startAtVector spares the scan for the latest timestamp, if the server says when its own database last changed.
func (t *timestampWatch) startAtVector(ctx context.Context) error {
	vector, err := t.vector(ctx)
	if err != nil {
		return err
	}
	if len(vector) == 0 {
		return t.findLatest(ctx)
	}
	t.advance(time.UnixMicro(slices.Max(slices.Collect(maps.Values(vector)))).Truncate(time.Second))
	return t.skipPastLatest(ctx)
}
