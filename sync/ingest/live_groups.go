package ingest

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// manyPeople is where reading every group costs less than asking about each person.
const manyPeople = 200

// RefreshGroups records what a watch's report means for groups, and returns
// the removals that are now to be put to the guard.
func (s Reader) RefreshGroups(ctx context.Context, data store.Data, changes connectors.Changes) ([]plan.Withheld, error) {
	if changes.AnyGroup || len(changes.IDs) > manyPeople {
		if err := s.passOverGroups(ctx, data, true, &Report{}, nil); err != nil {
			return nil, err
		}
		return s.undecidedGroups(ctx, data)
	}
	// What has been deleted cannot be told from a person, except by what it was.
	deleted, err := s.nodes().Get(ctx, data, changes.IDs...)
	if err != nil {
		return nil, err
	}
	groups := slices.Clone(changes.Others)
	for _, node := range deleted {
		if node.Exists() {
			groups = append(groups, node.ID)
		}
	}
	if len(groups) > 0 {
		if err := s.passOverGroups(ctx, data, true, &Report{}, groups); err != nil {
			return nil, err
		}
	}
	if err := s.refreshParents(ctx, data, difference(changes.IDs, groups)); err != nil || len(groups) == 0 {
		return nil, err
	}
	return s.undecidedGroups(ctx, data)
}

func (s Source) undecidedGroups(ctx context.Context, rows store.Rows) (undecided []plan.Withheld, err error) {
	groups, err := ledger.Groups.All(ctx, rows)
	for _, record := range groups {
		if group := record.Value; group.Source == s.Name && group.Withheld() && group.Gate.Hold == "" {
			undecided = append(undecided, group.Awaiting(record.ID))
		}
	}
	return undecided, err
}

// refreshParents follows what changes a group without changing its entry: a
// person's primary group, login or DN, and a person's coming or going.
func (s Reader) refreshParents(ctx context.Context, data store.Data, people []string) error {
	if len(people) == 0 {
		return nil
	}
	asking, lag, err := s.checkLag(ctx, data)
	if err != nil {
		return err
	}
	found, err := s.Groups.Parents(asking, people)
	if err != nil {
		return &incompleteError{Err: err}
	}
	// Only a group's own stamp can show whether a change to it is stale, and only its list has people of other domains.
	elsewhere := s.InForest && len(found) < len(people)
	if stale, err := s.anyStaleGroup(ctx, data, true); err != nil || stale || lag.behind() || elsewhere {
		return cmp.Or(err, s.rereadParents(ctx, data, people, found))
	}
	return table.Revise(ctx, data, people, func(people []string) ([]store.Step, error) {
		stored, err := membership.Parents(ctx, data, s.Name, people)
		steps := make([]store.Step, len(people))
		for index := 0; err == nil && index < len(people); index++ {
			err = s.stageParents(ctx, data, &steps[index], people[index], stored[index], found[people[index]])
		}
		return steps, err
	})
}

func (s Reader) rereadParents(ctx context.Context, data store.Data, people []string, found map[string][]string) error {
	stored, err := membership.Parents(ctx, data, s.Name, people)
	var groups []string
	for index := 0; err == nil && index < len(people); index++ {
		groups = slices.Concat(groups, difference(found[people[index]], stored[index]), difference(stored[index], found[people[index]]))
	}
	if len(groups) == 0 {
		return err
	}
	return s.passOverGroups(ctx, data, true, &Report{}, slices.Compact(slices.Sorted(slices.Values(groups))))
}

func (s Source) stageParents(ctx context.Context, data store.Data, step *store.Step, key string, stored, found []string) error {
	nodes, err := s.nodes().Get(ctx, data, slices.Concat(difference(found, stored), difference(stored, found))...)
	editor, person := membership.NewEditor(data, step, s.Name, s.Policies), connectors.Members{People: []string{key}}
	for _, node := range nodes {
		if err != nil || !node.Exists() {
			continue
		}
		s.nodes().Put(step, node.ID, "")
		if slices.Contains(found, node.ID) {
			err = editor.Add(ctx, node.ID, person)
		} else {
			err = editor.Remove(ctx, node.ID, person)
		}
	}
	return err
}

// GroupCensus returns the ids of the groups that have entered or left scope, or
// have been deleted. Like Census, it is only a hint.
func (s Reader) GroupCensus(ctx context.Context, rows store.Rows) (ids []string, err error) {
	inScope, err := s.Groups.GroupCensus(ctx)
	if err != nil {
		return nil, &incompleteError{Err: err}
	}
	known, err := s.knownNodes(ctx, rows)
	if err != nil {
		return nil, err
	}
	for id := range known {
		if _, exists := inScope[id]; !exists {
			ids = append(ids, id)
		}
	}
	groups, err := ledger.Groups.All(ctx, rows)
	for _, record := range groups {
		group := record.Value
		if synced := group.Source == s.Name && group.Removal == nil || group.Rival == s.Name; synced != inScope[record.ID] || group.Withheld() && group.Gate.Hold == "" {
			ids = append(ids, record.ID)
		}
		delete(inScope, record.ID)
	}
	for id, wanted := range inScope {
		if wanted {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// IsIncomplete reports whether an error is the directory's, as opposed to the store's.
func IsIncomplete(err error) bool {
	_, incomplete := errors.AsType[*incompleteError](err)
	return incomplete
}
