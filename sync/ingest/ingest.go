// Package ingest reads a source and records in the store what it says. It
// marks someone as removed only on proof, and queues in the same atomic step
// whatever work a change implies. It never calls the pool.
package ingest

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// Directory is a source that can be read. Each method returns nil only if what
// it visited is everything that there is.
type Directory interface {
	Read(ctx context.Context, visit func([]connectors.Entry) error) (warnings []string, err error)
	Census(ctx context.Context, visit func(connectors.Ref)) error
	Lookup(ctx context.Context, refs []connectors.Ref, visit func(connectors.Entry)) error
	Password(ctx context.Context, ref connectors.Ref) (connectors.Password, error)
}

// Source is what every source has.
type Source struct {
	Name   string
	Mapper *mapping.Mapper
	// GroupMapper is nil for a directory whose groups are not synced.
	GroupMapper *mapping.GroupMapper
	// JoinBy is empty when sources are not joined.
	JoinBy mapping.Field
	Key    secret.Key
	// Hashes is part of each stamp, so that correcting the format sends every hash again.
	Hashes mapping.HashFormat
	// Policies are those of every source, this one included.
	Policies plan.Policies
	// Rule is users.disabled_attribute and its value, as "attribute=value". It may be empty.
	Rule string
	// Settings come from SettingsOf.
	Settings plan.Settings
	// Uses are the attributes that each full read tests.
	Uses []connectors.AttributeUse
}

// Reader records what a directory says.
type Reader struct {
	Source
	Directory Directory
	Groups    GroupDirectory
	// Neighbours are the other directories, into whose scope a leaver may have moved.
	Neighbours []Reader
	// InForest is set for a domain of Active Directory when another has a source too. Its groups
	// can then have the other's people, and an entry that is gone may have moved there.
	InForest bool
}

// Password fetches a person's hash, and describes it as a read would.
func (s Reader) Password(ctx context.Context, ref connectors.Ref) (connectors.Password, plan.Password, error) {
	password, err := s.Directory.Password(ctx, ref)
	return password, s.Describe(ref.ID, password), err
}

// Describe returns a password as a read would store it.
func (s Source) Describe(id string, password connectors.Password) plan.Password {
	var stamp string
	if !password.Version.IsZero() {
		// Stamps are stored: another order here would send every hash again.
		stamp = plan.Stamp(s.Key.Fingerprint(id, password.Version), password.MustChange, s.Hashes.LowerCaseHex, s.Hashes.WithoutTag, s.Hashes.WithoutDate)
	}
	var marker string
	if !password.Marker.IsZero() {
		marker = s.Key.Fingerprint(id, password.Marker)
	}
	if password.Unusable != "" {
		return plan.Password{Unusable: password.Unusable, Checked: stamp, Marker: marker}
	}
	return plan.Password{Stamp: stamp, SetAt: password.SetAt, Marker: marker}
}

// recorder writes observations to the store.
type recorder struct {
	Reader
	rows store.Data
	// live is set between full runs, when no survey follows to queue newcomers.
	live bool
	// forRun is set when it is a neighbour's full run that asks.
	forRun bool
	counts ledger.Counts

	absences absences
	// filterFault is nil until reviewFilter has been called.
	filterFault *connectors.AttributeFinding
	// unverified has those whose proposals rest on missing attributes. For each who has been edited, it names them.
	unverified map[string][]string
	// elsewhere has, by id, the entries that a page has shown under another DN than the stored one.
	elsewhere map[string]otherEntry
	// stale has those with a stale change that nobody has answered.
	stale map[string]bool
}

// evidence is a set of observations, all made after the store was at a version.
type evidence struct {
	observations map[string]observation
	since        int64
	// complete is set when an id that is not in scope is proven to be so.
	complete bool
	// paged is set when the observations are one page of a read.
	paged bool
	lag   *lagCheck
	// departures is filled in for each batch.
	departures map[string]ledger.LastRevision
}

// record stores what the evidence says about some ids. It returns those whose
// row is newer than the evidence, which must be looked at again.
func (r *recorder) record(ctx context.Context, ids []string, seen evidence) (outdated []connectors.Ref, err error) {
	changes := map[string]*int{}
	err = table.Revise(ctx, r.rows, ids, func(ids []string) ([]store.Step, error) {
		people, err := ledger.People.Get(ctx, r.rows, ids...)
		if err == nil {
			seen.departures, err = r.loadDepartures(ctx, people, seen)
		}
		steps := make([]store.Step, len(ids))
		for index, old := range people {
			delete(changes, old.ID)
			before, person, found := old.Value.Entry(r.Name), old.Value, seen.observations[old.ID]
			if before == nil && found.inScope {
				person = person.InheritedBy(found.entry, r.Policies)
			}
			// A new DN may be a second entry with the same id, which a lookup would tell.
			if stored := person.Entry(r.Name); seen.paged && found.inScope && stored != nil && stored.DN != found.entry.DN {
				r.noteElsewhere(old.ID, person, found.entry)
				outdated = append(outdated, connectors.Ref{ID: old.ID, DN: stored.DN})
				continue
			}
			after, known := r.next(ctx, old.ID, person, seen)
			unchanged := known && before != nil && sameEntry(before, &after)
			switch {
			case !known:
				continue
			// A watch writes even what has not changed, so that a full read
			// which saw something else in between knows that it is outdated.
			case unchanged && !r.live:
			case old.Version > seen.since:
				outdated = append(outdated, connectors.Ref{ID: old.ID, DN: cmp.Or(before, &after).DN})
				continue
			case unchanged:
				ledger.PutPerson(&steps[index], old, old.Value)
			case before != nil && onlyStampsDiffer(*before, after):
				ledger.PutPerson(&steps[index], old, old.Value.With(after, r.Policies))
			default:
				r.write(&steps[index], old, person, after)
				changes[old.ID] = r.counter(before, after)
			}
			r.noteUnverified(old.ID, before, after)
			r.noteRevision(old, after, seen)
		}
		if err == nil {
			err = errors.Join(r.doubtUnlisted(ctx, people, steps), r.wakeReturners(ctx, people, steps, seen))
		}
		return steps, err
	})
	for _, counter := range changes {
		*counter++
	}
	return outdated, err
}

// onlyStampsDiffer reports whether an entry has been edited or read in a way that concerns nobody.
func onlyStampsDiffer(before, after plan.Entry) bool {
	before.Revision, before.Settings, before.Locks = after.Revision, after.Settings, after.Locks
	return sameEntry(&before, &after)
}

// sameEntry compares the fields by themselves, since reflection takes long over a map.
func sameEntry(a, b *plan.Entry) bool {
	restOfA, restOfB := *a, *b
	restOfA.Fields, restOfB.Fields = nil, nil
	return maps.Equal(a.Fields, b.Fields) && reflect.DeepEqual(restOfA, restOfB)
}

// noteRevision tells the watermark what has been seen of one person.
func (r *recorder) noteRevision(old table.Record[plan.Person], after plan.Entry, seen evidence) {
	found := seen.observations[old.ID].entry
	seen.lag.note(found.DN, found.Revision)
	delete(r.stale, old.ID)
	if after.Proposal(plan.RiskStale) == nil || old.Value.Decision(r.Name, plan.RiskStale).Rejected {
		return
	}
	if r.stale == nil {
		r.stale = map[string]bool{}
	}
	r.stale[old.ID] = true
	if found.Revision.Compare(after.Revision) == connectors.Older {
		seen.lag.noteMissed(found.DN, after.Revision)
	}
}

// wakeReturners gives back the groups that somebody lost by leaving. Their account
// need not change for that, as when they are disabled.
func (r *recorder) wakeReturners(ctx context.Context, people []table.Record[plan.Person], steps []store.Step, seen evidence) error {
	for index, person := range people {
		if before := person.Value.Entry(r.Name); before != nil && before.Removal != nil && seen.observations[person.ID].inScope && len(steps[index].Enqueue) > 0 {
			if err := membership.Wake(ctx, r.rows, &steps[index], r.Policies, person.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

// doubtUnlisted has a worker ask the pool first about anybody who is queued
// after a full read has stored them, and before its listing has come to them.
func (r *recorder) doubtUnlisted(ctx context.Context, people []table.Record[plan.Person], steps []store.Step) error {
	var keys []string
	var queued []*store.Step
	for index, person := range people {
		if person.Exists() && person.Value.Host == "" && len(steps[index].Enqueue) > 0 {
			keys, queued = append(keys, person.ID), append(queued, &steps[index])
		}
	}
	if len(keys) == 0 {
		return nil
	}
	accounts, err := ledger.Accounts.Get(ctx, r.rows, keys...)
	for index, account := range accounts {
		if !account.Exists() {
			ledger.Accounts.Replace(queued[index], account, plan.Account{Unsure: true})
		}
	}
	return err
}

func (r *recorder) counter(before *plan.Entry, after plan.Entry) *int {
	switch {
	case before == nil:
		return &r.counts.Added
	case before.Removal == nil && after.Removal != nil:
		return &r.counts.Removed
	}
	return &r.counts.Changed
}

func (r *recorder) write(step *store.Step, old table.Record[plan.Person], person plan.Person, entry plan.Entry) {
	person = person.With(entry, r.Policies)
	if person.Cause = ""; r.live && !r.forRun {
		person.Cause = ledger.CauseWatch
	}
	ledger.PutPerson(step, old, person)
	before := old.Value.Entry(r.Name)
	switch {
	case before != nil:
		step.Enqueue = []store.Work{{ID: cmp.Or(old.Value.Host, old.ID), Urgent: locksOut(*before, entry, r.rows.Clock())}}
	case r.live && !old.Exists():
		// No listing has told whether the pool already has them.
		ledger.Accounts.Put(step, old.ID, plan.Account{Unsure: true})
		fallthrough
	case r.live:
		step.Enqueue = []store.Work{{ID: old.ID}}
	}
}

// locksOut reports whether a change ends a way of signing in.
func locksOut(before, after plan.Entry, now time.Time) bool {
	passwordChanged := before.Password != nil && after.Password != nil &&
		(before.Password.Stamp != after.Password.Stamp || before.Password.IsOtherThan(*after.Password))
	expired := after.Fields.Expired(now) && !before.Fields.Expired(now)
	return after.Disabled && !before.Disabled || passwordChanged || expired
}

// incompleteError is a fault of the directory, as opposed to one of the store.
type incompleteError struct {
	Err error
}

func (e *incompleteError) Error() string { return e.Err.Error() }
func (e *incompleteError) Unwrap() error { return e.Err }

// recheck looks people up and records the answers. With mayRemove, those who
// are proven absent are marked as removed.
func (r *recorder) recheck(ctx context.Context, refs []connectors.Ref, mayRemove bool) error {
	const maxObservations = 20_000 // bounds the memory
	var incomplete error
	for batch := range slices.Chunk(refs, maxObservations) {
		// A later batch may have somebody who is disabled.
		err := r.recheckBatch(ctx, batch, mayRemove && incomplete == nil)
		if err != nil && (!IsIncomplete(err) || errors.Is(err, connectors.ErrUnreachable)) {
			return err
		}
		incomplete = cmp.Or(incomplete, err)
	}
	return incomplete
}

func (r *recorder) recheckBatch(ctx context.Context, refs []connectors.Ref, mayRemove bool) error {
	const maxRounds = 10
	for round := 0; len(refs) > 0; round++ {
		if round == maxRounds {
			return &incompleteError{Err: errors.New("some entries keep changing while they are being read")}
		}
		since, err := table.Mark(ctx, r.rows)
		if err != nil {
			return err
		}
		asking, lag, err := r.checkLag(ctx, r.rows)
		if err == nil {
			asking, err = r.withoutTwins(asking, refs)
		}
		if err != nil {
			return err
		}
		seen := evidence{observations: map[string]observation{}, since: since, lag: lag}
		lookupErr := r.Directory.Lookup(asking, refs, func(found connectors.Entry) { seen.observations[found.ID] = r.observe(found) })
		seen.complete = mayRemove && lookupErr == nil
		if round == 0 && seen.complete {
			r.askNeighbours(ctx, refs, seen)
		}
		if refs, err = r.record(ctx, idsOf(refs), seen); err != nil {
			return err
		}
		for _, found := range seen.observations {
			if found.inScope && r.live {
				r.askAboutLocks(ctx, found.entry.DN, found.has)
			}
		}
		if err := cmp.Or(lag.save(ctx, r.rows, r.live), r.saveHidden(ctx, false)); err != nil {
			return err
		}
		if err := cmp.Or(lookupErr, r.absences.err); err != nil {
			return &incompleteError{Err: err}
		}
	}
	return nil
}

// askNeighbours has other sources claim those who have moved out of our scope,
// before that counts as a removal. One that is down holds no suspension up.
func (r *recorder) askNeighbours(ctx context.Context, refs []connectors.Ref, seen evidence) {
	moved := slices.DeleteFunc(slices.Clone(refs), func(ref connectors.Ref) bool {
		found, exists := seen.observations[ref.ID]
		return ref.DN == "" || !exists && !r.InForest || found.inScope
	})
	for _, neighbour := range r.Neighbours {
		_ = (&recorder{Reader: neighbour, rows: r.rows, live: true, forRun: !r.live}).recheck(ctx, moved, false) // its own run reports its faults
	}
}

func idsOf(refs []connectors.Ref) []string {
	ids := make([]string, len(refs))
	for index, ref := range refs {
		ids[index] = ref.ID
	}
	return ids
}
