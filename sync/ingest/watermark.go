package ingest

import (
	"cmp"
	"context"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

const (
	// keptChanges is how many of the latest changes each server is asked about.
	keptChanges = 16
	// lagPatience is how long a server that shows nothing stale is still expected to catch up.
	lagPatience = time.Hour
)

// lagCheck compares the server that answers one request with what has been seen of the source before.
type lagCheck struct {
	source string
	stored table.Record[ledger.Watermark]
	now    time.Time
	// mark is the stored one, as the server's position has changed it.
	mark     ledger.Watermark
	position connectors.Position
	// latest are the latest changes that this request has shown, oldest first.
	latest []ledger.SeenChange
}

// checkLag returns a context under which the directory reports its position.
// The watermark is read first, so that it can never be the newer of the two.
func (s Source) checkLag(ctx context.Context, rows store.Rows) (context.Context, *lagCheck, error) {
	check := &lagCheck{source: s.Name, now: rows.Clock()}
	err := table.Load(ctx, rows, ledger.Watermarks.Into(&check.stored, s.Name))
	check.mark = check.stored.Value
	request := connectors.PositionRequest{Report: check.assess}
	for _, change := range check.mark.Changes {
		request.Entries = append(request.Entries, change.DN)
	}
	return connectors.WithPositionRequest(ctx, request), check, err
}

func compareRevisions(a, b connectors.Revision) int {
	return cmp.Or(cmp.Compare(a.At, b.At), cmp.Compare(a.Serial, b.Serial))
}

func laterOf(a, b connectors.Revision) connectors.Revision {
	return slices.MaxFunc([]connectors.Revision{a, b}, compareRevisions)
}

func (c *lagCheck) behind() bool { return c.mark.Lag != nil }

// byVector tells whether the server has had a revision, if its vector can. A
// vector that has not gone back may only be one that the server does not keep up.
func (c *lagCheck) byVector(revision connectors.Revision) (received, known bool) {
	serial := c.position.Vector[revision.Origin]
	elsewhere := revision.Local && revision.Origin != c.position.Origin
	return serial >= revision.Serial, elsewhere || serial < c.stored.Value.Vector[revision.Origin]
}

// assess works out whether the server is behind, and by how much.
func (c *lagCheck) assess(position connectors.Position) {
	// A pass over groups makes several requests, and the first one's position is the earliest.
	if position.Server == c.position.Server && c.behind() {
		return
	}
	old := c.stored.Value
	c.position, c.mark = position, old
	lag := ledger.Lag{Server: position.Server, Since: c.now}
	if old.Lag != nil && old.Lag.Server == position.Server {
		lag, lag.Evident = *old.Lag, false
	}
	for origin, serial := range old.Vector {
		lag.Evident = lag.Evident || position.Vector[origin] < serial
	}
	lag.CatchingUp = lag.CatchingUp || c.isCatchingUp()
	present, absent := c.assessPresent(&lag)
	suspect := lag.Evident || slices.ContainsFunc(present, missed) || position.Server != old.Server && old.Server != "" && len(old.Vector) == 0
	c.mark.Changes = present
	for _, change := range absent {
		// An entry that is not there was deleted, unless the server may never have had it.
		received, known := c.byVector(change.Revision)
		switch {
		case known:
			change.Missed = !received
		case lag.CatchingUp && !lag.Evident:
			change.Missed = false
		case suspect && compareRevisions(change.Revision, lag.From) >= 0:
			change.Missed = true
		}
		if change.Missed {
			c.mark.Changes = append(c.mark.Changes, change)
		}
	}
	c.mark.Lag = nil
	if lag.Evident || slices.ContainsFunc(c.mark.Changes, missed) {
		c.fallBehind(lag)
	}
	for dn, revision := range position.ScopeGroups {
		c.note(dn, revision)
	}
}

// isCatchingUp tells a server that receives what was missed from one that was
// restored, whose later edits would otherwise look the same. Either it shows one
// of those very changes, or it is the server that first showed them.
func (c *lagCheck) isCatchingUp() bool {
	old := c.stored.Value
	if old.Lag != nil && old.Lag.Server != old.Server && c.position.Server == old.Server {
		return true
	}
	return slices.ContainsFunc(old.Changes, func(change ledger.SeenChange) bool {
		return change.Missed && c.position.Revisions[change.DN].Compare(change.Revision) == connectors.Same
	})
}

func missed(change ledger.SeenChange) bool { return change.Missed }

// assessPresent judges the latest changes by their entries, and returns apart those that have none.
func (c *lagCheck) assessPresent(lag *ledger.Lag) (present, absent []ledger.SeenChange) {
	for _, change := range c.stored.Value.Changes {
		shown, exists := c.position.Revisions[change.DN]
		order := shown.Compare(change.Revision)
		switch order {
		case connectors.Same, connectors.Older:
			change.Missed = order == connectors.Older
			lag.Evident = lag.Evident || change.Missed
			if lag.To.IsZero() || compareRevisions(shown, lag.To) <= 0 {
				lag.From = laterOf(lag.From, shown)
			}
		case connectors.Unordered:
			received, _ := c.byVector(change.Revision)
			change.Missed, lag.Evident = !received, lag.Evident || !received
		case connectors.Newer:
			change.Missed = change.Missed && !lag.CatchingUp
		default:
		}
		if exists {
			present = append(present, change)
		} else {
			absent = append(absent, change)
		}
	}
	return present, absent
}

func (c *lagCheck) fallBehind(lag ledger.Lag) {
	first := lag.To.IsZero()
	for _, change := range slices.Concat(c.stored.Value.Changes, c.mark.Changes) {
		if first || change.Missed {
			lag.To = laterOf(lag.To, change.Revision)
		}
	}
	c.mark.Lag = &lag
}

// received reports whether the server has surely had a revision.
func (c *lagCheck) received(revision connectors.Revision) bool {
	if !c.behind() {
		return true
	}
	received, known := c.byVector(revision)
	switch {
	case revision.IsZero(), known && !received:
		return false
	case revision.Local && revision.Origin != c.position.Origin:
		return true
	case compareRevisions(revision, c.mark.Lag.To) > 0:
		return true // it was seen on this very server
	}
	lostEarlier := func(change ledger.SeenChange) bool {
		order := change.Revision.Compare(revision)
		return change.Missed && (order == connectors.Older || order == connectors.Same)
	}
	ownRevision := revision.Local && !slices.ContainsFunc(c.mark.Changes, func(change ledger.SeenChange) bool {
		return change.Missed && change.Revision.Origin == revision.Origin
	})
	return !slices.ContainsFunc(c.mark.Changes, lostEarlier) && (known || ownRevision || compareRevisions(revision, c.mark.Lag.From) <= 0)
}

// recent reports whether a revision is later than all that was seen before the server fell behind.
func (c *lagCheck) recent(revision connectors.Revision) bool {
	if !c.behind() {
		return true
	}
	_, wentBack := c.byVector(revision)
	return compareRevisions(revision, c.mark.Lag.To) > 0 && (!wentBack || revision.Local)
}

// note considers an entry's revision for the latest changes.
func (c *lagCheck) note(dn string, revision connectors.Revision) {
	if revision.IsZero() || len(c.latest) == keptChanges && compareRevisions(revision, c.latest[0].Revision) <= 0 {
		return
	}
	// A server that leaves its own numbers out of its vector passes no change on.
	if _, passedOn := c.position.Vector[revision.Origin]; revision.Local && !passedOn {
		return
	}
	change := ledger.SeenChange{DN: dn, Revision: revision}
	// A server often lists its entries from the oldest to the newest, so that each is the latest so far.
	isLatest := len(c.latest) == keptChanges && compareRevisions(revision, c.latest[keptChanges-1].Revision) > 0
	if isLatest && !slices.ContainsFunc(c.latest, func(kept ledger.SeenChange) bool { return kept.DN == dn }) {
		c.latest = append(c.latest[1:], change)
		return
	}
	c.latest = mergeChanges(c.latest, change)
}

// noteMissed records that an entry is older than it was, which the latest changes may not have shown.
func (c *lagCheck) noteMissed(dn string, known connectors.Revision) {
	if c.behind() {
		return
	}
	c.mark.Changes = mergeChanges(c.mark.Changes, ledger.SeenChange{DN: dn, Revision: known, Missed: true})
	c.fallBehind(ledger.Lag{Server: c.position.Server, Since: c.now, Evident: true})
}

// mergeChanges keeps the latest change of the latest entries, and besides those the earliest that are missed.
func mergeChanges(changes []ledger.SeenChange, more ...ledger.SeenChange) (merged []ledger.SeenChange) {
	all := slices.Concat(changes, more)
	slices.SortStableFunc(all, func(a, b ledger.SeenChange) int {
		return cmp.Or(compareRevisions(a.Revision, b.Revision), cmp.Compare(a.DN, b.DN))
	})
	for _, change := range all {
		if change.Missed && len(merged) < keptChanges && !slices.Contains(merged, change) {
			merged = append(merged, change)
		}
	}
	for limit := len(merged) + keptChanges; len(all) > 0 && len(merged) < limit; all = all[:len(all)-1] {
		change := all[len(all)-1]
		superseded := func(kept ledger.SeenChange) bool {
			return kept.DN == change.DN && compareRevisions(kept.Revision, change.Revision) >= 0
		}
		if !change.Missed && !slices.ContainsFunc(merged, superseded) {
			merged = append(merged, change)
		}
	}
	slices.SortStableFunc(merged, func(a, b ledger.SeenChange) int { return compareRevisions(a.Revision, b.Revision) })
	return merged
}

// save stores what the request has shown. Between full runs, it asks for one
// when the server has fallen behind or caught up, since a watch may not tell of what that brought.
func (c *lagCheck) save(ctx context.Context, rows store.Rows, live bool) error {
	if c.position.Server == "" {
		return nil // the directory has not answered
	}
	before, after := c.stored.Value.Lag, c.mark.Lag
	turned := (before == nil) != (after == nil) || before != nil && before.Evident && !after.Evident
	if live && turned {
		if err := ledger.Cursors.Update(ctx, rows, c.source, func(cursor *ledger.Cursor) { cursor.ResetAt = rows.Clock() }); err != nil {
			return err
		}
	}
	return ledger.Watermarks.Edit(ctx, rows, []string{c.source}, func(step *store.Step, current table.Record[ledger.Watermark]) error {
		if next := c.merged(current); !reflect.DeepEqual(next, current.Value) {
			ledger.Watermarks.Replace(step, current, next)
		}
		return nil
	})
}

// merged returns the watermark to store. If another request has stored one meanwhile, a lag that either has found stands.
func (c *lagCheck) merged(current table.Record[ledger.Watermark]) ledger.Watermark {
	if current.Value.Restarts != c.stored.Value.Restarts {
		return current.Value
	}
	next := c.mark
	if current.Version != c.stored.Version {
		next = current.Value
		if next.Lag == nil && c.stored.Value.Lag == nil {
			next.Lag, next.Changes = c.mark.Lag, mergeChanges(next.Changes, slices.DeleteFunc(slices.Clone(c.mark.Changes), func(change ledger.SeenChange) bool { return !change.Missed })...)
		}
	}
	next.Changes, next.Vector = mergeChanges(next.Changes, c.latest...), maps.Clone(next.Vector)
	for origin, serial := range c.position.Vector {
		if next.Vector == nil {
			next.Vector = map[string]int64{}
		}
		next.Vector[origin] = max(next.Vector[origin], serial)
	}
	if next.Lag == nil {
		next.Server = c.position.Server
	}
	return next
}

// conclude ends a complete read. A server that is behind becomes the new
// standard if nothing that it shows is stale, since it may never catch up: the
// server that had the rest may be gone for good. It returns the lag that remains.
func (c *lagCheck) conclude(ctx context.Context, rows store.Rows, attributes map[string]int, anyStale bool) (lag *ledger.Lag, err error) {
	err = ledger.Watermarks.Update(ctx, rows, c.source, func(mark *ledger.Watermark) {
		lag = mark.Lag
		if lag != nil && lag.Server == c.position.Server && !anyStale && (!lag.Evident || c.now.Sub(lag.Since) > lagPatience || c.onlyVectorIsShort(*mark)) {
			*mark, lag = mark.Restarted(), nil
			mark.Server, mark.Vector, mark.Changes = c.position.Server, c.position.Vector, c.latest
		}
		mark.Attributes = attributes
	})
	return lag, err
}

// onlyVectorIsShort is usual after any failover between domain controllers, whose numbers also count changes that concern nobody.
func (c *lagCheck) onlyVectorIsShort(mark ledger.Watermark) bool {
	return c.position.Origin != "" && !slices.ContainsFunc(mark.Changes, missed)
}

// CheckLag asks a directory that is behind whether it has caught up. With always, it also
// asks one that is not whether it has gone back, as after a restore, which no watch reports.
func (s Reader) CheckLag(ctx context.Context, rows store.Rows, always bool) error {
	asking, check, err := s.checkLag(ctx, rows)
	if err != nil || !check.behind() && (!always || !check.stored.Exists()) {
		return err
	}
	_ = s.Directory.Lookup(asking, nil, func(connectors.Entry) {}) // the watch and the full run report a directory's faults
	return check.save(ctx, rows, true)
}

// FailBack offers a directory that has failed over the way back. Wait is asked last, once a better
// server has everything that was read from the others, and can put the move off.
func (s Reader) FailBack(ctx context.Context, rows store.Rows, wait func() bool) error {
	directory, has := s.Directory.(interface {
		FailBack(ctx context.Context, hasCaughtUp func() bool)
	})
	asking, check, err := s.checkLag(ctx, rows)
	if err != nil || !has {
		return err
	}
	directory.FailBack(asking, func() bool {
		return (!check.behind() || check.onlyVectorIsShort(check.mark)) && !wait()
	})
	return nil
}
