package ldap

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// Read visits everybody in scope, a page at a time. Overlapping bases give an
// entry twice. After an error, what was visited is true but not everything.
func (s *Source) Read(ctx context.Context, visit func([]connectors.Entry) error) (warnings []string, err error) {
	err = s.withSession(ctx, func(opened *session) error {
		references, err := opened.scanScope(ctx, opened.entryAttributes(), func(page []record) error {
			entries := make([]connectors.Entry, len(page))
			for index, found := range page {
				entries[index] = opened.entry(found)
			}
			return visit(entries)
		})
		for _, reference := range foreign(references) {
			warnings = append(warnings, "the reference to "+reference+" is not followed; add a source for it if it holds people")
		}
		if opened.options.Passwords && !opened.carriesPasswords() {
			warnings = append(warnings, "an export of Active Directory holds no password hashes")
		}
		return err
	})
	return warnings, err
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

// scanScope reads every base that it can, even if another is missing.
func (s *session) scanScope(ctx context.Context, attributes []string, visit func([]record) error) (references []string, err error) {
	members, err := s.resolveMembership(ctx)
	if err != nil {
		return nil, err
	}
	var errs []error
	for _, base := range s.bases {
		// A server answers a search that it may not serve with success and nothing.
		err := s.checkBase(ctx, base)
		if err == nil {
			var found []string
			found, err = s.search(ctx, query{base, s.scopeFilter(), attributes}, func(page []record) error {
				return visit(slices.DeleteFunc(page, func(entry record) bool { return s.isSystemEntry(entry) || !members.includes(entry) }))
			})
			references = append(references, found...)
		}
		if errs = append(errs, err); err != nil && (s.server == nil || !s.server.alive()) {
			break
		}
	}
	return references, errors.Join(errs...)
}

func (s *session) scopeFilter() string { return allOf(s.personFilter(), s.options.Filter) }

func (s *session) entryAttributes() []string {
	names := slices.Concat(s.scopeAttributes(), s.stateAttributes(), s.passwordAttributes(), s.options.Attributes)
	for index, name := range names {
		names[index] = strings.ToLower(name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (s *session) entry(found record) connectors.Entry {
	entry := connectors.Entry{Ref: connectors.Ref{ID: s.id(found), DN: found.dn}, Attributes: found.attributes, Partial: found.partial}
	entry.Disabled, entry.StateUnknown = s.state(found)
	if s.carriesPasswords() {
		password := s.password(found)
		entry.Password = &connectors.Password{
			Unusable: password.Unusable, Version: password.Version, MustChange: password.MustChange, SetAt: password.SetAt,
		}
	}
	for name, values := range found.attributes {
		if connectors.IsSecret(name) {
			delete(found.attributes, name)
		} else if len(values) > 1 {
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

const (
	// lookupBatch stays below the usual size limit of 500.
	lookupBatch = 200
	// Past scanInstead ids, one pass over the partition costs less than the searches.
	scanInstead = 2000
)

// Lookup visits those of the entries that still exist anywhere in the
// partition, marking the ones that are out of scope. An entry may be visited
// twice, and the later visit counts. If the result is nil, those not visited are gone.
func (s *Source) Lookup(ctx context.Context, refs []connectors.Ref, visit func(connectors.Entry)) error {
	lookup := func(opened *session) error { return opened.lookup(ctx, refs, visit) }
	if len(refs) > scanInstead {
		return s.withSession(ctx, lookup)
	}
	return s.withShared(ctx, lookup)
}

func (s *session) lookup(ctx context.Context, refs []connectors.Ref, visit func(connectors.Entry)) error {
	// Without the scope, who is disabled is still worth knowing.
	members, scopeErr := s.resolveMembership(ctx)
	missing, lastSeen := make(map[string]bool, len(refs)), make(map[string]string, len(refs))
	for _, ref := range refs {
		missing[ref.ID], lastSeen[ref.ID] = true, ref.DN
	}
	// An id that an administrator assigns can be on two entries. One in scope
	// counts before one that is not, and of those the one that we know.
	inScope := map[string]bool{}
	_, err := s.searchIDs(ctx, missing, s.scopeFilter(), s.entryAttributes(), func(candidate record) (settled bool) {
		if scopeErr != nil || !s.underBases(candidate.dn) || s.isSystemEntry(candidate) || !members.includes(candidate) {
			return false
		}
		id := s.id(candidate)
		if settled = strings.EqualFold(candidate.dn, lastSeen[id]); settled || !inScope[id] {
			visit(s.entry(candidate))
		}
		inScope[id] = true
		return settled
	})
	if err != nil {
		return err
	}
	maps.DeleteFunc(missing, func(id string, _ bool) bool { return inScope[id] })
	references, err := s.searchIDs(ctx, missing, anyEntry, s.entryAttributes(), func(candidate record) bool {
		entry := s.entry(candidate)
		entry.OutOfScope = true
		visit(entry)
		return true
	})
	if err != nil {
		return err
	}
	if err := errors.Join(scopeErr, s.checkBases(ctx)); err != nil {
		return err
	}
	return s.proveGone(ctx, slices.DeleteFunc(slices.Clone(refs), func(ref connectors.Ref) bool { return !missing[ref.ID] }), references)
}

// searchIDs visits the entries that match a filter and have a missing id, and
// takes off that set those for which the visitor returns true.
func (s *session) searchIDs(ctx context.Context, missing map[string]bool, filter string, attributes []string, visit func(record) bool) (references []string, err error) {
	var ids, filters []string
	for id := range missing {
		ids = append(ids, id)
	}
	if len(ids) > scanInstead || len(ids) > 0 && s.server == nil {
		filters = []string{filter}
	} else {
		for batch := range slices.Chunk(ids, lookupBatch) {
			filters = append(filters, allOf(s.idFilter(batch), filter))
		}
	}
	for _, filter := range filters {
		found, err := s.searchPartitions(ctx, filter, attributes, func(page []record) error {
			for _, candidate := range page {
				if id := s.id(candidate); missing[id] && visit(candidate) {
					delete(missing, id)
				}
			}
			return nil
		})
		if references = append(references, found...); err != nil {
			return references, err
		}
	}
	return references, nil
}

func (s *session) underBases(dn string) bool {
	folded := parseDN(dn)
	return slices.ContainsFunc(s.bases, func(base string) bool { return folded.within(parseDN(base)) })
}

// proveGone fails if entries were not found only because their subtree has
// become a reference to another server, or because an export is cut short.
func (s *session) proveGone(ctx context.Context, refs []connectors.Ref, references []string) error {
	if file, isExport := s.directory.(export); isExport && len(refs) > 0 {
		return file.checkWhole(ctx)
	}
	if len(foreign(references)) == 0 {
		return nil
	}
	for _, ref := range refs {
		if ref.DN == "" || !s.underBases(ref.DN) {
			continue
		}
		if _, _, err := s.server.get(ctx, ref.DN, []string{"1.1"}); err != nil {
			return fmt.Errorf("%w, or take it out of users.bases", explainSearch(ref.DN, err))
		}
	}
	return nil
}
