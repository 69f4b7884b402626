package scim

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

// EachUser visits every stored user, so that a changed mapping can be applied.
func (s *Source) EachUser(ctx context.Context, visit func([]connectors.Entry) error) error {
	return s.users.rows.Scan(ctx, s.Store, nil, func(users []record) error {
		entries := make([]connectors.Entry, len(users))
		for index, user := range users {
			entries[index] = s.entry(user)
		}
		return visit(entries)
	})
}

// entry flattens a user for the mapping: "name.givenName", "emails" for the
// values with the best first, and "emails.work" for those of one type.
func (s *Source) entry(user record) connectors.Entry {
	entry := connectors.Entry{
		Ref:        connectors.Ref{ID: user.Value.PersonID, DN: s.users.endpoint + "/" + user.ID},
		Attributes: map[string][]string{keyID: {user.ID}}, Disabled: user.Value.Disabled,
	}
	for _, of := range s.users.attributes {
		values := user.Value.Attributes[of.key]
		if len(values) == 0 {
			continue
		}
		names := []string{strings.ToLower(of.key)}
		if short := strings.ToLower(of.Name()); of.extension != "" && s.users.byName[short] == of {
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
	add("", value[""]+value[subValue])
	if label := strings.ToLower(value[subType]); label != "" && of.sub(label) == nil {
		add("."+label, value[subValue])
	}
	for sub, text := range value {
		if sub != "" {
			add("."+strings.ToLower(sub), text)
		}
	}
}
