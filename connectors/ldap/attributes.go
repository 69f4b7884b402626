package ldap

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
	"golang.org/x/sync/errgroup"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/words"
)

// schema has the names of a directory's attributes, by their lower-case form. It
// is empty if the server does not show them.
type schema map[string]schemaName

type schemaName struct {
	// spelled is the name as the schema has it, and primary the attribute's first name in lower case.
	spelled, primary string
}

func (s schema) names() (names []string) {
	for _, name := range s {
		names = append(names, name.spelled)
	}
	return slices.Sorted(slices.Values(names))
}

var schemaNames = regexp.MustCompile(`\bNAME\s+(\([^)]*\)|'[^']*')`)

func parseSchema(definitions []string) schema {
	names := schema{}
	for _, definition := range definitions {
		if match := schemaNames.FindStringSubmatch(definition); match != nil {
			all := strings.FieldsFunc(match[1], func(char rune) bool { return strings.ContainsRune("()' ", char) })
			for _, name := range all {
				names[strings.ToLower(name)] = schemaName{name, strings.ToLower(all[0])}
			}
		}
	}
	return names
}

// lacks reports whether the schema is known, and has no such attribute.
func (s schema) lacks(attribute string) bool {
	name, _, _ := strings.Cut(strings.ToLower(attribute), ";")
	isOID := name != "" && name[0] <= '9'
	return len(s) > 0 && s[name].spelled == "" && !isOID
}

// schema reads the server's. For an export, it is the attributes that the file has.
func (s *session) schema(ctx context.Context) (schema, error) {
	return s.schemas.get("", time.Minute, func() (schema, error) {
		if file, isExport := s.directory.(*export); isExport {
			return file.attributeNames(ctx), nil
		}
		dn := s.root.value("subschemasubentry")
		if dn == "" {
			return nil, nil
		}
		entry, _, err := s.server.get(ctx, dn, []string{"attributeTypes"})
		if err != nil && !s.server.alive() {
			return nil, err
		}
		return parseSchema(entry.attributes["attributetypes"]), nil
	})
}

// Absence tells what it means that an entry came without an attribute.
func (s *Source) Absence(ctx context.Context, dn, attribute string) (absence connectors.Absence, err error) {
	err = s.withShared(ctx, func(opened *session) error {
		absence, err = opened.absence(ctx, dn, attribute)
		return err
	})
	return absence, err
}

// Shows reports whether an entry is read with an attribute now.
func (s *Source) Shows(ctx context.Context, dn, attribute string) (shows bool) {
	_ = s.withShared(ctx, func(opened *session) error { // a directory that fails shows nothing
		if opened.server == nil {
			return nil
		}
		entry, _, err := opened.server.get(ctx, dn, []string{attribute})
		shows = entry.value(strings.ToLower(attribute)) != ""
		return err
	})
	return shows
}

// absence rests on RFC 4511: a test of an attribute that the account may not
// search is neither true nor false, and so is its negation. Active Directory
// takes a hidden attribute for an absent one instead.
func (s *session) absence(ctx context.Context, dn, attribute string) (connectors.Absence, error) {
	if s.server == nil {
		return connectors.AbsenceUnexplained, nil
	}
	known, err := s.schema(ctx)
	switch {
	case err != nil:
		return connectors.AbsenceUnexplained, err
	case known.lacks(attribute):
		return connectors.AbsenceUndefined, nil
	case s.dialect == ActiveDirectory:
		return connectors.AbsenceUnexplained, nil
	}
	result, err := s.server.request(ctx, goldap.ScopeBaseObject, query{dn, "(!(" + attribute + "=*))", []string{"1.1"}})
	switch {
	case err != nil && !s.server.alive():
		return connectors.AbsenceUnexplained, err
	case goldap.IsErrorWithCode(err, goldap.LDAPResultNoSuchObject):
		return connectors.AbsenceUnexplained, nil // the entry has just moved
	case len(result.Entries) == 0:
		return connectors.AbsenceHidden, nil
	case s.dialect == Generic:
		return connectors.AbsenceUnexplained, nil
	}
	return connectors.AbsenceProven, nil
}

// filterAttribute matches the name at the start of each of a filter's tests.
var filterAttribute = regexp.MustCompile(`\(([A-Za-z][\w;-]*)[:~<>=]`)

// FilterAttributes returns the attributes that a valid filter tests.
func FilterAttributes(filter string) (names []string) {
	for _, match := range filterAttribute.FindAllStringSubmatch(filter, -1) {
		if !slices.Contains(names, match[1]) {
			names = append(names, match[1])
		}
	}
	return names
}

// Review tests attributes that a read has found on no entry. Each that is unusable, or may be, gets a finding.
func (s *Source) Review(ctx context.Context, uses []connectors.AttributeUse) (findings []connectors.AttributeFinding, err error) {
	if len(uses) == 0 {
		return nil, nil
	}
	findings = make([]connectors.AttributeFinding, len(uses))
	err = s.withSession(ctx, func(opened *session) error {
		// Each test may have the server go through all of its entries.
		const sideBySide = 4
		var tests errgroup.Group
		tests.SetLimit(sideBySide)
		for index, use := range uses {
			tests.Go(func() error {
				finding, err := opened.review(ctx, use)
				if err == nil {
					findings[index] = finding
				}
				return err
			})
		}
		return tests.Wait()
	})
	return slices.DeleteFunc(findings, func(finding connectors.AttributeFinding) bool { return finding.Cause == "" }), err
}

func (s *session) review(ctx context.Context, use connectors.AttributeUse) (connectors.AttributeFinding, error) {
	var finding connectors.AttributeFinding
	known, err := s.schema(ctx)
	if s.server == nil && (isDNAttribute(use.Name) || !known.lacks(connectors.PrimaryName(use.Name)) && use.Unrequested) {
		return finding, err
	}
	if err != nil || use.Unrequested && !known.lacks(use.Name) && s.anyEntryHas(ctx, use.Name) {
		return finding, err
	}
	absence, err := s.absence(ctx, cmp.Or(use.SampleDN, s.bases[0]), use.Name)
	// An attribute that may be searched and not read is on some entry, though no read has shown it.
	if absence == connectors.AbsenceProven && !use.Unrequested && len(s.options.MemberOf) == 0 && s.matchesAny(ctx, s.bases, allOf(s.scopeFilter(), "("+use.Name+"=*)")) {
		absence = connectors.AbsenceHidden
	}
	subject := fmt.Sprintf("%s, which %s names", use.Name, use.Setting)
	if use.Setting == "" {
		subject = use.Name + ", which is read by default"
	}
	unused := "no entry has the attribute " + subject
	if strings.Contains(use.Setting, "mapping.") {
		unused = "no entry has the mapped attribute " + subject
	}
	spelling := "check its spelling"
	if near := words.Nearest(use.Name, known.names()); near != "" && known.lacks(use.Name) {
		spelling = "did you mean " + near + "?"
	} else if strings.Contains(use.Setting, "mapping.") && !strings.HasSuffix(use.Setting, "external_id") {
		spelling += fmt.Sprintf(`, or write '"%s"' if it is fixed text`, use.Name)
	}
	switch {
	case absence == connectors.AbsenceHidden:
		finding.Cause, finding.Cure, finding.Certain = "the bind account may not read "+subject, "let it read and search that attribute", use.Setting != ""
	case use.Setting == "":
	case absence == connectors.AbsenceUndefined:
		finding.Cause, finding.Cure, finding.Certain = "the server's schema has no attribute "+subject, spelling, true
	case absence == connectors.AbsenceProven && use.MayBeUnused:
	case absence == connectors.AbsenceProven, s.server == nil:
		finding.Cause, finding.Cure = unused, spelling
	default:
		finding.Cause, finding.Cure = unused, "check that it is the right one, and that the bind account may read it"
	}
	return finding, err
}

// anyEntryHas looks beyond the scope, since a filter may shut out all who have an attribute.
func (s *session) anyEntryHas(ctx context.Context, attribute string) bool {
	if s.server == nil {
		return true // an export's schema is what its entries have
	}
	// These are worked out for each test, and are on no entry.
	if slices.Contains([]string{"anr", "entrydn"}, strings.ToLower(attribute)) {
		return true
	}
	return s.matchesAny(ctx, s.partitions, "("+attribute+"=*)")
}

// matchesAny reports whether a search finds anything.
func (s *session) matchesAny(ctx context.Context, bases []string, filter string) bool {
	return slices.ContainsFunc(bases, func(base string) bool { return s.firstMatch(ctx, query{base, filter, []string{"1.1"}}).dn != "" })
}

// firstMatch returns one entry that a search finds, or the zero record.
func (s *session) firstMatch(ctx context.Context, search query) (found record) {
	request := search.request(goldap.ScopeWholeSubtree)
	request.SizeLimit = 1
	_ = s.server.do(ctx, func() error { // passing the size limit is the usual end
		result, err := s.server.find(request)
		if len(result.Entries) > 0 {
			found = s.server.toRecord(result.Entries[0])
		}
		return err
	})
	return found
}
