package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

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

// lookup goes on after any error that leaves the server answering, since who is disabled is still worth knowing.
func (s *session) lookup(ctx context.Context, refs []connectors.Ref, visit func(connectors.Entry)) error {
	if len(refs) > 0 {
		s.learnBases(ctx)
	}
	members, scopeErr := s.openScope(ctx)
	protected, err := s.protected(ctx, protectedForRead)
	if err != nil || !s.answers() {
		return cmp.Or(scopeErr, err)
	}
	missing, lastSeen := make(map[string]bool, len(refs)), make(map[string]string, len(refs))
	for _, ref := range refs {
		missing[ref.ID], lastSeen[ref.ID] = true, ref.DN
	}
	twins := connectors.TwinsOf(ctx)
	isTwin := func(candidate record) bool {
		return len(twins) > 0 && slices.Contains(twins[s.id(candidate)], strings.ToLower(candidate.dn))
	}
	isInPlace := func(candidate record) bool {
		return s.underBases(candidate.dn) && !s.isSystemEntry(candidate) && members.includes(candidate)
	}
	// An id that an administrator assigns can be on two entries. One in scope
	// counts before one that is not, and of those the one that we know.
	inScope := map[string]bool{}
	_, searchErr := s.searchIDs(ctx, missing, s.scopeFilter(), s.entryAttributes(), func(candidate record) (settled bool) {
		if isTwin(candidate) || !isInPlace(candidate) || !s.passesLocalFilter(candidate) {
			return false
		}
		id := s.id(candidate)
		if settled = strings.EqualFold(candidate.dn, lastSeen[id]); settled || !inScope[id] {
			visit(s.entry(ctx, candidate, protected))
		}
		inScope[id] = true
		return settled
	})
	if !s.answers() {
		return searchErr
	}
	maps.DeleteFunc(missing, func(id string, _ bool) bool { return inScope[id] })
	references, err := s.searchIDs(pastDamage(ctx), missing, anyEntry, s.entryAttributes(), func(candidate record) bool {
		if isTwin(candidate) {
			return false
		}
		filteredBy := s.filteredBy(candidate, isInPlace(candidate)) // before the entry loses its secrets
		entry := s.outOfScope(s.entry(ctx, candidate, protected), candidate)
		entry.FilteredBy = filteredBy
		visit(entry)
		return true
	})
	if err = cmp.Or(searchErr, err); err != nil {
		return err
	}
	if err := errors.Join(scopeErr, s.checkBases(ctx)); err != nil {
		return err
	}
	return s.proveGone(ctx, slices.DeleteFunc(slices.Clone(refs), func(ref connectors.Ref) bool { return !missing[ref.ID] }), references)
}

// outOfScope marks an entry as such.
func (s *session) outOfScope(entry connectors.Entry, found record) connectors.Entry {
	entry.OutOfScope = true
	// A controller that hides an account's state hides what its scope depends on too, but never its place.
	if s.dialect != ActiveDirectory || !s.underBases(found.dn) || s.isSystemEntry(found) {
		entry.StateUnknown = ""
	}
	return entry
}

// filteredBy names the attributes whose hiding could let in an entry that only a filter shuts out.
func (s *session) filteredBy(found record, isInPlace bool) []string {
	switch {
	case !isInPlace, s.filterHasGroups(): // a group changes memberOf without changing the entry
		return nil
	case !s.passesLocalFilter(found):
		return LocalFilterAttributes(s.options.LocalFilter)
	case s.dialect == ActiveDirectory, s.server == nil: // other servers leave out an entry whose filter they cannot evaluate
		return FilterAttributes(s.options.Filter)
	}
	return nil
}

func (s *session) filterHasGroups() bool {
	return strings.Contains(strings.ToLower(s.options.Filter+s.options.LocalFilter), "memberof")
}

// searchIDs visits the entries that match a filter and have a missing id, and
// takes off that set those for which the visitor returns true.
func (s *session) searchIDs(ctx context.Context, missing map[string]bool, filter string, attributes []string, visit func(record) bool) (references []string, err error) {
	search := func(filter string) error {
		found, err := s.searchPartitions(ctx, filter, attributes, func(page []record) error {
			for _, candidate := range page {
				if id := s.id(candidate); missing[id] && visit(candidate) {
					delete(missing, id)
				}
			}
			return nil
		})
		references = append(references, found...)
		return err
	}
	if len(missing) > scanInstead || len(missing) > 0 && s.server == nil {
		if err := search(filter); !hitLimit(err) {
			return references, err
		}
	}
	// A limit that stops a read of everybody need not stop us from finding the few who matter.
	ids, size := slices.Collect(maps.Keys(missing)), lookupBatch
	for len(ids) > 0 {
		batch := ids[:min(len(ids), size)]
		switch err := search(allOf(s.idFilter(batch), filter)); {
		case hitLimit(err) && len(batch) > 1:
			size = len(batch) / 2
		case err != nil:
			return references, err
		default:
			ids = ids[len(batch):]
		}
	}
	return references, nil
}

func hitLimit(err error) bool {
	return hasResult(err, goldap.LDAPResultSizeLimitExceeded, goldap.LDAPResultAdminLimitExceeded)
}

// hasResult reports whether the server has answered with one of some codes.
func hasResult(err error, codes ...uint16) bool {
	result, answered := errors.AsType[*goldap.Error](err)
	return answered && goldap.IsErrorAnyOf(result, codes...)
}

func (s *session) underBases(dn string) bool {
	folded := s.dialect.parseDN(dn)
	return slices.ContainsFunc(s.bases, func(base string) bool {
		if s.server != nil {
			if spelled, known := s.server.spelled.Load(base); known {
				base = spelled.(string)
			}
		}
		return folded.within(s.dialect.parseDN(base))
	})
}

// learnBases has the server spell the bases, for underBases. One that is missing is reported by whoever needs proof.
func (s *session) learnBases(ctx context.Context) {
	if s.server != nil {
		_ = s.checkBases(ctx)
	}
}

// proveGone fails if entries were not found only because their subtree has
// become a reference to another server, or because an export is cut short.
func (s *session) proveGone(ctx context.Context, refs []connectors.Ref, references []string) error {
	if file, isExport := s.directory.(*export); isExport && len(refs) > 0 {
		return cmp.Or(file.checkWhole(ctx), s.checkNotReferred(refs, foreign(references)))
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

// checkNotReferred fails if an export has a reference where somebody was last seen.
func (s *session) checkNotReferred(refs []connectors.Ref, references []string) error {
	for _, reference := range references {
		target, _ := parseLDAPURL(reference)
		for _, ref := range refs {
			if base := parseDN(target.base); len(base) > 0 && ref.DN != "" && s.underBases(ref.DN) && parseDN(ref.DN).within(base) {
				return fmt.Errorf("%s is behind the reference to %s, which the export has not followed; export that server too, or take it out of users.bases", ref.DN, reference)
			}
		}
	}
	return nil
}
