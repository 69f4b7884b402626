package ldap

import (
	"context"
	"fmt"
	"strings"
	"sync"

	goldap "github.com/go-ldap/ldap/v3"
)

// page asks for the next page. A server that has paging switched off gives everything in one, up to its size limit.
func (s *server) page(ctx context.Context, query query, paging *goldap.ControlPaging) (*goldap.SearchResult, error) {
	if !s.refusesPaging {
		result, err := s.request(ctx, goldap.ScopeWholeSubtree, query, paging)
		notAllowed := goldap.IsErrorWithCode(err, goldap.LDAPResultAdminLimitExceeded) && strings.Contains(err.Error(), "control not allowed")
		if !notAllowed && !goldap.IsErrorWithCode(err, goldap.LDAPResultUnavailableCriticalExtension) || len(paging.Cookie) > 0 {
			return result, err
		}
		s.refusesPaging = true
	}
	return s.request(ctx, goldap.ScopeWholeSubtree, query)
}

func (s *server) search(ctx context.Context, query query, visit func([]record) error) (references []string, err error) {
	s.paging.Lock()
	defer s.paging.Unlock()
	var readingAhead sync.WaitGroup
	defer readingAhead.Wait()
	pageAfter := func(cookie []byte) func() (*goldap.SearchResult, error) {
		paging := &goldap.ControlPaging{PagingSize: uint32(s.pageSize), Cookie: cookie} //nolint:gosec // the configuration bounds it
		return sync.OnceValues(func() (*goldap.SearchResult, error) { return s.page(ctx, query, paging) })
	}
	for next, first := pageAfter(nil), true; ; first = false {
		result, searchErr := next()
		references = append(references, result.Referrals...)
		reply, paged := goldap.FindControl(result.Controls, goldap.ControlTypePaging).(*goldap.ControlPaging)
		more := searchErr == nil && paged && len(reply.Cookie) > 0
		if more {
			// The server works on the next page meanwhile, unless two such pages would take much memory.
			if next = pageAfter(reply.Cookie); isSmall(result) {
				ahead := next
				readingAhead.Go(func() { _, _ = ahead() })
			}
		}
		switch err := s.visitPage(ctx, result.Entries, visit); {
		case err != nil:
			return references, err
		case searchErr != nil:
			return references, explainSearch(query.base, searchErr)
		case !paged && !first:
			return references, fmt.Errorf("search %s: the server stopped paging without saying that it had reached the end", query.base)
		case !more:
			return references, nil
		}
	}
}

func isSmall(page *goldap.SearchResult) bool {
	const mostValues = 50_000
	values := 0
	for _, entry := range page.Entries {
		for _, attribute := range entry.Attributes {
			values += len(attribute.Values)
		}
	}
	return values <= mostValues
}

func (s *server) visitPage(ctx context.Context, entries []*goldap.Entry, visit func([]record) error) error {
	if len(entries) == 0 {
		return nil
	}
	page := make([]record, len(entries))
	for index, entry := range entries {
		page[index] = s.toRecord(entry)
		if err := s.followRanges(ctx, page[index]); err != nil {
			return err
		}
	}
	return visit(page)
}
