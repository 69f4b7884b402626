package scim

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// A group's members are rows of a table of their own, so that a change reads
// and writes only those whom it names.
func (s *Source) memberTable(groupID string) table.Of[element] {
	return table.Of[element](s.groups.prefix + "/members/" + groupID)
}

func (s *Source) groupsOf(memberID string) string {
	set, _ := s.groups.indexSet(keyMembers, subValue, memberID)
	return set
}

// memberScope is the members that something depends on.
type memberScope struct {
	all bool
	ids []string
}

func (m *memberScope) include(selecting *condition) {
	ids, pinned := selecting.pinnedValues()
	m.all, m.ids = m.all || !pinned, append(m.ids, ids...)
}

func (c change) memberScope() memberScope {
	scope := memberScope{all: !c.patching}
	for _, op := range c.operations {
		if op.err != nil || op.of.key != keyMembers {
			continue
		}
		if op.filter != nil {
			scope.include(op.filter)
		} else if op.verb == verbReplace || op.verb == verbRemove && op.values == nil {
			scope.all = true
		}
		for _, member := range op.values {
			scope.ids = append(scope.ids, member[subValue])
		}
	}
	return scope
}

// loadMembers returns a group's members within a scope, in order of id.
func (s *Source) loadMembers(ctx context.Context, groupID string, scope memberScope) (members []element, err error) {
	var rows []table.Record[element]
	if scope.all {
		rows, err = s.memberTable(groupID).All(ctx, s.Store)
	} else {
		ids := make([]string, len(scope.ids))
		for index, id := range scope.ids {
			ids[index] = foldText(id)
		}
		rows, err = s.memberTable(groupID).Get(ctx, s.Store, slices.Compact(slices.Sorted(slices.Values(ids)))...)
	}
	slices.SortFunc(rows, func(a, b table.Record[element]) int { return strings.Compare(a.ID, b.ID) })
	for _, row := range rows {
		if row.Exists() {
			members = append(members, row.Value)
		}
	}
	return members, err
}

// byID keeps the first of each member, so that a repeated add changes nothing.
func byID(members []element) map[string]element {
	keyed := make(map[string]element, len(members))
	for _, member := range slices.Backward(members) {
		keyed[foldText(member[subValue])] = member
	}
	return keyed
}

func (s *Source) createGroup(ctx context.Context, requested change) (saved record, err error) {
	fresh := newRecord()
	return s.changeGroup(ctx, fresh.ID, requested, func() (record, error) { return fresh, nil })
}

func (s *Source) updateGroup(ctx context.Context, id string, requested change) (record, error) {
	return s.changeGroup(ctx, id, requested, func() (record, error) {
		old, err := s.groups.get(ctx, id)
		if err == nil {
			err = requested.precondition(old)
		}
		return old, err
	})
}

func (s *Source) changeGroup(ctx context.Context, id string, requested change, load func() (record, error)) (saved record, err error) {
	var joined []string
	err = s.turns.retry(ctx, id, func() error {
		old, err := load()
		if err == nil {
			saved, joined, err = s.saveGroup(ctx, old, requested)
		}
		return err
	})
	if err != nil || len(joined) == 0 {
		return saved, err
	}
	// A member may have been deleted at the same moment. Each side looks again
	// after its own commit, so at least one of them sees the other.
	if gone, err := s.missing(ctx, joined); err == nil {
		s.tidyGroups(ctx, gone...)
	}
	return saved, nil
}

func (s *Source) saveGroup(ctx context.Context, old record, requested change) (saved record, joined []string, err error) {
	members, err := s.loadMembers(ctx, old.ID, requested.memberScope())
	if err != nil {
		return old, nil, err
	}
	before, edit := byID(members), patcher{attributes: document{}}
	if requested.patching {
		edit.attributes = old.Value.Attributes.clone()
		edit.attributes.set(keyMembers, members)
	}
	for _, op := range requested.operations {
		if err := edit.apply(op); err != nil {
			return old, nil, err
		}
	}
	after := byID(edit.attributes[keyMembers])
	delete(edit.attributes, keyMembers)
	if _, nameless := after[""]; nameless {
		return old, nil, badRequest(invalidValue, "each of members needs a value, which is the id of a user or group")
	}
	if err := s.groups.check(edit.attributes, old, requested.patching); err != nil {
		return old, nil, err
	}

	var step store.Step
	if joined, err = s.stageMembers(ctx, &step, old.ID, before, after); err != nil {
		return old, nil, err
	}
	if len(step.Writes) == 0 && edit.attributes.equal(old.Value.Attributes) {
		return old, nil, nil
	}
	saved = old
	saved.Value.Attributes = edit.attributes
	if err := s.groups.stage(ctx, &step, old, &saved.Value, nil); err != nil {
		return old, nil, err
	}
	saved.Version, err = store.Apply(ctx, s.Store, step)
	return saved, joined, err
}

// stageMembers stages the difference between two lists, and returns who joins.
// Members that this source does not have are left out.
func (s *Source) stageMembers(ctx context.Context, step *store.Step, groupID string, before, after map[string]element) (joined []string, err error) {
	newcomers := slices.DeleteFunc(slices.Collect(maps.Keys(after)), func(id string) bool { return before[id] != nil })
	unknown, err := s.missing(ctx, newcomers)
	if len(unknown) > 0 {
		s.Log.Warn("members that do not exist are left out of a group", "id", groupID, "count", len(unknown))
	}
	for _, id := range unknown {
		delete(after, id)
	}
	for id := range before {
		if after[id] == nil {
			s.stageMember(step, groupID, id, nil)
		}
	}
	for id, member := range after {
		if !maps.Equal(before[id], member) {
			s.stageMember(step, groupID, id, member)
		}
		if before[id] == nil {
			joined = append(joined, id)
		}
	}
	return joined, err
}

// stageMember takes the member out if it is nil.
func (s *Source) stageMember(step *store.Step, groupID, memberID string, member element) {
	step.Links = append(step.Links, store.Link{Set: s.groupsOf(memberID), Member: groupID, Remove: member == nil})
	if member == nil {
		s.memberTable(groupID).Delete(step, memberID)
	} else {
		s.memberTable(groupID).Put(step, memberID, member)
	}
}

// missing returns the ids that are neither a user's nor a group's.
func (s *Source) missing(ctx context.Context, ids []string) ([]string, error) {
	for _, among := range []*collection{s.users, s.groups} {
		var rest []string
		for batch := range slices.Chunk(ids, table.BatchSize) {
			found, err := table.Of[struct{}](among.rows).Get(ctx, s.Store, batch...)
			if err != nil {
				return nil, err
			}
			rest = append(rest, table.IDs(slices.DeleteFunc(found, table.Record[struct{}].Exists))...)
		}
		ids = rest
	}
	return ids, nil
}

// stageEmptying takes every member out of a group.
func (s *Source) stageEmptying(ctx context.Context, step *store.Step, groupID string) error {
	members, err := s.loadMembers(ctx, groupID, memberScope{all: true})
	for id := range byID(members) {
		s.stageMember(step, groupID, id, nil)
	}
	return err
}

// stageLeaving takes a member out of every group, each of which gets a new version.
func (s *Source) stageLeaving(ctx context.Context, step *store.Step, memberID string) error {
	ids, err := s.groups.members(ctx, s.groupsOf(memberID))
	if err != nil {
		return err
	}
	groups, err := s.groups.rows.Get(ctx, s.Store, ids...)
	for _, group := range groups {
		s.stageMember(step, group.ID, memberID, nil)
		if next := group.Value; err == nil && group.Exists() && group.ID != memberID {
			err = s.groups.stage(ctx, step, group, &next, nil)
		}
	}
	return err
}

// tidyGroups takes deleted resources out of any group that still has them. The
// request has succeeded by then, so a fault here is only logged.
func (s *Source) tidyGroups(ctx context.Context, deleted ...string) {
	for _, id := range deleted {
		err := table.Revise(ctx, s.Store, []string{id}, func([]string) ([]store.Step, error) {
			var step store.Step
			err := s.stageLeaving(ctx, &step, id)
			return []store.Step{step}, err
		})
		if err != nil {
			s.Log.Warn("a deleted member may still be listed in its groups", "id", id, "error", err)
		}
	}
}
