package scim

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const (
	maxFilterBytes = 16 << 10
	maxFilterDepth = 32
)

// The operators of an expression, besides the comparisons.
const (
	opAnd     = "and"
	opOr      = "or"
	opNot     = "not"
	opPresent = "pr"
	opEqual   = "eq"
	// opWithin applies its child to each value of an attribute in turn.
	opWithin = "[]"
)

var comparisons = []string{opEqual, "ne", "co", "sw", "ew", "gt", "ge", "lt", "le"}

// expression is a parsed filter, with its paths not yet resolved.
type expression struct {
	op       string
	children []*expression
	path     string
	// literal is the JSON of the value to compare with.
	literal json.RawMessage
}

// parser reads the grammar of RFC 7644, section 3.4.2.2. It is our own because
// scim2/filter-parser refuses parentheses and a third term inside [ ], and URNs
// with a hyphen, leaves escapes undecoded, and has no limit on depth.
type parser struct {
	text  string
	at    int
	depth int
}

func (p *parser) fail(expected string) error {
	return fmt.Errorf("expected %s at character %d", expected, p.at+1)
}

func (p *parser) skipSpace() {
	p.at = len(p.text) - len(strings.TrimLeft(p.text[p.at:], " \t\r\n"))
}

func (p *parser) take(mark byte) bool {
	p.skipSpace()
	found := p.at < len(p.text) && p.text[p.at] == mark
	if found {
		p.at++
	}
	return found
}

// word reads up to the next space, bracket or quote.
func (p *parser) word() string {
	p.skipSpace()
	start := p.at
	for p.at < len(p.text) && strings.IndexByte(" \t\r\n()[]\"", p.text[p.at]) < 0 {
		p.at++
	}
	return p.text[start:p.at]
}

func (p *parser) takeKeyword(keyword string) bool {
	start := p.at
	if strings.EqualFold(p.word(), keyword) {
		return true
	}
	p.at = start
	return false
}

var (
	attributePath = regexp.MustCompile(`^(?i:urn:[\w.:-]+:)?[A-Za-z$][\w$-]*(\.[A-Za-z$][\w$-]*)?$`)
	bareText      = regexp.MustCompile(`^[\pL\pN][\pL\pN@.:+_-]*$`)
	subAttribute  = regexp.MustCompile(`^\.[A-Za-z$][\w$-]*$`)
)

func parseFilter(text string) (*expression, error) {
	if len(text) > maxFilterBytes {
		return nil, fmt.Errorf("it is longer than the limit of %d bytes", maxFilterBytes)
	}
	p := &parser{text: text}
	parsed, err := p.series(opOr)
	if p.skipSpace(); err == nil && p.at < len(text) {
		err = p.fail(`"and", "or" or the end`)
	}
	return parsed, err
}

// series reads terms joined by one operator. And binds tighter than or.
func (p *parser) series(op string) (*expression, error) {
	joined := &expression{op: op}
	for more := true; more; more = p.takeKeyword(op) {
		var term *expression
		var err error
		if op == opOr {
			term, err = p.series(opAnd)
		} else {
			term, err = p.term()
		}
		if err != nil {
			return nil, err
		}
		joined.children = append(joined.children, term)
	}
	if len(joined.children) == 1 {
		return joined.children[0], nil
	}
	return joined, nil
}

// enclosed reads a filter after its opening bracket.
func (p *parser) enclosed(closing byte) (*expression, error) {
	if p.depth++; p.depth > maxFilterDepth {
		return nil, fmt.Errorf("it is nested more than %d deep", maxFilterDepth)
	}
	inner, err := p.series(opOr)
	if p.depth--; err == nil && !p.take(closing) {
		err = p.fail(fmt.Sprintf("%q", closing))
	}
	return inner, err
}

func (p *parser) term() (*expression, error) {
	if p.take('(') {
		return p.enclosed(')')
	}
	if p.takeKeyword(opNot) {
		if !p.take('(') {
			return nil, p.fail(`"("`)
		}
		inner, err := p.enclosed(')')
		return &expression{op: opNot, children: []*expression{inner}}, err
	}
	path, err := p.path()
	switch {
	case err != nil:
		return nil, err
	case path.filter == nil:
		return p.comparison(path.attribute)
	case path.sub != "":
		// Entra ID's emails[type eq "work"].value eq "x" is one more condition on the same value.
		last, err := p.comparison(path.sub)
		if err != nil {
			return nil, err
		}
		path.filter = &expression{op: opAnd, children: []*expression{path.filter, last}}
	}
	return &expression{op: opWithin, path: path.attribute, children: []*expression{path.filter}}, nil
}

func (p *parser) comparison(path string) (*expression, error) {
	compared := &expression{path: path, op: strings.ToLower(p.word())}
	if compared.op == opPresent {
		return compared, nil
	}
	if !slices.Contains(comparisons, compared.op) {
		return nil, p.fail("an operator such as eq")
	}
	if p.take('"') {
		start := p.at - 1
		for ; p.at < len(p.text) && p.text[p.at] != '"'; p.at++ {
			if p.text[p.at] == '\\' {
				p.at++
			}
		}
		p.at = min(p.at+1, len(p.text))
		compared.literal = []byte(p.text[start:p.at])
	} else {
		// Microsoft's test collection leaves the quotes off text and times.
		word := p.word()
		if compared.literal = []byte(strings.ToLower(word)); !json.Valid(compared.literal) && bareText.MatchString(word) {
			compared.literal = quote(word)
		}
	}
	if !json.Valid(compared.literal) || compared.literal[0] == '{' {
		return nil, p.fail("text in double quotes, a number, true, false or null")
	}
	return compared, nil
}

// path is an attribute, with an optional filter on its values and a sub-attribute after that.
type path struct {
	attribute string
	filter    *expression
	sub       string
}

func (p *parser) path() (parsed path, err error) {
	if parsed.attribute = p.word(); !attributePath.MatchString(parsed.attribute) {
		return parsed, p.fail("an attribute's name")
	}
	if !p.take('[') {
		return parsed, nil
	}
	if parsed.filter, err = p.enclosed(']'); err != nil || !strings.HasPrefix(p.text[p.at:], ".") {
		return parsed, err
	}
	sub := p.word()
	if !subAttribute.MatchString(sub) {
		return parsed, p.fail("a sub-attribute's name")
	}
	parsed.sub = sub[1:]
	return parsed, nil
}

func parsePath(text string) (path, error) {
	if len(text) > maxFilterBytes {
		return path{}, fmt.Errorf("it is longer than the limit of %d bytes", maxFilterBytes)
	}
	p := &parser{text: text}
	parsed, err := p.path()
	if p.skipSpace(); err == nil && p.at < len(text) {
		err = p.fail("the end")
	}
	return parsed, err
}
