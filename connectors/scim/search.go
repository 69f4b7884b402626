package scim

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// maxResults is the most resources in one page.
const maxResults = 1000

// find returns one page of the resources that match, in order of id, and how many match in all.
func (s *Source) find(ctx context.Context, among *collection, filter *condition, offset, limit int, baseURL string) ([]record, int, error) {
	if filter == nil {
		pages, err := s.Store.Members(ctx, []store.Range{{Set: among.everybody(), Offset: offset, Limit: limit}})
		if err != nil {
			return nil, 0, err
		}
		found, err := among.existing(ctx, pages[0].Members)
		return found, pages[0].Total, err
	}

	var matched []string
	// kept saves reading a short result twice.
	kept, needs := map[string]record{}, relationsOf(filter)
	test := func(records []record) error {
		views, err := s.views(ctx, among, records, needs, baseURL)
		for index, view := range views {
			if filter.matches(view) {
				if matched = append(matched, records[index].ID); len(kept) < maxResults {
					kept[records[index].ID] = records[index]
				}
			}
		}
		return err
	}
	if err := among.eachCandidate(ctx, filter, test); err != nil {
		return nil, 0, err
	}
	slices.Sort(matched)
	ids := matched[min(offset, len(matched)):]
	ids = ids[:min(limit, len(ids))]
	if len(kept) < len(matched) {
		found, err := among.existing(ctx, ids)
		return found, len(matched), err
	}
	found := make([]record, len(ids))
	for index, id := range ids {
		found[index] = kept[id]
	}
	return found, len(matched), nil
}

func (c *collection) existing(ctx context.Context, ids []string) ([]record, error) {
	found, err := c.rows.Get(ctx, c.store, ids...)
	return slices.DeleteFunc(found, func(candidate record) bool { return !candidate.Exists() }), err
}

// eachCandidate visits at least every resource that matches: those that the
// indexes give, or else all.
func (c *collection) eachCandidate(ctx context.Context, filter *condition, visit func([]record) error) error {
	terms, indexed := c.indexedTerms(filter)
	if !indexed {
		return c.rows.Scan(ctx, c.store, nil, visit)
	}
	var ids []string
	for _, term := range terms {
		found, err := c.lookUp(ctx, term)
		if err != nil {
			return err
		}
		ids = append(ids, found...)
	}
	slices.Sort(ids)
	for batch := range slices.Chunk(slices.Compact(ids), table.BatchSize) {
		records, err := c.existing(ctx, batch)
		if err == nil {
			err = visit(records)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// indexedTerms returns indexed equalities, one of which holds for every match.
func (c *collection) indexedTerms(filter *condition) (terms []*condition, indexed bool) {
	switch filter.op {
	case opNever:
		return nil, true
	case opEqual:
		_, inSet := c.indexSet(filter.of.key, filter.sub, "")
		return []*condition{filter}, inSet || filter.of.key == keyID || filter.of.key == c.unique
	case opAnd, opWithin:
		for _, child := range filter.children {
			if terms, indexed = c.indexedTerms(child); indexed {
				return terms, true
			}
		}
	case opOr:
		for _, child := range filter.children {
			more, indexed := c.indexedTerms(child)
			if terms = append(terms, more...); !indexed {
				return nil, false
			}
		}
		return terms, true
	}
	return nil, false
}

func (c *collection) lookUp(ctx context.Context, term *condition) ([]string, error) {
	if set, inSet := c.indexSet(term.of.key, term.sub, term.value); inSet {
		return c.members(ctx, set)
	}
	if term.of.key == keyID {
		return []string{term.value}, nil
	}
	var holder table.Record[string]
	if err := table.Load(ctx, c.store, c.names.Into(&holder, c.nameKey(term.value))); err != nil || !holder.Exists() {
		return nil, err
	}
	return []string{holder.Value}, nil
}

// relations says what a view needs that is not in a resource's own row.
type relations struct {
	members memberScope
	groups  bool
}

func relationsOf(filter *condition) (needs relations) {
	var visit func(*condition)
	visit = func(part *condition) {
		switch {
		case part.of == nil:
			for _, child := range part.children {
				visit(child)
			}
		case part.of.key == keyGroups:
			needs.groups = true
		case part.of.key == keyMembers && part.op == opWithin:
			needs.members.include(part.children[0])
		case part.of.key == keyMembers:
			needs.members.include(part)
		}
	}
	visit(filter)
	return needs
}

// views returns resources as clients see them, with their ids, metadata and relations.
func (s *Source) views(ctx context.Context, among *collection, records []record, needs relations, baseURL string) ([]document, error) {
	views := make([]document, len(records))
	for index, found := range records {
		views[index] = among.view(found, baseURL)
		if needs.members.all || len(needs.members.ids) > 0 {
			members, err := s.loadMembers(ctx, found.ID, needs.members)
			if err != nil {
				return nil, err
			}
			views[index].set(keyMembers, members)
		}
	}
	if needs.groups {
		return views, s.addGroups(ctx, views, baseURL)
	}
	return views, nil
}

func (c *collection) location(baseURL, id string) string {
	return baseURL + "/" + c.endpoint + "/" + id
}

func (c *collection) view(of record, baseURL string) document {
	view := maps.Clone(of.Value.Attributes)
	view[keyID], view[keySchemas] = simple(of.ID), simple(c.core.ID)
	view[keyMeta] = []element{{
		"resourceType": c.name, "location": c.location(baseURL, of.ID), "version": version(of),
		"created": of.Value.Created.Format(time.RFC3339Nano), "lastModified": of.Value.Modified.Format(time.RFC3339Nano),
	}}
	for _, extension := range c.extensions {
		if slices.ContainsFunc(c.attributes, func(used *attribute) bool { return used.extension == extension.ID && len(view[used.key]) > 0 }) {
			view[keySchemas] = append(view[keySchemas], simple(extension.ID)...)
		}
	}
	return view
}

func (s *Source) addGroups(ctx context.Context, users []document, baseURL string) error {
	ranges := make([]store.Range, len(users))
	for index, user := range users {
		ranges[index] = store.Range{Set: s.groupsOf(user.text(keyID)), Limit: math.MaxInt32}
	}
	pages, err := s.Store.Members(ctx, ranges)
	names := map[string]string{}
	for _, page := range pages {
		for _, id := range page.Members {
			names[id] = ""
		}
	}
	if err != nil || len(names) == 0 {
		return err
	}
	groups, err := s.groups.existing(ctx, slices.Collect(maps.Keys(names)))
	for _, group := range groups {
		names[group.ID] = group.Value.Attributes.text(keyDisplayName)
	}
	for index, page := range pages {
		for _, id := range page.Members {
			users[index][keyGroups] = append(users[index][keyGroups],
				element{subValue: id, "$ref": s.groups.location(baseURL, id), "display": names[id], subType: "direct"})
		}
	}
	return err
}
