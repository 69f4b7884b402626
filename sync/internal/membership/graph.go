// Package membership keeps who is in which group. Sources record direct members
// only, nested groups among them. Each change marks the people whom it concerns
// in every synced group above, and a group's worker works out the flat
// membership of just those. One change therefore costs the same in a group of
// any size.
package membership

import (
	"cmp"
	"context"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// node names a group within its source, whether it is synced or only nested.
func node(source, id string) string { return source + "/" + id }

// The direct members who are people, in both directions.
func peopleIn(node string) string { return "members/" + node }
func nodesOf(key string) string   { return "groups_of/" + key }

// nest is a group's place among others, by their ids.
type nest struct {
	Parents  []string `json:"parents,omitempty"`
	Children []string `json:"children,omitempty"`
}

const nests table.Of[nest] = "nests"

// Marks is a table of the people, by key, whose place in one group is to be looked at.
type Marks = table.Of[struct{}]

// Leaving returns a group's urgent marks.
func Leaving(group string) Marks { return Marks("leaving/" + group) }

// Joining returns a group's other marks.
func Joining(group string) Marks { return Marks("joining/" + group) }

// graph reads the nesting, each row once.
type graph struct {
	data  store.Data
	nests map[string]*table.Record[nest]
	// loaded is called for each row that is read.
	loaded func(table.Record[nest])
}

func newGraph(data store.Data) graph {
	return graph{data: data, nests: map[string]*table.Record[nest]{}, loaded: func(table.Record[nest]) {}}
}

func (g graph) load(ctx context.Context, source string, ids []string) error {
	var missing []string
	for _, id := range ids {
		if g.nests[node(source, id)] == nil {
			missing = append(missing, node(source, id))
		}
	}
	if len(missing) == 0 {
		return nil
	}
	records, err := nests.Get(ctx, g.data, missing...)
	for index := 0; err == nil && index < len(records); index++ {
		g.nests[records[index].ID] = &records[index]
		g.loaded(records[index])
	}
	return err
}

func upwards(at nest) []string   { return at.Parents }
func downwards(at nest) []string { return at.Children }

// reach returns a group and all that lie in one direction from it, each once,
// whatever cycles and diamonds there are.
func (g graph) reach(ctx context.Context, source, id string, direction func(nest) []string) ([]string, error) {
	reached, seen := []string{id}, map[string]bool{id: true}
	for done := 0; done < len(reached); {
		level := reached[done:]
		if err := g.load(ctx, source, level); err != nil {
			return nil, err
		}
		done = len(reached)
		for _, at := range level {
			for _, next := range direction(g.nests[node(source, at)].Value) {
				if !seen[next] {
					seen[next], reached = true, append(reached, next)
				}
			}
		}
	}
	return reached, nil
}

// syncedAbove returns the synced groups that a group's members are in.
func (g graph) syncedAbove(ctx context.Context, source, id string, policies plan.Policies) ([]string, error) {
	above, err := g.reach(ctx, source, id, upwards)
	if err != nil || !policies[source].Groups {
		return nil, err
	}
	groups, err := ledger.Groups.Get(ctx, g.data, above...)
	var keys []string
	for _, group := range groups {
		if group.Value.Source == source && group.Value.Removal == nil {
			keys = append(keys, cmp.Or(group.Value.Successor, group.ID))
		}
	}
	return keys, err
}

// Direct returns a group's direct members.
func Direct(ctx context.Context, data store.Data, source, id string) (connectors.Members, error) {
	var own table.Record[nest]
	people, err := store.Whole(ctx, data, peopleIn(node(source, id)))
	if err == nil {
		err = table.Load(ctx, data, nests.Into(&own, node(source, id)))
	}
	return connectors.Members{People: people[0], Groups: own.Value.Children}, err
}

// Parents returns for each key the ids of the groups of a source that have it as a direct member.
func Parents(ctx context.Context, sets store.Sets, source string, keys []string) ([][]string, error) {
	nodes, err := parentNodes(ctx, sets, keys)
	parents := make([][]string, len(keys))
	for index, own := range nodes {
		for _, name := range own {
			if id, ours := strings.CutPrefix(name, node(source, "")); ours {
				parents[index] = append(parents[index], id)
			}
		}
	}
	return parents, err
}

func parentNodes(ctx context.Context, sets store.Sets, keys []string) ([][]string, error) {
	names := make([]string, len(keys))
	for index, key := range keys {
		names[index] = nodesOf(key)
	}
	return store.Whole(ctx, sets, names...)
}
