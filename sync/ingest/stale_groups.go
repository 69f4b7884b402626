package ingest

import (
	"cmp"
	"context"
	"reflect"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// groupView is what a server shows of one group.
type groupView struct {
	id, dn   string
	revision connectors.Revision
	// group is nil unless it is in scope.
	group   *plan.Group
	members connectors.Members
	// gone is set when the read did not show it, and deleted when it is nowhere in the directory.
	gone, deleted bool
}

// groupHistory is what is stored of one group.
type groupHistory struct {
	node  table.Record[string]
	row   table.Record[plan.Group]
	last  table.Record[ledger.LastRevision]
	stale table.Record[ledger.StaleGroup]
}

// holdBackStale takes out of a view whatever may be older than what is in force,
// and stores that for the guard. It reports whether anything is left to record.
func (g *groupRead) holdBackStale(ctx context.Context, view *groupView) (record bool, err error) {
	var known groupHistory
	id := ledger.InSource(g.Name, view.id)
	err = table.Load(ctx, g.data, g.nodes().Into(&known.node, view.id), ledger.Groups.Into(&known.row, view.id),
		ledger.GroupRevisions.Into(&known.last, id), ledger.StaleGroups.Into(&known.stale, id))
	if err != nil {
		return false, err
	}
	if max(known.node.Version, known.last.Version) > g.since {
		return false, store.ErrConflict
	}
	g.lag.note(view.dn, view.revision)
	order := view.revision.Compare(known.last.Value.Revision)
	var stale ledger.StaleGroup
	suspect := g.mayBeStale(*view, known, order)
	if suspect {
		if stale, err = g.separate(ctx, view, known, order); err != nil {
			return false, err
		}
	}

	step := store.Step{}
	ledger.StaleGroups.Expect(&step, known.stale)
	switch {
	// With no difference, the row still tells which of the server's later changes are new.
	case suspect && (stale.Differs() || !view.gone && order != connectors.Same && order != connectors.Newer):
		if order == connectors.Older && stale.Differs() && !stale.Decision.Rejected {
			g.lag.noteMissed(view.dn, known.last.Value.Revision)
		}
		if !reflect.DeepEqual(stale, known.stale.Value) {
			ledger.StaleGroups.Put(&step, id, stale)
		}
	default:
		g.stageRevision(&step, id, *view, known)
	}
	if len(step.Writes) > 0 {
		_, err = store.Apply(ctx, g.data, step)
	}
	return err == nil && (stale.Change == "" || !view.gone && known.node.Exists()), err
}

func (g *groupRead) stageRevision(step *store.Step, id string, view groupView, known groupHistory) {
	if known.stale.Exists() {
		ledger.StaleGroups.Delete(step, id)
	}
	last := ledger.LastRevision{Revision: view.revision}
	if view.gone {
		last = known.last.Value
		if last.Gone.IsZero() && known.last.Exists() {
			last.Gone, last.Deleted = g.data.Clock(), view.deleted
		}
	}
	if last != known.last.Value {
		ledger.GroupRevisions.Put(step, id, last)
	}
}

func (g *groupRead) mayBeStale(view groupView, known groupHistory, order connectors.Order) bool {
	earlier, last := known.stale.Value, known.last.Value
	switch {
	case earlier.Approved(), slices.Contains(g.Policies[g.Name].Allow, plan.RiskStale):
		return false
	case order == connectors.Older, earlier.Decision.Rejected, earlier.OnceRejected && !view.deleted:
		return true
	// A group that is restored on purpose gets a new stamp.
	case last.Deleted && (order == connectors.Same || order == connectors.Unordered):
		return true
	case !g.lag.behind():
		return false
	case view.gone:
		return known.node.Exists() && (earlier.Differs() || !view.deleted || !g.lag.received(last.Revision))
	// Members also depend on people's entries, whose changes the group's stamp does not show.
	case !known.node.Exists(), order == connectors.Same:
		return earlier.Differs() || !g.lag.recent(view.revision)
	}
	return !g.lag.received(last.Revision) || earlier.Differs() && order != connectors.Unordered
}

// separate returns what is stale in a view, and leaves the rest in it. An edit
// on a server that is behind proves only what that edit has changed.
func (g *groupRead) separate(ctx context.Context, view *groupView, known groupHistory, order connectors.Order) (ledger.StaleGroup, error) {
	stored, err := membership.Direct(ctx, g.data, g.Name, view.id)
	earlier, inForce := known.stale.Value, known.row.Value
	stale := ledger.StaleGroup{
		Who:  ledger.Who{Source: g.Name, ExternalID: view.id, Group: cmp.Or(inForce.Name, cmp.Or(view.group, &inForce).Name, view.dn, view.id), DN: cmp.Or(view.dn, inForce.DN)},
		Seen: view.revision, Doubt: plan.StaleReason(g.lag.position.Server), Change: g.describeChange(*view, known),
		OnceRejected: earlier.OnceRejected || earlier.Decision.Rejected,
	}
	if stale.OnceRejected {
		stale.Doubt = plan.RejectedBefore
	}
	if !view.gone {
		stale.Joined, stale.Left = without(view.members, stored), without(stored, view.members)
	}
	switch {
	case order == connectors.Older, !known.node.Exists():
	case known.stale.Exists() && view.revision.Compare(earlier.Seen) == connectors.Newer:
		stale.Joined, stale.Left = without(stale.Joined, without(stale.Joined, earlier.Joined)), without(stale.Left, without(stale.Left, earlier.Left))
		if earlier.Change == "" {
			stale.Change = ""
		}
	case !known.stale.Exists() && order == connectors.Newer:
		stale.Left, stale.Change = connectors.Members{}, ""
	}
	if stale.Change == earlier.Change && reflect.DeepEqual(stale.Joined, earlier.Joined) && reflect.DeepEqual(stale.Left, earlier.Left) {
		stale.Decision, stale.Doubt = earlier.Decision, cmp.Or(earlier.Doubt, stale.Doubt)
	}
	kept := without(view.members, stale.Joined)
	view.members = connectors.Members{People: slices.Concat(kept.People, stale.Left.People), Groups: slices.Concat(kept.Groups, stale.Left.Groups)}
	if stale.Change != "" {
		view.group = nil
		if inForce.Source == g.Name && inForce.Removal == nil {
			view.group = &inForce
		}
	}
	return stale, err
}

func (g *groupRead) describeChange(view groupView, known groupHistory) string {
	inForce := known.row.Value
	synced := inForce.Source == g.Name && inForce.Removal == nil
	switch {
	case view.gone && known.node.Exists(), view.group == nil && synced:
		return "remove the group"
	case view.gone:
		return ""
	case !known.node.Exists(), view.group != nil && !synced && inForce.Rival != g.Name:
		return "sync the group"
	case synced && (view.group.Name != inForce.Name || view.group.Description != inForce.Description):
		return "change the name or the description"
	}
	return ""
}

// anyStaleGroup reports whether a source has a group whose difference is held, or has been rejected if that counts too.
func (s Source) anyStaleGroup(ctx context.Context, rows store.Rows, orRejected bool) (bool, error) {
	all, err := ledger.StaleGroups.All(ctx, rows)
	return slices.ContainsFunc(all, func(row table.Record[ledger.StaleGroup]) bool {
		stale := row.Value
		return stale.Source == s.Name && stale.Differs() && (orRejected || !stale.Decision.Rejected)
	}), err
}
