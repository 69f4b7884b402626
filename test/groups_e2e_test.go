//go:build e2e

package test

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// followGroupChanges makes each kind of change to groups under serve, and checks
// that it arrives by the watch. The prefix keeps a shared domain's names apart.
func followGroupChanges(t *testing.T, s *site, d liveDirectory, newGroup func(dn string, members ...string)) {
	t.Helper()
	for _, name := range []string{"gann", "gbob", "gcat"} {
		d.addUser(d.staff, name)
	}
	sales, inner := "cn=sales,"+d.staff, "cn=inner,"+d.outside
	newGroup(inner, d.dn("gbob"))
	newGroup(sales, d.dn("gann"), inner)
	daemon := s.start("serve")
	s.awaitMembers("sales", "gann gbob")
	daemon.awaitLog(fullRunLine)

	d.Set(inner, "member", d.dn("gcat"))
	s.awaitMembers("sales", "gann gcat")
	d.addUser(d.staff, "gdan")
	d.Set(sales, "member", d.dn("gdan"), inner)
	s.awaitMembers("sales", "gcat gdan")
	newGroup("cn=fresh,"+d.staff, d.dn("gann"))
	s.awaitMembers("fresh", "gann")
	d.Move(sales, "cn=trade", d.staff)
	s.awaitMembers("trade", "gcat gdan")
	d.Delete(inner)
	s.awaitMembers("trade", "gdan")
	d.Delete("cn=fresh," + d.staff)
	s.awaitMembers("fresh", "")
	testbed.Equal(t, "full runs", strings.Count(daemon.stop(), fullRunLine), 1)
	s.writes()
	s.idbridge(0, "sync")
	s.wantWrites()
}

func TestGroupsFollowSlapdLive(t *testing.T) {
	t.Parallel()
	for method, settings := range map[string]string{"syncrepl": testbed.SyncProvider, "polling": ""} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: settings})
			s.useSlapd(slapd, yearly, fmt.Sprintf("groups: {bases: [%q]}", testbed.PeopleOU))
			followGroupChanges(t, s, liveSlapd(slapd), func(dn string, members ...string) {
				slapd.Add(dn, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": members})
			})
		})
	}
}

func (d domain) addGroup(dn string, members ...string) {
	attributes := testbed.Attributes{"objectClass": {"group"}}
	if len(members) > 0 {
		attributes["member"] = members
	}
	d.Add(dn, attributes)
}

func (d domain) testGroupsLive(t *testing.T) {
	s := newSite(t, "redis")
	live := d.live("Teams")
	s.useDomain(d, live.staff, fmt.Sprintf("groups: {bases: [%q]}", live.staff))
	followGroupChanges(t, s, live, d.addGroup)
}

func (d domain) testPrimaryGroups(t *testing.T) {
	s := newSite(t, "redis")
	ou := d.newOU("Primary", "pann", "pbob")
	other := "CN=Other primary," + ou
	d.addGroup(other, "CN=pbob,"+ou)
	s.useDomain(d, ou, `groups: {filter: "(|(cn=Domain Users)(cn=Other primary))"}`)
	daemon := s.start("serve")
	s.awaitMembers("Domain-Users", "pann pbob")
	daemon.awaitLog(fullRunLine)
	testbed.Equal(t, "description", s.poolGroup("Other-primary").Description, "Other primary")

	d.Set("CN=pbob,"+ou, "primaryGroupID", d.Get(other, "primaryGroupToken"))
	d.Set("CN=Domain Users,"+builtinUsers, "member")
	s.awaitMembers("Domain-Users", "pann")
	daemon.stop()
	s.idbridge(0, "sync")
	s.wantGroups(map[string]string{"Domain-Users": "pann", "Other-primary": "pbob"})
}

func (d domain) testHybrid(t *testing.T) {
	s := newSite(t, "redis")
	live := d.live("Hybrid")
	live.addUser(live.staff, "hann")
	d.addGroup("CN=engineers,"+live.staff, live.dn("hann"))
	s.useDomain(d, live.staff, fmt.Sprintf("groups: {bases: [%q]}", live.staff))
	directory := s.sources
	p := s.configureProvider("passwords: true", "", "")
	s.sources = directory + "\n" + s.sources + "\njoin: {by: username, prefer: {department: [idp]}}"
	daemon := s.start("serve")
	s.awaitSignIn("hann", passwordOf("hann"), emulator.SignedIn)
	daemon.awaitLog(fullRunLine)

	d.Set(live.dn("hann"), "department", "From AD")
	ann, annID := p.create("Users", `{"userName":"hann","password":"Pushed-pass-1","$E":{"department":"From HR"}}`)
	bob, bobID := p.create("Users", `{"userName":"hbob","title":"Pushed first"}`)
	p.create("Groups", `{"displayName":"payroll","members":`+memberList(annID, bobID)+`}`)
	s.awaitMembers("payroll", "hann hbob")
	s.awaitMembers("engineers", "hann")
	testbed.Eventually(t, "HR's department wins", func() bool { return s.user("hann").GetDepartment() == "From HR" })
	live.addUser(live.staff, "hbob")
	s.awaitSignIn("hbob", passwordOf("hbob"), emulator.SignedIn)
	testbed.Equal(t, "users", len(s.hub.Users()), 2)
	testbed.Equal(t, "title", s.user("hbob").GetJobTitle(), "Pushed first")
	testbed.Equal(t, "the domain's password", s.signIn("hann", passwordOf("hann")), emulator.SignedIn)

	p.patch(ann, `{"op":"replace","path":"active","value":false}`)
	s.awaitStatus(idp.User_SUSPENDED, "hann")
	p.patch(ann, `{"op":"replace","path":"active","value":true}`)
	s.awaitStatus(idp.User_ACTIVE, "hann")
	live.setDisabled(live.dn("hann"), true)
	s.awaitStatus(idp.User_SUSPENDED, "hann")
	p.do(http.StatusNoContent, "DELETE "+bob, "")
	s.awaitStatus(idp.User_SUSPENDED, "hbob")

	testbed.Contains(t, s.idbridge(0, "unbind", "hbob@example.com"), "Unbound hbob@example.com", "source idp")
	s.awaitStatus(idp.User_ACTIVE, "hbob")
	daemon.stop()
	s.wantNoSecrets([]string{"Pushed-pass-1", ntHash("Pushed-pass-1"), ntHash(passwordOf("hann"))})
}

func TestOneMemberOfFiftyThousandCostsOneDelta(t *testing.T) {
	t.Parallel()
	const size = 50_000
	names, all := crowd(size+1), "cn=all,"+testbed.PeopleOU
	var entries strings.Builder
	for _, name := range names {
		fmt.Fprintf(&entries, "dn: %s\nobjectClass: inetOrgPerson\nuid: %s\ncn: %[2]s\nsn: Made-up\n\n", personDN(name), name)
	}
	fmt.Fprintf(&entries, "dn: %s\nobjectClass: groupOfNames\ncn: all\n", all)
	for _, name := range names[:size] {
		fmt.Fprintf(&entries, "member: %s\n", personDN(name))
	}
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: entries.String(), Settings: testbed.SyncProvider + "sortvals member\n"})
	s.useSlapd(slapd, yearly, "groups: {}", "passwords: false")
	s.idbridge(0, "sync")
	daemon := s.start("serve")
	daemon.awaitLog(fullRunLine)
	s.awaitEmptyQueue()
	s.writes()
	before := s.hub.Calls()
	slapd.AddValues(all, "member", personDN(names[size]))
	testbed.Eventually(t, "the member is added", func() bool { return !maps.Equal(s.hub.Calls(), before) })
	s.awaitEmptyQueue()
	before["GroupService.UpdateMembers"]++
	testbed.Equal(t, "calls", s.hub.Calls(), before)
	s.wantWrites("ADD 1")
	daemon.stop()
}
