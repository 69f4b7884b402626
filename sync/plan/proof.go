package plan

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/mapping"
)

// Evidence is what is known about a read of one entry, besides its content.
type Evidence struct {
	Now time.Time
	// Pushed is set for a source that sends its changes. Those need no proof; only our own settings can be wrong.
	Pushed bool
	Mapper *mapping.Mapper
	// Rule is the configured lock, as "attribute=value", or empty.
	Rule string
	// Has reports whether the entry came with an attribute, and Absence what it means that it did not.
	Has     func(attribute string) bool
	Absence func(attribute string) connectors.Absence
	// FilterFault says why the source's filter may not do its work, or nothing. Certain is as in connectors.AttributeFinding.
	FilterFault func() (cause string, certain bool)
	// Moved is set when the entry has a new DN.
	Moved bool

	// Server names the server that was read, and Behind is set while it may lack changes that we have seen.
	Server string
	Behind bool
	// Received is set when it has surely had the revision that is in force.
	Received bool
	// Recent is set when the entry has changed since the server was found to be behind.
	Recent bool
}

// Weigh returns the entry to store for what a source now says of a person whom
// it has spoken of before. A change that locks them out is in force at once. One
// that is stale, that lets them in, that empties a field, or that only our own
// settings have caused becomes a Proposal.
func (p Person) Weigh(seen Entry, evidence Evidence) Entry {
	old := p.Entry(seen.Source)
	contributor, stale := Contributor{Entry: old, decisions: p.Gates}, old.Proposal(RiskStale)
	w := weighing{
		Evidence: evidence, old: old, seen: &seen, next: seen, order: seen.Revision.Compare(old.Revision),
		lockedOut: contributor.Left() || old.Removal != nil && stale != nil,
		rejected:  p.Decision(seen.Source, RiskStale).Rejected || stale != nil && stale.OnceRejected,
	}
	w.holdBackStale()
	if seen.Removal == nil {
		w.holdBackReactivation()
		w.holdBackLockout()
		w.holdBackClearing()
	}
	if len(w.next.Proposals) > 0 || w.next.Revision != seen.Revision {
		w.next.Latest = &seen
	}
	return w.next
}

// weighing turns what was seen into what is next in force.
type weighing struct {
	Evidence
	old, seen *Entry
	next      Entry
	order     connectors.Order
	// lockedOut is set when the old entry's removal has taken effect, and rejected when its stale changes were.
	lockedOut, rejected bool
}

func (w *weighing) differs(part mapping.Field) bool { return !samePart(w.old, &w.next, part) }

// propose puts the old values of a proposal's parts back.
func (w *weighing) propose(proposal Proposal) {
	for _, part := range proposal.Parts {
		w.next.take(w.old, part)
	}
	w.next.Proposals = append(w.next.Proposals, proposal)
}

// earlier returns the proposal of a kind in which the last read said the same of a part, or nil.
func (w *weighing) earlier(risk Risk, part mapping.Field) *Proposal {
	return w.old.findProposal(func(proposal Proposal) bool {
		return proposal.Risk == risk && slices.Contains(proposal.Parts, part) && samePart(w.old.Latest, w.seen, part)
	})
}

// earlierProof is earlier, for a read that was made under today's settings.
func (w *weighing) earlierProof(risk Risk, part mapping.Field) *Proposal {
	if *w.old.Reported().Settings.of(part) != *w.seen.Settings.of(part) {
		return nil
	}
	return w.earlier(risk, part)
}

// settingChanged is false for an entry that was stored without its settings.
func (w *weighing) settingChanged(part mapping.Field) bool {
	before := *w.old.Settings.of(part)
	return before != "" && before != *w.seen.Settings.of(part)
}

// edited reports whether the entry's own stamp has moved since the last read.
func (w *weighing) edited() bool {
	return w.seen.Revision.Compare(w.old.Reported().Revision) == connectors.Newer
}

// expiresLater reports whether the account is to last longer than before.
func (w *weighing) expiresLater() bool {
	before, after := w.old.Fields[mapping.ExpiresAt], w.next.Fields[mapping.ExpiresAt]
	return before != "" && w.next.manages(mapping.ExpiresAt) && (after == "" || after > before)
}

func (w *weighing) holdBackReactivation() {
	proposal := Proposal{Risk: RiskReactivation, Value: "reactivate"}
	add := func(part mapping.Field, found proof) {
		proposal.Parts = append(proposal.Parts, part)
		proposal.Doubt, proposal.Unverified = cmp.Or(proposal.Doubt, found.doubt), append(proposal.Unverified, found.unverified...)
	}
	if w.old.Disabled && !w.Pushed {
		if found := w.proveUnlocked(); w.differs(partState) {
			add(partState, found)
		}
	}
	if w.lockedOut && w.differs(partPresence) && !w.Pushed {
		if found := w.proveReturn(); found.doubt != "" || !w.next.Disabled {
			add(partPresence, found)
		}
	}
	if w.expiresLater() {
		found, expired, expiry := w.proveLaterExpiry(), w.old.Fields.Expired(w.Now), w.next.Fields[mapping.ExpiresAt]
		// An expiry that is still to come locks nobody out yet, so it counts only as a field.
		if expired && !w.Pushed || found.doubt != "" && (expired || expiry != "") {
			add(mapping.ExpiresAt, found)
			if !expired && len(proposal.Parts) == 1 {
				proposal.Value = "move the expiry to " + expiry
			}
		}
	}
	if len(proposal.Parts) > 0 {
		w.propose(proposal)
	}
}

// holdBackLockout takes a lock-out for the source's own unless it comes by a
// setting that has changed, from an entry that has not.
func (w *weighing) holdBackLockout() {
	ours := func(part mapping.Field) bool {
		return w.settingChanged(part) && (!w.edited() || w.earlier(RiskLockout, part) != nil)
	}
	disables := w.next.Disabled && !w.old.Disabled
	expires := w.next.Fields.Expired(w.Now) && !w.old.Fields.Expired(w.Now)
	byRuleAlone := slices.Equal(w.next.Locks, []string{w.Rule})
	switch {
	case w.old.Disabled, w.old.Fields.Expired(w.Now), !disables && !expires:
		return
	case disables && (!byRuleAlone || !ours(partState)), expires && (w.next.ExpiresBy != "" || !ours(mapping.ExpiresAt)):
		return
	}
	proposal := Proposal{Risk: RiskLockout, Value: "suspend"}
	if disables {
		proposal.Parts = append(proposal.Parts, partState)
	}
	if expires {
		proposal.Parts, proposal.Value = append(proposal.Parts, mapping.ExpiresAt), "suspend, as expired at "+w.next.Fields[mapping.ExpiresAt]
	}
	w.propose(proposal)
}

func (w *weighing) holdBackClearing() {
	for _, field := range allFields {
		mayHaveValue := w.old.Fields[field] != "" || !w.old.manages(field)
		if !mayHaveValue || w.next.Fields[field] != "" || !w.next.manages(field) || w.Pushed && !w.settingChanged(field) {
			continue
		}
		found := w.proveEmpty(field)
		w.propose(Proposal{Risk: RiskClearing, Value: string(field), Parts: []mapping.Field{field}, Doubt: found.doubt, Unverified: found.unverified})
	}
}

// proof is how well it is shown that the source has made a change.
type proof struct {
	doubt      string
	unverified []string
}

// proveUnlocked tests each lock that is no longer seen. One that may only be
// hidden stays on an entry that is disabled anyway, so that it outlasts the others.
func (w *weighing) proveUnlocked() (all proof) {
	locks := w.old.Locks
	if len(locks) == 0 && w.differs(partState) {
		return w.proveUnlockedWithoutRecord()
	}
	for _, lock := range locks {
		if slices.Contains(w.next.Locks, lock) {
			continue
		}
		found := w.proveLockGone(lock)
		if found.doubt != "" && !w.differs(partState) {
			w.next.Locks = append(slices.Clone(w.next.Locks), lock)
		}
		all.doubt, all.unverified = cmp.Or(all.doubt, found.doubt), append(all.unverified, found.unverified...)
	}
	return all
}

func (w *weighing) proveLockGone(lock string) proof {
	attribute, _, configured := strings.Cut(lock, "=")
	switch {
	case configured && !strings.EqualFold(lock, w.Rule):
		return proof{doubt: fmt.Sprintf("they were disabled by %s, and users.disabled_attribute and disabled_value now say %s", lock, cmp.Or(w.Rule, "nothing"))}
	// An access rule can hide one value of several.
	case configured && w.Has(attribute) && w.seen.Revision.Serial != 0 && !w.edited():
		return w.proveByRevision(RiskReactivation, partState, []string{attribute})
	}
	return w.proveAbsent(RiskReactivation, partState, []string{attribute})
}

// proveUnlockedWithoutRecord is for an entry that was stored without what locked it.
func (w *weighing) proveUnlockedWithoutRecord() proof {
	configured, _, _ := strings.Cut(w.Rule, "=")
	for _, attribute := range []string{configured, "nsAccountLock", "pwdAccountLockedTime"} {
		if attribute == "" || w.Has(attribute) {
			continue
		}
		if absence := w.Absence(attribute); absence == connectors.AbsenceHidden || absence == connectors.AbsenceUndefined && attribute == configured {
			return proof{doubt: whyUnreadable(attribute, absence)}
		}
	}
	return proof{}
}

func (w *weighing) proveReturn() proof {
	// A negated test of an attribute that cannot be read passes everybody.
	if w.FilterFault != nil {
		if cause, certain := w.FilterFault(); certain || cause != "" && len(w.old.FilteredBy) > 0 && w.settingChanged(partPresence) {
			return proof{doubt: cause}
		}
	}
	if len(w.old.FilteredBy) == 0 || w.settingChanged(partPresence) {
		return proof{}
	}
	return w.proveByRevision(RiskReactivation, partPresence, w.old.FilteredBy)
}

func (w *weighing) proveLaterExpiry() proof {
	switch {
	case w.old.ExpiresBy != "" && !w.settingChanged(mapping.ExpiresAt):
		return w.proveAbsent(RiskReactivation, mapping.ExpiresAt, []string{w.old.ExpiresBy})
	case w.settingChanged(mapping.ExpiresAt):
		return proof{doubt: "mapping.expires_at has changed, and the source has not been shown to have"}
	case w.Pushed:
		return proof{}
	}
	return w.proveAbsent(RiskReactivation, mapping.ExpiresAt, w.Mapper.AttributesOf(mapping.ExpiresAt))
}

func (w *weighing) proveEmpty(field mapping.Field) proof {
	attributes := w.Mapper.AttributesOf(field)
	if field == mapping.ExpiresAt && w.old.ExpiresBy != "" {
		attributes = []string{w.old.ExpiresBy}
	}
	if w.old.manages(field) && !w.settingChanged(field) {
		return w.proveAbsent(RiskClearing, field, attributes)
	}
	// A new rule may be meant to empty the field, so only an attribute that nobody can have counts against it.
	if earlier := w.earlierProof(RiskClearing, field); earlier != nil {
		return proof{earlier.Doubt, earlier.Unverified}
	}
	for _, attribute := range attributes {
		if w.Has(attribute) {
			return proof{}
		}
		if doubt := whyUnreadable(attribute, w.Absence(attribute)); doubt != "" {
			return proof{doubt: doubt}
		}
	}
	return proof{unverified: attributes}
}

// proveAbsent shows that some attributes say what they seem to: each is there, or is known not to be.
func (w *weighing) proveAbsent(risk Risk, part mapping.Field, attributes []string) proof {
	var unexplained []string
	for _, attribute := range attributes {
		if w.Has(attribute) {
			continue
		}
		absence := w.Absence(attribute)
		if doubt := whyUnreadable(attribute, absence); doubt != "" {
			return proof{doubt: doubt}
		}
		if absence == connectors.AbsenceUnexplained {
			unexplained = append(unexplained, attribute)
		}
	}
	if len(unexplained) == 0 {
		return proof{}
	}
	return w.proveByRevision(risk, part, unexplained)
}

// proveByRevision goes by whether anybody has edited the entry. The verdict of
// the read that first saw the change stands, since a later edit may be about anything.
func (w *weighing) proveByRevision(risk Risk, part mapping.Field, attributes []string) proof {
	if earlier := w.earlierProof(risk, part); earlier != nil {
		return proof{earlier.Doubt, earlier.Unverified}
	}
	if w.edited() || w.old.Reported().Revision.IsZero() {
		return proof{unverified: attributes}
	}
	return proof{doubt: strings.Join(attributes, " or ") + " no longer reads as before, though nobody has changed the entry; it may have been hidden, or left out of the export"}
}

func whyUnreadable(attribute string, absence connectors.Absence) string {
	switch absence {
	case connectors.AbsenceHidden:
		return "the bind account may not read " + attribute
	case connectors.AbsenceUndefined:
		return "the server's schema has no attribute " + attribute
	default:
		return ""
	}
}

// Doubting returns the entry after a whole read has shown which attributes are
// lost: those that no entry has, and that ought to be on some.
func (e Entry) Doubting(lost func(attribute string, byNewRule bool) bool) Entry {
	e.Proposals = slices.Clone(e.Proposals)
	for index := range e.Proposals {
		proposal := &e.Proposals[index]
		part := proposal.Parts[0]
		byNewRule := proposal.Risk == RiskClearing && *e.Settings.of(part) != *e.Latest.Settings.of(part)
		remains := func(attribute string) bool { return !lost(attribute, byNewRule) }
		if proposal.Doubt == "" && len(proposal.Unverified) > 0 && !slices.ContainsFunc(proposal.Unverified, remains) {
			proposal.Doubt = "no entry has " + strings.Join(proposal.Unverified, " or ") + "; it may be mistyped, hidden, or left out of the export"
		}
	}
	return e
}

// WithLocksOf returns the entry after a read that cannot be trusted for anything
// but a lock-out: it may be cut short, out of scope, or partly unreadable.
func (e Entry) WithLocksOf(seen Entry, rule string, now time.Time) Entry {
	w := weighing{old: &e, seen: &seen}
	bySource := func(part mapping.Field) bool { return !w.settingChanged(part) || w.edited() }
	disables := seen.Disabled && (!slices.Equal(seen.Locks, []string{rule}) || bySource(partState))
	expires := seen.Fields.Expired(now) && bySource(mapping.ExpiresAt)
	if !disables && !expires {
		return e
	}
	if disables {
		locks := slices.Concat(e.Locks, seen.Locks)
		e.take(&seen, partState)
		e.Locks = slices.Compact(slices.Sorted(slices.Values(locks)))
	}
	if expires {
		e.take(&seen, mapping.ExpiresAt)
	}
	if e.Revision.IsZero() || seen.Revision.Compare(e.Revision) == connectors.Newer {
		e.Revision = seen.Revision
	}
	// What an earlier read proposed must not undo this.
	e.Proposals, e.Latest = nil, nil
	return e
}
