package ldap

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	ber "github.com/go-asn1-ber/asn1-ber"
	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// matcher applies a filter to an entry, without a server. With no schema to go by,
// it ignores case, and compares numbers as numbers and DNs as DNs.
type matcher func(record) bool

func (d Dialect) newMatcher(filter string) (matcher, error) {
	packet, err := goldap.CompileFilter(filter)
	if err != nil {
		return nil, err
	}
	return d.compileMatcher(packet)
}

func (d Dialect) compileMatcher(filter *ber.Packet) (matcher, error) {
	operand := func(index int) string { return filter.Children[index].Data.String() }
	switch filter.Tag {
	case goldap.FilterAnd, goldap.FilterOr, goldap.FilterNot:
		return d.compileCombination(filter)
	case goldap.FilterPresent:
		return someValue(filter.Data.String(), func(string) bool { return true }), nil
	case goldap.FilterEqualityMatch, goldap.FilterApproxMatch:
		return someValue(operand(0), d.equals(operand(0), operand(1))), nil
	case goldap.FilterGreaterOrEqual:
		return someValue(operand(0), func(value string) bool { return compareValues(value, operand(1)) >= 0 }), nil
	case goldap.FilterLessOrEqual:
		return someValue(operand(0), func(value string) bool { return compareValues(value, operand(1)) <= 0 }), nil
	case goldap.FilterSubstrings:
		return someValue(operand(0), func(value string) bool { return hasSubstrings(value, filter.Children[1].Children) }), nil
	default:
		return compileBitTest(filter)
	}
}

func (d Dialect) compileCombination(filter *ber.Packet) (matcher, error) {
	parts := make([]matcher, len(filter.Children))
	for index, child := range filter.Children {
		var err error
		if parts[index], err = d.compileMatcher(child); err != nil {
			return nil, err
		}
	}
	return func(entry record) bool {
		// And looks for a part that fails; Or and Not for one that holds.
		found := slices.ContainsFunc(parts, func(part matcher) bool { return part(entry) != (filter.Tag == goldap.FilterAnd) })
		return found == (filter.Tag == goldap.FilterOr)
	}, nil
}

func someValue(attribute string, test func(string) bool) matcher {
	if isDNAttribute(attribute) {
		return func(entry record) bool { return test(entry.dn) }
	}
	attribute = connectors.PrimaryName(attribute)
	return func(entry record) bool { return slices.ContainsFunc(entry.attributes[attribute], test) }
}

// isDNAttribute reports whether a name stands for the entry's own DN.
func isDNAttribute(name string) bool {
	return slices.Contains([]string{"dn", "distinguishedname", "entrydn"}, strings.ToLower(name))
}

// CheckLocalFilter reports why a filter cannot be applied without a server.
func CheckLocalFilter(filter string) error {
	_, err := Generic.newMatcher(filter)
	return err
}

// passesLocalFilter applies the filter that the server is not asked to.
func (s *session) passesLocalFilter(entry record) bool {
	if s.options.LocalFilter == "" {
		return true
	}
	matches, err := s.localFilter.get("", time.Hour, func() (matcher, error) { return s.dialect.newMatcher(s.options.LocalFilter) })
	return err == nil && matches(entry)
}

// LocalFilterAttributes returns the attributes that a local filter needs of an entry.
func LocalFilterAttributes(filter string) []string {
	return slices.DeleteFunc(FilterAttributes(filter), isDNAttribute)
}

// partOfDN matches a test of a part of a DN, for which servers have no rule.
var partOfDN = regexp.MustCompile(`(?i)\((distinguishedName|entryDN|dn|memberOf|member|manager|objectCategory)=([^)*]+\*|\*[^)])`)

func (d Dialect) equals(attribute, wanted string) func(string) bool {
	switch {
	case strings.Contains(wanted, "="):
		key := d.parseDN(wanted).key()
		return func(value string) bool { return strings.EqualFold(value, wanted) || d.parseDN(value).key() == key }
	case strings.EqualFold(attribute, "objectCategory"):
		// Active Directory lets a class's name stand for its category's DN.
		if strings.EqualFold(wanted, "user") {
			wanted = "person"
		}
		return func(value string) bool { return strings.HasPrefix(foldText(value)+",", "cn="+foldText(wanted)+",") }
	}
	folded := foldText(wanted)
	return func(value string) bool { return strings.EqualFold(value, wanted) || foldText(value) == folded }
}

func compareValues(a, b string) int {
	first, firstErr := strconv.ParseInt(a, 10, 64)
	second, secondErr := strconv.ParseInt(b, 10, 64)
	if firstErr == nil && secondErr == nil {
		return cmp.Compare(first, second)
	}
	return cmp.Compare(foldText(a), foldText(b))
}

func hasSubstrings(value string, parts []*ber.Packet) bool {
	rest := strings.ToLower(value)
	for _, part := range parts {
		var found bool
		switch text := strings.ToLower(part.Data.String()); part.Tag {
		case goldap.FilterSubstringsInitial:
			rest, found = strings.CutPrefix(rest, text)
		case goldap.FilterSubstringsFinal:
			found = strings.HasSuffix(rest, text)
		default:
			_, rest, found = strings.Cut(rest, text)
		}
		if !found {
			return false
		}
	}
	return true
}

func compileBitTest(filter *ber.Packet) (matcher, error) {
	const allBits, anyBit = "1.2.840.113556.1.4.803", "1.2.840.113556.1.4.804"
	parts := map[ber.Tag]string{}
	for _, child := range filter.Children {
		parts[child.Tag] = child.Data.String()
	}
	rule := parts[goldap.MatchingRuleAssertionMatchingRule]
	mask, err := strconv.ParseInt(parts[goldap.MatchingRuleAssertionMatchValue], 10, 64)
	if err != nil || rule != allBits && rule != anyBit {
		return nil, errors.New("users.filter has a matching rule that only a server can apply; for nested groups, use users.member_of")
	}
	return someValue(parts[goldap.MatchingRuleAssertionType], func(value string) bool {
		bits, err := strconv.ParseInt(value, 10, 64)
		return err == nil && (bits&mask == mask || rule == anyBit && bits&mask != 0)
	}), nil
}
