//go:build e2e

package directories

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// These tests are of changes that a watch could miss without any error.

func TestAGluedDatabaseIsFollowed(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"with contextCSN": "", "without": "access to attrs=contextCSN by * none\n"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			followGluedDatabase(t, rules)
		})
	}
}

func followGluedDatabase(t *testing.T, rules string) {
	t.Helper()
	s := site.New(t, "sqlite")
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Subordinate: "ou=Branch," + testbed.PeopleOU, Settings: rules + testbed.SyncProvider + "overlay glue\n"})
	branch := "ou=Branch," + testbed.PeopleOU
	slapd.AddOU(branch)
	for _, name := range site.Trio {
		slapd.Add("uid="+name+","+branch, site.PersonAttributes(name))
	}
	s.UseSlapd(slapd, site.Yearly)
	// Timestamps count whole seconds. The main database's last change comes at the start of one, so that the disable can share it.
	time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
	slapd.AddOU("ou=Other," + testbed.Suffix)
	daemon := s.Start("serve")
	daemon.AwaitLog("by=syncrepl")
	daemon.AwaitLog(site.FullRunLine)
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	slapd.Set("uid=ann,"+branch, "nsAccountLock", "TRUE")
	slapd.Delete("uid=bob," + branch)
	s.Within(time.Minute, "a disable", func() { s.AwaitStatus(idp.User_SUSPENDED, "ann") })
	s.Within(time.Minute, "and then a deletion", func() { s.AwaitStatus(idp.User_SUSPENDED, "bob") })
	testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)
}

func TestAWatchSaysThatItCannotReadTimestamps(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	slapd.Hide("modifyTimestamp")
	s.UseSlapd(slapd, site.Yearly)
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.AwaitProblem("watch", "may not read or search modifyTimestamp, so disables wait for full runs")
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	slapd.Hide()
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	s.AwaitHealthy()
	daemon.Stop()
	s.AwaitProblem("daemon", "no daemon is running")
}

func TestAStateThatCannotBeReadIsLoud(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	s.UseSlapd(slapd, site.Yearly)
	s.Run(0, "sync")
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "perhaps")
	daemon := s.Start("serve")
	s.AwaitProblem("watch", "disables of 1 person cannot arrive")
	slapd.Set(site.PersonDN("ann"), "nsAccountLock")
	s.AwaitHealthy()
	slapd.Hide("pwdAccountLockedTime")
	slapd.Set(site.PersonDN("ann"), "pwdAccountLockedTime", "000001010000Z")
	s.AwaitProblem("watch", "may not read pwdAccountLockedTime")
	slapd.Hide()
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	s.AwaitHealthy()
	daemon.Stop()
}

func TestARestoreIsNoticedBetweenFullRuns(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	backup := filepath.Join(s.Folder, "backup.ldif")
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	slapd.Export(backup)
	slapd.Set(site.PersonDN("ann"), "nsAccountLock")
	s.UseSlapd(slapd, site.Yearly)
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	slapd.Restore(backup)
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	daemon.Stop()
}

func TestLocksOn389ThatNoEntryShows(t *testing.T) {
	t.Parallel()
	s, server := site.New(t, "sqlite"), testbed.StartDS389(t)
	server.Set("cn=Retro Changelog Plugin,cn=plugins,cn=config", "nsslapd-pluginEnabled", "on")
	server.SetAll("cn=Retro Changelog Plugin,cn=plugins,cn=config", testbed.Attributes{
		"nsslapd-attribute": {"nsuniqueid:targetUniqueId"}, "nsslapd-include-suffix": {"ou=Elsewhere," + testbed.Suffix},
	})
	server.Set("cn=Content Synchronization,cn=plugins,cn=config", "nsslapd-pluginEnabled", "on")
	server.Restart()
	role := "cn=contractors," + testbed.Suffix
	server.AddOU(testbed.PeopleOU)
	server.Add(role, testbed.Attributes{"objectClass": {"ldapsubentry", "nsRoleDefinition", "nsSimpleRoleDefinition", "nsManagedRoleDefinition"}})
	for _, name := range site.Trio {
		server.Add(site.PersonDN(name), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {name}, "sn": {"Made-up"}})
	}
	server.Set(site.PersonDN("bob"), "nsRoleDN", role)
	s.UseSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.BindAs(testbed.ManagerDN), site.Yearly})
	daemon := s.Start("serve")
	daemon.AwaitLog("by=syncrepl")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	daemon.Stop()

	server.Set(site.PersonDN("ann"), "nsAccountLock", "true")
	daemon = s.Start("serve")
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	daemon.AwaitLog(site.FullRunLine)
	server.Dsidm("role", "lock", role)
	s.Within(time.Minute, "the lock of a role", func() { s.AwaitStatus(idp.User_SUSPENDED, "bob") })
	server.Dsidm("role", "unlock", role)
	s.AwaitStatus(idp.User_ACTIVE, "bob")
	testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)
}
