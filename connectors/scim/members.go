package scim

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// stageMembers stages the difference between two lists, notes it in a push, and
// returns who joins. Members that this source does not have are left out.
func (s *Source) stageMembers(
	ctx context.Context, step *store.Step, groupID string, before []table.Record[memberRow], after map[string]element, push *connectors.GroupPush,
) (joined []string, err error) {
	for _, old := range before {
		switch member := after[old.ID]; {
		case member == nil:
			s.stageMember(step, groupID, old.ID, nil)
			old.Value.addTo(&push.Left)
		case !maps.Equal(old.Value.Value, member):
			s.stageMember(step, groupID, old.ID, &memberRow{member, old.Value.target})
		}
		delete(after, old.ID)
	}
	targets, err := s.targets(ctx, slices.Collect(maps.Keys(after)))
	if unknown := len(after) - len(targets); unknown > 0 && err == nil {
		s.Log.Warn("members that do not exist are left out of a group", "id", groupID, "count", unknown)
	}
	for id, found := range targets {
		s.stageMember(step, groupID, id, &memberRow{after[id], found})
		found.addTo(&push.Joined)
		joined = append(joined, id)
	}
	return joined, err
}

// stageMember takes the member out if it is nil.
func (s *Source) stageMember(step *store.Step, groupID, memberID string, member *memberRow) {
	step.Links = append(step.Links, store.Link{Set: s.groupsOf(memberID), Member: groupID, Remove: member == nil})
	if member == nil {
		s.memberTable(groupID).Delete(step, memberID)
	} else {
		s.memberTable(groupID).Put(step, memberID, *member)
	}
}

// targets has an element for each of the ids that is a user's or a group's.
func (s *Source) targets(ctx context.Context, ids []string) (map[string]target, error) {
	targets := map[string]target{}
	for _, among := range []*collection{s.users, s.groups} {
		var rest []string
		for batch := range slices.Chunk(ids, table.BatchSize) {
			found, err := table.Of[target](among.rows).Get(ctx, s.Store, batch...)
			if err != nil {
				return nil, err
			}
			for _, row := range found {
				if row.Exists() {
					targets[row.ID] = target{Key: row.Value.Key, IsGroup: among == s.groups}
				} else {
					rest = append(rest, row.ID)
				}
			}
		}
		ids = rest
	}
	return targets, nil
}

// stageEmptying takes every member out of a group, and returns them.
func (s *Source) stageEmptying(ctx context.Context, step *store.Step, groupID string) (left connectors.Members, err error) {
	rows, err := s.loadMemberRows(ctx, groupID, memberScope{all: true})
	for _, row := range rows {
		s.stageMember(step, groupID, row.ID, nil)
		row.Value.addTo(&left)
	}
	return left, err
}

// stageLeaving takes a member out of every group, each of which gets a new
// version. It hands that to the Pool together with the step's other pushes.
func (s *Source) stageLeaving(ctx context.Context, step *store.Step, memberID string, pushes ...connectors.GroupPush) error {
	ids, err := s.groups.members(ctx, s.groupsOf(memberID))
	if err != nil {
		return err
	}
	groups, rows := make([]record, len(ids)), make([]table.Record[memberRow], len(ids))
	var reads []table.Read
	for index, id := range ids {
		reads = append(reads, s.groups.rows.Into(&groups[index], id), s.memberTable(id).Into(&rows[index], memberID))
	}
	if err := table.Load(ctx, s.Store, reads...); err != nil {
		return err
	}
	for index, group := range groups {
		s.stageMember(step, group.ID, memberID, nil)
		if next := group.Value; group.Exists() && group.ID != memberID {
			push := connectors.GroupPush{Entry: connectors.Entry{Ref: connectors.Ref{ID: next.Key}}}
			rows[index].Value.addTo(&push.Left)
			pushes, err = append(pushes, push), cmp.Or(err, s.groups.stage(ctx, step, group, &next, nil))
		}
	}
	if err == nil {
		_, err = s.Pool.PutGroups(ctx, step, pushes...)
	}
	return err
}

// tidyGroups takes deleted resources out of any group that still has them. The
// request has succeeded by then, so a fault here is only logged.
func (s *Source) tidyGroups(ctx context.Context, deleted ...string) {
	for _, id := range deleted {
		err := table.Transact(ctx, s.Store, id, func(step *store.Step) error { return s.stageLeaving(ctx, step, id) })
		if err != nil {
			s.Log.Warn("a deleted member may still be listed in its groups", "id", id, "error", err)
		}
	}
}
