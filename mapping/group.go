package mapping

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/idbridge/idbridge/connectors"
)

// The fields of a pool group.
const (
	GroupName        Field = "name"
	GroupDescription Field = "description"
)

// MaxGroupName is the length of the longest name that the pool takes.
const MaxGroupName = 63

// Group is what a source says a pool group should look like.
type Group struct {
	// Name is legal, or empty if it has a problem.
	Name        string `json:"name,omitempty"`
	NameAltered bool   `json:"name_altered,omitempty"`
	Description string `json:"description,omitempty"`
	// DescriptionUnmanaged leaves an existing group's description alone.
	DescriptionUnmanaged bool      `json:"description_unmanaged,omitempty"`
	Problems             []Problem `json:"problems,omitempty"`
	// LeftOut is set for an entry that is not to get a group. One that it has keeps its name.
	LeftOut bool `json:"left_out,omitempty"`
}

// GroupMapper maps the groups of one source. It is safe for concurrent use.
type GroupMapper struct {
	name rule
	// description is nil if it is mapped to null.
	description *rule
}

// CompileGroups checks and prepares the rules for groups. Its error is a *RuleError.
func CompileGroups(schema Schema, rules map[Field]*string) (*GroupMapper, error) {
	mapper := &GroupMapper{name: attributeRule("cn"), description: new(attributeRule("description"))}
	if schema == SCIM {
		mapper.name = attributeRule("displayName")
	}
	for _, field := range slices.Sorted(maps.Keys(rules)) {
		var err error
		switch text := rules[field]; {
		case field == GroupName && text == nil:
			err = errors.New("every group needs a name, so it cannot be null")
		case field == GroupName:
			mapper.name, err = compileRule(*text)
		case field == GroupDescription && text == nil:
			mapper.description = nil
		case field == GroupDescription:
			*mapper.description, err = compileRule(*text)
		default:
			err = fmt.Errorf("a group has no such field; the fields are %s and %s", GroupName, GroupDescription)
		}
		if err != nil {
			return nil, &RuleError{Field: field, Err: err}
		}
	}
	return mapper, nil
}

// Attributes lists every attribute that the rules read.
func (m *GroupMapper) Attributes() []string {
	return distinct(slices.Concat(m.name.attributes, cmp.Or(m.description, &rule{}).attributes))
}

// ConfiguredAttributes lists the attributes that a field's rule reads, unless that is its default.
func (m *GroupMapper) ConfiguredAttributes(field Field) []string {
	compiled := &m.name
	if field == GroupDescription {
		compiled = m.description
	}
	if compiled == nil || compiled.text == "" {
		return nil
	}
	return compiled.attributes
}

// Map returns the group for an entry.
func (m *GroupMapper) Map(entry connectors.Entry) Group {
	if entry.LeftOut != "" {
		return Group{LeftOut: true, DescriptionUnmanaged: true}
	}
	var group Group
	text := func(field Field, compiled rule) (string, bool) {
		value, err := compiled.evaluate(entry)
		switch value = strings.TrimSpace(value); {
		case err != nil:
		case !utf8.ValidString(value):
			err = errNotText
		case singleLine(value) == "" && field == GroupName:
			err = errors.New("the group has no name")
		default:
			return singleLine(value), true
		}
		group.Problems = append(group.Problems, Problem{Field: field, Cause: err.Error(), Cure: cure("groups.mapping", field, compiled)})
		return "", false
	}
	original, named := text(GroupName, m.name)
	if named {
		group.Name = legalGroupName(original)
		group.NameAltered = group.Name != original
	}
	described := false
	if m.description != nil {
		group.Description, described = text(GroupDescription, *m.description)
	}
	if group.Description == "" && group.NameAltered {
		group.Description = original
	}
	group.Description, group.DescriptionUnmanaged = cut(group.Description, maxText), !described || !named && group.Description == ""
	return group
}

var illegalInName = regexp.MustCompile(`[^a-zA-Z0-9._-]+`)

// legalGroupName returns a name that starts with a letter, ends with a letter or
// a digit, and is short enough. A legal one is returned as it is.
func legalGroupName(original string) string {
	name := strings.Trim(illegalInName.ReplaceAllString(spell(original, ' '), "-"), "._-")
	if name == "" || name[0] <= '9' {
		name = "g-" + name
	}
	return strings.TrimRight(name[:min(len(name), MaxGroupName)], "._-")
}
