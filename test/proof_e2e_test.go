//go:build e2e

package test

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/testbed"
)

// These tests are of rule 11, with the binary on real servers.

func (s *site) holds() []holds.Hold {
	s.t.Helper()
	status := s.start("status", "--json")
	status.wait(0)
	var shown struct{ Holds []holds.Hold }
	testbed.Must(s.t, json.Unmarshal([]byte(status.stdout.String()), &shown))
	return shown.Holds
}

func (s *site) awaitHeld(count int) {
	s.t.Helper()
	testbed.Eventually(s.t, fmt.Sprint(count, " changes are held"), func() bool {
		held := 0
		for _, hold := range s.holds() {
			held += len(hold.Subjects)
		}
		time.Sleep(100 * time.Millisecond)
		return held == count
	})
}

// hideAttributes checks a server on which ann is disabled by employeeType, and bob by nsAccountLock.
func hideAttributes(t *testing.T, s *site, editor *testbed.Editor, use func(settings ...string), hide func(attributes ...string)) {
	t.Helper()
	rule := func(attribute string) string {
		return fmt.Sprintf("users: {bases: [%q], disabled_attribute: %s, disabled_value: fired}", testbed.PeopleOU, attribute)
	}
	editor.Set(personDN("ann"), "employeeType", "fired")
	editor.Set(personDN("bob"), "nsAccountLock", "TRUE")
	use(rule("employeeType"))
	s.idbridge(0, "check")
	s.idbridge(0, "sync")
	s.writes()

	use(rule("employeeTpye"), "mapping: {email: 'lower(mial)'}")
	testbed.Contains(t, s.idbridge(1, "check"), "no attribute employeeTpye", "did you mean employeeType?", "no attribute mial", "did you mean mail?")
	testbed.Contains(t, s.idbridge(3, "plan"), "did you mean employeeType?", "did you mean mail?")
	testbed.Contains(t, s.idbridge(3, "sync"), "the reactivation of 1 person", "the clearing of email for 3 people")
	use(rule("employeeType"))
	s.idbridge(0, "sync")

	// Edits that move the stamps come with the access rule, and so does a newcomer who is disabled already.
	hide("employeeType", "nsAccountLock", "mail")
	for _, name := range trio {
		editor.Set(personDN(name), "description", "edited")
	}
	editor.Add(personDN("dan"), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {"dan"}, "sn": {"Made-up"}, "employeeType": {"fired"}})
	testbed.Contains(t, s.idbridge(1, "check"), "may not read employeeType", "may not read nsAccountLock", "may not read mail")
	testbed.Contains(t, s.idbridge(3, "sync"), "may not read employeeType", "may not read nsAccountLock", "the clearing of email for 3 people", "Failed (invalid), 1 person")
	s.wantWrites()

	daemon := s.start("serve")
	daemon.awaitLog("following changes")
	editor.Set(personDN("ann"), "title", "Former")
	testbed.Eventually(t, "the title arrives", func() bool { return s.user("ann").GetJobTitle() == "Former" })
	s.wantWrites("Update(job_title)")

	// A disable that cannot be seen arrives by itself once it can.
	editor.SetAll(personDN("cat"), testbed.Attributes{"nsAccountLock": {"TRUE"}, "title": {"Former"}})
	testbed.Eventually(t, "the title arrives", func() bool { return s.user("cat").GetJobTitle() == "Former" })
	hide()
	s.awaitStatus(idp.User_SUSPENDED, "ann", "bob", "cat", "dan")
	s.idbridge(0, "sync")
	for range 8 { // each within a second of the last, which is all that modifyTimestamp counts
		editor.Set(personDN("bob"), "nsAccountLock")
		s.awaitStatus(idp.User_ACTIVE, "bob")
		editor.Set(personDN("bob"), "nsAccountLock", "TRUE")
		s.awaitStatus(idp.User_SUSPENDED, "bob")
	}
	daemon.stop()
}

func TestHiddenAttributesOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
	hideAttributes(t, s, slapd.Editor, func(settings ...string) { s.useSlapd(slapd, append(settings, yearly)...) }, slapd.Hide)
}

func TestHiddenAttributesOn389(t *testing.T) {
	t.Parallel()
	s, server := newSite(t, "sqlite"), testbed.StartDS389(t)
	server.AddOU(testbed.PeopleOU)
	server.Add(testbed.ReaderDN, testbed.Attributes{"objectClass": {"person"}, "sn": {"reader"}, "userPassword": {testbed.BindPassword}})
	for _, name := range trio {
		server.Add(personDN(name), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {name}, "sn": {"Made-up"}, "mail": {name + "@corp.example"}})
	}
	hide := func(attributes ...string) {
		rules := []string{`(targetattr!="aci")(version 3.0; acl "read"; allow (read,search,compare) userdn="ldap:///all";)`}
		for _, name := range attributes {
			rules = append(rules, fmt.Sprintf(`(targetattr=%q)(version 3.0; acl "hide"; deny (read,search,compare) userdn="ldap:///all";)`, name))
		}
		server.Set(testbed.Suffix, "aci", rules...)
	}
	hide()
	hideAttributes(t, s, server.Editor, func(settings ...string) {
		s.useSource(append([]string{"type: ldap", "url: " + server.URL, "plaintext: true", bindAs(testbed.ReaderDN), yearly, "watch_interval: 50ms"}, settings...))
	}, hide)
}

// staleCase is a directory with five people, of whom the third and the fourth are in a group.
type staleCase struct {
	liveDirectory
	*site
	prefix, group string
}

func (c staleCase) name(number int) string { return fmt.Sprint(c.prefix, number) }

func newStaleCase(s *site, d liveDirectory, prefix, groupClass string) staleCase {
	c := staleCase{liveDirectory: d, site: s, prefix: prefix, group: "cn=" + prefix + "-sales," + d.staff}
	for number := range 5 {
		d.addUser(d.staff, c.name(number))
	}
	d.Add(c.group, testbed.Attributes{"objectClass": {groupClass}, "member": {d.dn(c.name(2)), d.dn(c.name(3))}})
	return c
}

// change makes what a server that is behind will lack, and waits for the pool to have it.
func (c staleCase) change(apply func()) {
	c.setDisabled(c.dn(c.name(0)), true)
	c.setPassword(c.dn(c.name(1)), "Reset-pass-2")
	c.RemoveValues(c.group, "member", c.dn(c.name(2)))
	c.addUser(c.staff, c.name(5))
	apply()
	c.awaitStatus(idp.User_SUSPENDED, c.name(0))
	c.awaitSignIn(c.name(1), "Reset-pass-2", emulator.SignedIn)
	c.awaitMembers(c.prefix+"-sales", c.name(3))
	c.awaitStatus(idp.User_ACTIVE, c.name(5))
	c.awaitEmptyQueue()
	c.writes()
}

func (c staleCase) settings() []string {
	return []string{yearly, "on_remove: delete", fmt.Sprintf("groups: {bases: [%q]}", c.staff)}
}

// restore checks separate runs of sync against a server that has gone back, and is then written to.
func (c staleCase) restore(t *testing.T, goBack func()) {
	t.Helper()
	c.change(func() { c.idbridge(0, "sync") })
	goBack()
	testbed.Contains(t, c.idbridge(3, "sync"), "4 stale changes", "is behind")
	c.wantWrites()

	c.setDisabled(c.dn(c.name(4)), true)
	c.setPassword(c.dn(c.name(3)), "Newer-pass-3")
	for range 10 { // which takes the server's own counter past what it had lost
		c.Set(c.dn(c.name(0)), "description", time.Now().String())
	}
	testbed.Contains(t, c.idbridge(3, "sync"), "4 stale changes")
	c.wantWrites("Suspend", "SetPasswordHash")

	hold := c.holds()[0].ID
	testbed.Contains(t, c.idbridge(2, "reject", hold, "--only", c.name(4)), "there is no hold")
	testbed.Contains(t, c.idbridge(0, "reject", hold, "--only", c.name(0)), "Rejected "+hold)
	testbed.Contains(t, c.idbridge(0, "explain", c.name(0)), "Rejected: "+hold+" (let in)")
	c.idbridge(0, "approve", hold, "--only", c.name(1))
	c.idbridge(3, "sync")
	c.wantWrites("SetPasswordHash")
	c.idbridge(0, "approve", hold)
	c.idbridge(0, "sync")
	c.wantWrites("Delete", "ADD 1")
	if output := c.idbridge(0, "sync"); strings.Contains(output, "lacks changes") {
		t.Errorf("the server is still not believed:\n%s", output)
	}
}

// failOver checks serve against a second server that lags, and then catches up.
func (c staleCase) failOver(t *testing.T, fallBehind, catchUp func(), second liveDirectory) {
	t.Helper()
	daemon := c.start("serve")
	daemon.awaitLog(fullRunLine)
	c.change(func() {})
	fallBehind()
	c.awaitHeld(4)
	second.setDisabled(c.dn(c.name(4)), true)
	c.awaitStatus(idp.User_SUSPENDED, c.name(4))
	testbed.Contains(t, c.idbridge(3, "sync"), "4 stale changes")
	catchUp()
	c.awaitHeld(0)
	c.awaitEmptyQueue()
	c.wantWrites("Suspend")
	daemon.stop()
}

func TestARestoredSlapd(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{"with contextCSN": testbed.SyncProvider, "without": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: settings})
			c, backup := newStaleCase(s, liveSlapd(slapd), "u", "groupOfNames"), filepath.Join(s.folder, "backup.ldif")
			s.useSlapd(slapd, c.settings()...)
			s.idbridge(0, "sync")
			slapd.Export(backup)
			c.restore(t, func() { slapd.Restore(backup) })
		})
	}
}

func TestAFailoverToASlapdThatLags(t *testing.T) {
	t.Parallel()
	s, first := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: "serverID 1\n" + testbed.SyncProvider})
	c := newStaleCase(s, liveSlapd(first), "u", "groupOfNames")
	replication, front := testbed.StartProxy(t, first.Address), testbed.StartProxy(t, first.TLSAddress)
	replication.CutAfter(0)
	second := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &first, Settings: "serverID 2\n" + testbed.ReplicaOf(replication.Address) + "multiprovider on"})
	s.useSlapd(first, append(c.settings(), fmt.Sprintf("url: [ldaps://%s, ldaps://%s]", front.Address, second.TLSAddress))...)
	c.failOver(t, func() { front.Redirect(testbed.FreeAddress(t)) }, func() { replication.CutAfter(1 << 40) }, liveSlapd(second))
}

func TestAServerCatchesUpWithChangesThatHaveBeenOvertaken(t *testing.T) {
	t.Parallel()
	s, first := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: testbed.SyncProvider})
	c := newStaleCase(s, liveSlapd(first), "u", "groupOfNames")
	second, front := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &first, Settings: testbed.SyncProvider}), testbed.StartProxy(t, first.TLSAddress)
	s.useSlapd(first, append(c.settings(), "url: ldaps://"+front.Address)...)
	s.idbridge(0, "sync")
	c.change(func() { s.idbridge(0, "sync") })
	front.Redirect(second.TLSAddress)
	s.idbridge(3, "sync")

	c.setDisabled(c.dn(c.name(0)), false)
	first.Delete(c.dn(c.name(5)))
	front.Redirect(first.TLSAddress)
	s.idbridge(0, "sync")
	s.wantWrites("Reactivate", "Delete")
}

func TestALostNewcomerAloneIsNotDeleted(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
	backup := filepath.Join(s.folder, "backup.ldif")
	s.useSlapd(slapd, "on_remove: delete")
	slapd.Export(backup)
	slapd.Add(personDN("dan"), personAttributes("dan"))
	s.idbridge(0, "sync")
	slapd.Restore(backup)
	s.idbridge(3, "sync")
	slapd.Delete(personDN("ann"))
	s.writes()
	testbed.Contains(t, s.idbridge(3, "sync"), "dan@example.com -> delete")
	s.wantWrites("Delete")
	s.wantStatus(idp.User_ACTIVE, "dan")
}

func TestADisableArrivesThoughTheReadIsIncomplete(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(2600))})
	s.useSlapd(slapd, yearly)
	s.idbridge(0, "sync")

	// The limit of 500 ends the read, and a search for all the rest.
	slapd.Set(personDN("u2599"), "nsAccountLock", "TRUE")
	s.useSlapd(slapd, yearly, bindAs(testbed.LimitedDN))
	testbed.Contains(t, s.idbridge(1, "sync"), "size.prtotal")
	s.wantStatus(idp.User_SUSPENDED, "u2599")

	s.useSlapd(slapd, yearly, "users: {member_of: [gone]}")
	daemon := s.start("serve")
	daemon.awaitLog("following changes")
	daemon.awaitLog("the full run is failing")
	slapd.Set(personDN("u07"), "nsAccountLock", "TRUE")
	s.awaitStatus(idp.User_SUSPENDED, "u07")
	if log := daemon.stop(); strings.Contains(log, "the watch is failing") {
		t.Errorf("a missing group stops the watch:\n%s", log)
	}
	testbed.Equal(t, "suspended", s.count(idp.User_SUSPENDED), 2)
}

func (d domain) testRestored(t *testing.T) {
	s, live := newSite(t, "sqlite"), d.live("Restored")
	c := newStaleCase(s, live, "r", "group")
	s.useDomain(d, live.staff, c.settings()...)
	s.idbridge(0, "sync")
	c.restore(t, d.Backup())
}

func (d domain) testLagging(t *testing.T) {
	s, live := newSite(t, "sqlite"), d.live("Lagging")
	c, second := newStaleCase(s, live, "l", "group"), d.Join()
	front := testbed.StartProxy(t, "127.0.0.1:636")
	s.useDomain(d, live.staff, append(c.settings(), fmt.Sprintf("url: [ldaps://%s, ldaps://127.0.0.2]", front.Address))...)
	onSecond := liveDirectory{setDisabled: func(dn string, _ bool) { second.Set(dn, "userAccountControl", "514") }}
	c.failOver(t, func() { front.Redirect(testbed.FreeAddress(t)) }, func() { second.ReplicateFrom(d.Samba) }, onSecond)

	// It is believed again, though its stamps mean nothing beside the first's.
	second.Set(live.dn("l0"), "userAccountControl", "512")
	second.Delete(live.dn("l5"))
	s.idbridge(0, "sync")
	s.wantWrites("Reactivate", "Delete")
}

func (d domain) testPrivileged(t *testing.T) {
	names := []string{"direct", "nested", "primary", "operator", "MSOL_0123456789ab", "msolov", "svc-own", "later"}
	ou := d.newOU("Privileged", names...)
	dn := func(name string) string { return "CN=" + name + "," + ou }
	admins := "CN=Domain Admins," + builtinUsers
	d.Add(dn("Helpdesk"), testbed.Attributes{"objectClass": {"group"}, "member": {dn("nested"), dn("primary")}})
	d.AddValues(admins, "member", dn("direct"), dn("Helpdesk"))
	d.Set(dn("primary"), "primaryGroupID", d.Get(dn("Helpdesk"), "primaryGroupToken"))
	d.AddValues("CN=Backup Operators,CN=Builtin,"+testbed.DomainDN, "member", dn("operator"))
	d.Grant(dn("svc-own"), testbed.ReplicateChanges, testbed.ReplicateChangesAll)
	s := newSite(t, "sqlite")
	signedIn := func() (working []string) {
		for _, name := range names {
			if s.signIn(name, passwordOf(name)) == emulator.SignedIn {
				working = append(working, name)
			}
		}
		return working
	}
	s.useDomain(d, ou, "privileged_passwords: true")
	s.idbridge(0, "sync")
	testbed.Equal(t, "passwords that work", signedIn(), names)

	own := fmt.Sprintf(`bind: {user: 'CORP\svc-own', password: %s}`, passwordOf("svc-own"))
	s.useDomain(d, ou, own, "privileged_passwords: true")
	testbed.Contains(t, s.idbridge(0, "sync"), "1: it is the bind account", "1 password revoked")
	s.useDomain(d, ou, own)
	testbed.Contains(t, s.idbridge(0, "sync"), "4: the account is privileged (it is in a protected group)", "5 passwords revoked")
	testbed.Equal(t, "passwords that work", signedIn(), []string{"msolov", "later"})

	daemon := s.start("serve")
	daemon.awaitLog(fullRunLine)
	d.AddValues(dn("Helpdesk"), "member", dn("later"))
	s.awaitSignIn("later", passwordOf("later"), emulator.WrongPassword)
	daemon.stop()
}

func (d domain) testUnreadableState(t *testing.T) {
	ou := d.newOU("Hardened", "gone", "going", "stays")
	dn := func(name string) string { return "CN=" + name + "," + ou }
	d.Set(dn("gone"), "accountExpires", "132223104000000000")
	s := newSite(t, "sqlite")
	s.useDomain(d, ou)
	s.idbridge(0, "sync")
	s.writes()

	// This is how a domain is hardened.
	compatible, everybody := "CN=Pre-Windows 2000 Compatible Access,CN=Builtin,"+testbed.DomainDN, "CN=S-1-5-11,CN=ForeignSecurityPrincipals,"+testbed.DomainDN
	d.RemoveValues(compatible, "member", everybody)
	d.SetPassword(dn("stays"), "Changed-pass-2", false)
	d.AddUser(ou, "hired", passwordOf("hired"))
	testbed.Contains(t, s.idbridge(1, "check"), "userAccountControl", "Pre-Windows 2000 Compatible Access")
	testbed.Contains(t, s.idbridge(3, "sync"), "Failed (invalid), 4 people", "userAccountControl")
	s.wantWrites()
	d.AddValues(compatible, "member", everybody)

	s.useDomain(d, ou, "url: ldaps://127.0.0.1:3269")
	d.Set(dn("going"), "userAccountControl", "514")
	testbed.Contains(t, s.idbridge(1, "check"), "port 3269 is the global catalog's")
	s.idbridge(3, "sync")
	s.wantWrites("Suspend")

	s.useDomain(d, ou)
	d.Hide(dn("gone"), "CN=svc-sync,"+builtinUsers, testbed.AccountExpiresID)
	testbed.Contains(t, s.idbridge(3, "sync"), "Failed (invalid), 1 person", "accountExpires")
	s.wantWrites("Create", "SetPasswordHash")
}
