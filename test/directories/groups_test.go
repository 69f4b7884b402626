//go:build e2e

package directories

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// followGroupChanges makes each kind of change to groups under serve, and checks
// that it arrives by the watch. The prefix keeps a shared domain's names apart.
func followGroupChanges(t *testing.T, s *site.Site, d site.LiveDirectory, newGroup func(dn string, members ...string)) {
	t.Helper()
	for _, name := range []string{"gann", "gbob", "gcat"} {
		d.AddUser(d.Staff, name)
	}
	sales, inner := "cn=sales,"+d.Staff, "cn=inner,"+d.Outside
	newGroup(inner, d.DN("gbob"))
	newGroup(sales, d.DN("gann"), inner)
	daemon := s.Start("serve")
	s.AwaitMembers("sales", "gann gbob")
	daemon.AwaitLog(site.FullRunLine)

	d.Set(inner, "member", d.DN("gcat"))
	s.AwaitMembers("sales", "gann gcat")
	d.AddUser(d.Staff, "gdan")
	d.Set(sales, "member", d.DN("gdan"), inner)
	s.AwaitMembers("sales", "gcat gdan")
	newGroup("cn=fresh,"+d.Staff, d.DN("gann"))
	s.AwaitMembers("fresh", "gann")
	d.Move(sales, "cn=trade", d.Staff)
	s.AwaitMembers("trade", "gcat gdan")
	d.Delete(inner)
	s.AwaitMembers("trade", "gdan")
	d.Delete("cn=fresh," + d.Staff)
	s.AwaitMembers("fresh", "")
	testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)
	s.Writes()
	s.Run(0, "sync")
	s.WantWrites()
}

func TestGroupsFollowSlapdLive(t *testing.T) {
	t.Parallel()
	for method, settings := range map[string]string{"syncrepl": testbed.SyncProvider, "polling": ""} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: settings})
			s.UseSlapd(slapd, site.Yearly, fmt.Sprintf("groups: {bases: [%q]}", testbed.PeopleOU))
			followGroupChanges(t, s, liveSlapd(slapd), func(dn string, members ...string) {
				slapd.Add(dn, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": members})
			})
		})
	}
}

func addGroup(d site.Domain, dn string, members ...string) {
	attributes := testbed.Attributes{"objectClass": {"group"}}
	if len(members) > 0 {
		attributes["member"] = members
	}
	d.Add(dn, attributes)
}

func testGroupsLive(t *testing.T, d site.Domain) {
	s := site.New(t, "redis")
	live := d.Live("Teams")
	s.UseDomain(d, live.Staff, fmt.Sprintf("groups: {bases: [%q]}", live.Staff))
	followGroupChanges(t, s, live, func(dn string, members ...string) { addGroup(d, dn, members...) })
}

func testPrimaryGroups(t *testing.T, d site.Domain) {
	s := site.New(t, "redis")
	ou := d.NewOU("Primary", "pann", "pbob")
	other := "CN=Other primary," + ou
	addGroup(d, other, "CN=pbob,"+ou)
	s.UseDomain(d, ou, `groups: {filter: "(|(cn=Domain Users)(cn=Other primary))"}`)
	daemon := s.Start("serve")
	s.AwaitMembers("Domain-Users", "pann pbob")
	daemon.AwaitLog(site.FullRunLine)
	testbed.Equal(t, "description", s.PoolGroup("Other-primary").Description, "Other primary")

	d.Set("CN=pbob,"+ou, "primaryGroupID", d.Get(other, "primaryGroupToken"))
	d.Set("CN=Domain Users,"+site.BuiltinUsers, "member")
	s.AwaitMembers("Domain-Users", "pann")
	daemon.Stop()
	s.Run(0, "sync")
	s.WantGroups(map[string]string{"Domain-Users": "pann", "Other-primary": "pbob"})
}

func testHybrid(t *testing.T, d site.Domain) {
	s := site.New(t, "redis")
	live := d.Live("Hybrid")
	live.AddUser(live.Staff, "hann")
	addGroup(d, "CN=engineers,"+live.Staff, live.DN("hann"))
	s.UseDomain(d, live.Staff, fmt.Sprintf("groups: {bases: [%q]}", live.Staff))
	directory := s.Sources
	p := s.ConfigureProvider("passwords: true", "", "")
	s.Sources = directory + "\n" + s.Sources + "\njoin: {by: username, prefer: {department: [idp]}}"
	daemon := s.Start("serve")
	s.AwaitSignIn("hann", site.PasswordOf("hann"), emulator.SignedIn)
	daemon.AwaitLog(site.FullRunLine)

	d.Set(live.DN("hann"), "department", "From AD")
	ann, annID := p.Create("Users", `{"userName":"hann","password":"Pushed-pass-1","$E":{"department":"From HR"}}`)
	bob, bobID := p.Create("Users", `{"userName":"hbob","title":"Pushed first"}`)
	p.Create("Groups", `{"displayName":"payroll","members":`+site.MemberList(annID, bobID)+`}`)
	s.AwaitMembers("payroll", "hann hbob")
	s.AwaitMembers("engineers", "hann")
	testbed.Eventually(t, "HR's department wins", func() bool { return s.User("hann").GetDepartment() == "From HR" })
	live.AddUser(live.Staff, "hbob")
	s.AwaitSignIn("hbob", site.PasswordOf("hbob"), emulator.SignedIn)
	testbed.Equal(t, "users", len(s.Hub.Users()), 2)
	testbed.Equal(t, "title", s.User("hbob").GetJobTitle(), "Pushed first")
	testbed.Equal(t, "the domain's password", s.SignIn("hann", site.PasswordOf("hann")), emulator.SignedIn)

	p.Patch(ann, `{"op":"replace","path":"active","value":false}`)
	s.AwaitStatus(idp.User_SUSPENDED, "hann")
	p.Patch(ann, `{"op":"replace","path":"active","value":true}`)
	s.AwaitStatus(idp.User_ACTIVE, "hann")
	live.SetDisabled(live.DN("hann"), true)
	s.AwaitStatus(idp.User_SUSPENDED, "hann")
	p.Do(http.StatusNoContent, "DELETE "+bob, "")
	s.AwaitStatus(idp.User_SUSPENDED, "hbob")

	testbed.Contains(t, s.Run(0, "unbind", "hbob@example.com"), "Unbound hbob@example.com", "source idp")
	s.AwaitStatus(idp.User_ACTIVE, "hbob")
	daemon.Stop()
	s.WantNoSecrets([]string{"Pushed-pass-1", site.NTHash("Pushed-pass-1"), site.NTHash(site.PasswordOf("hann"))})
}

func TestOneMemberOfFiftyThousandCostsOneDelta(t *testing.T) {
	t.Parallel()
	const size = 50_000
	names, all := site.Crowd(size+1), "cn=all,"+testbed.PeopleOU
	var entries strings.Builder
	for _, name := range names {
		fmt.Fprintf(&entries, "dn: %s\nobjectClass: inetOrgPerson\nuid: %s\ncn: %[2]s\nsn: Made-up\n\n", site.PersonDN(name), name)
	}
	fmt.Fprintf(&entries, "dn: %s\nobjectClass: groupOfNames\ncn: all\n", all)
	for _, name := range names[:size] {
		fmt.Fprintf(&entries, "member: %s\n", site.PersonDN(name))
	}
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: entries.String(), Settings: testbed.SyncProvider + "sortvals member\n"})
	s.UseSlapd(slapd, site.Yearly, "groups: {}", "passwords: false")
	s.Run(0, "sync")
	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	s.AwaitEmptyQueue()
	s.Writes()
	before := s.Hub.Calls()
	slapd.AddValues(all, "member", site.PersonDN(names[size]))
	testbed.Eventually(t, "the member is added", func() bool { return !maps.Equal(s.Hub.Calls(), before) })
	s.AwaitEmptyQueue()
	before["GroupService.UpdateMembers"]++
	testbed.Equal(t, "calls", s.Hub.Calls(), before)
	s.WantWrites("ADD 1")
	daemon.Stop()
}
