package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// maxRequests is how many requests may be under way on one connection.
const maxRequests = 32

// server is one bound connection.
type server struct {
	url, host, port string
	socket          net.Conn
	conn            *goldap.Conn
	tap             *entryTap
	timeout         time.Duration
	pageSize        int
	requests        chan struct{}
	broken          atomic.Bool
	// paging is held for a whole paged search: servers keep one for each connection.
	paging sync.Mutex
	// refusesPaging is set, under that lock, once the server has said so.
	refusesPaging bool
	// contexts are the naming contexts that it offers.
	contexts []string
	names    spellings
	// sealedBy names the mechanism that protects a connection without TLS.
	sealedBy string
	// controls go with every search.
	controls []goldap.Control
	// spelled has the server's own DN for each base. Windows ignores diacritics, so it may differ from what was typed.
	spelled sync.Map
}

func (s *server) alive() bool { return !s.broken.Load() && !s.conn.IsClosing() }

func (s *server) isGlobalCatalog() bool { return s.port == "3268" || s.port == "3269" }

func (s *server) close() {
	s.cut()
	if s.conn != nil {
		_ = s.conn.Close()
	}
}

func (s *server) cut() {
	s.broken.Store(true)
	_ = s.socket.Close()
}

// do runs one request. The library's Search takes no context, and its own
// time-out can lose entries, so a request is ended by cutting the connection.
func (s *server) do(ctx context.Context, request func() error) error {
	return s.doWithin(ctx, s.timeout, request)
}

// probeTimeout limits what takes a working server no time: connecting, and a ping.
// The whole timeout would let a silent server delay a lock-out by over a minute.
const probeTimeout = 15 * time.Second

// ping tests that the connection still carries anything. Any answer will do.
func (s *server) ping(ctx context.Context) error {
	err := s.doWithin(ctx, min(s.timeout, probeTimeout), func() error {
		_, err := s.find(query{"", anyEntry, []string{"1.1"}}.request(goldap.ScopeBaseObject))
		return err
	})
	if s.alive() {
		return nil
	}
	return err
}

func (s *server) doWithin(ctx context.Context, timeout time.Duration, request func() error) error {
	select {
	case s.requests <- struct{}{}:
		defer func() { <-s.requests }()
	case <-ctx.Done():
		return ctx.Err()
	}
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(limited, s.cut)()

	err := request()
	result, answered := errors.AsType[*goldap.Error](err)
	switch {
	case err == nil, answered && result.ResultCode != goldap.ErrorNetwork:
		return err
	case ctx.Err() != nil:
		err = ctx.Err()
	case limited.Err() != nil:
		err = fmt.Errorf("the server gave no answer within the timeout of %s", timeout)
	default:
		err = fmt.Errorf("the connection failed: %w", err)
	}
	s.cut()
	return err
}

// request runs one search request. Its result is never nil, and holds whatever
// came before an error.
func (s *server) request(ctx context.Context, scope int, query query, controls ...goldap.Control) (*goldap.SearchResult, error) {
	result := &goldap.SearchResult{}
	err := s.do(ctx, func() (err error) {
		result, err = s.find(query.request(scope, slices.Concat(controls, s.controls)...))
		return err
	})
	return result, err
}

func (q query) request(scope int, controls ...goldap.Control) *goldap.SearchRequest {
	return goldap.NewSearchRequest(q.base, scope, goldap.NeverDerefAliases, 0, 0, false, q.filter, q.attributes, controls)
}

func (s *server) toRecord(entry *goldap.Entry) record {
	attributes := make(map[string][]string, len(entry.Attributes))
	for _, attribute := range entry.Attributes {
		attributes[strings.ToLower(attribute.Name)] = attribute.Values
	}
	found := record{dn: entry.DN, attributes: attributes}
	s.names.spell(found)
	return found
}

// get reads one entry.
func (s *server) get(ctx context.Context, dn string, attributes []string) (entry record, found bool, err error) {
	result, err := s.request(ctx, goldap.ScopeBaseObject, query{dn, anyEntry, attributes})
	if goldap.IsErrorWithCode(err, goldap.LDAPResultNoSuchObject) {
		return record{}, false, nil
	}
	if err != nil || len(result.Entries) == 0 {
		return record{}, false, err
	}
	return s.toRecord(result.Entries[0]), true, nil
}

// getAll asks for the entries side by side, so that a distant server costs one round trip.
func (s *server) getAll(ctx context.Context, dns, attributes []string) (map[string]record, error) {
	entries, errs := make([]record, len(dns)), make([]error, len(dns))
	var asking sync.WaitGroup
	for index, dn := range dns {
		asking.Go(func() { entries[index], _, errs[index] = s.get(ctx, dn, attributes) })
	}
	asking.Wait()
	if err := cmp.Or(errs...); err != nil && (!s.alive() || ctx.Err() != nil) {
		return nil, err
	}
	found := map[string]record{}
	for index, entry := range entries {
		if entry.dn != "" {
			found[dns[index]] = entry
		}
	}
	return found, nil
}

func (s *server) checkBase(ctx context.Context, dn string) error {
	var offered string
	if !slices.ContainsFunc(s.contexts, func(own string) bool { return parseDN(dn).within(parseDN(own)) }) && len(s.contexts) > 0 {
		offered = fmt.Sprintf(": the server has only %q", s.contexts)
	}
	base, found, err := s.get(ctx, dn, []string{"objectClass"})
	switch {
	case err != nil && s.alive():
		return fmt.Errorf("%w%s", explainSearch(dn, err), offered)
	case err != nil:
		return explainSearch(dn, err)
	case !found:
		return &connectors.ScopeError{Err: fmt.Errorf("%s does not exist, or the bind account may not read it; check base_dn and bases%s", dn, offered)}
	}
	s.spelled.Store(dn, base.dn)
	return nil
}

// followRanges completes the attributes that Active Directory gives in parts,
// as in "member;range=0-1499".
func (s *server) followRanges(ctx context.Context, entry record) error {
	for {
		name, key, last := findRange(entry)
		if key == "" {
			return nil
		}
		entry.attributes[name] = append(entry.attributes[name], entry.attributes[key]...)
		delete(entry.attributes, key)
		if last == "*" {
			continue
		}
		end, err := strconv.Atoi(last)
		var rest record
		if err == nil {
			rest, _, err = s.get(ctx, entry.dn, []string{fmt.Sprintf("%s;range=%d-*", name, end+1)})
		}
		_, next, _ := findRange(rest)
		if err != nil || !strings.HasPrefix(next, fmt.Sprintf("%s;range=%d-", name, end+1)) {
			return errors.Join(fmt.Errorf("the values of %s on %s could not all be read", name, entry.dn), err)
		}
		entry.attributes[next] = rest.attributes[next]
	}
}

func findRange(entry record) (name, key, last string) {
	for key := range entry.attributes {
		if name, bounds, ranged := strings.Cut(key, ";range="); ranged {
			_, last, _ := strings.Cut(bounds, "-")
			return name, key, last
		}
	}
	return "", "", ""
}

func explainSearch(base string, err error) error {
	var cure string
	switch {
	case goldap.IsErrorWithCode(err, goldap.LDAPResultSizeLimitExceeded):
		cure = "; raise the bind account's size limit (OpenLDAP: size.prtotal in olcLimits, or size if paging is off; 389 Directory Server: nsPagedSizeLimit)"
	case goldap.IsErrorWithCode(err, goldap.LDAPResultAdminLimitExceeded):
		cure = "; lower page_size, or raise the bind account's limits (OpenLDAP: size.pr and size.unchecked; 389 Directory Server: nsPagedLookThroughLimit)"
	case goldap.IsErrorWithCode(err, goldap.LDAPResultTimeLimitExceeded):
		cure = "; lower page_size, or raise the bind account's time limit"
	case goldap.IsErrorAnyOf(err, goldap.LDAPResultInsufficientAccessRights, goldap.LDAPResultInappropriateAuthentication):
		cure = "; set bind to an account that may search there"
	case goldap.IsErrorWithCode(err, goldap.LDAPResultReferral):
		cure = "; referrals are not followed, so point url at the server that holds it"
	}
	return fmt.Errorf("search %s: %w%s", base, err, cure)
}
