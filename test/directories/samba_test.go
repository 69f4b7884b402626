//go:build e2e

package directories

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestActiveDirectory(t *testing.T) {
	t.Parallel()
	d := site.StartDomain(t)
	for _, test := range []struct {
		name string
		body func(*testing.T, site.Domain)
	}{
		{"defaults", testDefaults}, // first, as it reads the whole domain
		{"passwords", testPasswords},
		{"a missing right", testMissingRight},
		{"member_of", testMemberOf},
		{"serve with no right", testObjectSecurity},
		{"serve", testServe},
		{"groups under serve", testGroupsLive},
		{"primary groups", testPrimaryGroups},
		{"check", testCheck},
		{"with a provider", testHybrid},
		{"taking over", testTakeOver},
		{"taking over from ldap_settings", testTranslationByLDAP},
		{"a move to 389", testMoveTo389},
		{"privileged accounts", testPrivileged},
		{"unreadable state", testUnreadableState},
		{"writeback", testWritebackToDomain},
		{"sealing", testSealing},
		{"discovery", testDiscovery},
		{"a changed bind password", testChangedBindPassword},
		{"another domain", testAnotherDomain},
		{"a deleted group of the filter", testDeletedFilterGroup},
		{"a restored controller", testRestored},
		{"a controller that lags", testLagging},
		{"a read-only controller", testReadOnly},
		{"Kerberos", testKerberos},
	} {
		t.Run(test.name, func(t *testing.T) { test.body(t, site.Domain{Samba: d.For(t)}) })
	}
}

func testServe(t *testing.T, d site.Domain) {
	s, live := site.New(t, "redis"), d.Live("Live")
	s.UseDomain(d, live.Staff)
	followEveryChange(t, s, live, "a", "DirSync")
}

func testDefaults(t *testing.T, d site.Domain) {
	ou := d.NewOU("Defaults", "ann", "cat")
	ann := "CN=ann," + ou
	d.SetAll(ann, testbed.Attributes{
		"displayName": {"Анна Примерова"}, "company": {"Sample"}, "department": {"Sales"}, "employeeID": {"E1"}, "accountExpires": {"157469184000000000"},
	})
	d.Add("CN=bob,"+ou, testbed.Attributes{"objectClass": {"user"}, "sAMAccountName": {"robert"}, "accountExpires": {"0"}})
	d.Set("CN=cat,"+ou, "userAccountControl", "66050")
	d.Add("CN=PC1,"+ou, testbed.Attributes{"objectClass": {"computer"}, "sAMAccountName": {"PC1$"}, "userAccountControl": {"4128"}})

	s := site.New(t, "sqlite")
	s.UseDomain(d, ou, "users: null", "passwords: null")
	if output := s.Run(0, "sync"); strings.Contains(output, "Warning") {
		t.Errorf("a plain domain gives a warning:\n%s", output)
	}
	var logins []string
	for _, user := range s.Hub.Users() {
		logins = append(logins, strings.TrimSuffix(user.GetUsername(), "@example.com"))
	}
	testbed.Equal(t, "logins", slices.Sorted(slices.Values(logins)), []string{"ann", "cat", "robert", "svc-half", "svc-plain", "svc-sync"})
	user := s.User("ann")
	testbed.Equal(t, "fields", []string{user.GetFullName(), user.GetCompanyName(), user.GetDepartment(), user.GetEmployeeId(), user.GetExpiresAt().AsTime().Format(time.DateOnly)},
		[]string{"Анна Примерова", "Sample", "Sales", "E1", "2100-01-01"})
	// The controller itself finds the entry by the text form of its GUID.
	testbed.Equal(t, "account behind the external id", d.Get("<GUID="+user.GetExternalId()+">", "sAMAccountName"), "ann")
	testbed.Equal(t, "robert never expires", s.User("robert").GetExpiresAt() == nil, true)
	s.WantStatus(idp.User_SUSPENDED, "cat")

	s.UseDomain(d, ou, "url: ldap://127.0.0.1", "plaintext: true")
	testbed.Contains(t, s.Run(1, "plan"), "requires signing or TLS")
	s.UseDomain(d, ou, "type: ldap")
	testbed.Contains(t, s.Run(1, "plan"), "set type: ad")
}

func testPasswords(t *testing.T, d site.Domain) {
	ou := d.NewOU("Passwords", "dan", "eve", "boss")
	dan, eve := "CN=dan,"+ou, "CN=eve,"+ou
	d.SetPassword(dan, "Пароль-Ёжика-1", false)
	d.SetPassword(eve, "First-reset-1", true)
	d.Set("CN=boss,"+ou, "adminCount", "1")

	var s *site.Site
	for _, account := range []string{site.SyncAccount, `CORP\svc-sync`, "CN=svc-sync," + site.BuiltinUsers} {
		s = site.New(t, "sqlite")
		s.UseDomain(d, ou, site.BindAs(account))
		testbed.Contains(t, s.Run(0, "sync"), "1: the account is privileged")
		testbed.Equal(t, "sign-ins", []emulator.SignInResult{s.SignIn("dan", "Пароль-Ёжика-1"), s.SignIn("eve", "First-reset-1"), s.SignIn("boss", site.PasswordOf("boss"))},
			[]emulator.SignInResult{emulator.SignedIn, emulator.MustChange, emulator.WrongPassword})
	}
	var ticks int64
	_, err := fmt.Sscan(d.Get(dan, "pwdLastSet"), &ticks)
	testbed.Must(t, err)
	testbed.Equal(t, "when the password was set", s.User("dan").GetPasswordCreatedAt().GetSeconds(), ticks/10_000_000-11_644_473_600)

	// An account without the right can tell that nothing changed, so no hash is fetched.
	s.Writes()
	d.Set(eve, "description", "not a password")
	s.UseDomain(d, ou, site.BindAs(`CORP\svc-plain`))
	s.Run(0, "sync")
	s.WantWrites()

	s.UseDomain(d, ou, "privileged_passwords: true")
	d.SetPassword(eve, "Second-reset-2", true)
	s.Run(0, "sync")
	s.WantWrites("SetPasswordHash", "SetPasswordHash")
	testbed.Equal(t, "sign-ins", []emulator.SignInResult{s.SignIn("eve", "Second-reset-2"), s.SignIn("boss", site.PasswordOf("boss"))},
		[]emulator.SignInResult{emulator.MustChange, emulator.SignedIn})

	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	d.SetPassword(eve, "Third-reset-3", true)
	s.AwaitSignIn("eve", "Third-reset-3", emulator.MustChange)
	daemon.Stop()
	s.WantNoSecrets([]string{site.NTHash("Пароль-Ёжика-1"), site.NTHash("Second-reset-2"), site.NTHash("Third-reset-3")})
}

func testMissingRight(t *testing.T, d site.Domain) {
	ou := d.NewOU("Rights", "fay", "gus", "hal")
	s := site.New(t, "sqlite")
	s.UseDomain(d, ou)
	s.Run(0, "sync")
	s.Writes()

	d.AddUser(ou, "ida", "Newcomer-1")
	d.SetPassword("CN=fay,"+ou, "Changed-1", false)
	d.SetPassword("CN=gus,"+ou, "Changed-2", false)
	d.Set("CN=gus,"+ou, "userAccountControl", "514")
	s.UseDomain(d, ou, site.BindAs(`CORP\svc-half`))
	testbed.Equal(t, "mentions of the right", strings.Count(s.Run(3, "sync"), "Replicating Directory Changes All"), 1)
	s.WantWrites("Suspend")

	s.UseDomain(d, ou)
	s.Run(0, "sync")
	s.WantWrites("Create", "SetPasswordHash", "SetPasswordHash")
}

func testMemberOf(t *testing.T, d site.Domain) {
	ou := d.NewOU("Groups", "jan", "kim", "lou", "max")
	group := func(name string, members ...string) string {
		d.Add("CN="+name+","+ou, testbed.Attributes{"objectClass": {"group"}, "member": members})
		return "CN=" + name + "," + ou
	}
	inner := group("Inner", "CN=kim,"+ou, "CN=lou,"+ou)
	outer := group("Cloud", "CN=jan,"+ou, inner)
	d.Set("CN=lou,"+ou, "primaryGroupID", d.Get(inner, "primaryGroupToken")) // which takes lou out of member

	s := site.New(t, "sqlite")
	s.UseDomain(d, ou, fmt.Sprintf("users: {member_of: [%q]}", strings.ToLower(outer)))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, "jan", "kim", "lou")
	daemon.AwaitLog(site.FullRunLine)
	testbed.Equal(t, "users", len(s.Hub.Users()), 3)

	d.Set(inner, "member", "CN=max,"+ou)
	s.AwaitSignIn("max", site.PasswordOf("max"), emulator.SignedIn)
	s.AwaitStatus(idp.User_SUSPENDED, "kim")
	daemon.Stop()
}

func testObjectSecurity(t *testing.T, d site.Domain) {
	ou := d.NewOU("Plain", "ned", "oli", "pam")
	s := site.New(t, "sqlite")
	s.UseDomain(d, ou, site.BindAs("svc-plain@"+testbed.Realm), "passwords: false")
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, "ned", "oli", "pam")
	d.Set("CN=ned,"+ou, "userAccountControl", "514")
	d.Delete("CN=oli," + ou)
	s.AwaitStatus(idp.User_SUSPENDED, "ned", "oli")
	log := daemon.Stop()
	testbed.Contains(t, log, "object security")
	testbed.Equal(t, "full runs", strings.Count(log, site.FullRunLine), 1)
}
