//go:build e2e

package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

const (
	builtinUsers = "CN=Users," + testbed.DomainDN
	// syncAccount has both replication rights.
	syncAccount = "svc-sync@" + testbed.Realm
)

// domain is a controller that tests take turns on, each in an OU of its own.
type domain struct {
	testbed.Samba
}

func startDomain(t testing.TB) domain {
	t.Helper()
	samba := testbed.StartSamba(t)
	samba.Grant(samba.AddUser(builtinUsers, "svc-sync", testbed.BindPassword), testbed.ReplicateChanges, testbed.ReplicateChangesAll)
	samba.Grant(samba.AddUser(builtinUsers, "svc-half", testbed.BindPassword), testbed.ReplicateChanges)
	samba.AddUser(builtinUsers, "svc-plain", testbed.BindPassword)
	return domain{samba}
}

func (s *site) useDomain(d domain, ou string, settings ...string) {
	s.useSource(append([]string{
		"type: ad", "url: " + testbed.SambaURL, "ca_file: " + d.CAFile, bindAs(syncAccount), yearly, fmt.Sprintf("users: {bases: [%q]}", ou),
	}, settings...))
}

func (d domain) newOU(name string, people ...string) string {
	ou := "OU=" + name + "," + testbed.DomainDN
	d.AddOU(ou)
	for _, person := range people {
		d.AddUser(ou, person, passwordOf(person))
	}
	return ou
}

func (d domain) live(name string) liveDirectory {
	return liveDirectory{
		Editor: d.Editor, server: d.Server, staff: d.newOU(name), outside: d.newOU(name + " leavers"),
		rdn:     func(name string) string { return "CN=" + name },
		addUser: func(parent, name string) { d.AddUser(parent, name, passwordOf(name)) },
		setDisabled: func(dn string, disabled bool) {
			d.Set(dn, "userAccountControl", map[bool]string{true: "66050", false: "66048"}[disabled])
		},
		setPassword: func(dn, password string) { d.SetPassword(dn, password, false) },
		setLogin:    func(dn, name string) { d.Set(dn, "userPrincipalName", name+"@"+testbed.Realm) },
	}
}

func TestActiveDirectory(t *testing.T) {
	t.Parallel()
	d := startDomain(t)
	for _, test := range []struct {
		name string
		body func(domain, *testing.T)
	}{
		{"defaults", domain.testDefaults}, // first, as it reads the whole domain
		{"passwords", domain.testPasswords},
		{"a missing right", domain.testMissingRight},
		{"member_of", domain.testMemberOf},
		{"serve with no right", domain.testObjectSecurity},
		{"serve", domain.testServe},
		{"groups under serve", domain.testGroupsLive},
		{"primary groups", domain.testPrimaryGroups},
		{"check", domain.testCheck},
		{"with a provider", domain.testHybrid},
		{"taking over", domain.testTakeOver},
		{"privileged accounts", domain.testPrivileged},
		{"unreadable state", domain.testUnreadableState},
		{"a restored controller", domain.testRestored},
		{"a controller that lags", domain.testLagging},
		{"Kerberos", domain.testKerberos}, // last, as it switches NTLM off
	} {
		t.Run(test.name, func(t *testing.T) { test.body(domain{d.For(t)}, t) })
	}
}

func (d domain) testServe(t *testing.T) {
	s, live := newSite(t, "redis"), d.live("Live")
	s.useDomain(d, live.staff)
	followEveryChange(t, s, live, "a", "DirSync")
}

func (d domain) testDefaults(t *testing.T) {
	ou := d.newOU("Defaults", "ann", "cat")
	ann := "CN=ann," + ou
	d.SetAll(ann, testbed.Attributes{
		"displayName": {"Анна Примерова"}, "company": {"Sample"}, "department": {"Sales"}, "employeeID": {"E1"}, "accountExpires": {"157469184000000000"},
	})
	d.Add("CN=bob,"+ou, testbed.Attributes{"objectClass": {"user"}, "sAMAccountName": {"robert"}, "accountExpires": {"0"}})
	d.Set("CN=cat,"+ou, "userAccountControl", "66050")
	d.Add("CN=PC1,"+ou, testbed.Attributes{"objectClass": {"computer"}, "sAMAccountName": {"PC1$"}, "userAccountControl": {"4128"}})

	s := newSite(t, "sqlite")
	s.useDomain(d, ou, "users: null", "passwords: null")
	if output := s.idbridge(0, "sync"); strings.Contains(output, "Warning") {
		t.Errorf("a plain domain gives a warning:\n%s", output)
	}
	var logins []string
	for _, user := range s.hub.Users() {
		logins = append(logins, strings.TrimSuffix(user.GetUsername(), "@example.com"))
	}
	testbed.Equal(t, "logins", slices.Sorted(slices.Values(logins)), []string{"ann", "cat", "robert", "svc-half", "svc-plain", "svc-sync"})
	user := s.user("ann")
	testbed.Equal(t, "fields", []string{user.GetFullName(), user.GetCompanyName(), user.GetDepartment(), user.GetEmployeeId(), user.GetExpiresAt().AsTime().Format(time.DateOnly)},
		[]string{"Анна Примерова", "Sample", "Sales", "E1", "2100-01-01"})
	// The controller itself finds the entry by the text form of its GUID.
	testbed.Equal(t, "account behind the external id", d.Get("<GUID="+user.GetExternalId()+">", "sAMAccountName"), "ann")
	testbed.Equal(t, "robert never expires", s.user("robert").GetExpiresAt() == nil, true)
	s.wantStatus(idp.User_SUSPENDED, "cat")

	s.useDomain(d, ou, "url: ldap://127.0.0.1", "plaintext: true")
	testbed.Contains(t, s.idbridge(1, "plan"), "requires signing or TLS")
	s.useDomain(d, ou, "type: ldap")
	testbed.Contains(t, s.idbridge(1, "plan"), "set type: ad")
}

func (d domain) testPasswords(t *testing.T) {
	ou := d.newOU("Passwords", "dan", "eve", "boss")
	dan, eve := "CN=dan,"+ou, "CN=eve,"+ou
	d.SetPassword(dan, "Пароль-Ёжика-1", false)
	d.SetPassword(eve, "First-reset-1", true)
	d.Set("CN=boss,"+ou, "adminCount", "1")

	var s *site
	for _, account := range []string{syncAccount, `CORP\svc-sync`, "CN=svc-sync," + builtinUsers} {
		s = newSite(t, "sqlite")
		s.useDomain(d, ou, bindAs(account))
		testbed.Contains(t, s.idbridge(0, "sync"), "1: the account is privileged")
		testbed.Equal(t, "sign-ins", []emulator.SignInResult{s.signIn("dan", "Пароль-Ёжика-1"), s.signIn("eve", "First-reset-1"), s.signIn("boss", passwordOf("boss"))},
			[]emulator.SignInResult{emulator.SignedIn, emulator.MustChange, emulator.WrongPassword})
	}
	var ticks int64
	_, err := fmt.Sscan(d.Get(dan, "pwdLastSet"), &ticks)
	testbed.Must(t, err)
	testbed.Equal(t, "when the password was set", s.user("dan").GetPasswordCreatedAt().GetSeconds(), ticks/10_000_000-11_644_473_600)

	// An account without the right can tell that nothing changed, so no hash is fetched.
	s.writes()
	d.Set(eve, "description", "not a password")
	s.useDomain(d, ou, bindAs(`CORP\svc-plain`))
	s.idbridge(0, "sync")
	s.wantWrites()

	s.useDomain(d, ou, "privileged_passwords: true")
	d.SetPassword(eve, "Second-reset-2", true)
	s.idbridge(0, "sync")
	s.wantWrites("SetPasswordHash", "SetPasswordHash")
	testbed.Equal(t, "sign-ins", []emulator.SignInResult{s.signIn("eve", "Second-reset-2"), s.signIn("boss", passwordOf("boss"))},
		[]emulator.SignInResult{emulator.MustChange, emulator.SignedIn})

	daemon := s.start("serve")
	daemon.awaitLog(fullRunLine)
	d.SetPassword(eve, "Third-reset-3", true)
	s.awaitSignIn("eve", "Third-reset-3", emulator.MustChange)
	daemon.stop()
	s.wantNoSecrets([]string{ntHash("Пароль-Ёжика-1"), ntHash("Second-reset-2"), ntHash("Third-reset-3")})
}

func (d domain) testMissingRight(t *testing.T) {
	ou := d.newOU("Rights", "fay", "gus", "hal")
	s := newSite(t, "sqlite")
	s.useDomain(d, ou)
	s.idbridge(0, "sync")
	s.writes()

	d.AddUser(ou, "ida", "Newcomer-1")
	d.SetPassword("CN=fay,"+ou, "Changed-1", false)
	d.SetPassword("CN=gus,"+ou, "Changed-2", false)
	d.Set("CN=gus,"+ou, "userAccountControl", "514")
	s.useDomain(d, ou, bindAs(`CORP\svc-half`))
	testbed.Equal(t, "mentions of the right", strings.Count(s.idbridge(3, "sync"), "Replicating Directory Changes All"), 1)
	s.wantWrites("Suspend")

	s.useDomain(d, ou)
	s.idbridge(0, "sync")
	s.wantWrites("Create", "SetPasswordHash", "SetPasswordHash")
}

func (d domain) testMemberOf(t *testing.T) {
	ou := d.newOU("Groups", "jan", "kim", "lou", "max")
	group := func(name string, members ...string) string {
		d.Add("CN="+name+","+ou, testbed.Attributes{"objectClass": {"group"}, "member": members})
		return "CN=" + name + "," + ou
	}
	inner := group("Inner", "CN=kim,"+ou, "CN=lou,"+ou)
	outer := group("Cloud", "CN=jan,"+ou, inner)
	d.Set("CN=lou,"+ou, "primaryGroupID", d.Get(inner, "primaryGroupToken")) // which takes lou out of member

	s := newSite(t, "sqlite")
	s.useDomain(d, ou, fmt.Sprintf("users: {member_of: [%q]}", strings.ToLower(outer)))
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, "jan", "kim", "lou")
	daemon.awaitLog(fullRunLine)
	testbed.Equal(t, "users", len(s.hub.Users()), 3)

	d.Set(inner, "member", "CN=max,"+ou)
	s.awaitSignIn("max", passwordOf("max"), emulator.SignedIn)
	s.awaitStatus(idp.User_SUSPENDED, "kim")
	daemon.stop()
}

func (d domain) testObjectSecurity(t *testing.T) {
	ou := d.newOU("Plain", "ned", "oli", "pam")
	s := newSite(t, "sqlite")
	s.useDomain(d, ou, bindAs("svc-plain@"+testbed.Realm), "passwords: false")
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, "ned", "oli", "pam")
	d.Set("CN=ned,"+ou, "userAccountControl", "514")
	d.Delete("CN=oli," + ou)
	s.awaitStatus(idp.User_SUSPENDED, "ned", "oli")
	log := daemon.stop()
	testbed.Contains(t, log, "object security")
	testbed.Equal(t, "full runs", strings.Count(log, fullRunLine), 1)
}
