package ldap

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// Read visits everybody in scope, a page at a time. Overlapping bases give an
// entry twice. After an error, what was visited is true but not everything.
func (s *Source) Read(ctx context.Context, visit func([]connectors.Entry) error) (warnings []string, err error) {
	err = s.withSession(ctx, func(opened *session) error {
		protected, err := opened.protected(ctx, protectedForRead)
		if err != nil {
			return err
		}
		leftOut := leftOutTally{}
		references, err := opened.scanScope(ctx, opened.entryAttributes(), func(page []record) error {
			entries := make([]connectors.Entry, len(page))
			for index, found := range page {
				entries[index] = opened.entry(ctx, found, protected)
				leftOut.add(entries[index])
			}
			return visit(entries)
		})
		for _, reference := range foreign(references) {
			warnings = append(warnings, "the reference to "+reference+" is not followed; add a source for it if it holds people")
		}
		warnings = slices.Concat(warnings, opened.scopeWarnings(ctx), leftOut.warnings())
		if opened.options.Passwords && !opened.carriesPasswords() {
			warnings = append(warnings, "an export of Active Directory holds no password hashes")
		}
		return err
	})
	return warnings, err
}

const aliasWarning = "there are aliases under the bases, which are not followed; add the places that they point to, to users.bases"

// scopeWarnings tells of what keeps people out of a read without any error.
func (s *session) scopeWarnings(ctx context.Context) []string {
	if s.server != nil && s.dialect != ActiveDirectory && s.answers() && s.matchesAny(ctx, s.bases, "(objectClass=alias)") {
		s.warn(aliasWarning)
	}
	if s.server != nil && partOfDN.MatchString(s.options.Filter) {
		s.warn("users.filter tests a part of a DN, which servers cannot; move that test to users.local_filter")
	}
	return s.warnings.texts
}

// Census visits who is in scope and where, at a fraction of the cost of Read.
func (s *Source) Census(ctx context.Context, visit func(connectors.Ref)) error {
	return s.withSession(ctx, func(opened *session) error {
		_, err := opened.scanScope(ctx, opened.scopeAttributes(), func(page []record) error {
			for _, found := range page {
				visit(connectors.Ref{ID: opened.id(found), DN: found.dn})
			}
			return nil
		})
		return err
	})
}

// scanScope reads every base that it can, even if another base, or a group of member_of, is missing.
func (s *session) scanScope(ctx context.Context, attributes []string, visit func([]record) error) (references []string, err error) {
	members, scopeErr := s.openScope(ctx)
	if !s.answers() {
		return nil, scopeErr
	}
	errs := []error{scopeErr}
	for _, base := range s.bases {
		// A server answers a search that it may not serve with success and nothing.
		err := s.checkBase(ctx, base)
		if err == nil {
			var found []string
			found, err = s.search(ctx, query{base, s.scopeFilter(), attributes}, func(page []record) error {
				return visit(slices.DeleteFunc(page, func(entry record) bool {
					return s.isSystemEntry(entry) || !members.includes(entry) || !s.passesLocalFilter(entry)
				}))
			})
			references = append(references, found...)
		}
		if errs = append(errs, err); err != nil && (s.server == nil || !s.server.alive()) {
			break
		}
	}
	return references, errors.Join(errs...)
}

// openScope resolves member_of, and reports the server's position before any person is read.
func (s *session) openScope(ctx context.Context) (*membership, error) {
	// The position must not be later than what it vouches for, and the groups are a part of that.
	position, err := s.position(ctx)
	if err != nil {
		return nobody, err
	}
	members, err := s.resolveMembership(ctx)
	if members != nil {
		position.ScopeGroups = members.revisions
	}
	if request, asked := connectors.PositionRequestOf(ctx); asked {
		request.Report(position)
	}
	return members, err
}

var nobody = &membership{}

func (s *session) scopeFilter() string { return allOf(s.personFilter(), s.options.Filter) }

func (s *session) entryAttributes() []string {
	names := slices.Concat(s.scopeAttributes(), s.stateAttributes(), s.revisionAttributes(), s.passwordAttributes(), s.leftOutAttributes(), s.options.Attributes)
	for index, name := range names {
		names[index] = strings.ToLower(name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (s *session) entry(ctx context.Context, found record, protected protectedAccounts) connectors.Entry {
	state := s.state(ctx, found, time.Now())
	entry := connectors.Entry{
		Ref: connectors.Ref{ID: s.id(found), DN: found.dn}, Attributes: found.attributes, Partial: found.partial, Revision: s.revision(found),
		Disabled: len(state.locks) > 0, Locks: state.locks, Expires: state.expires, ExpiresBy: state.expiresBy, StateUnknown: state.unknown,
		HasUserPassword: len(found.attributes["userpassword"]) > 0, LeftOut: s.leftOut(found),
	}
	if s.carriesPasswords() {
		password := s.password(found, protected)
		entry.Password = &connectors.Password{
			Unusable: password.Unusable, Version: password.Version, MustChange: password.MustChange, SetAt: password.SetAt, Marker: password.Marker,
			Vague: password.Vague,
		}
	}
	for name, values := range found.attributes {
		switch {
		case connectors.IsSecret(name):
			delete(found.attributes, name)
		case isSIDAttribute(name), isGUIDAttribute(name):
			found.attributes[name] = []string{idText(name, found.value(name))}
		case len(values) > 1:
			preferNamingValue(found.dn, name, values)
		}
	}
	return entry
}

// preferNamingValue moves to the front the value that names the entry. Values
// have no order, and a second uid must not turn into a change of login.
func preferNamingValue(dn, name string, values []string) {
	if len(dn) <= len(name) || !strings.EqualFold(dn[:len(name)], name) {
		return
	}
	parsed, err := goldap.ParseDN(dn)
	if err != nil || len(parsed.RDNs) == 0 {
		return
	}
	naming := parsed.RDNs[0].Attributes[0]
	if index := slices.IndexFunc(values, func(value string) bool { return strings.EqualFold(value, naming.Value) }); index > 0 && strings.EqualFold(naming.Type, name) {
		values[0], values[index] = values[index], values[0]
	}
}

var ownPartition = regexp.MustCompile(`(?i)^ldaps?://[^/]*/(CN=Schema,)?(CN=Configuration|DC=DomainDnsZones|DC=ForestDnsZones),`)

// foreign drops the references that every Active Directory makes to itself.
func foreign(references []string) []string {
	slices.Sort(references)
	return slices.DeleteFunc(slices.Compact(references), ownPartition.MatchString)
}
