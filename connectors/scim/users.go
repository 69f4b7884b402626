package scim

import (
	"cmp"
	"context"
	"errors"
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

// draft applies a change. If an operation fails, the rest are still applied and
// its attribute keeps its old value; the error is that of the first to fail.
func (s *Source) draft(old record, requested change) (next draft, err error) {
	next = draft{attributes: document{}, push: connectors.Push{Disables: requested.disables()}}
	if requested.patching {
		next.attributes = old.Value.Attributes.clone()
	}
	edit := patcher{attributes: next.attributes}
	for _, op := range requested.operations {
		var opErr error
		if op.of == nil || op.of.key != keyPassword {
			opErr = edit.apply(op)
		} else if s.Passwords { // or else it may be Okta's placeholder
			opErr = next.takePassword(op)
		}
		if err = cmp.Or(err, opErr); opErr != nil && op.of != nil && !requested.patching {
			next.attributes.set(op.of.key, cloneElements(old.Value.Attributes[op.of.key]))
		}
	}
	if next.push.Disables || len(next.attributes[keyActive]) == 0 && !requested.patching {
		next.attributes[keyActive] = simple(strconv.FormatBool(!old.Value.Disabled && !next.push.Disables))
	}
	return next, cmp.Or(err, s.users.check(next.attributes, old, requested.patching))
}

func (d *draft) takePassword(op operation) error {
	switch {
	case op.err != nil:
		return op.err
	case len(op.values) > 0 && op.values[0][""] != "":
		d.push.Password, d.push.ClearPassword = secret.NewText(op.values[0][""]), false
	// A null among other attributes is only how some clients write what they do not know.
	case op.explicit && op.verb != verbAdd && len(op.values) == 0:
		d.push.Password, d.push.ClearPassword = secret.Text{}, true
	}
	return nil
}

// stageUser returns a draft as it would be stored, and the step that stores it
// together with the work that it implies. It lists whom that step retires.
func (s *Source) stageUser(ctx context.Context, old record, next draft, rehired []record) (saved record, step store.Step, retired []string, err error) {
	saved = old
	saved.Value.Attributes = next.attributes
	if active := next.attributes.text(keyActive); active != "" {
		saved.Value.Disabled = active == "false"
	}
	next.push.Entry, next.push.WantedID, next.push.SpareID = s.users.entry(saved), next.attributes.text(keyExternalID), saved.ID

	formerID := cmp.Or(old.Value.Attributes.text(keyExternalID), old.Value.FormerExternalID)
	if saved.Value.FormerExternalID = ""; next.push.WantedID == "" {
		saved.Value.FormerExternalID = formerID
	}
	// A provider finds a user by name, so this is how a leaver's namesake arrives. It goes by the rule for a rehire.
	if old.Value.Disabled && !s.Revive && next.push.WantedID != "" && next.push.WantedID != formerID {
		next.push.Entry.ID, next.push.SpareID = "", newRecord().ID
		if err := errors.Join(s.Pool.Retire(ctx, &step, old.Value.Key), s.stageLeaving(ctx, &step, old.ID)); err != nil {
			return old, step, nil, err
		}
	}

	var login string
	saved.Value.Key, login, err = s.Pool.Put(ctx, &step, next.push)
	if refused, ok := errors.AsType[*connectors.RefusedError](err); ok {
		err = badRequest(invalidValue, "the user cannot be provisioned: %v", refused)
	}
	if err != nil {
		return old, step, nil, err
	}
	if !next.push.Force {
		saved.Value.Login = login
	}
	err = s.users.stage(ctx, &step, old, &saved.Value, func(holder string) (bool, error) {
		index := slices.IndexFunc(rehired, func(former record) bool { return former.ID == holder })
		if index < 0 || slices.Contains(retired, holder) {
			return index >= 0, nil
		}
		retired = append(retired, holder)
		return true, errors.Join(s.users.stage(ctx, &step, rehired[index], &resource{}, nil), s.Pool.Retire(ctx, &step, rehired[index].Value.Key))
	})
	return saved, step, retired, err
}

func (s *Source) saveUser(ctx context.Context, old record, next draft, rehired []record) (record, error) {
	// A repeated disable is still work, since the account may have been reactivated in the cloud.
	if old.Exists() && next.attributes.equal(old.Value.Attributes) && next.push.Password.IsZero() && !next.push.ClearPassword && !next.push.Disables {
		return old, nil
	}
	saved, step, retired, err := s.stageUser(ctx, old, next, rehired)
	if err == nil {
		saved.Version, err = store.Apply(ctx, s.Store, step)
	}
	if err == nil {
		s.tidyGroups(ctx, retired...)
	}
	return saved, err
}

func (s *Source) createUser(ctx context.Context, requested change) (saved record, err error) {
	fresh := newRecord()
	next, err := s.draft(fresh, requested)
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
		next, err := s.draft(old, requested)
		if err == nil {
			saved, err = s.saveUser(ctx, old, next, nil)
		}
		if isClientError(err) && next.push.Disables {
			s.Log.Warn("a request disables a user, and its invalid parts are ignored", "id", id, "error", err)
			saved, err = s.saveDisable(ctx, old, next)
		}
		return err
	})
	return saved, err
}

// saveDisable stores a disable, which must not fail, and with it each other part
// of the request that can be taken.
func (s *Source) saveDisable(ctx context.Context, old record, wanted draft) (record, error) {
	kept := draft{attributes: old.Value.Attributes.clone(), push: connectors.Push{Disables: true, Force: true}}
	kept.attributes[keyActive] = simple("false")
	// try keeps a draft if the rules take it. Only a fault of the store is an error.
	try := func(trial draft) error {
		err := s.users.check(trial.attributes, old, true)
		if err == nil {
			_, _, _, err = s.stageUser(ctx, old, trial, nil)
		}
		if err == nil {
			kept = trial
		} else if isClientError(err) {
			return nil
		}
		return err
	}
	for _, of := range s.users.attributes {
		trial := draft{attributes: kept.attributes.clone(), push: connectors.Push{Disables: true}}
		if trial.attributes.set(of.key, wanted.attributes[of.key]); !trial.attributes.equal(kept.attributes) {
			if err := try(trial); err != nil {
				return old, err
			}
		}
	}
	// If the new password cannot be taken, the old one must still stop working.
	kept.push.ClearPassword = wanted.push.ClearPassword || !wanted.push.Password.IsZero()
	if trial := kept; !wanted.push.Password.IsZero() {
		trial.push.Password, trial.push.ClearPassword = wanted.push.Password, false
		if err := try(trial); err != nil {
			return old, err
		}
	}
	return s.saveUser(ctx, old, kept, nil)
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
		var pushes []connectors.GroupPush
		if from == s.users {
			err = s.Pool.Remove(ctx, &step, old.Value.Key)
		} else {
			pushes = []connectors.GroupPush{{Entry: s.groups.entry(old), Deleted: true}}
			pushes[0].Left, err = s.stageEmptying(ctx, &step, id)
		}
		if err = errors.Join(err, from.stage(ctx, &step, old, &resource{}, nil), s.stageLeaving(ctx, &step, id, pushes...)); err != nil {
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
