package scim

import (
	"context"
	"encoding/json"
	"net/http"
)

func (e *exchange) resourceMethods(among *collection, id string) methods {
	create, update := e.createUser, e.updateUser
	if among == e.groups {
		create, update = e.createGroup, e.updateGroup
	}
	switch id {
	case ".search":
		return methods{http.MethodPost: e.search(among)}
	case "":
		return methods{http.MethodGet: e.list(among), http.MethodPost: e.write(among, create)}
	}
	save := e.write(among, func(ctx context.Context, requested change) (record, error) { return update(ctx, id, requested) })
	return methods{
		http.MethodPut: save, http.MethodPatch: save,
		http.MethodGet: func(ctx context.Context) error {
			found, err := among.get(ctx, id)
			if err != nil {
				return err
			}
			if namesVersion(e.request.Header.Values("If-None-Match"), found) {
				return e.replyResource(ctx, http.StatusNotModified, among, found)
			}
			return e.replyResource(ctx, http.StatusOK, among, found)
		},
		http.MethodDelete: func(ctx context.Context) error {
			err := e.remove(ctx, among, id, e.checkIfMatch)
			if err == nil {
				e.reply(http.StatusNoContent, nil)
			}
			return err
		},
	}
}

// write serves a POST, a PUT or a PATCH.
func (e *exchange) write(among *collection, save func(context.Context, change) (record, error)) func(context.Context) error {
	return func(ctx context.Context) error {
		body, err := e.readBody()
		if err != nil {
			return err
		}
		requested, parse, status := change{precondition: e.checkIfMatch}, parseResource, http.StatusOK
		switch e.request.Method {
		case http.MethodPost:
			status = http.StatusCreated
		case http.MethodPatch:
			requested.patching, parse = true, parsePatch
			// Sending every member back would make a small change cost as much as the group is large.
			if among == e.groups && len(e.query.Attributes)+len(e.query.ExcludedAttributes) == 0 {
				status = http.StatusNoContent
			}
		}
		if requested.operations, err = parse(among.kind, body); err != nil {
			return err
		}
		saved, err := save(ctx, requested)
		if err != nil {
			return err
		}
		return e.replyResource(ctx, status, among, saved)
	}
}

func (e *exchange) replyResource(ctx context.Context, status int, among *collection, found record) error {
	var body any
	if status != http.StatusNoContent && status != http.StatusNotModified {
		rendered, err := e.render(ctx, status, among, []record{found})
		if err != nil {
			return err
		}
		body = rendered[0]
	}
	e.writer.Header().Set("ETag", version(found))
	e.writer.Header().Set("Location", among.location(e.baseURL, found.ID))
	e.reply(status, body)
	return nil
}

// render loads members and groups only if the reply is to have them.
func (e *exchange) render(ctx context.Context, status int, among *collection, records []record) ([]json.RawMessage, error) {
	chosen := newSelection(among.kind, e.query.Attributes, e.query.ExcludedAttributes)
	var needs relations
	if among == e.groups {
		needs.members.all = chosen.wants(among.byName[keyMembers])
	} else {
		// A user who has just been created is in no group.
		needs.groups = chosen.wants(among.byName[keyGroups]) && (status != http.StatusCreated || e.Revive)
	}
	views, err := e.views(ctx, among, records, needs, e.baseURL)
	rendered := make([]json.RawMessage, len(views))
	for index, view := range views {
		rendered[index] = render(among.kind, view, chosen)
	}
	return rendered, err
}

func (e *exchange) search(collections ...*collection) func(context.Context) error {
	return func(ctx context.Context) error {
		body, err := e.readBody()
		if err != nil {
			return err
		}
		if body[0] != '{' || json.Unmarshal(body, &e.query) != nil {
			return badRequest(invalidSyntax, "a search takes filter as text, attributes and excludedAttributes as lists, and startIndex and count as whole numbers")
		}
		return e.list(collections...)(ctx)
	}
}

// list pages through collections as if they were one.
func (e *exchange) list(collections ...*collection) func(context.Context) error {
	return func(ctx context.Context) error {
		filters, err := e.bindFilters(collections)
		if err != nil {
			return badRequest(invalidFilter, "the filter is not valid: %v", err)
		}
		var resources []json.RawMessage
		offset, limit := e.query.page()
		total := 0
		for index, among := range collections {
			records, count, err := e.find(ctx, among, filters[index], max(offset-total, 0), limit-len(resources), e.baseURL)
			if err != nil {
				return err
			}
			rendered, err := e.render(ctx, http.StatusOK, among, records)
			if err != nil {
				return err
			}
			resources, total = append(resources, rendered...), total+count
		}
		e.reply(http.StatusOK, renderList(resources, offset, total))
		return nil
	}
}

// bindFilters returns the filter for each collection, or nils if there is none.
func (e *exchange) bindFilters(collections []*collection) ([]*condition, error) {
	filters := make([]*condition, len(collections))
	if e.query.Filter == nil {
		return filters, nil
	}
	parsed, err := parseFilter(*e.query.Filter)
	for index := 0; err == nil && index < len(collections); index++ {
		filters[index], err = binder{kind: collections[index].kind, tolerant: len(collections) > 1}.bind(parsed, nil)
	}
	return filters, err
}
