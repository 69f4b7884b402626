package ldap

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	goldap "github.com/go-ldap/ldap/v3"
	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

// These tests play the parts of Windows Server that Samba does not enforce.

func guidOf(number int) uuid.UUID { return uuid.UUID{0: 1, 14: byte(number >> 8), 15: byte(number)} }

func domainUser(number int) *goldap.Entry {
	raw := connectors.SwapGUID(guidOf(number))
	return goldap.NewEntry(fmt.Sprintf("CN=u%d,DC=corp", number), testbed.Attributes{"objectGUID": {string(raw[:])}, "userAccountControl": {"512"}})
}

func found(entries ...*goldap.Entry) testbed.Reply { return testbed.Reply{Entries: entries} }

// controller answers for the root and the domain's own entry, and leaves the rest to a function.
type controller struct {
	highestUSN atomic.Int64
	url        string
}

func startController(t *testing.T, search func(testbed.Search) testbed.Reply) *controller {
	t.Helper()
	dc := &controller{}
	dc.highestUSN.Store(100)
	dc.url = testbed.StartScripted(t, testbed.Script{Search: func(request testbed.Search) testbed.Reply {
		if !request.Subtree && (request.Base == "" || request.Base == "DC=corp") {
			return found(goldap.NewEntry(request.Base, testbed.Attributes{
				"defaultNamingContext": {"DC=corp"}, "highestCommittedUSN": {fmt.Sprint(dc.highestUSN.Load())},
			}))
		}
		return search(request)
	}})
	return dc
}

func (c *controller) source(t *testing.T, options Options) *Source {
	t.Helper()
	options.URLs, options.Dialect = []string{c.url}, ActiveDirectory
	return newSource(t, options)
}

// pageOf serves 2,500 users, at most 300 to a page whatever is asked, with one empty page among them.
func pageOf(request testbed.Search) testbed.Reply {
	if request.PageSize == 0 {
		return testbed.Reply{Code: goldap.LDAPResultSizeLimitExceeded}
	}
	if request.PageCookie == "600" {
		return testbed.Reply{Controls: []goldap.Control{&goldap.ControlPaging{Cookie: []byte("0600")}}}
	}
	var reply testbed.Reply
	next, _ := strconv.Atoi(cmp.Or(request.PageCookie, "0"))
	for ; next < 2500 && len(reply.Entries) < 300; next++ {
		reply.Entries = append(reply.Entries, domainUser(next))
	}
	reply.Controls = []goldap.Control{&goldap.ControlPaging{Cookie: []byte(strings.TrimSuffix(strconv.Itoa(next), "2500"))}}
	return reply
}

func TestAReadIsCompleteOnlyWithALastPage(t *testing.T) {
	testbed.Equal(t, "people", len(readIDs(t, startController(t, pageOf).source(t, Options{}))), 2500)

	for want, third := range map[string]testbed.Reply{
		"the connection failed":     {Entries: []*goldap.Entry{domainUser(1)}, HangUp: true},
		"the server stopped paging": {},
		"Unwilling To Perform":      {Code: goldap.LDAPResultUnwillingToPerform},
		"set bind to an account":    {Code: goldap.LDAPResultInsufficientAccessRights},
		"lower page_size":           {Code: goldap.LDAPResultTimeLimitExceeded},
	} {
		_, err := readAll(t, startController(t, func(request testbed.Search) testbed.Reply {
			if request.PageCookie == "600" {
				return third
			}
			return pageOf(request)
		}).source(t, Options{}))
		testbed.Fails(t, err, want)
	}
}

func TestAConnectionThatEndsAtAnyStepProvesNobodyGone(t *testing.T) {
	for step := int32(1); ; step++ {
		var requests atomic.Int32
		url := testbed.StartScripted(t, testbed.Script{Search: func(request testbed.Search) testbed.Reply {
			if request.Base != "" && requests.Add(1) >= step {
				return testbed.Reply{HangUp: true}
			}
			return found(goldap.NewEntry(cmp.Or(request.Base, "dc=corp"), testbed.Attributes{"namingContexts": {"dc=corp"}, "entryUUID": {"id-ann"}}))
		}})
		visited := false
		err := newSource(t, Options{URLs: []string{url}}).Lookup(t.Context(), []connectors.Ref{{ID: "id-ann"}}, func(connectors.Entry) { visited = true })
		if err == nil {
			testbed.Equal(t, fmt.Sprint("visited, with the end at step ", step), visited, true)
			return
		}
	}
}

func TestOnePageIsReadAheadAndNoMore(t *testing.T) {
	var asked atomic.Int32
	source := startController(t, func(request testbed.Search) testbed.Reply {
		asked.Add(1)
		return pageOf(request)
	}).source(t, Options{})
	errFull := errors.New("the store is full")
	testbed.Must(t, source.withSession(t.Context(), func(opened *session) error {
		asked.Store(0)
		_, err := opened.search(t.Context(), query{"DC=corp", anyEntry, nil}, func([]record) error {
			testbed.Eventually(t, "the second page is asked for", func() bool { return asked.Load() == 2 })
			return errFull
		})
		testbed.Equal(t, "the visitor's error, and the pages asked for", []any{errors.Is(err, errFull), asked.Load()}, []any{true, int32(2)})
		return nil
	}))
}

func TestOnlyForeignReferencesAreMentioned(t *testing.T) {
	warnings, err := startController(t, func(testbed.Search) testbed.Reply {
		return testbed.Reply{References: []string{
			"ldap://corp/CN=Configuration,DC=corp", "ldaps://ForestDnsZones.corp/DC=ForestDnsZones,DC=corp", "ldap://child.corp/DC=child,DC=corp",
		}}
	}).source(t, Options{}).Read(t.Context(), func([]connectors.Entry) error { return nil })
	testbed.Must(t, err)
	testbed.Equal(t, "warnings", len(warnings), 1)
	testbed.Contains(t, warnings[0], "DC=child")
}

func TestRangesAreFollowedToTheirEnd(t *testing.T) {
	for _, lastRange := range []string{"proxyAddresses;range=2-*", "somethingElse"} {
		entries, err := readAll(t, startController(t, func(request testbed.Search) testbed.Reply {
			user, name, value := domainUser(1), "proxyAddresses;range=0-0", "a"
			switch request.Attributes[0] {
			case "proxyaddresses;range=1-*":
				name, value = "proxyAddresses;range=1-1", "b"
			case "proxyaddresses;range=2-*":
				name, value = lastRange, "c"
			}
			user.Attributes = append(user.Attributes, goldap.NewEntryAttribute(name, []string{value}))
			return found(user)
		}).source(t, Options{}))
		if lastRange == "somethingElse" {
			testbed.Fails(t, err, "could not all be read")
			continue
		}
		testbed.Must(t, err)
		testbed.Equal(t, "values", entries[0].Attributes["proxyaddresses"], []string{"a", "b", "c"})
	}
}

func TestBindErrorsAreTranslatedAndNotRepeated(t *testing.T) {
	for code, want := range map[string]string{
		"52e": "the user name or password is wrong", "532": "password has expired", "533": "the account is disabled", "775": "locked out", "8": "requires signing or TLS",
	} {
		var binds atomic.Int32
		url := testbed.StartScripted(t, testbed.Script{Bind: func(string) testbed.Reply {
			if binds.Add(1); code == "8" {
				return testbed.Reply{Code: goldap.LDAPResultStrongAuthRequired}
			}
			return testbed.Reply{Code: goldap.LDAPResultInvalidCredentials, Message: "80090308: LdapErr: AcceptSecurityContext error, data " + code + ", v4563"}
		}})
		source := newSource(t, Options{URLs: []string{url, url}, BindUser: `CORP\svc`, BindPassword: secret.NewText("x")})
		for range 3 {
			_, err := source.Password(t.Context(), connectors.Ref{})
			testbed.Fails(t, err, want)
		}
		if code != "8" {
			testbed.Equal(t, "binds", binds.Load(), 1)
		}
	}
}

// watchFor returns a watch's first reports, calling between after each but the last.
func watchFor(t *testing.T, source *Source, cursor []byte, count int, between func()) (reports []connectors.Changes) {
	t.Helper()
	enough := errors.New("enough")
	err := source.Watch(t.Context(), cursor, func(changes connectors.Changes) error {
		if reports = append(reports, changes); len(reports) == count {
			return enough
		}
		between()
		return nil
	})
	if !errors.Is(err, enough) {
		t.Fatal(err)
	}
	return reports
}

func dirSyncReply(cookie string, more int64, entries ...*goldap.Entry) testbed.Reply {
	return testbed.Reply{Entries: entries, Controls: []goldap.Control{&goldap.ControlDirSync{Flags: more, Cookie: []byte(cookie)}}}
}

func TestDirSync(t *testing.T) {
	var refuse, changed atomic.Bool
	dc := startController(t, func(request testbed.Search) testbed.Reply {
		if request.DirSync == nil {
			return testbed.Reply{}
		}
		switch cookie := string(request.DirSync.Cookie); {
		case request.Base != "DC=corp" || strings.Contains(request.Filter, "objectCategory"):
			t.Errorf("DirSync of %s with %s", request.Base, request.Filter)
		case cookie == "last" && refuse.Load():
			return testbed.Reply{Code: goldap.LDAPResultProtocolError}
		case cookie == "start" && changed.Load():
			return dirSyncReply("empty batch", 1, domainUser(1))
		case cookie == "empty batch":
			return dirSyncReply("tombstone", 1)
		case cookie == "tombstone":
			return dirSyncReply("last", 0, domainUser(2))
		}
		return dirSyncReply(cmp.Or(string(request.DirSync.Cookie), "start"), 0)
	})
	source := dc.source(t, Options{Bases: []string{"OU=Staff,DC=corp"}})
	reports := watchFor(t, source, nil, 2, func() { changed.Store(true) })
	testbed.Equal(t, "resets and censuses", []bool{reports[0].Reset, reports[1].Reset, reports[1].Census}, []bool{true, false, false})
	testbed.Equal(t, "changed", slices.Sorted(slices.Values(reports[1].IDs)), []string{guidOf(1).String(), guidOf(2).String()})

	cursor := reports[1].Cursor
	changed.Store(false)
	resets := func(source *Source) bool { return watchFor(t, source, cursor, 1, nil)[0].Reset }
	testbed.Equal(t, "reset on resuming", resets(source), false)
	refuse.Store(true)
	testbed.Equal(t, "reset on a refused cookie", resets(source), true)
	refuse.Store(false)
	dc.highestUSN.Store(50)
	testbed.Equal(t, "reset on a restored controller", resets(source), true)
	another := startController(t, func(testbed.Search) testbed.Reply { return dirSyncReply("any cookie is replayed", 0) })
	testbed.Equal(t, "reset on another controller", resets(another.source(t, Options{})), true)
}

func TestWithoutDirSyncChangesComeByUSN(t *testing.T) {
	dc := startController(t, func(request testbed.Search) testbed.Reply {
		switch {
		case request.DirSync != nil:
			return testbed.Reply{Code: goldap.LDAPResultInsufficientAccessRights}
		case strings.Contains(request.Filter, "(uSNChanged>=101)"):
			return found(domainUser(7))
		}
		return testbed.Reply{}
	})
	reports := watchFor(t, dc.source(t, Options{}), nil, 2, func() { dc.highestUSN.Store(105) })
	var saved position
	testbed.Must(t, json.Unmarshal(reports[1].Cursor, &saved))
	testbed.Equal(t, "changes", []any{reports[1].IDs, reports[1].Census, saved.USN}, []any{[]string{guidOf(7).String()}, true, int64(105)})
}

func TestADomainPasswordIsDescribedWithoutItsHash(t *testing.T) {
	metadata := func(version, localUSN byte) string {
		blob := make([]byte, 16+2*48)
		copy(blob[16+48:], []byte{0x5a, 0, 9, 0, version})
		blob[0], blob[16+48+40] = 1, localUSN
		return string(blob)
	}
	describe := func(pairs ...string) connectors.Password {
		entry := record{attributes: map[string][]string{"pwdlastset": {"0"}, "useraccountcontrol": {"512"}}}
		for pair := range slices.Chunk(pairs, 2) {
			entry.attributes[pair[0]] = pair[1:]
		}
		return (&session{dialect: ActiveDirectory}).password(entry, protectedAccounts{})
	}
	same := func(a, b connectors.Password) bool { return a.Version.Reveal() == b.Version.Reveal() }
	first := describe("replpropertymetadata", metadata(1, 1))
	testbed.Equal(t, "same on another controller", same(first, describe("replpropertymetadata", metadata(1, 9))), true)
	testbed.Equal(t, "same after a second reset", same(first, describe("replpropertymetadata", metadata(2, 1))), false)
	testbed.Equal(t, "same after a change, with no metadata", same(describe("usnchanged", "1"), describe("usnchanged", "2")), false)
	testbed.Equal(t, "must change", []bool{first.MustChange, describe("useraccountcontrol", "66048").MustChange}, []bool{true, false})
	testbed.Contains(t, describe("samaccountname", "krbtgt_123").Unusable, "system account")
}

func TestAGroupsMembersComeInRanges(t *testing.T) {
	for _, lastRange := range []string{"member;range=1-*", "somethingElse"} {
		group := func(name string, member int) *goldap.Entry {
			guid := connectors.SwapGUID(guidOf(900))
			return goldap.NewEntry("CN=All,DC=corp", map[string][]string{"objectGUID": {string(guid[:])}, "member": {}, name: {domainUser(member).DN}})
		}
		source := startController(t, func(request testbed.Search) testbed.Reply {
			switch {
			case request.Attributes[0] == "member;range=1-*":
				return found(group(lastRange, 2))
			case strings.Contains(request.Filter, "groupOfNames"):
				return found(group("member;range=0-0", 1))
			}
			return found(domainUser(1), domainUser(2))
		}).source(t, Options{Groups: &GroupOptions{}})
		var members []string
		err := source.ReadGroups(t.Context(), func(group connectors.Group) error {
			members = append(members, group.Members.People...)
			return nil
		})
		if lastRange == "somethingElse" {
			testbed.Fails(t, err, "could not all be read")
			testbed.Equal(t, "members", members, nil)
			continue
		}
		testbed.Must(t, err)
		testbed.Equal(t, "members", members, []string{guidOf(1).String(), guidOf(2).String()})
	}
}
