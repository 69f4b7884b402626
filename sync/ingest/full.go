package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/batch"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Report is the result of a full read.
type Report struct {
	ledger.Counts
	// Incomplete says why the read is not known to be complete. Nobody was removed then.
	Incomplete error
	// GroupsIncomplete is the same for groups. No group or member was removed then.
	GroupsIncomplete error
	// Unusable counts the passwords that cannot be carried, by reason.
	Unusable map[string]int
	// HashesHidden is set when an access rule hides them all.
	HashesHidden bool
	// Failures are the entries that have no usable id, and hidden hashes.
	Failures []ledger.Failure
	Warnings []string
	// unkeyed are the people we know whose entry has lost its id.
	unkeyed []string
	// leftOutGroups has DNs by reason, and unresolved is a warning about members from other domains.
	leftOutGroups map[string][]string
	unresolved    string
}

// fullRead is the state of one pass over a directory.
type fullRead struct {
	recorder
	report Report
	since  int64
	// seen maps each id to a digest of its DN.
	seen ledger.Digests[uint64]
	// idless holds by DN the entries without an id, which may be people we
	// know. Only those that lock somebody out are kept whole.
	idless     map[string]*plan.Entry
	outdated   []connectors.Ref
	lag        *lagCheck
	attributes AttributeCounts
	// repeats has, by id, the entries that came after the first with it.
	repeats map[string][]otherEntry
	// noHashDN is the first entry that has shown no password hash.
	noHashDN string
	// mayBeBehind is set for a second read, and after the first page.
	mayBeBehind bool
}

// ReadAll reads the whole source. Its error is the store's; a fault of the
// directory is in the report. It leaves newcomers for a survey to queue.
func (s Reader) ReadAll(ctx context.Context, rows store.Data, progress func(people int)) (Report, error) {
	report, err := s.readAll(ctx, rows, progress, false)
	if !errors.Is(err, errBehind) {
		return report, err
	}
	if err := s.forgetIfReplaced(ctx, rows); err != nil {
		return Report{}, err
	}
	return s.readAll(ctx, rows, progress, true)
}

// readAll returns errBehind unless the server may be so.
func (s Reader) readAll(ctx context.Context, rows store.Data, progress func(people int), mayBeBehind bool) (Report, error) {
	since, err := table.Mark(ctx, rows)
	if err != nil {
		return Report{}, err
	}
	asking, lag, err := s.checkLag(ctx, rows)
	if err != nil {
		return Report{}, err
	}
	read := &fullRead{
		recorder: recorder{Reader: s, rows: rows}, report: Report{Unusable: map[string]int{}}, since: since,
		seen: ledger.NewDigests[uint64](), idless: map[string]*plan.Entry{}, repeats: map[string][]otherEntry{}, lag: lag, mayBeBehind: mayBeBehind,
	}
	if err = read.readPages(asking, progress); err == nil {
		err = lag.save(ctx, rows, false)
	}
	// Even a read that has shown nobody leaves those whom we know to be looked up, as they may be disabled.
	if err == nil && !errors.Is(read.report.Incomplete, connectors.ErrUnreachable) {
		err = read.settleAbsent(ctx)
	}
	if incomplete, ok := errors.AsType[*incompleteError](err); ok {
		read.report.Incomplete, err = cmp.Or(read.report.Incomplete, incomplete.Err), nil
	}
	read.report.Incomplete, read.report.Counts = cmp.Or(read.report.Incomplete, read.absences.err), read.counts
	if s.GroupMapper != nil && err == nil && (read.report.Incomplete == nil || read.counts.People > 0) {
		err = s.readGroups(ctx, rows, &read.report)
	}
	if err == nil {
		err = read.conclude(ctx)
	}
	return read.report, cmp.Or(ctx.Err(), err)
}

// conclude draws what follows from the read as a whole.
func (f *fullRead) conclude(ctx context.Context) error {
	if err := f.settleTwins(ctx); err != nil {
		return err
	}
	if err := f.doubtLostAttributes(ctx, f.lag.stored.Value.Attributes, f.attributes); err != nil || f.report.Incomplete != nil {
		return err
	}
	if f.attributes.sampleDN != "" {
		f.askAboutLocks(ctx, f.attributes.sampleDN, func(attribute string) bool { return f.attributes.counts[strings.ToLower(attribute)] > 0 })
	}
	if err := f.saveHidden(ctx, true); err != nil {
		return err
	}
	if f.counts.People+len(f.idless) == 0 {
		f.report.Warnings = append(f.report.Warnings, "nobody is in scope; check base_dn and users, and that the bind account may read people")
	} else if f.noHashDN != "" && f.report.Unusable[connectors.NoHash]+f.report.Unusable[connectors.OwnHash] == f.counts.People {
		var problem mapping.Problem
		if problem, f.report.HashesHidden = f.HiddenHashes(ctx, f.noHashDN); f.report.HashesHidden {
			f.report.fail(ledger.Who{Source: f.Name, DN: f.noHashDN}, problem)
		}
	}
	findings, err := f.Review(ctx, f.attributes, f.Uses)
	if err != nil {
		f.report.Warnings = append(f.report.Warnings, "the attributes could not be tested: "+err.Error())
	}
	for _, finding := range findings {
		f.report.Warnings = append(f.report.Warnings, finding.Cause+"; "+finding.Cure)
	}
	staleGroups, err := f.anyStaleGroup(ctx, f.rows, false)
	if err != nil {
		return err
	}
	lag, err := f.lag.conclude(ctx, f.rows, f.attributes.counts, len(f.stale) > 0 || staleGroups && f.GroupMapper != nil || f.report.GroupsIncomplete != nil)
	if lag != nil {
		f.report.Warnings = append(f.report.Warnings, fmt.Sprintf(
			"%s lacks changes that were read before; until it has caught up, only lock-outs and changes that are provably newer apply", lag.Server))
	}
	return err
}

// observedEntry is an entry with what it says.
type observedEntry struct {
	connectors.Entry
	says observation
}

// readPages reads, maps and stores side by side. That uses a second core, and a server may drop a paged search that stands idle.
func (f *fullRead) readPages(ctx context.Context, progress func(int)) error {
	var warnings []string
	read := func(ctx context.Context, emit func([]connectors.Entry) error) (err error) {
		warnings, err = f.Directory.Read(ctx, emit)
		return err
	}
	observe := func(_ context.Context, entries []connectors.Entry) ([]observedEntry, error) {
		page := make([]observedEntry, len(entries))
		for index, found := range entries {
			page[index] = observedEntry{found, f.observe(found)}
		}
		return page, nil
	}
	readErr, err := batch.Pipe(ctx, batch.Then(read, observe), func(page []observedEntry) error {
		if !f.mayBeBehind && f.lag.behind() {
			return errBehind
		}
		f.mayBeBehind = true
		if err := f.recordPage(ctx, page); err != nil {
			return err
		}
		progress(f.counts.People)
		return nil
	})
	f.report.Incomplete, f.report.Warnings = readErr, append(f.report.Warnings, warnings...)
	return err
}

func (f *fullRead) recordPage(ctx context.Context, page []observedEntry) error {
	seen := evidence{observations: make(map[string]observation, len(page)), since: f.since, paged: true, lag: f.lag}
	ids := make([]string, 0, len(page))
	for _, found := range page {
		if !f.admit(found) {
			continue
		}
		ids, seen.observations[found.ID] = append(ids, found.ID), found.says
		if err := f.warnIfPartial(ctx, found); err != nil {
			return err
		}
		if found.LeftOut != "" {
			continue
		}
		f.counts.People++
		if found.Password != nil && found.Password.Unusable != "" {
			f.report.Unusable[found.Password.Unusable]++
			if found.Password.Unusable == connectors.NoHash {
				f.noHashDN = cmp.Or(f.noHashDN, found.DN)
			}
		}
		f.attributes.Add(found.Entry)
	}
	outdated, err := f.record(ctx, ids, seen)
	f.outdated = append(f.outdated, outdated...)
	return err
}

// warnIfPartial tells of a change that is not taken because its entry may be cut short.
func (f *fullRead) warnIfPartial(ctx context.Context, found observedEntry) error {
	if !found.Partial {
		return nil
	}
	var known table.Record[plan.Person]
	err := table.Load(ctx, f.rows, ledger.People.Into(&known, found.ID))
	if old := known.Value.Entry(f.Name); old != nil && !onlyStampsDiffer(*old, found.says.entry) {
		f.report.Warnings = append(f.report.Warnings, partialWarning(found.DN))
	}
	return err
}

func partialWarning(dn string) string {
	return fmt.Sprintf("the changes to %s are ignored, since the export ends there without a newline; add one if it is whole", dn)
}

// admit drops repeats, and reports the entries that cannot be keyed.
func (f *fullRead) admit(found observedEntry) bool {
	dn := strings.ToLower(found.DN)
	earlierDN, repeated := f.seen.Get(found.ID)
	_, repeatedIdless := f.idless[dn]
	var problem mapping.Problem
	switch {
	case found.ID == "" && repeatedIdless, repeated && earlierDN == f.seen.Digest(dn):
		return false
	case found.ID == "":
		f.idless[dn] = nil
		if entry := found.says.entry; entry.Disabled || entry.Fields.Expired(f.rows.Clock()) && !found.Partial {
			f.idless[dn] = &entry
		}
		problem = withoutID
	case repeated:
		f.repeats[found.ID] = append(f.repeats[found.ID], otherEntry{dn: found.DN, login: found.says.entry.Login()})
		problem = repeatedID(found.ID)
	default:
		f.seen.Put(found.ID, f.seen.Digest(dn))
		return true
	}
	f.report.fail(ledger.Who{Source: f.Name, DN: found.DN}, problem)
	return false
}

var withoutID = mapping.Problem{
	Field: mapping.ExternalID, Cause: "the entry has no immutable id, or has several",
	Cure: "let the bind account read it, export with operational attributes, or set dialect or mapping.external_id",
}

func repeatedID(id string) mapping.Problem {
	return mapping.Problem{Field: mapping.ExternalID, Cause: "another entry has the same id, " + id, Cure: "give each entry an id of its own"}
}

// outlivedID is repeatedID for an entry that may be the only one left with its id.
func outlivedID(id string) mapping.Problem {
	problem := repeatedID(id)
	problem.Cause += ", or had it first"
	return problem
}

func (r *Report) fail(who ledger.Who, problem mapping.Problem) {
	r.Failures = append(r.Failures, ledger.Failure{Who: who, Reasons: []ledger.Reason{{Kind: ledger.FailureInvalid, Problem: problem}}})
}

// settleAbsent deals with the people we know whom the read did not show. Each
// is looked up, which finds those who were disabled as they left, and those
// whom paging missed because they moved.
func (f *fullRead) settleAbsent(ctx context.Context) error {
	complete, doubtful := f.report.Incomplete == nil, f.outdated
	var lockedOut []string
	unkeyed := evidence{observations: map[string]observation{}, since: f.since, lag: f.lag}
	err := ledger.People.Scan(ctx, f.rows, f.seen.Has, func(people []table.Record[plan.Person]) error {
		for _, person := range people {
			entry := person.Value.Entry(f.Name)
			if entry == nil {
				continue
			}
			locked, lostID := f.idless[strings.ToLower(entry.DN)]
			switch decision := person.Value.Decision(f.Name, plan.RiskRemoval); {
			case lostID:
				unkeyed.observations[person.ID] = observation{entry: *cmp.Or(locked, &plan.Entry{})}
			case entry.Removal != nil && (entry.Disabled || decision.Risk != "" && decision.Hold == ""):
				lockedOut = append(lockedOut, person.ID)
			default:
				doubtful = append(doubtful, connectors.Ref{ID: person.ID, DN: entry.DN})
			}
		}
		return nil
	})
	if err == nil {
		f.report.unkeyed = slices.Collect(maps.Keys(unkeyed.observations))
		_, err = f.record(ctx, f.report.unkeyed, unkeyed)
	}
	if err == nil {
		err = f.recheck(ctx, doubtful, complete)
	}
	if err == nil && complete {
		// Nothing more is to be learned about these, but delete_after may have passed.
		_, err = f.record(ctx, lockedOut, evidence{since: f.since, complete: true, lag: f.lag})
	}
	return err
}
