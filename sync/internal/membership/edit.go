package membership

import (
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Editor adds changes of one source's direct members to one step, which then
// depends on the nesting not having changed.
type Editor struct {
	graph
	step     *store.Step
	source   string
	policies plan.Policies
	// Quiet marks and queues nothing, for a full run whose survey follows.
	Quiet bool
}

// NewEditor returns an editor for a step.
func NewEditor(data store.Data, step *store.Step, source string, policies plan.Policies) *Editor {
	editor := &Editor{graph: newGraph(data), step: step, source: source, policies: policies}
	editor.loaded = func(record table.Record[nest]) { nests.Expect(step, record) }
	return editor
}

// Add puts members into a group.
func (e *Editor) Add(ctx context.Context, id string, members connectors.Members) error {
	return e.edit(ctx, id, members, false)
}

// Remove takes members out of a group.
func (e *Editor) Remove(ctx context.Context, id string, members connectors.Members) error {
	return e.edit(ctx, id, members, true)
}

func (e *Editor) edit(ctx context.Context, id string, members connectors.Members, remove bool) error {
	if len(members.People)+len(members.Groups) == 0 {
		return nil
	}
	own := node(e.source, id)
	for _, key := range members.People {
		e.step.Links = append(e.step.Links, store.Link{Set: peopleIn(own), Member: key, Remove: remove}, store.Link{Set: nodesOf(key), Member: own, Remove: remove})
	}
	if err := e.nest(ctx, id, members.Groups, remove); err != nil || e.Quiet {
		return err
	}
	above, err := e.syncedAbove(ctx, e.source, id, e.policies)
	cause := ledger.CauseWatch
	if e.policies[e.source].Pushes {
		cause = ledger.CausePush
	}
	for _, group := range above {
		ledger.GroupCauses.Put(e.step, group, cause)
		mark(e.step, group, members.People, remove)
		if len(members.Groups) > 0 {
			ledger.Rescan(e.step, group, remove)
		}
	}
	return err
}

func (e *Editor) nest(ctx context.Context, parent string, children []string, remove bool) error {
	if len(children) == 0 {
		return nil
	}
	concerned := slices.Compact(slices.Sorted(slices.Values(append([]string{parent}, children...))))
	if err := e.load(ctx, e.source, concerned); err != nil {
		return err
	}
	set := func(list *[]string, id string) {
		if *list = slices.DeleteFunc(*list, func(other string) bool { return other == id }); !remove {
			*list = append(*list, id)
		}
	}
	for _, child := range children {
		set(&e.nests[node(e.source, parent)].Value.Children, child)
		set(&e.nests[node(e.source, child)].Value.Parents, parent)
	}
	for _, id := range concerned {
		if record := e.nests[node(e.source, id)]; len(record.Value.Parents)+len(record.Value.Children) == 0 {
			nests.Delete(e.step, record.ID)
		} else {
			nests.Put(e.step, record.ID, record.Value)
		}
	}
	return nil
}

func mark(step *store.Step, group string, keys []string, leaving bool) {
	marks := Joining(group)
	if leaving {
		marks = Leaving(group)
	}
	for _, key := range keys {
		marks.Put(step, key, struct{}{})
	}
	step.Enqueue = append(step.Enqueue, ledger.GroupWork(group, leaving))
}

// MarkGranted marks everybody whom the pool's group is known to have.
func MarkGranted(ctx context.Context, rows store.Rows, group string) error {
	return Grants(group).Scan(ctx, rows, nil, func(grants []table.Record[Grant]) error {
		var step store.Step
		for _, grant := range grants {
			Joining(group).Put(&step, grant.Value.Key, struct{}{})
		}
		return table.Write(ctx, rows, step)
	})
}

// Wake adds to a step the marking of a person in the groups of all their keys, as
// when they have been given an account. The mark is under the first key, which
// outlasts those of linked ids.
func Wake(ctx context.Context, data store.Data, step *store.Step, policies plan.Policies, keys ...string) error {
	groups, err := GroupsOf(ctx, data, policies, keys...)
	for _, group := range groups {
		mark(step, group, keys[:1], false)
	}
	return err
}

// GroupsOf returns the keys of the synced groups that any of some people are in, at any depth.
func GroupsOf(ctx context.Context, data store.Data, policies plan.Policies, keys ...string) (groups []string, err error) {
	if !policies.AnyGroups() {
		return nil, nil
	}
	nodes, err := parentNodes(ctx, data, keys)
	if err != nil {
		return nil, err
	}
	nesting := newGraph(data)
	for _, name := range slices.Concat(nodes...) {
		source, id, _ := strings.Cut(name, "/")
		above, err := nesting.syncedAbove(ctx, source, id, policies)
		if err != nil {
			return nil, err
		}
		groups = append(groups, above...)
	}
	slices.Sort(groups)
	return slices.Compact(groups), nil
}
