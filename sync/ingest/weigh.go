package ingest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// SettingsOf returns the digests of a source's settings. The rule is as in Source.
func SettingsOf(mapper *mapping.Mapper, rule, filter string) plan.Settings {
	digest := func(texts ...string) string { return fmt.Sprintf("%.3x", sha256.Sum256(fmt.Appendf(nil, "%q", texts))) }
	var fields []string
	for _, field := range mapping.AllFields() {
		if field != mapping.ExpiresAt {
			fields = append(fields, mapper.Rule(field))
		}
	}
	return plan.Settings{State: digest(strings.ToLower(rule)), Expiry: digest(mapper.Rule(mapping.ExpiresAt)), Fields: digest(fields...), Filter: digest(filter)}
}

// observation is what a directory says about one id. The zero value is absence.
type observation struct {
	exists, inScope bool
	// partial marks an entry that can only lock its owner out.
	partial bool
	// vaguePassword is as in connectors.Password.
	vaguePassword bool
	// stateUnknown is as in connectors.Entry.
	stateUnknown string
	entry        plan.Entry
	has          func(attribute string) bool
}

func (s Source) observe(found connectors.Entry) observation {
	entry := plan.Entry{
		Source: s.Name, DN: found.DN, User: s.Mapper.Map(found), Disabled: found.Disabled,
		Locks: found.Locks, FilteredBy: found.FilteredBy, Revision: found.Revision, Settings: s.Settings,
	}
	entry.Match = plan.MatchOf(entry.User, s.JoinBy)
	if found.ExpiresBy != "" && entry.Fields[mapping.ExpiresAt] >= found.Expires.Format(time.RFC3339) {
		entry.ExpiresBy = found.ExpiresBy
	}
	if found.Password != nil && !found.OutOfScope {
		entry.Password = new(s.Describe(found.ID, *found.Password))
	}
	return observation{
		exists: true, inScope: !found.OutOfScope, partial: found.Partial, stateUnknown: found.StateUnknown, entry: entry, has: found.Has,
		vaguePassword: found.Password != nil && found.Password.Vague,
	}
}

// hasPassword reports whether the entry still has a password, though it may be described otherwise.
func (o observation) hasPassword(old *plan.Password) bool {
	switch seen := o.entry.Password; {
	case seen == nil, old == nil:
		return false
	case o.vaguePassword && seen.Stamp != "":
		return old.Checked != "" || old.Stamp != "" && seen.SetAt.Equal(old.SetAt) && seen.MustChange() == old.MustChange()
	default:
		return old.Checked != "" && old.Checked == seen.Stamp
	}
}

// next returns the source's entry after an observation, if it has one.
func (r *recorder) next(ctx context.Context, id string, person plan.Person, seen evidence) (entry plan.Entry, known bool) {
	old, found, now := person.Entry(r.Name), seen.observations[id], r.rows.Clock()
	if old == nil && !found.inScope {
		return entry, false
	}
	// A retired entry decides nothing, so nothing about it needs proof.
	switch retired := person.IsRetired(r.Name); {
	case retired && found.inScope:
		return found.entry, true
	case retired:
		return person.Removed(*old, r.Policies[r.Name], now), seen.complete
	}
	if found.inScope && (old == nil || old.StateUnknown) {
		found.stateUnknown = cmp.Or(found.stateUnknown, r.whyRuleIsUnreadable(ctx, found))
	}
	switch {
	case old == nil && found.stateUnknown != "":
		// Without an earlier entry, it is the pool's values that have to stay.
		found.entry.Password, found.entry.Revision, found.entry.Unmanaged = nil, connectors.Revision{}, mapping.AllFields()[1:]
		return withUnknownState(found.entry, found.stateUnknown), true
	case old == nil:
		last := seen.departures[id]
		return plan.WeighNewcomer(found.entry, last.Revision, last.Deleted, r.evidenceFor(ctx, &found.entry, found, seen.lag)), true
	case found.partial:
		found.entry.Fields = nil // a date that is cut short is another date
		return old.WithLocksOf(found.entry, r.Rule, now), true
	case found.stateUnknown != "":
		return withUnknownState(old.WithLocksOf(found.entry, r.Rule, now), found.stateUnknown), true
	case found.inScope:
		entry = found.entry
		if found.hasPassword(old.Password) {
			entry.Password = old.Password
		}
		return person.Weigh(entry, r.evidenceFor(ctx, old, found, seen.lag)), true
	}
	// Offboarding often disables and moves at once. The disable needs no proof of absence.
	entry = old.WithLocksOf(found.entry, r.Rule, now)
	if !seen.complete {
		return entry, true
	}
	return person.Weigh(r.removed(person, entry, found), r.evidenceFor(ctx, old, found, seen.lag)), true
}

// removed returns an entry as it is once it is proven to be out of scope.
func (r *recorder) removed(person plan.Person, entry plan.Entry, found observation) plan.Entry {
	proposed, policy := entry.Reported().Removal, r.Policies[r.Name]
	entry.Latest, entry.Proposals = nil, nil
	if entry.Removal == nil {
		entry.FilteredBy, entry.Settings.Filter = found.entry.FilteredBy, r.Settings.Filter
	}
	// Somebody whose removal was rejected can still sign in, so what becomes of their entry is news.
	if entry.Removal == nil || !entry.Disabled && person.Decision(r.Name, plan.RiskRemoval).Rejected {
		entry.Deleted, entry.MovedTo = !found.exists, found.entry.DN
	}
	if !found.entry.Revision.IsZero() {
		entry.Revision = found.entry.Revision
	}
	// While it is only proposed, the wait of delete_after has not begun.
	if entry.Removal == nil && proposed != nil && proposed.Action == policy.OnRemove {
		entry.Removal = proposed
		return entry
	}
	removed := person.Removed(entry, policy, r.rows.Clock())
	mayBeMoving := r.live && found.exists || r.InForest
	if mayBeMoving && entry.Removal == nil {
		removed.Removal = removed.Removal.Tentatively()
	}
	return removed
}

// StateUnknown starts the cause of the failure of somebody who may be disabled or not.
const StateUnknown = "cannot tell whether the account is disabled or expired: "

func withUnknownState(entry plan.Entry, why string) plan.Entry {
	cause, cure, _ := strings.Cut(why, "; ")
	problem := mapping.Problem{Cause: StateUnknown + cause, Cure: cmp.Or(cure, "let the bind account read it")}
	entry.Problems = append(slices.DeleteFunc(slices.Clone(entry.Problems), func(old mapping.Problem) bool { return old.Field == "" }), problem)
	entry.StateUnknown = true
	return entry
}

// whyRuleIsUnreadable keeps a newcomer from being taken for enabled only because the configured attribute cannot be read.
func (r *recorder) whyRuleIsUnreadable(ctx context.Context, found observation) string {
	attribute, _, _ := strings.Cut(r.Rule, "=")
	if attribute == "" || found.has(attribute) {
		return ""
	}
	switch r.absences.ask(ctx, r.Directory, found.entry.DN, attribute, false) {
	case connectors.AbsenceHidden:
		return "the bind account may not read " + attribute + "; let it read and search that attribute"
	case connectors.AbsenceUndefined:
		return "the server's schema has no attribute " + attribute + "; correct users.disabled_attribute"
	default:
		return ""
	}
}

func (r *recorder) evidenceFor(ctx context.Context, old *plan.Entry, found observation, lag *lagCheck) plan.Evidence {
	dn := found.entry.DN // so that the closure does not move the whole observation to the heap
	return plan.Evidence{
		Now: r.rows.Clock(), Mapper: r.Mapper, Rule: r.Rule, Has: found.has, Moved: found.exists && !strings.EqualFold(old.DN, dn),
		Absence: func(attribute string) connectors.Absence {
			return r.absences.ask(ctx, r.Directory, dn, attribute, true)
		},
		FilterFault: func() (string, bool) {
			fault := r.reviewFilter(ctx, dn)
			return fault.Cause, fault.Certain
		},
		Server: lag.position.Server, Behind: lag.behind(), Received: lag.received(old.Revision), Recent: lag.recent(found.entry.Revision),
	}
}

// loadDepartures finds those of the newcomers who were here before.
func (r *recorder) loadDepartures(ctx context.Context, people []table.Record[plan.Person], seen evidence) (map[string]ledger.LastRevision, error) {
	var ids, rowIDs []string
	for _, person := range people {
		// A first import is spared the question.
		if found := seen.observations[person.ID]; seen.lag.stored.Exists() && person.Value.Entry(r.Name) == nil && found.inScope && !found.entry.Revision.IsZero() {
			ids, rowIDs = append(ids, person.ID), append(rowIDs, ledger.InSource(r.Name, person.ID))
		}
	}
	if len(ids) == 0 {
		return nil, nil
	}
	records, err := ledger.Departures.Get(ctx, r.rows, rowIDs...)
	departures := make(map[string]ledger.LastRevision, len(records))
	for index, record := range records {
		departures[ids[index]] = record.Value
	}
	return departures, err
}
