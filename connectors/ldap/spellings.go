package ldap

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
)

// spellings has the primary name of each attribute that the configuration calls by another, all in lower case.
type spellings map[string]string

// newSpellings goes by a server's schema, which may be nil, and otherwise by the standards.
func newSpellings(options Options, known schema) spellings {
	names := slices.Concat(options.Attributes, []string{options.DisabledAttribute, options.IDAttribute}, FilterAttributes(options.LocalFilter))
	if groups := options.Groups; groups != nil {
		names = slices.Concat(names, groups.Attributes, []string{groups.IDAttribute}, FilterAttributes(groups.LocalFilter))
	}
	found := spellings{}
	for _, name := range names {
		name = strings.ToLower(name)
		primary := connectors.PrimaryName(name)
		if bare, _, _ := strings.Cut(name, ";"); known[bare].primary != "" {
			primary = known[bare].primary + name[len(bare):]
		}
		if primary != name && !connectors.IsSecret(primary) {
			found[name] = primary
		}
	}
	return found
}

// spell gives an entry its attributes under both names, whichever it came with.
func (s spellings) spell(entry record) {
	for name, primary := range s {
		if values := entry.attributes[primary]; len(values) > 0 {
			entry.attributes[name] = values
		} else if values := entry.attributes[name]; len(values) > 0 {
			entry.attributes[primary] = values
		}
	}
}

// learnSpellings asks a server's schema only now and then, since a census opens a session every few seconds.
func (s *Source) learnSpellings(ctx context.Context, opened *session) (err error) {
	if opened.dialect == ActiveDirectory {
		return nil // its attributes have one name each
	}
	opened.server.names, err = s.spellings.get(opened.server.url, 10*time.Minute, func() (spellings, error) {
		known, err := opened.schema(ctx)
		return newSpellings(s.options, known), err
	})
	return err
}
