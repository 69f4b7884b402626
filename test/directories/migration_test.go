//go:build e2e

package directories

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func testKerberos(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Kerberized", "tann")
	keytab, stale := d.Keytab("svc-sync"), d.Keytab("svc-plain")
	d.SetPassword("CN=svc-plain,"+site.BuiltinUsers, "Another-pass-2", false)
	d.RestartWith("ntlm auth = disabled")
	s.UseDomain(d, ou)
	testbed.Contains(t, s.Run(1, "check"), "a hash cannot be fetched", "NTLM or bind.keytab")

	conf := testbed.WriteFile(t, s.Folder, "krb5.conf", "[libdefaults]\n default_realm = CORP.EXAMPLE\n[realms]\n CORP.EXAMPLE = {\n  kdc = 127.0.0.1\n }\n")
	s.UseDomain(d, ou, fmt.Sprintf("bind: {user: %s, keytab: %q, krb5_conf: %q}", site.SyncAccount, keytab, conf))
	s.Run(0, "sync")
	testbed.Equal(t, "sign-in", s.SignIn("tann", site.PasswordOf("tann")), emulator.SignedIn)
	s.UseDomain(d, ou, "url: ldap://127.0.0.1", fmt.Sprintf("bind: {user: %s, keytab: %q}", site.SyncAccount, keytab))
	daemon := s.Start("serve")
	daemon.AwaitLog("following changes")
	d.SetPassword("CN=tann,"+ou, "Новый-пароль-2", false)
	s.AwaitSignIn("tann", "Новый-пароль-2", emulator.SignedIn)
	daemon.Stop()

	s.UseDomain(d, ou, fmt.Sprintf("bind: {user: svc-plain@CORP.EXAMPLE, keytab: %q}", stale))
	testbed.Contains(t, s.Run(1, "check"), "export a new keytab")
	s.UseDomain(d, ou, fmt.Sprintf("bind: {user: other@CORP.EXAMPLE, keytab: %q}", keytab))
	testbed.Contains(t, s.Run(2, "sync"), "has no key of other@CORP.EXAMPLE")
}

// testTakeOver goes from the agent's own configuration to a first sync.
func testTakeOver(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Taken", "oann", "obob", "ocat")
	addGroup(d, "CN=Cloud users,"+ou, "CN=oann,"+ou, "CN=obob,"+ou)
	for _, name := range []string{"oann", "obob"} {
		s.Hub.AddUser(name+"@example.com", base64.StdEncoding.EncodeToString([]byte(d.Get("CN="+name+","+ou, "objectGUID"))))
	}
	useTranslation(s, fmt.Sprintf(`ldap: {host: %q, username: svc-sync, password: %s, certificate_path: %q}
sync_settings:
  replacement_domain: example.com
  filter: {domain: corp.example, organization_units: [%q], groups: [Cloud users]}
`, testbed.SambaURL, testbed.BindPassword, d.CAFile, ou))
	s.Hub.SetBehaviour(emulator.Behaviour{AgentRunning: true, Writeback: true})
	testbed.Contains(t, s.Run(0, "check"), "agent emulated is running", "password writeback is switched on")
	s.Run(4, "plan", "--detailed-exitcode")
	s.Run(0, "sync")
	s.WantWrites("SetPasswordHash", "SetPasswordHash", "Update(full_name)", "Update(full_name)", "Group.CreateExternal", "ADD 2")
	s.Run(0, "plan", "--detailed-exitcode")
}

func TestABindByCertificate(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	for _, url := range []string{"ldaps://" + slapd.TLSAddress, "ldap://" + slapd.Address} {
		s.UseSlapd(slapd, "url: "+url, fmt.Sprintf("bind: {cert_file: %q, key_file: %q}", slapd.CertFile, slapd.KeyFile))
		testbed.Contains(t, s.Run(0, "sync"), "3 people read")
	}
	other := testbed.NewCertificates(t)
	s.UseSlapd(slapd, fmt.Sprintf("bind: {cert_file: %q, key_file: %q}", other.CertFile, other.KeyFile))
	testbed.Contains(t, s.Run(1, "sync"), "trust its issuer")
}

func Test389DirectoryServer(t *testing.T) {
	t.Parallel()
	s, server := site.New(t, "sqlite"), testbed.StartDS389(t)
	server.AddOU(testbed.PeopleOU)
	schemes := map[string]string{"ann": "PBKDF2_SHA256", "bob": "PBKDF2-SHA256", "cat": "PBKDF2-SHA512", "dan": "SSHA512"}
	for name, scheme := range schemes {
		server.Set("cn=config", "passwordStorageScheme", scheme)
		attributes := testbed.Attributes{"objectClass": {"nsPerson", "nsAccount", "nsOrgPerson"}, "cn": {name}, "displayName": {"Имя " + name}, "userPassword": {site.PasswordOf(name)}}
		if name == "ann" {
			attributes["objectClass"], attributes["sn"] = []string{"inetOrgPerson"}, []string{"Made-up"}
		}
		server.Add(site.PersonDN(name), attributes)
		testbed.Contains(t, server.Get(site.PersonDN(name), "userPassword"), "{"+scheme+"}")
	}
	server.Add("cn=sales,"+testbed.Suffix, testbed.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {site.PersonDN("ann"), site.PersonDN("bob")}})
	s.UseSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.BindAs(testbed.ManagerDN), site.Yearly, "groups: {}"})
	testbed.Contains(t, s.Run(0, "check"), "has the dialect 389ds")
	testbed.Contains(t, s.Run(0, "sync"), "1: the pool does not take {SSHA512} hashes")
	for _, name := range site.Trio {
		testbed.Equal(t, "sign-in with "+schemes[name], s.SignIn(name, site.PasswordOf(name)), emulator.SignedIn)
		testbed.Equal(t, "external id", s.User(name).GetExternalId(), server.Get(site.PersonDN(name), "nsUniqueId"))
	}
	s.WantGroups(map[string]string{"sales": "ann bob"})

	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	server.Set(site.PersonDN("ann"), "nsAccountLock", "true")
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	server.Delete(site.PersonDN("bob"))
	s.AwaitStatus(idp.User_SUSPENDED, "bob")
	server.Set("cn=config", "passwordStorageScheme", "PBKDF2-SHA512")
	server.Set(site.PersonDN("dan"), "userPassword", "Новый-пароль-2")
	s.AwaitSignIn("dan", "Новый-пароль-2", emulator.SignedIn)
	testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)
}
