//go:build e2e

package directories

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const firstController = "dc1." + testbed.Realm

func sealedAs(user string) string {
	return fmt.Sprintf("bind: {user: '%s', password: %s, seal: true}", user, testbed.BindPassword)
}

// startSystemDNS has every process of the tests' namespace ask a server of ours.
func startSystemDNS(t *testing.T) *testbed.DNS {
	t.Helper()
	server := testbed.StartDNS(t, "127.0.0.53:53")
	server.Set(firstController, "127.0.0.1")
	testbed.RunTool(t, "mount", "--bind", testbed.WriteFile(t, t.TempDir(), "resolv.conf", "nameserver 127.0.0.53\n"), "/etc/resolv.conf")
	t.Cleanup(func() { testbed.RunTool(t, "umount", "/etc/resolv.conf") })
	return server
}

func testSealing(t *testing.T, d site.Domain) {
	startSystemDNS(t)
	ou, keys := d.NewOU("Sealed", "sealed-ann"), d.Keytab("svc-sync")
	d.AddUser(site.BuiltinUsers, "svc-alias", testbed.BindPassword)
	d.Set("CN=svc-alias,"+site.BuiltinUsers, "userPrincipalName", "alias@elsewhere.example")
	d.Set("CN=Partitions,CN=Configuration,"+testbed.DomainDN, "uPNSuffixes", "elsewhere.example")
	wire := testbed.StartProxy(t, "127.0.0.1:389")
	wire.Record()
	_, port, _ := strings.Cut(wire.Address, ":")
	byName := "url: ldap://" + firstController + ":" + port
	synced := func(mechanism string, settings ...string) *site.Site {
		t.Helper()
		s := site.New(t, "sqlite")
		s.UseDomain(d, ou, append([]string{"ca_file: null", byName}, settings...)...)
		testbed.Contains(t, s.Run(0, "check"), "is signed and sealed by "+mechanism)
		s.Run(0, "sync")
		s.WantStatus(idp.User_ACTIVE, "sealed-ann")
		return s
	}
	synced("NTLMv2", sealedAs("alias@elsewhere.example"), "passwords: false")
	synced("Kerberos", fmt.Sprintf("bind: {user: %s, keytab: %q, seal: true}", site.SyncAccount, withKeyVersion(t, keys, 77)))
	noKDC := testbed.WriteFile(t, t.TempDir(), "krb5.conf", "[realms]\n CORP.EXAMPLE = {\n  kdc = "+testbed.FreeAddress(t)+"\n }\n")
	s := synced("NTLMv2", fmt.Sprintf(`bind: {user: 'CORP\svc-sync', password: %s, seal: true, krb5_conf: %q}`, testbed.BindPassword, noKDC))
	daemon := s.Start("serve")
	daemon.AwaitLog("following changes")
	d.SetPassword("CN=sealed-ann,"+ou, "Sealed-new-2", false)
	s.AwaitSignIn("sealed-ann", "Sealed-new-2", emulator.SignedIn)
	daemon.Stop()

	d.RestartWith("ntlm auth = disabled")
	s = synced("Kerberos", sealedAs(`CORP\svc-sync`))
	testbed.Equal(t, "sign-in with NTLM off", s.SignIn("sealed-ann", "Sealed-new-2"), emulator.SignedIn)
	for _, text := range []string{"sealed-ann", "DC=corp", "objectClass", testbed.BindPassword} {
		testbed.Equal(t, text+" is on the wire", strings.Contains(wire.Traffic.String(), text), false)
	}
	s.UseDomain(d, ou, byName, "bind: {user: svc-plain@corp.example, password: wrong, seal: true}")
	testbed.Contains(t, s.Run(1, "check"), "the user name or password is wrong")
}

func withKeyVersion(t *testing.T, path string, version uint32) string {
	t.Helper()
	keys, err := keytab.Load(path)
	testbed.Must(t, err)
	for index := range keys.Entries {
		keys.Entries[index].KVNO, keys.Entries[index].KVNO8 = version, uint8(version)
	}
	content, err := keys.Marshal()
	testbed.Must(t, err)
	return testbed.WriteFile(t, t.TempDir(), "other.keytab", string(content))
}

func testDiscovery(t *testing.T, d site.Domain) {
	dns, s, ou := startSystemDNS(t), site.New(t, "sqlite"), d.NewOU("Discovered", "dora")
	s.UseDomain(d, ou, "url: null", "discover: corp.example")
	testbed.Contains(t, s.Run(1, "check"), "DNS lists no controller under _ldap._tcp.dc._msdcs.corp.example")
	dns.Set("gone.corp.example", "127.0.0.9")
	dns.Set("_ldap._tcp.dc._msdcs.corp.example", "gone.corp.example:389", firstController+":389")
	testbed.Contains(t, s.Run(0, "check"), "gone.corp.example cannot be used", "ldap://dc1.corp.example takes the bind")
	s.Run(0, "sync")
	testbed.Equal(t, "sign-in", s.SignIn("dora", site.PasswordOf("dora")), emulator.SignedIn)

	// What init prints needs only the pool and the secrets.
	printed := s.Start("init", "--ad", "127.0.0.1")
	printed.Wait(0)
	testbed.Contains(t, printed.Stdout.String(), `issued by "CN=Test authority"`, "url: ldap://dc1.corp.example\n", `base_dn: "DC=corp,DC=example"`, "domain: corp.example")
	_, sources, _ := strings.Cut(printed.Stdout.String(), "sources:\n")
	s = site.New(t, "sqlite")
	s.Sources = strings.NewReplacer("${AD_PASSWORD}", testbed.BindPassword, "domain: corp.example", "domain: example.com").Replace(sources)
	s.Sources += fmt.Sprintf("    users: {bases: [%q]}", ou) // other tests hide attributes elsewhere in the domain
	testbed.Contains(t, s.Run(0, "check"), "sealed by Kerberos")
}

func testChangedBindPassword(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Rotated", "rob", "rita")
	account := d.AddUser(site.BuiltinUsers, "svc-rotated", testbed.BindPassword)
	d.Grant(account, testbed.ReplicateChanges, testbed.ReplicateChangesAll)
	d.Set(testbed.DomainDN, "lockoutThreshold", "3")
	defer d.Set(testbed.DomainDN, "lockoutThreshold", "0")
	s.UseDomain(d, ou, site.BindAs(`CORP\svc-rotated`))
	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	s.AwaitStatus(idp.User_ACTIVE, "rob", "rita")
	daemon.Stop()
	daemon = s.Start("serve") // which has no connection for replication yet
	daemon.AwaitLog("following changes")
	d.Set("CN=rita,"+ou, "department", "Opens the shared connection")
	testbed.Eventually(t, "the edit arrives", func() bool { return s.User("rita").GetDepartment() != "" })

	for _, password := range []string{"Rotated-pass-2", "Rotated-pass-3", "Rotated-pass-4"} { // the last two do not count as failures
		d.SetPassword(account, password, false)
	}
	d.SetPassword("CN=rob,"+ou, "Changed-pass-2", false)
	daemon.AwaitLog("the user name or password is wrong")
	time.Sleep(5 * time.Second) // for the retries
	d.Set("CN=rita,"+ou, "userAccountControl", "514")
	s.AwaitStatus(idp.User_SUSPENDED, "rita")
	testbed.Equal(t, "failed attempts", d.Get(account, "badPwdCount"), "1")
	testbed.Equal(t, "a port is blamed", strings.Contains(daemon.Stop(), "port 135"), false)
}

func testAnotherDomain(t *testing.T, d site.Domain) {
	const users = "CN=Users,DC=partner,DC=example"
	s, ou, partner := site.New(t, "sqlite"), d.NewOU("Trusting", "tim"), testbed.StartOtherDomain(t, "partner.example", "127.0.0.3")
	pat, pia := partner.AddUser(users, "pat", site.PasswordOf("pat")), partner.AddUser(users, "pia", site.PasswordOf("pia"))
	partner.Add("CN=Team,"+users, testbed.Attributes{"objectClass": {"group"}})
	const domainLocal = "-2147483644"
	shared := "CN=Shared," + ou
	d.Add(shared, testbed.Attributes{"objectClass": {"group"}, "groupType": {domainLocal}, "sAMAccountName": {"Shared"}, "member": {"CN=tim," + ou}})
	foreignPat := "<SID=" + partner.SID(pat) + ">"
	d.AddValues(shared, "member", foreignPat, "<SID="+partner.SID("CN=Team,"+users)+">")
	s.UseDomain(d, ou, "passwords: false", fmt.Sprintf("groups: {bases: [%q]}", ou))
	s.Sources += fmt.Sprintf("\n  - {name: partner, type: ad, url: 'ldaps://127.0.0.3', ca_file: %q, domain: example.com, %s}", partner.CAFile, site.BindAs("Administrator@partner.example"))
	s.Run(0, "sync")
	s.WantGroups(map[string]string{"Shared": "pat tim"})

	daemon := s.Start("serve")
	daemon.AwaitLog("following changes")
	partner.AddValues("CN=Team,"+users, "member", pia)
	s.AwaitMembers("Shared", "pat pia tim")
	partner.Delete("CN=Team," + users)
	s.AwaitMembers("Shared", "pat tim")
	daemon.Stop()

	partner.Stop()
	d.Set(shared, "member", foreignPat)
	testbed.Contains(t, s.Run(1, "sync"), "keep the members that they had from other domains")
	s.WantGroups(map[string]string{"Shared": "pat"})
}

func testDeletedFilterGroup(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Filtered", "fil", "fim")
	addGroup(d, "CN=Filter inner,"+ou, "CN=fil,"+ou)
	addGroup(d, "CN=Filter outer,"+ou, "CN=fim,"+ou, "CN=Filter inner,"+ou)
	// Samba shows tombstones to an administrator. Its name is what turns on the quick census, which Windows does not get.
	s.UseDomain(d, ou, "url: "+testbed.StartAsWindows(t), "plaintext: true", "passwords: false", site.BindAs("Administrator@"+testbed.Realm),
		fmt.Sprintf("users: {filter: '(memberOf:1.2.840.113556.1.4.1941:=CN=Filter outer,%s)'}", ou))
	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	s.AwaitStatus(idp.User_ACTIVE, "fil", "fim")
	d.Delete("CN=Filter inner," + ou)
	s.AwaitStatus(idp.User_SUSPENDED, "fil")
	daemon.Stop()

	s, live := site.New(t, "sqlite"), d.Live("As Windows")
	s.UseDomain(d, live.Staff, "url: "+testbed.StartAsWindows(t), "plaintext: true", site.BindAs("Administrator@"+testbed.Realm))
	followEveryChange(t, s, live, "w", "DirSync")
}

func testReadOnly(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Branch", "bea", "ben", "bud")
	d.JoinReadOnly("CN=svc-sync," + site.BuiltinUsers)
	s.UseDomain(d, ou, "url: [ldaps://127.0.0.4, ldaps://127.0.0.1]")
	testbed.Contains(t, s.Run(0, "check"), "127.0.0.4 is a read-only domain controller")
	s.Run(0, "sync")
	testbed.Equal(t, "sign-in", s.SignIn("bea", site.PasswordOf("bea")), emulator.SignedIn)

	// A run that has only the read-only one changes no password, and leaves the other as up to date as it is.
	s.Writes()
	s.UseDomain(d, ou, "url: ldaps://127.0.0.4")
	s.Run(0, "sync")
	s.UseDomain(d, ou)
	d.Delete("CN=ben," + ou)
	s.Run(0, "sync")
	s.WantWrites("Suspend")
}

func TestGoingBackToTheFirstServer(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	first, second := testbed.StartProxy(t, testbed.FreeAddress(t)), testbed.StartProxy(t, slapd.TLSAddress)
	s.UseSlapd(slapd, site.Yearly, fmt.Sprintf("url: [ldaps://%s, ldaps://%s]", first.Address, second.Address))
	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	first.Redirect(slapd.TLSAddress)
	daemon.AwaitLog("went back to a server that has caught up")
	second.SetDown(true)
	slapd.Delete(site.PersonDN("bob"))
	s.AwaitStatus(idp.User_SUSPENDED, "bob")
	daemon.Stop()
}
