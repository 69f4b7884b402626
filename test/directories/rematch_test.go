//go:build e2e

package directories

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func testMoveTo389(t *testing.T, d site.Domain) {
	s, ou, server := site.New(t, "redis"), d.NewOU("Moving", "moving1", "moving2", "moving3"), testbed.StartDS389(t)
	server.AddOU(testbed.PeopleOU)
	for _, name := range []string{"moving1", "moving2", "moving3"} {
		d.Set("CN="+name+","+ou, "mail", name+"@corp.example")
		server.Add(site.PersonDN("new."+name), testbed.Attributes{
			"objectClass": {"inetOrgPerson"}, "cn": {"New " + name}, "sn": {"Made-up"}, "mail": {name + "@corp.example"}, "userPassword": {"{CRYPT}$6$made$up"},
		})
	}
	d.Set("CN=moving3,"+ou, "userAccountControl", "66050")
	d.Add("CN=Movers,"+ou, testbed.Attributes{"objectClass": {"group"}, "member": {"CN=moving1," + ou, "CN=moving2," + ou}})
	server.Add("cn=Movers,"+testbed.PeopleOU, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": {site.PersonDN("new.moving1"), site.PersonDN("new.moving2")}})
	s.UseDomain(d, ou, fmt.Sprintf("groups: {bases: [%q]}", ou))
	s.Run(0, "sync")
	s.Writes()
	account, group := s.User("moving1").GetId(), s.PoolGroup("Movers").ID

	s.UseSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.BindAs(testbed.ManagerDN), site.Yearly, "groups: {}"})
	testbed.Contains(t, s.Run(3, "sync"), "creates and removes nobody", "idbridge rematch --source corp")
	report := filepath.Join(s.Folder, "pairs.csv")
	testbed.Contains(t, s.Run(0, "rematch", "--source", "corp", "--by", "email", "--report", report),
		"CN=moving1,"+ou+") -> new.moving1@example.com (New moving1;", "Suspended as leavers", "To pair: 2 people and 1 group. Leavers: 1.")
	rows, err := os.ReadFile(report)
	testbed.Must(t, err)
	testbed.Contains(t, string(rows), "leaver,person,moving3@corp.example,moving3@example.com,")
	s.Run(3, "sync")
	s.WantWrites()

	var applied struct {
		Applied bool
		People  map[string]int
		Rows    []struct{ Outcome string }
	}
	s.RunJSON(&applied, "rematch", "--source", "corp", "--by", "email", "--apply")
	testbed.Equal(t, "the result", []any{applied.Applied, applied.People["paired"], len(applied.Rows)}, []any{true, 2, 4})
	testbed.Equal(t, "problems", s.Problems(), nil)
	server.Set(site.PersonDN("new.moving2"), "nsAccountLock", "true")
	s.Run(0, "sync")
	testbed.Equal(t, "the account and the group", []string{s.User("new.moving1").GetId(), s.PoolGroup("Movers").ID}, []string{account, group})
	s.WantGroups(map[string]string{"Movers": "new.moving1 new.moving2"})
	testbed.Equal(t, "the old password", s.SignIn("new.moving1", site.PasswordOf("moving1")), emulator.SignedIn)
	s.WantStatus(idp.User_SUSPENDED, "new.moving2", "moving3")
	testbed.Contains(t, s.Run(0, "explain", "new.moving1"), "rematch")
}

func TestADirectoryIsRebuiltUnderTheDaemon(t *testing.T) {
	t.Parallel()
	people := site.Crowd(8)
	entries := site.PeopleLDIF(people) + fmt.Sprintf("dn: cn=sales,%s\nobjectClass: groupOfNames\ncn: sales\nmember: %s\n", testbed.PeopleOU, site.PersonDN("u00"))
	options := testbed.SlapdOptions{Entries: entries, Settings: testbed.SyncProvider}
	// The new one is filled first, so that it also looks like a replica that lags.
	s, rebuilt, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, options), testbed.StartSlapd(t, options)
	s.UseSlapd(slapd, site.Yearly, "groups: {}", "on_remove: delete", "guard: {allow: [removal, group]}")
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, people...)
	s.AwaitMembers("sales", "u00")
	s.AwaitEmptyQueue()
	s.Writes()
	account := s.User("u01").GetId()

	export := filepath.Join(s.Folder, "rebuilt.ldif")
	rebuilt.Export(export)
	slapd.Restore(export)
	daemon.AwaitLog("creates and removes nobody")
	slapd.Add(site.PersonDN("hired"), site.PersonAttributes("hired"))
	testbed.Eventually(t, "the newcomer is held", func() bool { return strings.Contains(s.Run(0, "status"), "hired@example.com -> create") })
	s.WantWrites()

	testbed.Contains(t, s.Run(0, "rematch", "--source", "corp", "--by", "username", "--apply"), "Paired: 8 people and 1 group.")
	s.AwaitStatus(idp.User_ACTIVE, "hired")
	slapd.Set(site.PersonDN("u01"), "nsAccountLock", "TRUE")
	slapd.AddValues("cn=sales,"+testbed.PeopleOU, "member", site.PersonDN("u02"))
	s.AwaitStatus(idp.User_SUSPENDED, "u01")
	s.AwaitMembers("sales", "u00 u02")
	s.AwaitHealthy()
	testbed.Equal(t, "the accounts", []any{s.User("u01").GetId(), len(s.Hub.Users()), len(s.Hub.Groups())}, []any{account, 9, 1})
	daemon.Stop()
}
