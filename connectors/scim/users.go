package scim

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
)

// change is a parsed POST, PUT or PATCH.
type change struct {
	operations []operation
	// patching applies the operations to the resource as it is, not to an empty one.
	patching bool
	// precondition checks If-Match.
	precondition func(record) error
}

// disables reports whether the change ends with active being false.
func (c change) disables() bool {
	for _, op := range slices.Backward(c.operations) {
		if op.err == nil && op.of.key == keyActive && len(op.values) > 0 {
			return op.values[0][""] == "false"
		}
	}
	return false
}

// draft is a user as a request would have them.
type draft struct {
	attributes document
	push       connectors.Push
}

// draft applies a change. With skipBad, operations that fail are left out.
func (s *Source) draft(old record, requested change, skipBad bool) (draft, error) {
	next := draft{attributes: document{}}
	if requested.patching {
		next.attributes = old.Value.Attributes.clone()
	}
	edit := patcher{attributes: next.attributes}
	for _, op := range requested.operations {
		var err error
		if op.of == nil || op.of.key != keyPassword {
			err = edit.apply(op)
		} else if s.Passwords { // or else it may be Okta's placeholder
			err = next.takePassword(op, requested.patching)
		}
		if err != nil && !skipBad {
			return next, err
		}
	}
	if len(next.attributes[keyActive]) == 0 && !requested.patching {
		next.attributes[keyActive] = simple(strconv.FormatBool(!old.Value.Disabled))
	}
	return next, s.users.check(next.attributes, old, requested.patching)
}

func (d *draft) takePassword(op operation, patching bool) error {
	switch {
	case op.err != nil:
		return op.err
	case len(op.values) > 0 && op.values[0][""] != "":
		d.push.Password, d.push.ClearPassword = secret.NewText(op.values[0][""]), false
	case patching && op.verb != verbAdd && len(op.values) == 0:
		d.push.Password, d.push.ClearPassword = secret.Text{}, true
	}
	return nil
}

// saveUser stores a draft together with the work that it implies.
func (s *Source) saveUser(ctx context.Context, old record, next draft, rehired []record) (record, error) {
	if old.Exists() && next.attributes.equal(old.Value.Attributes) && next.push.Password.IsZero() && !next.push.ClearPassword {
		return old, nil
	}
	saved := old
	saved.Value.Attributes = next.attributes
	if active := next.attributes.text(keyActive); active != "" {
		saved.Value.Disabled = active == "false"
	}
	next.push.Entry, next.push.WantedID, next.push.SpareID = s.entry(saved), next.attributes.text(keyExternalID), saved.ID

	var step store.Step
	var login string
	var err error
	saved.Value.PersonID, login, err = s.Pool.Put(ctx, &step, next.push)
	if refused, ok := errors.AsType[*connectors.RefusedError](err); ok {
		return old, badRequest(invalidValue, "the user cannot be provisioned: %v", refused)
	}
	if err != nil {
		return old, err
	}
	if !next.push.Force {
		saved.Value.Login = login
	}
	retired := map[string]bool{}
	err = s.users.stage(ctx, &step, old, &saved.Value, func(holder string) (bool, error) {
		index := slices.IndexFunc(rehired, func(former record) bool { return former.ID == holder })
		if index < 0 || retired[holder] {
			return index >= 0, nil
		}
		retired[holder] = true
		return true, errors.Join(s.users.stage(ctx, &step, rehired[index], &resource{}, nil), s.Pool.Retire(ctx, &step, rehired[index].Value.PersonID))
	})
	if err == nil {
		saved.Version, err = store.Apply(ctx, s.Store, step)
	}
	if err == nil {
		s.tidyGroups(ctx, slices.Collect(maps.Keys(retired))...)
	}
	return saved, err
}

func (s *Source) createUser(ctx context.Context, requested change) (saved record, err error) {
	fresh := newRecord()
	next, err := s.draft(fresh, requested, false)
	if err != nil {
		return saved, err
	}
	err = s.turns.retry(ctx, foldText(next.attributes.text(keyUserName)), func() error {
		rehired, err := s.formerSelves(ctx, next.attributes)
		if err != nil {
			return err
		}
		if s.Revive && len(rehired) > 0 {
			saved, err = s.saveUser(ctx, rehired[len(rehired)-1], next, nil)
		} else {
			saved, err = s.saveUser(ctx, fresh, next, rehired)
		}
		return err
	})
	return saved, err
}

// formerSelves finds the inactive users with an active newcomer's externalId,
// which is how Okta sends a rehire.
func (s *Source) formerSelves(ctx context.Context, attributes document) ([]record, error) {
	if attributes.text(keyExternalID) == "" || attributes.text(keyActive) == "false" {
		return nil, nil
	}
	set, _ := s.users.indexSet(keyExternalID, "", attributes.text(keyExternalID))
	pages, err := s.Store.Members(ctx, []store.Range{{Set: set, Limit: maxResults}})
	if err != nil {
		return nil, err
	}
	found, err := s.users.rows.Get(ctx, s.Store, pages[0].Members...)
	return slices.DeleteFunc(found, func(user record) bool { return !user.Value.Disabled }), err
}

func (s *Source) updateUser(ctx context.Context, id string, requested change) (saved record, err error) {
	err = s.turns.retry(ctx, id, func() error {
		old, err := s.users.get(ctx, id)
		if err == nil {
			err = requested.precondition(old)
		}
		if err != nil {
			return err
		}
		if saved, err = s.tryUpdate(ctx, old, requested, false); !isClientError(err) || !requested.disables() {
			return err
		}
		s.Log.Warn("a request disables a user, and its invalid parts are ignored", "id", id, "error", err)
		// Offboarding must not fail. First whatever is valid is kept, and if
		// that is still refused, the disable alone.
		if requested.patching {
			if saved, err = s.tryUpdate(ctx, old, requested, true); !isClientError(err) {
				return err
			}
		}
		only := draft{attributes: old.Value.Attributes.clone(), push: connectors.Push{Force: true}}
		only.attributes[keyActive] = simple("false")
		saved, err = s.saveUser(ctx, old, only, nil)
		return err
	})
	return saved, err
}

func (s *Source) tryUpdate(ctx context.Context, old record, requested change, skipBad bool) (record, error) {
	next, err := s.draft(old, requested, skipBad)
	if err != nil {
		return old, err
	}
	return s.saveUser(ctx, old, next, nil)
}

func isClientError(err error) bool {
	refused, ok := errors.AsType[clientError](err)
	return ok && refused.Status < http.StatusInternalServerError
}

// remove deletes a resource, and takes it out of every group.
func (s *Source) remove(ctx context.Context, from *collection, id string, precondition func(record) error) error {
	// Every deletion of a user counts against the guard in one row, so they take turns.
	err := s.turns.retry(ctx, from.name, func() error {
		old, err := from.get(ctx, id)
		if err == nil {
			err = precondition(old)
		}
		if err != nil {
			return err
		}
		var step store.Step
		if from == s.users {
			err = s.Pool.Remove(ctx, &step, old.Value.PersonID)
		} else {
			err = s.stageEmptying(ctx, &step, id)
		}
		if err = errors.Join(err, from.stage(ctx, &step, old, &resource{}, nil), s.stageLeaving(ctx, &step, id)); err != nil {
			return err
		}
		_, err = store.Apply(ctx, s.Store, step)
		return err
	})
	if err == nil {
		s.tidyGroups(ctx, id)
	}
	return err
}
