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

// EachUser visits every stored user, so that a changed mapping can be applied.
// The visitor returns their logins, with which the unique names are kept in step.
func (s *Source) EachUser(ctx context.Context, visit func([]connectors.Entry) (logins []string, err error)) error {
	type move struct{ id, login string }
	var moves []move
	err := s.users.rows.Scan(ctx, s.Store, nil, func(users []record) error {
		entries := make([]connectors.Entry, len(users))
		for index, user := range users {
			entries[index] = s.users.entry(user)
		}
		logins, err := visit(entries)
		for index := 0; err == nil && index < len(users); index++ {
			if user := users[index]; user.Value.Login != logins[index] {
				moves, err = append(moves, move{user.ID, logins[index]}), s.setLogin(ctx, user, "")
			}
		}
		return err
	})
	// Only now that every old login is free can people take each other's.
	for _, moved := range moves {
		var user record
		if err == nil {
			err = table.Load(ctx, s.Store, s.users.rows.Into(&user, moved.id))
		}
		if err == nil && user.Exists() && user.Value.Login == "" {
			err = s.setLogin(ctx, user, moved.login)
		}
	}
	return err
}

// HasUsers reports whether any user is stored.
func (s *Source) HasUsers(ctx context.Context) (has bool, err error) {
	err = s.users.rows.Scan(ctx, s.Store, nil, func([]record) error {
		has = true
		return table.ErrStop
	})
	return has, err
}

// setLogin gives way to a concurrent request, which sets the login itself, and
// to another holder, which the workers report as a conflict.
func (s *Source) setLogin(ctx context.Context, user record, login string) error {
	next, step := user.Value, store.Step{}
	if next.Login = login; login == user.Value.Login {
		return nil
	}
	err := s.users.stage(ctx, &step, user, &next, nil)
	if err == nil {
		_, err = store.Apply(ctx, s.Store, step)
	}
	if isClientError(err) || errors.Is(err, store.ErrConflict) {
		return nil
	}
	return err
}

// EachGroup visits every stored group without its members, so that a changed mapping can be applied.
func (s *Source) EachGroup(ctx context.Context, visit func([]connectors.Entry) error) error {
	return s.groups.rows.Scan(ctx, s.Store, nil, func(groups []record) error {
		entries := make([]connectors.Entry, len(groups))
		for index, group := range groups {
			entries[index] = s.groups.entry(group)
		}
		return visit(entries)
	})
}

// entry flattens a resource for the mapping: "name.givenName", "emails" for the
// values with the best first, and "emails.work" for those of one type.
func (c *collection) entry(found record) connectors.Entry {
	entry := connectors.Entry{
		Ref:        connectors.Ref{ID: found.Value.Key, DN: c.endpoint + "/" + found.ID},
		Attributes: map[string][]string{keyID: {found.ID}}, Disabled: found.Value.Disabled,
	}
	for _, of := range c.attributes {
		values := found.Value.Attributes[of.key]
		if len(values) == 0 {
			continue
		}
		names := []string{strings.ToLower(of.key)}
		if short := strings.ToLower(of.Name()); of.extension != "" && c.byName[short] == of {
			names = append(names, short)
		}
		for _, value := range slices.SortedStableFunc(slices.Values(values), func(a, b element) int { return cmp.Compare(rank(a), rank(b)) }) {
			for _, name := range names {
				flatten(entry.Attributes, name, of, value)
			}
		}
	}
	return entry
}

func rank(value element) int {
	switch {
	case value[subPrimary] == "true":
		return 0
	case strings.EqualFold(value[subType], "work"):
		return 1
	}
	return 2
}

func flatten(into map[string][]string, name string, of *attribute, value element) {
	add := func(suffix, text string) {
		if text != "" {
			into[name+suffix] = append(into[name+suffix], text)
		}
	}
	label := strings.ToLower(value[subType])
	// Nobody can be called on these, so only their own names give them.
	if name != "phonenumbers" || !strings.Contains(label, "fax") && !strings.Contains(label, "pager") {
		add("", value[""]+value[subValue])
	}
	if label != "" && of.sub(label) == nil {
		add("."+label, value[subValue])
	}
	for sub, text := range value {
		if sub != "" {
			add("."+strings.ToLower(sub), text)
		}
	}
}
