package plan

import (
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/mapping"
)

// StaleReason says why changes from a server wait until it has caught up.
func StaleReason(server string) string {
	return server + " is behind: it shows older data than was read before, as a replica that lags or a restored backup does; " +
		"this lapses when it has caught up"
}

// WeighNewcomer is Weigh for somebody who has no entry in force. Last is the
// revision at which they left, if they were here before, and deleted is as in Entry.
func WeighNewcomer(seen Entry, last connectors.Revision, deleted bool, evidence Evidence) Entry {
	order := seen.Revision.Compare(last)
	undeleted := deleted && (order == connectors.Same || order == connectors.Unordered)
	if order != connectors.Older && !undeleted && (!evidence.Behind || evidence.Recent) {
		return seen
	}
	// They wait as somebody who has left, and whose account, if there is one, is not ours to touch.
	entry := seen
	entry.Removal, entry.Deleted, entry.Latest = &Removal{At: evidence.Now, Action: RemoveKeeps}, deleted, &seen
	entry.Proposals = []Proposal{{Risk: RiskStale, Value: "let in", Parts: []mapping.Field{partPresence}, Doubt: StaleReason(evidence.Server)}}
	if !last.IsZero() {
		entry.Revision = last
	}
	return entry
}

// holdBackStale keeps out whatever may be older than what is in force.
func (w *weighing) holdBackStale() {
	if !w.Behind && w.order != connectors.Older && !w.old.Deleted && !w.rejected {
		return
	}
	proposal := Proposal{Risk: RiskStale, Doubt: StaleReason(w.Server), OnceRejected: w.rejected}
	var changes []string
	for _, part := range allParts {
		if w.differs(part) && !w.locksOut(part) && w.isStale(part) {
			proposal.Parts, changes = append(proposal.Parts, part), append(changes, w.describe(part))
		}
	}
	if len(changes) > 0 {
		proposal.Value = strings.Join(slices.Compact(changes), ", ")
		if earlier := w.old.Proposal(RiskStale); earlier != nil && earlier.Value == proposal.Value {
			proposal.Doubt = earlier.Doubt // another server's name would make it a new hold
		}
		w.propose(proposal)
	}
	// The later revision is kept even if nothing differs, as the server may yet replay what came between.
	if len(changes) > 0 || w.order == connectors.Older || w.order == connectors.Unordered && w.Behind && !w.Received {
		w.next.Revision = w.old.Revision
	}
}

func (w *weighing) locksOut(part mapping.Field) bool {
	return part == partState && w.seen.Disabled || part == mapping.ExpiresAt && w.seen.Fields.Expired(w.Now)
}

func (w *weighing) letsIn(part mapping.Field) bool {
	return part == partState || part == partPresence && w.seen.Removal == nil || part == mapping.ExpiresAt && w.expiresLater()
}

func (w *weighing) isStale(part mapping.Field) bool {
	heldBefore := w.earlier(RiskStale, part) != nil
	switch {
	// Somebody who is in scope again loses nothing if their removal has not been made yet.
	case part == partPresence && w.seen.Removal == nil && !w.lockedOut:
		return false
	case w.order == connectors.Older, heldBefore && w.rejected:
		return true
	// An entry that is restored on purpose gets a new stamp.
	case part == partPresence && w.old.Deleted && (w.order == connectors.Same || w.order == connectors.Unordered):
		return true
	case !w.Behind:
		return false
	case part == partPresence:
		return heldBefore || w.isPresenceStale()
	case w.order == connectors.Same:
		return w.letsIn(part) && !w.Recent
	case w.Received:
		return heldBefore && w.order != connectors.Unordered
	}
	return !w.isProvablyNewer(part)
}

// isPresenceStale allows for a scope that depends on a group or a container, whose changes the entry's stamp does not show.
func (w *weighing) isPresenceStale() bool {
	switch {
	case !w.Received:
		return true
	case w.seen.Deleted, w.order == connectors.Newer && (w.seen.Removal != nil || w.Moved || w.old.Deleted):
		return false
	}
	return w.order != connectors.Same || !w.Recent
}

// isProvablyNewer judges a part of an entry whose server may never have had the
// revision in force. An edit made there gives the stale parts a new stamp too.
func (w *weighing) isProvablyNewer(part mapping.Field) bool {
	if part == mapping.Password && w.old.Password != nil && w.seen.Password != nil && !w.old.Password.SetAt.IsZero() && !w.seen.Password.SetAt.IsZero() &&
		!w.seen.Password.SetAt.Equal(w.old.Password.SetAt) {
		return w.seen.Password.SetAt.After(w.old.Password.SetAt)
	}
	if last := w.old.Reported(); last.Revision != w.old.Revision {
		return w.edited() && !samePart(last, w.seen, part)
	}
	return w.order == connectors.Newer && !w.letsIn(part) && part != mapping.Password
}

func (w *weighing) describe(part mapping.Field) string {
	switch {
	case part == partPresence && w.seen.Removal != nil:
		return string(w.seen.Removal.Action) + ", as removed"
	case part == partPresence, part == partState:
		return "let in"
	case part == mapping.Password:
		return "replace the password"
	}
	return "change " + string(part)
}
