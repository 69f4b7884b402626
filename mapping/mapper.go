package mapping

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/words"
)

// Schema selects a set of default rules.
type Schema int

// The schemas that have default rules.
const (
	InetOrgPerson Schema = iota
	ActiveDirectory
	SCIM
)

func (s Schema) defaults() map[Field][]string {
	if s == SCIM {
		return map[Field][]string{
			Username: {"userName"}, FullName: {"displayName", "name.formatted"}, GivenName: {"name.givenName"}, FamilyName: {"name.familyName"},
			Email: {"emails"}, PhoneNumber: {"phoneNumbers"}, CompanyName: {"organization"}, Department: {"department"},
			JobTitle: {"title"}, EmployeeID: {"employeeNumber"},
		}
	}
	rules := map[Field][]string{
		Username: {"uid"}, FullName: {"displayName", "cn"}, GivenName: {"givenName"}, FamilyName: {"sn"},
		Email: {"mail"}, PhoneNumber: {"telephoneNumber"}, CompanyName: {"o"}, Department: {"departmentNumber"},
		JobTitle: {"title"}, EmployeeID: {"employeeNumber"}, ExpiresAt: {"shadowExpire"},
	}
	if s == ActiveDirectory {
		maps.Copy(rules, map[Field][]string{
			Username: {"userPrincipalName", "sAMAccountName"}, CompanyName: {"company"}, Department: {"department"},
			EmployeeID: {"employeeID"}, ExpiresAt: {"accountExpires"},
		})
	}
	return rules
}

// Options describe one source's mapping.
type Options struct {
	Schema Schema
	// Domain, if set, becomes the domain of every login.
	Domain string
	// Rules replace the defaults: an attribute name, an expression, or nil
	// for a field that is left alone.
	Rules map[Field]*string
}

// RuleError is a rule that does not compile.
type RuleError struct {
	Field Field
	Err   error
}

func (e *RuleError) Error() string { return fmt.Sprintf("%s: %v", e.Field, e.Err) }
func (e *RuleError) Unwrap() error { return e.Err }

// Mapper maps the entries of one source. It is safe for concurrent use.
type Mapper struct {
	domain string
	rules  map[Field]rule
	custom []string
}

// Compile checks and prepares the rules. Its error is a *RuleError.
func Compile(options Options) (*Mapper, error) {
	mapper := &Mapper{domain: options.Domain, rules: map[Field]rule{}}
	for field, names := range options.Schema.defaults() {
		mapper.rules[field] = attributeRule(names...)
	}
	for _, field := range slices.Sorted(maps.Keys(options.Rules)) {
		if err := mapper.replaceRule(field, options.Rules[field]); err != nil {
			return nil, &RuleError{Field: field, Err: err}
		}
	}
	return mapper, nil
}

func (m *Mapper) replaceRule(field Field, text *string) error {
	switch {
	case !slices.Contains(AllFields(), field):
		return noSuchField(field)
	case text == nil && field == Username:
		return fmt.Errorf("every user needs a login, so %s cannot be null", field)
	case text == nil:
		delete(m.rules, field)
		return nil
	}
	compiled, err := compileRule(*text)
	if err != nil {
		return err
	}
	m.rules[field] = compiled
	m.custom = append(m.custom, compiled.attributes...)
	return nil
}

// Attributes lists every attribute that the rules read.
func (m *Mapper) Attributes() []string {
	var names []string
	for _, compiled := range m.rules {
		names = append(names, compiled.attributes...)
	}
	return distinct(names)
}

// CustomAttributes lists the attributes named by configured rules, where a
// spelling mistake is possible.
func (m *Mapper) CustomAttributes() []string { return distinct(m.custom) }

// AttributesOf lists the attributes that one field's rule reads.
func (m *Mapper) AttributesOf(field Field) []string { return m.rules[field].attributes }

// Configured reports whether a field has a rule other than its default.
func (m *Mapper) Configured(field Field) bool { return m.rules[field].text != "" }

// Rule returns a text that changes whenever a field's rule does.
func (m *Mapper) Rule(field Field) string {
	if compiled := m.rules[field]; !IsAttributeName(compiled.text) && compiled.text != "" {
		return compiled.text
	}
	return strings.ToLower(strings.Join(m.AttributesOf(field), " "))
}

func distinct(names []string) []string {
	return slices.CompactFunc(slices.Sorted(slices.Values(names)), strings.EqualFold)
}

// Map returns the user for an entry. A value that the pool would refuse
// becomes a Problem, and leaves the other fields usable.
func (m *Mapper) Map(entry connectors.Entry) User {
	user := User{Fields: Fields{}}
	for _, field := range AllFields() {
		compiled, managed := m.rules[field]
		if managed {
			value, err := compiled.evaluate(entry)
			if err == nil && entry.LeftOut != "" && connectors.MarksConflict(value) {
				err = errors.New("the value is mangled")
			}
			if err == nil {
				err = m.assign(&user, field, value)
			}
			if managed = err == nil; !managed && entry.LeftOut == "" {
				problem := Problem{Field: field, Cause: err.Error(), Cure: cure("mapping", field, compiled)}
				if errors.Is(err, errNoDomain) {
					problem.Cure = "set domain for this source to one of the pool's, as in domain: example.com"
				}
				user.Problems = append(user.Problems, problem)
			}
		}
		if !managed {
			user.Unmanaged = append(user.Unmanaged, field)
		}
	}
	if len(m.AttributesOf(ExpiresAt)) > 0 && !slices.Contains(user.Unmanaged, ExpiresAt) {
		user.Fields.limitExpiry(entry.Expires)
	}
	if user.Fields[FullName] == "" {
		// The pool requires a name, so even an unmanaged one is needed to create a user.
		name := strings.TrimSpace(user.Fields[GivenName] + " " + user.Fields[FamilyName])
		if user.Nameless = name == ""; user.Nameless {
			login, _, _ := strings.Cut(user.Fields[Username], "@")
			name = cmp.Or(singleLine(strings.ToValidUTF8(entry.Value("username"), "")), login) // SCIM's own, as it was sent
		}
		user.setText(FullName, name, maxText)
	}
	if user.LeftOut = entry.LeftOut != ""; user.LeftOut {
		if user.Fields[FullName] == "" && !slices.Contains(user.Unmanaged, FullName) {
			user.Unmanaged = append(user.Unmanaged, FullName)
		}
		user.Notes = append(user.Notes, "the entry is "+entry.LeftOut+", so no account is made for it")
	}
	if !FitsExternalID(entry.ID) {
		user.Problems = append(user.Problems, Problem{
			Field: ExternalID, Cause: tooLong(entry.ID, maxText).Error(), Cure: "map external_id to a shorter immutable attribute",
		})
	}
	return user
}

func cure(section string, field Field, compiled rule) string {
	if len(compiled.attributes) == 0 {
		return fmt.Sprintf("correct %s.%s", section, field)
	}
	return fmt.Sprintf("correct %s in the source, or change %s.%s", strings.Join(compiled.attributes, " or "), section, field)
}

func noSuchField(field Field) error {
	var names []string
	for _, known := range AllFields() {
		names = append(names, string(known))
	}
	if near := words.Nearest(string(field), names); near != "" {
		return fmt.Errorf("the pool has no such field; did you mean %s?", near)
	}
	return fmt.Errorf("the pool has no such field; the fields are %v", names)
}
