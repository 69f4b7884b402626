package scim

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
)

// opNever stands for an attribute that a resource type does not have, in a search of all types.
const opNever = "never"

// condition is a filter that has been checked against a schema.
type condition struct {
	op       string
	children []*condition
	// of is the top-level attribute, and leaf is what is compared: of itself,
	// or one of its sub-attributes under the key sub.
	of, leaf *attribute
	sub      string
	value    string
}

// binder resolves the paths of an expression.
type binder struct {
	kind *kind
	// tolerant takes an undeclared attribute for one that has no value.
	tolerant bool
}

// bind resolves paths as sub-attributes of parent, unless that is nil.
func (b binder) bind(parsed *expression, parent *attribute) (*condition, error) {
	bound := &condition{op: parsed.op}
	if parsed.path != "" {
		var sub *attribute
		if parent == nil {
			bound.of, sub = b.kind.resolve(parsed.path)
		} else if sub = parent.sub(parsed.path); sub != nil || len(parent.subs) == 0 && strings.EqualFold(parsed.path, subValue) {
			bound.of = parent
		}
		switch {
		case bound.of == nil && b.tolerant:
			return &condition{op: opNever}, nil
		case bound.of == nil:
			return nil, fmt.Errorf("a %s has no attribute %.100q", b.kind.name, parsed.path)
		case bound.of.key == keyPassword:
			return nil, fmt.Errorf("%s cannot be filtered on", keyPassword)
		case parsed.op != opWithin:
			return bound.compare(sub, parsed.literal)
		case parent != nil || sub != nil:
			return nil, fmt.Errorf("%.100q has no values to choose among with [ ]", parsed.path)
		}
		parent = bound.of
	}
	for _, child := range parsed.children {
		boundChild, err := b.bind(child, parent)
		if err != nil {
			return nil, err
		}
		bound.children = append(bound.children, boundChild)
	}
	return bound, nil
}

// compare completes a condition that tests one attribute.
func (c *condition) compare(sub *attribute, literal json.RawMessage) (*condition, error) {
	testsPresence := c.op == opPresent || isNull(literal) && (c.op == opEqual || c.op == "ne")
	if sub == nil && len(c.of.subs) > 0 && !testsPresence {
		if sub = c.of.sub(subValue); sub == nil { // as in Ping's emails eq "x"
			return nil, fmt.Errorf("%s must be compared by one of its sub-attributes", c.of.key)
		}
	}
	if c.leaf = cmp.Or(sub, c.of); sub != nil {
		c.sub = sub.key
	}
	if testsPresence {
		absent := c.op == opEqual
		if c.op = opPresent; absent {
			return &condition{op: opNot, children: []*condition{c}}, nil
		}
		return c, nil
	}
	if json.Unmarshal(literal, &c.value) != nil {
		c.value = string(literal)
	}
	ordered, partial := slices.Contains([]string{"gt", "ge", "lt", "le"}, c.op), slices.Contains([]string{"co", "sw", "ew"}, c.op)
	valid := !isNull(literal)
	switch c.leaf.dataType {
	case "boolean":
		_, valid = parseBoolean(c.value)
		c.value, valid = strings.ToLower(c.value), valid && !ordered && !partial
	case "integer", "decimal":
		valid = parseNumber(c.value) != nil && !partial
	case "dateTime":
		valid = valid && (partial || !parseTime(c.value).IsZero())
	case "binary":
		valid = valid && !ordered
	}
	if !valid {
		return nil, fmt.Errorf("%s is of type %s, and cannot be compared by %s with that value", c.leaf.key, c.leaf.dataType, c.op)
	}
	return c, nil
}

func parseNumber(text string) *big.Float {
	const maxDigits, precision = 400, 128
	if len(text) > maxDigits {
		return nil
	}
	number, _, _ := big.ParseFloat(text, 10, precision, big.ToNearestEven)
	return number
}

func parseTime(text string) time.Time {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateOnly} {
		if moment, err := time.Parse(layout, text); err == nil {
			return moment
		}
	}
	return time.Time{}
}

// matches tests a document.
func (c *condition) matches(attributes document) bool { return c.test(attributes, nil) }

// selects tests one value of the attribute that the condition was bound within.
func (c *condition) selects(value element) bool { return c.test(nil, []element{value}) }

func (c *condition) test(attributes document, values []element) bool {
	holds := func(child *condition) bool { return child.test(attributes, values) }
	switch c.op {
	case opNever:
		return false
	case opAnd:
		return !slices.ContainsFunc(c.children, func(child *condition) bool { return !holds(child) })
	case opOr:
		return slices.ContainsFunc(c.children, holds)
	case opNot:
		return !holds(c.children[0])
	case opWithin:
		return slices.ContainsFunc(attributes[c.of.key], c.children[0].selects)
	}
	if values == nil {
		values = attributes[c.of.key]
	}
	return c.op == "ne" && len(values) == 0 || slices.ContainsFunc(values, c.testValue)
}

func (c *condition) testValue(value element) bool {
	text, assigned := value[c.sub]
	switch {
	case c.op == opPresent:
		return text != "" || len(c.leaf.subs) > 0
	case !assigned:
		return c.op == "ne"
	}
	wanted := c.value
	if !c.leaf.CaseExact() {
		text, wanted = foldText(text), foldText(wanted)
	}
	order := strings.Compare(text, wanted)
	switch c.leaf.dataType {
	case "integer", "decimal":
		if number := parseNumber(text); number != nil {
			order = number.Cmp(parseNumber(wanted))
		}
	case "dateTime":
		order = parseTime(value[c.sub]).Compare(parseTime(c.value))
	}
	switch c.op {
	case "co":
		return strings.Contains(text, wanted)
	case "sw":
		return strings.HasPrefix(text, wanted)
	case "ew":
		return strings.HasSuffix(text, wanted)
	case "ne":
		return order != 0
	}
	return order == 0 && (c.op == opEqual || c.op == "ge" || c.op == "le") ||
		order > 0 && (c.op == "gt" || c.op == "ge") || order < 0 && (c.op == "lt" || c.op == "le")
}

// foldText is how values that ignore case are compared, and indexed.
func foldText(text string) string { return strings.ToLower(text) }

// walk visits the condition and everything in it.
func (c *condition) walk(visit func(*condition)) {
	visit(c)
	for _, child := range c.children {
		child.walk(visit)
	}
}

// equalities returns the value that a condition of nothing but "eq" and "and"
// describes, or nil if it is not of that form.
func (c *condition) equalities() element {
	described, simple := element{}, true
	c.walk(func(part *condition) {
		if part.op == opEqual {
			described[part.sub] = part.value
		}
		simple = simple && (part.op == opEqual || part.op == opAnd)
	})
	if !simple || !c.selects(described) {
		return nil
	}
	return described
}

// pinnedValues returns values of the sub-attribute "value", one of which every
// element that the condition selects must have. It fails if there are no such.
func (c *condition) pinnedValues() (values []string, pinned bool) {
	switch c.op {
	case opEqual:
		return []string{c.value}, c.sub == subValue
	case opAnd:
		for _, child := range c.children {
			if values, pinned = child.pinnedValues(); pinned {
				return values, true
			}
		}
	case opOr:
		for _, child := range c.children {
			more, pinned := child.pinnedValues()
			if values = append(values, more...); !pinned {
				return nil, false
			}
		}
		return values, true
	}
	return nil, false
}
