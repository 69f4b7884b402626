//go:build e2e

package test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func (d domain) testKerberos(t *testing.T) {
	s, ou := newSite(t, "sqlite"), d.newOU("Kerberized", "tann")
	keytab, stale := d.Keytab("svc-sync"), d.Keytab("svc-plain")
	d.SetPassword("CN=svc-plain,"+builtinUsers, "Another-pass-2", false)
	d.RefuseNTLM()
	s.useDomain(d, ou)
	testbed.Contains(t, s.idbridge(1, "check"), "a hash cannot be fetched", "NTLM or bind.keytab")

	conf := testbed.WriteFile(t, s.folder, "krb5.conf", "[libdefaults]\n default_realm = CORP.EXAMPLE\n[realms]\n CORP.EXAMPLE = {\n  kdc = 127.0.0.1\n }\n")
	s.useDomain(d, ou, fmt.Sprintf("bind: {user: %s, keytab: %q, krb5_conf: %q}", syncAccount, keytab, conf))
	s.idbridge(0, "sync")
	testbed.Equal(t, "sign-in", s.signIn("tann", passwordOf("tann")), emulator.SignedIn)
	s.useDomain(d, ou, "url: ldap://127.0.0.1", fmt.Sprintf("bind: {user: %s, keytab: %q}", syncAccount, keytab))
	daemon := s.start("serve")
	daemon.awaitLog("following changes")
	d.SetPassword("CN=tann,"+ou, "Новый-пароль-2", false)
	s.awaitSignIn("tann", "Новый-пароль-2", emulator.SignedIn)
	daemon.stop()

	s.useDomain(d, ou, fmt.Sprintf("bind: {user: svc-plain@CORP.EXAMPLE, keytab: %q}", stale))
	testbed.Contains(t, s.idbridge(1, "check"), "export a new keytab")
	s.useDomain(d, ou, fmt.Sprintf("bind: {user: other@CORP.EXAMPLE, keytab: %q}", keytab))
	testbed.Contains(t, s.idbridge(2, "sync"), "has no key of other@CORP.EXAMPLE")
}

// testTakeOver goes from the agent's own configuration to a first sync.
func (d domain) testTakeOver(t *testing.T) {
	s, ou := newSite(t, "sqlite"), d.newOU("Taken", "oann", "obob", "ocat")
	d.addGroup("CN=Cloud users,"+ou, "CN=oann,"+ou, "CN=obob,"+ou)
	for _, name := range []string{"oann", "obob"} {
		s.hub.AddUser(name+"@example.com", base64.StdEncoding.EncodeToString([]byte(d.Get("CN="+name+","+ou, "objectGUID"))))
	}
	translated := s.idbridge(0, "init", "--json", "--from-agent", testbed.WriteFile(t, s.folder, "config.yaml", fmt.Sprintf(`userpool_id: other
ldap: {host: %q, username: svc-sync, password: %s, certificate_path: %q}
sync_settings:
  replacement_domain: example.com
  filter: {domain: corp.example, organization_units: [%q], groups: [Cloud users]}
`, testbed.SambaURL, testbed.BindPassword, d.CAFile, ou)))
	_, s.sources, _ = strings.Cut(strings.ReplaceAll(reply{body: translated}.at("config"), "${AD_PASSWORD}", testbed.BindPassword), "sources:\n")
	s.hub.SetBehaviour(emulator.Behaviour{AgentRunning: true, Writeback: true})
	testbed.Contains(t, s.idbridge(0, "check"), "agent emulated is running", "password writeback is switched on")
	s.idbridge(4, "plan", "--detailed-exitcode")
	s.idbridge(0, "sync")
	s.wantWrites("SetPasswordHash", "SetPasswordHash", "Update(full_name)", "Update(full_name)", "Group.CreateExternal", "ADD 2")
	s.idbridge(0, "plan", "--detailed-exitcode")
}

func TestABindByCertificate(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
	for _, url := range []string{"ldaps://" + slapd.TLSAddress, "ldap://" + slapd.Address} {
		s.useSlapd(slapd, "url: "+url, fmt.Sprintf("bind: {cert_file: %q, key_file: %q}", slapd.CertFile, slapd.KeyFile))
		testbed.Contains(t, s.idbridge(0, "sync"), "3 people read")
	}
	other := testbed.NewCertificates(t)
	s.useSlapd(slapd, fmt.Sprintf("bind: {cert_file: %q, key_file: %q}", other.CertFile, other.KeyFile))
	testbed.Contains(t, s.idbridge(1, "sync"), "trust its issuer")
}

func Test389DirectoryServer(t *testing.T) {
	t.Parallel()
	s, server := newSite(t, "sqlite"), testbed.StartDS389(t)
	server.AddOU(testbed.PeopleOU)
	schemes := map[string]string{"ann": "PBKDF2_SHA256", "bob": "PBKDF2-SHA256", "cat": "PBKDF2-SHA512", "dan": "SSHA512"}
	for name, scheme := range schemes {
		server.Set("cn=config", "passwordStorageScheme", scheme)
		attributes := testbed.Attributes{"objectClass": {"nsPerson", "nsAccount", "nsOrgPerson"}, "cn": {name}, "displayName": {"Имя " + name}, "userPassword": {passwordOf(name)}}
		if name == "ann" {
			attributes["objectClass"], attributes["sn"] = []string{"inetOrgPerson"}, []string{"Made-up"}
		}
		server.Add(personDN(name), attributes)
		testbed.Contains(t, server.Get(personDN(name), "userPassword"), "{"+scheme+"}")
	}
	server.Add("cn=sales,"+testbed.Suffix, testbed.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {personDN("ann"), personDN("bob")}})
	s.useSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", bindAs(testbed.ManagerDN), yearly, "groups: {}"})
	testbed.Contains(t, s.idbridge(0, "check"), "has the dialect 389ds")
	testbed.Contains(t, s.idbridge(0, "sync"), "1: the pool does not take {SSHA512} hashes")
	for _, name := range trio {
		testbed.Equal(t, "sign-in with "+schemes[name], s.signIn(name, passwordOf(name)), emulator.SignedIn)
		testbed.Equal(t, "external id", s.user(name).GetExternalId(), server.Get(personDN(name), "nsUniqueId"))
	}
	s.wantGroups(map[string]string{"sales": "ann bob"})

	daemon := s.start("serve")
	daemon.awaitLog(fullRunLine)
	server.Set(personDN("ann"), "nsAccountLock", "true")
	s.awaitStatus(idp.User_SUSPENDED, "ann")
	server.Delete(personDN("bob"))
	s.awaitStatus(idp.User_SUSPENDED, "bob")
	server.Set("cn=config", "passwordStorageScheme", "PBKDF2-SHA512")
	server.Set(personDN("dan"), "userPassword", "Новый-пароль-2")
	s.awaitSignIn("dan", "Новый-пароль-2", emulator.SignedIn)
	testbed.Equal(t, "full runs", strings.Count(daemon.stop(), fullRunLine), 1)
}
