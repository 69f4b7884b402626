package ingest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// GroupDirectory is a source whose groups can be read. Each method returns nil
// only if what it visited is everything that there is.
type GroupDirectory interface {
	// ReadGroups visits the groups in scope, and those that are nested in them.
	ReadGroups(ctx context.Context, visit func(connectors.Group) error) error
	// LookupGroups visits those of some ids that are in scope or known, and the
	// groups nested in them that are not known.
	LookupGroups(ctx context.Context, ids []string, known map[string]bool, visit func(connectors.Group) error) error
	// GroupCensus returns whether it is in scope, for the id of every group that there is.
	GroupCensus(ctx context.Context) (map[string]bool, error)
	// Parents returns the ids of the groups that have a person as a direct member, by the person's id.
	Parents(ctx context.Context, people []string) (map[string][]string, error)
}

// nodes has a row for each group whose direct members are recorded. It holds
// their digest, or nothing while they are being changed. Its version tells a
// slow read that the watch has seen something newer.
func (s Source) nodes() table.Of[string] { return table.Of[string]("nodes/" + s.Name) }

// doubtfulDigest matches no list, and is that of a group which keeps a member whose id cannot be read.
const doubtfulDigest = "?"

// groupRead is the state of one pass over some or all of a directory's groups.
type groupRead struct {
	Reader
	data store.Data
	// live is set between full runs, when no survey follows to queue the work.
	live   bool
	report *Report
	since  int64
	lag    *lagCheck

	// seen has the DN of each id that was visited, and idless the folded DNs that had none.
	seen   map[string]string
	idless map[string]bool
	// observations wait until every addition is stored, so that somebody who moves
	// between two nested groups is never in neither.
	observations []groupObservation
	outdated     []string
}

// groupObservation is what is left to store of one group.
type groupObservation struct {
	node table.Record[string]
	// group is nil unless it is in scope, and digest is empty if it is gone.
	group   *plan.Group
	digest  string
	left    connectors.Members
	partial bool
	// unresolved is set when members from other sources may be missing.
	unresolved bool
	// deleted is set when it is nowhere in the directory.
	deleted bool
}

func (s Reader) readGroups(ctx context.Context, data store.Data, report *Report) error {
	err := s.passOverGroups(ctx, data, false, report, nil)
	if incomplete, ok := errors.AsType[*incompleteError](err); ok {
		report.GroupsIncomplete, err = incomplete.Err, nil
	}
	for _, why := range slices.Sorted(maps.Keys(report.leftOutGroups)) {
		report.Warnings = append(report.Warnings, connectors.LeftOutWarning(why, report.leftOutGroups[why]))
	}
	if report.unresolved != "" {
		report.Warnings = append(report.Warnings, report.unresolved)
	}
	return err
}

func (r *Report) countGroup(found connectors.Group) {
	if found.LeftOut == "" {
		r.Groups++
		return
	}
	if r.leftOutGroups == nil {
		r.leftOutGroups = map[string][]string{}
	}
	r.leftOutGroups[found.LeftOut] = append(r.leftOutGroups[found.LeftOut], found.DN)
}

// passOverGroups records the groups with some ids, or all of them if ids is nil.
func (s Reader) passOverGroups(ctx context.Context, data store.Data, live bool, report *Report, ids []string) error {
	const maxRounds = 10
	idless := map[string]bool{}
	for round := 0; round == 0 || len(ids) > 0; round++ {
		if round == maxRounds {
			return &incompleteError{Err: errors.New("the groups keep changing while they are being read")}
		}
		since, err := table.Mark(ctx, data)
		if err != nil {
			return err
		}
		asking, lag, err := s.checkLag(ctx, data)
		if err != nil {
			return err
		}
		read := &groupRead{Reader: s, data: data, live: live, report: report, since: since, lag: lag, seen: map[string]string{}, idless: idless}
		readErr := read.run(asking, ids)
		if err := cmp.Or(lag.save(ctx, data, live), readErr); err != nil {
			return err
		}
		ids, report = read.outdated, &Report{Incomplete: report.Incomplete, unkeyed: report.unkeyed}
	}
	return nil
}

func (g *groupRead) run(ctx context.Context, ids []string) error {
	var storeErr error
	visit := func(found connectors.Group) error {
		storeErr = g.observe(ctx, found)
		return storeErr
	}
	known, err := g.knownNodes(ctx, g.data)
	if err != nil {
		return err
	}
	var readErr error
	if ids == nil {
		if readErr = g.Groups.ReadGroups(ctx, visit); readErr == nil {
			if ids, err = g.unseen(ctx, known); err != nil {
				return err
			}
			// Paging misses a group that moves, so absence is confirmed by a lookup.
			known = map[string]bool{}
			for id := range g.seen {
				known[id] = true
			}
		}
	}
	if readErr == nil && len(ids) > 0 {
		readErr = g.Groups.LookupGroups(ctx, ids, known, visit)
	}
	// A member whom the read of people has missed looks like one who does not exist.
	complete := readErr == nil && g.report.Incomplete == nil
	if complete {
		storeErr = errors.Join(g.observeGone(ctx, ids), g.askNeighbours(ctx))
	}
	for index := 0; storeErr == nil && index < len(g.observations); index++ {
		storeErr = g.noteOutdated(g.observations[index].node.ID, g.settle(ctx, g.observations[index], complete))
	}
	if storeErr == nil && readErr != nil {
		return &incompleteError{Err: readErr}
	}
	return storeErr
}

// askNeighbours has other sources claim the groups that have left our scope,
// before that counts as a removal. One that is down holds nothing up.
func (g *groupRead) askNeighbours(ctx context.Context) error {
	var ids []string
	for _, observation := range g.observations {
		if observation.group == nil {
			ids = append(ids, observation.node.ID)
		}
	}
	groups, err := ledger.Groups.Get(ctx, g.data, ids...)
	ids = table.IDs(slices.DeleteFunc(groups, func(group table.Record[plan.Group]) bool {
		return group.Value.Source != g.Name || group.Value.Removal != nil
	}))
	for _, neighbour := range g.Neighbours {
		neighbour.Neighbours = nil
		if err == nil && neighbour.GroupMapper != nil && len(ids) > 0 {
			_ = neighbour.passOverGroups(ctx, g.data, true, &Report{}, ids)
		}
	}
	return err
}

func (s Source) knownNodes(ctx context.Context, rows store.Rows) (map[string]bool, error) {
	nodes, err := s.nodes().All(ctx, rows)
	known := make(map[string]bool, len(nodes))
	for _, node := range nodes {
		known[node.ID] = true
	}
	return known, err
}

// unseen returns the ids of which the store has anything, and which the read did not show.
func (g *groupRead) unseen(ctx context.Context, known map[string]bool) ([]string, error) {
	groups, err := ledger.Groups.All(ctx, g.data)
	for _, group := range groups {
		if group.Value.Source == g.Name || group.Value.Rival == g.Name {
			known[group.ID] = true
		}
	}
	stale, staleErr := ledger.StaleGroups.All(ctx, g.data)
	for _, row := range stale {
		if row.Value.Source == g.Name {
			known[row.Value.ExternalID] = true
		}
	}
	maps.DeleteFunc(known, func(id string, _ bool) bool { return g.seen[id] != "" })
	return slices.Collect(maps.Keys(known)), cmp.Or(err, staleErr)
}

func (g *groupRead) noteOutdated(id string, err error) error {
	if errors.Is(err, store.ErrConflict) {
		g.outdated = append(g.outdated, id)
		return nil
	}
	return err
}

func (g *groupRead) who(found connectors.Group) ledger.Who {
	return ledger.Who{Source: g.Name, Group: cmp.Or(g.GroupMapper.Map(found.Entry).Name, found.DN), DN: found.DN}
}

// isTwin reports a group that has another's id. It stays a failure when that one has gone, or it would inherit its role bindings.
func (g *groupRead) isTwin(ctx context.Context, found connectors.Group) (bool, error) {
	if found.ID == "" || found.OutOfScope {
		return false, nil
	}
	stored, err := ledger.Groups.One(ctx, g.data, found.ID)
	known, isFound := stored.Value, func(dn string) bool { return strings.EqualFold(dn, found.DN) }
	isKnown := func(dn string) bool { return strings.EqualFold(dn, known.DN) }
	switch {
	case err != nil, isKnown(found.DN):
		return false, err
	case known.Source == g.Name && slices.ContainsFunc(known.Twins, isFound), slices.ContainsFunc(found.Twins, isKnown):
	case len(found.Twins) == 0, found.DN < slices.Min(found.Twins):
		return false, nil
	}
	if who := g.who(found); !slices.ContainsFunc(g.report.Failures, func(failure ledger.Failure) bool { return failure.Who == who }) {
		g.report.fail(who, outlivedID(found.ID))
	}
	return true, nil
}

// admit drops repeats, and reports the groups that cannot be keyed.
func (g *groupRead) admit(found connectors.Group) bool {
	who := g.who(found)
	switch dn := strings.ToLower(found.DN); {
	case found.ID == "" && !g.idless[dn]:
		g.idless[dn] = true
		g.report.fail(who, withoutID)
	case found.ID == "", g.seen[found.ID] == dn:
	case g.seen[found.ID] != "":
		g.report.fail(who, repeatedID(found.ID))
	default:
		g.seen[found.ID] = dn
		return true
	}
	return false
}

func (g *groupRead) observe(ctx context.Context, found connectors.Group) error {
	if twin, err := g.isTwin(ctx, found); twin || err != nil || !g.admit(found) {
		return err
	}
	view := groupView{id: found.ID, dn: found.DN, revision: found.Revision, members: normalised(found.Members)}
	g.report.SkippedMembers += found.Skipped
	if found.Unresolved != "" && g.report.unresolved == "" {
		g.report.unresolved = fmt.Sprintf("groups such as %s keep the members that they had from other domains, as %s", found.DN, found.Unresolved)
	}
	if !found.OutOfScope {
		g.report.countGroup(found)
		view.group = &plan.Group{Source: g.Name, DN: found.DN, Group: g.GroupMapper.Map(found.Entry), Twins: found.Twins}
	}
	if record, err := g.holdBackStale(ctx, &view); !record {
		return g.noteOutdated(found.ID, err)
	}
	members := normalised(view.members)
	listed := strings.Join(members.People, "\n") + "\t" + strings.Join(members.Groups, "\n")
	observation := groupObservation{group: view.group, digest: fmt.Sprintf("%.16x", sha256.Sum256([]byte(listed))), partial: found.Partial}
	observation.unresolved = found.Unresolved != ""
	return g.noteOutdated(found.ID, g.addMembers(ctx, found.ID, observation, members))
}

// normalised sorts the lists in place, and drops repeats.
func normalised(members connectors.Members) connectors.Members {
	slices.Sort(members.People)
	slices.Sort(members.Groups)
	return connectors.Members{People: slices.Compact(members.People), Groups: slices.Compact(members.Groups)}
}

// observeGone notes the absence of those ids that a complete read has not visited.
func (g *groupRead) observeGone(ctx context.Context, ids []string) error {
	groups, err := ledger.Groups.Get(ctx, g.data, ids...)
	existing := sync.OnceValues(func() (map[string]bool, error) { return g.Groups.GroupCensus(ctx) })
	for _, group := range groups {
		if err == nil && g.seen[group.ID] == "" && !g.idless[strings.ToLower(group.Value.DN)] {
			err = g.noteOutdated(group.ID, g.observeOneGone(ctx, group.ID, existing))
		}
	}
	return err
}

func (g *groupRead) observeOneGone(ctx context.Context, id string, existing func() (map[string]bool, error)) error {
	var last table.Record[ledger.LastRevision]
	if err := table.Load(ctx, g.data, ledger.GroupRevisions.Into(&last, ledger.InSource(g.Name, id))); err != nil {
		return err
	}
	view := groupView{id: id, gone: true}
	// A group that has only left scope can come back unchanged, and one that was deleted cannot.
	if last.Exists() && last.Value.Gone.IsZero() || g.live {
		all, err := existing()
		_, exists := all[id]
		view.deleted = err == nil && !exists
	}
	if record, err := g.holdBackStale(ctx, &view); !record {
		return err
	}
	return g.addMembers(ctx, id, groupObservation{deleted: view.deleted}, connectors.Members{})
}

// settle stores who has left a group, if that is proven, and the group itself.
func (g *groupRead) settle(ctx context.Context, observation groupObservation, complete bool) error {
	node := &observation.node
	var old table.Record[plan.Group]
	if err := table.Load(ctx, g.data, ledger.Groups.Into(&old, node.ID)); err != nil {
		return err
	}
	if observation.partial && old.Exists() {
		if observation.digest != node.Value {
			g.report.Warnings = append(g.report.Warnings, partialWarning(old.Value.DN))
		}
		return nil
	}
	var step store.Step
	g.nodes().Expect(&step, *node)
	// The group goes first: once it is removed, its members are no loss of their own.
	group := g.nextGroup(old, observation.group, complete)
	if g.live && !observation.deleted && old.Value.Removal == nil && group.Removal != nil {
		group.Removal = group.Removal.Tentatively()
	}
	if !reflect.DeepEqual(group, old.Value) {
		// Those who left the source while the group was away could not be marked in it.
		if old.Value.Removal != nil && group.Removal == nil {
			if err := membership.MarkGranted(ctx, g.data, old.ID); err != nil {
				return err
			}
		}
		ledger.Groups.Expect(&step, old)
		ledger.Groups.Put(&step, old.ID, group)
		if g.live {
			ledger.Rescan(&step, old.ID, false)
			ledger.GroupCauses.Put(&step, old.ID, ledger.CauseWatch)
		}
	}
	if len(observation.left.People)+len(observation.left.Groups) > 0 {
		if _, err := store.Apply(ctx, g.data, step); err != nil || !complete {
			return err
		}
		if err := g.edit(ctx, node, observation.left, (*membership.Editor).Remove); err != nil {
			return err
		}
		step = store.Step{}
		g.nodes().Expect(&step, *node)
	}
	switch {
	case observation.digest == "" && node.Exists():
		g.nodes().Delete(&step, node.ID)
	case observation.digest != "" && (g.live || observation.digest != node.Value):
		g.nodes().Put(&step, node.ID, observation.digest)
	case len(step.Writes) == 0:
		return nil
	}
	_, err := store.Apply(ctx, g.data, step)
	return err
}

// nextGroup returns a group's row after the source has said what it is, or that it is not in scope.
func (g *groupRead) nextGroup(old table.Record[plan.Group], found *plan.Group, complete bool) plan.Group {
	group := old.Value
	if found != nil {
		found = new(found.Continuing(group))
	}
	switch own := group.Source == g.Name; {
	case found != nil && own:
		if g.Policies[group.Rival].Groups {
			found.Rival = group.Rival
		}
		return *found
	case found != nil && (!g.Policies[group.Source].Groups || group.Removal != nil && !g.Policies[group.Source].Pushes):
		return *found
	case found != nil:
		group.Rival = g.Name
	case !complete:
	case own:
		if !g.Policies[group.Rival].Groups {
			group.Rival = ""
		}
		return group.Removed(g.Policies[g.Name], g.data.Clock())
	case group.Rival == g.Name:
		group.Rival = ""
	}
	return group
}
