package scim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// A group's members are rows of a table of their own, so that a change reads
// and writes only those whom it names.
func (s *Source) memberTable(groupID string) table.Of[memberRow] {
	return table.Of[memberRow](s.groups.prefix + "/members/" + groupID)
}

// memberRow is a member as the client sent it, with what the Pool knows it by.
type memberRow struct {
	Value element `json:"value"`
	target
}

type target struct {
	Key     string `json:"key"`
	IsGroup bool   `json:"is_group,omitempty"`
}

func (t target) addTo(members *connectors.Members) {
	if t.IsGroup {
		members.Groups = append(members.Groups, t.Key)
	} else {
		members.People = append(members.People, t.Key)
	}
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
	rows, err := s.loadMemberRows(ctx, groupID, scope)
	return valuesOf(rows), err
}

func (s *Source) loadMemberRows(ctx context.Context, groupID string, scope memberScope) (rows []table.Record[memberRow], err error) {
	if scope.all {
		rows, err = s.memberTable(groupID).All(ctx, s.Store)
	} else {
		ids := make([]string, len(scope.ids))
		for index, id := range scope.ids {
			ids[index] = foldText(id)
		}
		rows, err = s.memberTable(groupID).Get(ctx, s.Store, slices.Compact(slices.Sorted(slices.Values(ids)))...)
	}
	slices.SortFunc(rows, func(a, b table.Record[memberRow]) int { return strings.Compare(a.ID, b.ID) })
	return slices.DeleteFunc(rows, func(row table.Record[memberRow]) bool { return !row.Exists() }), err
}

func valuesOf(rows []table.Record[memberRow]) (members []element) {
	for _, row := range rows {
		members = append(members, row.Value.Value)
	}
	return members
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
	if present, err := s.targets(ctx, joined); err == nil {
		s.tidyGroups(ctx, slices.DeleteFunc(joined, func(id string) bool { return present[id].Key != "" })...)
	}
	return saved, nil
}

func (s *Source) saveGroup(ctx context.Context, old record, requested change) (saved record, joined []string, err error) {
	before, err := s.loadMemberRows(ctx, old.ID, requested.memberScope())
	if err != nil {
		return old, nil, err
	}
	edit := patcher{attributes: document{}}
	if requested.patching {
		edit.attributes = old.Value.Attributes.clone()
		edit.attributes.set(keyMembers, valuesOf(before))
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
	push := connectors.GroupPush{WantedID: edit.attributes.text(keyExternalID), SpareID: old.ID}
	if joined, err = s.stageMembers(ctx, &step, old.ID, before, after, &push); err != nil {
		return old, nil, err
	}
	if len(step.Writes) == 0 && edit.attributes.equal(old.Value.Attributes) {
		return old, nil, nil
	}
	saved = old
	saved.Value.Attributes = edit.attributes
	push.Entry = s.groups.entry(saved)
	saved.Value.Key, err = s.Pool.PutGroups(ctx, &step, push)
	if refused, ok := errors.AsType[*connectors.RefusedError](err); ok {
		err = badRequest(invalidValue, "the group cannot be provisioned: %v", refused)
	}
	if err := cmp.Or(err, s.groups.stage(ctx, &step, old, &saved.Value, nil)); err != nil {
		return old, nil, err
	}
	saved.Version, err = store.Apply(ctx, s.Store, step)
	return saved, joined, err
}
