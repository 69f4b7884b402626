package ingest

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// addMembers stores who has joined, and keeps the rest of the observation for settle.
func (g *groupRead) addMembers(ctx context.Context, id string, observation groupObservation, members connectors.Members) error {
	if err := table.Load(ctx, g.data, g.nodes().Into(&observation.node, id)); err != nil {
		return err
	}
	if observation.node.Version > g.since {
		return store.ErrConflict
	}
	if observation.digest != observation.node.Value || observation.digest == "" && observation.node.Exists() {
		stored, err := membership.Direct(ctx, g.data, g.Name, id)
		if err == nil && (!observation.partial || !observation.node.Exists()) {
			err = g.edit(ctx, &observation.node, without(members, stored), (*membership.Editor).Add)
		}
		if err != nil {
			return err
		}
		observation.left = without(stored, members)
		left := difference(observation.left.People, g.report.unkeyed)
		if observation.unresolved {
			if left, err = g.ownPeople(ctx, left); err != nil {
				return err
			}
		}
		if observation.digest != "" && len(left) < len(observation.left.People) {
			observation.left.People, observation.digest = left, doubtfulDigest
		}
	}
	g.observations = append(g.observations, observation)
	return nil
}

// ownPeople returns those of some ids that this source has in scope.
func (g *groupRead) ownPeople(ctx context.Context, ids []string) ([]string, error) {
	people, err := ledger.People.Get(ctx, g.data, ids...)
	return table.IDs(slices.DeleteFunc(people, func(person table.Record[plan.Person]) bool {
		entry := person.Value.Entry(g.Name)
		return entry == nil || entry.Removal != nil
	})), err
}

func without(all, some connectors.Members) connectors.Members {
	return connectors.Members{People: difference(all.People, some.People), Groups: difference(all.Groups, some.Groups)}
}

func difference(all, some []string) (rest []string) {
	some = slices.Sorted(slices.Values(some))
	for _, id := range all {
		if _, found := slices.BinarySearch(some, id); !found {
			rest = append(rest, id)
		}
	}
	return rest
}

type memberEdit func(*membership.Editor, context.Context, string, connectors.Members) error

// edit stores a change of members in steps that urgent work can pass between.
// Only the last queues the groups, so that the guard sees the change whole.
func (g *groupRead) edit(ctx context.Context, node *table.Record[string], members connectors.Members, change memberEdit) error {
	const perStep = 2000
	for len(members.People)+len(members.Groups) > 0 {
		part := connectors.Members{People: members.People[:min(len(members.People), perStep)], Groups: members.Groups}
		members = connectors.Members{People: members.People[len(part.People):]}
		var step store.Step
		editor := membership.NewEditor(g.data, &step, g.Name, g.Policies)
		editor.Quiet = !g.live
		err := change(editor, ctx, node.ID, part)
		if err != nil {
			return err
		}
		if len(members.People) > 0 {
			step.Enqueue = nil
		}
		g.nodes().Expect(&step, *node)
		g.nodes().Put(&step, node.ID, "")
		if node.Version, err = store.Apply(ctx, g.data, step); err != nil {
			return err
		}
		node.Value = ""
	}
	return nil
}
