//go:build e2e

package directories

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/engine"
)

func holds(s *site.Site) []engine.Hold {
	s.T.Helper()
	var shown engine.Status
	s.RunJSON(&shown, "status")
	return shown.Holds
}

func awaitHeld(s *site.Site, count int) {
	s.T.Helper()
	testbed.Eventually(s.T, fmt.Sprint(count, " changes are held"), func() bool {
		held := 0
		for _, hold := range holds(s) {
			held += len(hold.Subjects)
		}
		time.Sleep(100 * time.Millisecond)
		return held == count
	})
}

// hideAttributes checks a server on which ann is disabled by employeeType, and bob by nsAccountLock.
func hideAttributes(t *testing.T, s *site.Site, editor *testbed.Editor, use func(settings ...string), hide func(attributes ...string)) {
	t.Helper()
	rule := func(attribute string) string {
		return fmt.Sprintf("users: {bases: [%q], disabled_attribute: %s, disabled_value: fired}", testbed.PeopleOU, attribute)
	}
	editor.Set(site.PersonDN("ann"), "employeeType", "fired")
	editor.Set(site.PersonDN("bob"), "nsAccountLock", "TRUE")
	use(rule("employeeType"))
	s.Run(0, "check")
	s.Run(0, "sync")
	s.Writes()

	use(rule("employeeTpye"), "mapping: {email: 'lower(mial)'}")
	testbed.Contains(t, s.Run(1, "check"), "no attribute employeeTpye", "did you mean employeeType?", "no attribute mial", "did you mean mail?")
	testbed.Contains(t, s.Run(3, "plan"), "did you mean employeeType?", "did you mean mail?")
	testbed.Contains(t, s.Run(3, "sync"), "the reactivation of 1 person", "the clearing of email for 3 people")
	use(rule("employeeType"))
	s.Run(0, "sync")

	// Edits that move the stamps come with the access rule, and so does a newcomer who is disabled already.
	hide("employeeType", "nsAccountLock", "mail")
	for _, name := range site.Trio {
		editor.Set(site.PersonDN(name), "description", "edited")
	}
	editor.Add(site.PersonDN("dan"), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {"dan"}, "sn": {"Made-up"}, "employeeType": {"fired"}})
	testbed.Contains(t, s.Run(1, "check"), "may not read employeeType", "may not read nsAccountLock", "may not read mail")
	testbed.Contains(t, s.Run(3, "sync"), "may not read employeeType", "may not read nsAccountLock", "the clearing of email for 3 people", "Failed (invalid), 1 person")
	s.WantWrites()

	daemon := s.Start("serve")
	daemon.AwaitLog("following changes")
	editor.Set(site.PersonDN("ann"), "title", "Former")
	testbed.Eventually(t, "the title arrives", func() bool { return s.User("ann").GetJobTitle() == "Former" })
	s.WantWrites("Update(job_title)")

	// A disable that cannot be seen arrives by itself once it can.
	editor.SetAll(site.PersonDN("cat"), testbed.Attributes{"nsAccountLock": {"TRUE"}, "title": {"Former"}})
	testbed.Eventually(t, "the title arrives", func() bool { return s.User("cat").GetJobTitle() == "Former" })
	hide()
	s.AwaitStatus(idp.User_SUSPENDED, "ann", "bob", "cat", "dan")
	s.Run(0, "sync")
	for range 8 { // each within a second of the last, which is all that modifyTimestamp counts
		editor.Set(site.PersonDN("bob"), "nsAccountLock")
		s.AwaitStatus(idp.User_ACTIVE, "bob")
		editor.Set(site.PersonDN("bob"), "nsAccountLock", "TRUE")
		s.AwaitStatus(idp.User_SUSPENDED, "bob")
	}
	daemon.Stop()
}

func TestHiddenAttributesOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	hideAttributes(t, s, slapd.Editor, func(settings ...string) { s.UseSlapd(slapd, append(settings, site.Yearly)...) }, slapd.Hide)
}

func TestHiddenAttributesOn389(t *testing.T) {
	t.Parallel()
	s, server := site.New(t, "sqlite"), testbed.StartDS389(t)
	server.AddOU(testbed.PeopleOU)
	server.Add(testbed.ReaderDN, testbed.Attributes{"objectClass": {"person"}, "sn": {"reader"}, "userPassword": {testbed.BindPassword}})
	for _, name := range site.Trio {
		server.Add(site.PersonDN(name), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {name}, "sn": {"Made-up"}, "mail": {name + "@corp.example"}})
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
		s.UseSource(append([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.BindAs(testbed.ReaderDN), site.Yearly, "watch_interval: 50ms"}, settings...))
	}, hide)
}

func TestAFilterThatCannotWorkLetsNobodyIn(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	filterBy := func(attribute string) {
		s.UseSlapd(slapd, fmt.Sprintf("users: {local_filter: '(&(!(%s=fired))(distinguishedName=*People*))'}", attribute))
	}
	filterBy("employeeType")
	s.Run(0, "sync")
	slapd.Set(site.PersonDN("ann"), "employeeType", "fired")
	s.Run(0, "sync")
	s.Run(0, "check")

	filterBy("employeeTpye")
	testbed.Contains(t, s.Run(1, "check"), "users.local_filter", "did you mean employeeType?")
	testbed.Contains(t, s.Run(3, "sync"), "ann@example.com -> reactivate", "employeeTpye")
	filterBy("employeeType")
	s.Run(0, "sync")
	slapd.Hide("employeeType")
	testbed.Contains(t, s.Run(1, "check"), "may not read employeeType")
	testbed.Contains(t, s.Run(3, "sync"), "ann@example.com -> reactivate", "may not read employeeType")
	s.WantStatus(idp.User_SUSPENDED, "ann")
}

// staleCase is a directory with five people, of whom the third and the fourth are in a group.
type staleCase struct {
	site.LiveDirectory
	*site.Site
	prefix, group string
}

func (c staleCase) name(number int) string { return fmt.Sprint(c.prefix, number) }

func newStaleCase(s *site.Site, d site.LiveDirectory, prefix, groupClass string) staleCase {
	c := staleCase{LiveDirectory: d, Site: s, prefix: prefix, group: "cn=" + prefix + "-sales," + d.Staff}
	for number := range 5 {
		d.AddUser(d.Staff, c.name(number))
	}
	d.Add(c.group, testbed.Attributes{"objectClass": {groupClass}, "member": {d.DN(c.name(2)), d.DN(c.name(3))}})
	return c
}

// change makes what a server that is behind will lack, and waits for the pool to have it.
func (c staleCase) change(apply func()) {
	c.SetDisabled(c.DN(c.name(0)), true)
	c.SetPassword(c.DN(c.name(1)), "Reset-pass-2")
	c.RemoveValues(c.group, "member", c.DN(c.name(2)))
	c.AddUser(c.Staff, c.name(5))
	apply()
	c.AwaitStatus(idp.User_SUSPENDED, c.name(0))
	c.AwaitSignIn(c.name(1), "Reset-pass-2", emulator.SignedIn)
	c.AwaitMembers(c.prefix+"-sales", c.name(3))
	c.AwaitStatus(idp.User_ACTIVE, c.name(5))
	c.AwaitEmptyQueue()
	c.Writes()
}

func (c staleCase) settings() []string {
	return []string{site.Yearly, "on_remove: delete", fmt.Sprintf("groups: {bases: [%q]}", c.Staff)}
}

// restore checks separate runs of sync against a server that has gone back, and is then written to.
func (c staleCase) restore(t *testing.T, goBack func()) {
	t.Helper()
	c.change(func() { c.Run(0, "sync") })
	goBack()
	testbed.Contains(t, c.Run(3, "sync"), "4 stale changes", "is behind")
	c.WantWrites()

	c.SetDisabled(c.DN(c.name(4)), true)
	c.SetPassword(c.DN(c.name(3)), "Newer-pass-3")
	for range 10 { // which takes the server's own counter past what it had lost
		c.Set(c.DN(c.name(0)), "description", time.Now().String())
	}
	testbed.Contains(t, c.Run(3, "sync"), "4 stale changes")
	c.WantWrites("Suspend", "SetPasswordHash")

	hold := holds(c.Site)[0].ID
	testbed.Contains(t, c.Run(2, "reject", hold, "--only", c.name(4)), "there is no hold")
	testbed.Contains(t, c.Run(0, "reject", hold, "--only", c.name(0)), "Rejected "+hold)
	testbed.Contains(t, c.Run(0, "explain", c.name(0)), "Rejected: "+hold+" (let in)")
	c.Run(0, "approve", hold, "--only", c.name(1))
	c.Run(3, "sync")
	c.WantWrites("SetPasswordHash")
	c.Run(0, "approve", hold)
	c.Run(0, "sync")
	c.WantWrites("Delete", "ADD 1")
	if output := c.Run(0, "sync"); strings.Contains(output, "lacks changes") {
		t.Errorf("the server is still not believed:\n%s", output)
	}
}

// failOver checks serve against a second server that lags, and then catches up.
func (c staleCase) failOver(t *testing.T, fallBehind, catchUp func(), second site.LiveDirectory) {
	t.Helper()
	daemon := c.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	c.change(func() {})
	fallBehind()
	awaitHeld(c.Site, 4)
	second.SetDisabled(c.DN(c.name(4)), true)
	c.AwaitStatus(idp.User_SUSPENDED, c.name(4))
	testbed.Contains(t, c.Run(3, "sync"), "is behind")
	awaitHeld(c.Site, 4) // the watch and the run may each have made a hold
	catchUp()
	awaitHeld(c.Site, 0)
	c.AwaitEmptyQueue()
	c.WantWrites("Suspend")
	daemon.Stop()
}

func TestARestoredSlapd(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{"with contextCSN": testbed.SyncProvider, "without": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: settings})
			c, backup := newStaleCase(s, liveSlapd(slapd), "u", "groupOfNames"), filepath.Join(s.Folder, "backup.ldif")
			s.UseSlapd(slapd, c.settings()...)
			s.Run(0, "sync")
			slapd.Export(backup)
			c.restore(t, func() { slapd.Restore(backup) })
		})
	}
}

func TestAFailoverToASlapdThatLags(t *testing.T) {
	t.Parallel()
	s, first := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: "serverID 1\n" + testbed.SyncProvider})
	c := newStaleCase(s, liveSlapd(first), "u", "groupOfNames")
	replication, front := testbed.StartProxy(t, first.Address), testbed.StartProxy(t, first.TLSAddress)
	replication.CutAfter(0)
	second := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &first, Settings: "serverID 2\n" + testbed.ReplicaOf(replication.Address) + "multiprovider on"})
	s.UseSlapd(first, append(c.settings(), fmt.Sprintf("url: [ldaps://%s, ldaps://%s]", front.Address, second.TLSAddress))...)
	c.failOver(t, func() { front.Redirect(testbed.FreeAddress(t)) }, func() { replication.CutAfter(1 << 40) }, liveSlapd(second))
}

func TestAServerCatchesUpWithChangesThatHaveBeenOvertaken(t *testing.T) {
	t.Parallel()
	s, first := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: testbed.SyncProvider})
	c := newStaleCase(s, liveSlapd(first), "u", "groupOfNames")
	second, front := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &first, Settings: testbed.SyncProvider}), testbed.StartProxy(t, first.TLSAddress)
	s.UseSlapd(first, append(c.settings(), "url: ldaps://"+front.Address)...)
	s.Run(0, "sync")
	c.change(func() { s.Run(0, "sync") })
	front.Redirect(second.TLSAddress)
	s.Run(3, "sync")

	c.SetDisabled(c.DN(c.name(0)), false)
	first.Delete(c.DN(c.name(5)))
	front.Redirect(first.TLSAddress)
	s.Run(0, "sync")
	s.WantWrites("Reactivate", "Delete")
}

func TestALostNewcomerAloneIsNotDeleted(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	backup := filepath.Join(s.Folder, "backup.ldif")
	s.UseSlapd(slapd, "on_remove: delete")
	slapd.Export(backup)
	slapd.Add(site.PersonDN("dan"), site.PersonAttributes("dan"))
	s.Run(0, "sync")
	slapd.Restore(backup)
	s.Run(3, "sync")
	slapd.Delete(site.PersonDN("ann"))
	s.Writes()
	testbed.Contains(t, s.Run(3, "sync"), "dan@example.com -> delete")
	s.WantWrites("Delete")
	s.WantStatus(idp.User_ACTIVE, "dan")
}

func TestADisableArrivesThoughTheReadIsIncomplete(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(2600))})
	s.UseSlapd(slapd, site.Yearly)
	s.Run(0, "sync")

	// The limit of 500 ends the read, and a search for all the rest.
	slapd.Set(site.PersonDN("u2599"), "nsAccountLock", "TRUE")
	s.UseSlapd(slapd, site.Yearly, site.BindAs(testbed.LimitedDN))
	testbed.Contains(t, s.Run(1, "sync"), "size.prtotal")
	s.WantStatus(idp.User_SUSPENDED, "u2599")

	s.UseSlapd(slapd, site.Yearly, "users: {member_of: [gone]}")
	daemon := s.Start("serve")
	daemon.AwaitLog("following changes")
	daemon.AwaitLog("the full run is failing")
	slapd.Set(site.PersonDN("u07"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "u07")
	if log := daemon.Stop(); strings.Contains(log, "the watch is failing") {
		t.Errorf("a missing group stops the watch:\n%s", log)
	}
	testbed.Equal(t, "suspended", s.Count(idp.User_SUSPENDED), 2)
}

func testRestored(t *testing.T, d site.Domain) {
	s, live := site.New(t, "sqlite"), d.Live("Restored")
	c := newStaleCase(s, live, "r", "group")
	s.UseDomain(d, live.Staff, c.settings()...)
	s.Run(0, "sync")
	c.restore(t, d.Backup())
}

func testLagging(t *testing.T, d site.Domain) {
	s, live := site.New(t, "sqlite"), d.Live("Lagging")
	c, second := newStaleCase(s, live, "l", "group"), d.Join()
	front := testbed.StartProxy(t, "127.0.0.1:636")
	s.UseDomain(d, live.Staff, append(c.settings(), fmt.Sprintf("url: [ldaps://%s, ldaps://127.0.0.2]", front.Address))...)
	onSecond := site.LiveDirectory{SetDisabled: func(dn string, _ bool) { second.Set(dn, "userAccountControl", "514") }}
	c.failOver(t, func() { front.Redirect(testbed.FreeAddress(t)) }, func() { second.ReplicateFrom(d.Samba) }, onSecond)

	// It is believed again, though its stamps mean nothing beside the first's.
	second.Set(live.DN("l0"), "userAccountControl", "512")
	second.Delete(live.DN("l5"))
	s.Run(0, "sync")
	s.WantWrites("Reactivate", "Delete")
}

func testPrivileged(t *testing.T, d site.Domain) {
	names := []string{"direct", "nested", "primary", "operator", "MSOL_0123456789ab", "msolov", "svc-own", "later"}
	ou := d.NewOU("Privileged", names...)
	dn := func(name string) string { return "CN=" + name + "," + ou }
	admins := "CN=Domain Admins," + site.BuiltinUsers
	d.Add(dn("Helpdesk"), testbed.Attributes{"objectClass": {"group"}, "member": {dn("nested"), dn("primary")}})
	d.AddValues(admins, "member", dn("direct"), dn("Helpdesk"))
	d.Set(dn("primary"), "primaryGroupID", d.Get(dn("Helpdesk"), "primaryGroupToken"))
	d.AddValues("CN=Backup Operators,CN=Builtin,"+testbed.DomainDN, "member", dn("operator"))
	d.Grant(dn("svc-own"), testbed.ReplicateChanges, testbed.ReplicateChangesAll)
	s := site.New(t, "sqlite")
	signedIn := func() (working []string) {
		for _, name := range names {
			if s.SignIn(name, site.PasswordOf(name)) == emulator.SignedIn {
				working = append(working, name)
			}
		}
		return working
	}
	s.UseDomain(d, ou, "privileged_passwords: true")
	s.Run(0, "sync")
	testbed.Equal(t, "passwords that work", signedIn(), names)

	own := fmt.Sprintf(`bind: {user: 'CORP\svc-own', password: %s}`, site.PasswordOf("svc-own"))
	s.UseDomain(d, ou, own, "privileged_passwords: true")
	testbed.Contains(t, s.Run(0, "sync"), "1: it is the bind account", "1 password revoked")
	s.UseDomain(d, ou, own)
	testbed.Contains(t, s.Run(0, "sync"), "4: the account is privileged (it is in a protected group)", "5 passwords revoked")
	testbed.Equal(t, "passwords that work", signedIn(), []string{"msolov", "later"})

	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	d.AddValues(dn("Helpdesk"), "member", dn("later"))
	s.AwaitSignIn("later", site.PasswordOf("later"), emulator.WrongPassword)
	daemon.Stop()
}

func testUnreadableState(t *testing.T, d site.Domain) {
	ou := d.NewOU("Hardened", "gone", "going", "stays")
	dn := func(name string) string { return "CN=" + name + "," + ou }
	d.Set(dn("gone"), "accountExpires", "132223104000000000")
	s := site.New(t, "sqlite")
	s.UseDomain(d, ou)
	s.Run(0, "sync")
	s.Writes()

	// This is how a domain is hardened.
	compatible, everybody := "CN=Pre-Windows 2000 Compatible Access,CN=Builtin,"+testbed.DomainDN, "CN=S-1-5-11,CN=ForeignSecurityPrincipals,"+testbed.DomainDN
	d.RemoveValues(compatible, "member", everybody)
	d.SetPassword(dn("stays"), "Changed-pass-2", false)
	d.AddUser(ou, "hired", site.PasswordOf("hired"))
	testbed.Contains(t, s.Run(1, "check"), "userAccountControl", "Pre-Windows 2000 Compatible Access")
	testbed.Contains(t, s.Run(3, "sync"), "Failed (invalid), 4 people", "userAccountControl")
	s.WantWrites()
	d.AddValues(compatible, "member", everybody)

	s.UseDomain(d, ou, "url: ldaps://127.0.0.1:3269")
	d.Set(dn("going"), "userAccountControl", "514")
	testbed.Contains(t, s.Run(1, "check"), "port 3269 is the global catalog's")
	s.Run(3, "sync")
	s.WantWrites("Suspend")

	s.UseDomain(d, ou)
	d.Hide(dn("gone"), "CN=svc-sync,"+site.BuiltinUsers, testbed.AccountExpiresID)
	testbed.Contains(t, s.Run(3, "sync"), "Failed (invalid), 1 person", "accountExpires")
	s.WantWrites("Create", "SetPasswordHash")
}
