//go:build e2e

package directories

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const chiefsURL = "ldap:///" + testbed.PeopleOU + "??sub?(title=Chief)"

func TestDynamicGroupsOnSlapd(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]string{"dynlist": "overlay dynlist\ndynlist-attrset groupOfURLs memberURL member\n" + testbed.SyncProvider, "plain": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: settings})
			slapd.Set(site.PersonDN("ann"), "title", "Chief")
			slapd.Add("cn=chiefs,"+testbed.Suffix, testbed.Attributes{"objectClass": {"groupOfURLs"}, "memberURL": {chiefsURL}})
			slapd.Add("cn=cloud,"+testbed.Suffix, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": {"cn=chiefs," + testbed.Suffix, site.PersonDN("bob")}})
			s.UseSlapd(slapd, site.Yearly, "users: {member_of: chiefs}")
			testbed.Contains(t, s.Run(0, "plan"), "1 person read")
			s.UseSlapd(slapd, site.Yearly, "users: {member_of: cloud}", "groups: {}")
			daemon := s.Start("serve")
			s.AwaitMembers("cloud", "ann bob")
			daemon.AwaitLog(site.FullRunLine)

			slapd.Set(site.PersonDN("cat"), "title", "Chief")
			s.AwaitMembers("chiefs", "ann cat")
			slapd.Set(site.PersonDN("ann"), "title", "Former")
			s.AwaitStatus(idp.User_SUSPENDED, "ann")
			slapd.Set(site.PersonDN("bob"), "title", "Chief")
			s.AwaitMembers("chiefs", "bob cat")
			slapd.Set(site.PersonDN("bob"), "title", "Deputy")
			s.AwaitMembers("chiefs", "cat")
			testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)
		})
	}
}

func TestEveryFormOfDynlistMeansTheSame(t *testing.T) {
	t.Parallel()
	byLogin := strings.Replace(chiefsURL, "??", "?uid?", 1)
	for attrset, group := range map[string]testbed.Attributes{
		"groupOfNames labeledURI member":      {"objectClass": {"groupOfNames", "labeledURIObject"}, "member": {site.PersonDN("bob")}, "labeledURI": {chiefsURL}},
		"posixGroup labeledURI memberUid:uid": {"objectClass": {"posixGroup", "labeledURIObject"}, "gidNumber": {"700"}, "memberUid": {"bob"}, "labeledURI": {byLogin}},
		"posixGroup memberURL memberUid:uid":  {"objectClass": {"posixGroup", "extensibleObject"}, "gidNumber": {"700"}, "memberUid": {"bob"}, "memberURL": {byLogin}},
	} {
		t.Run(attrset, func(t *testing.T) {
			t.Parallel()
			s := site.New(t, "sqlite")
			slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: "overlay dynlist\ndynlist-attrset " + attrset + "\n"})
			slapd.Set(site.PersonDN("ann"), "title", "Chief")
			slapd.Add("cn=chiefs,"+testbed.Suffix, group)
			s.UseSlapd(slapd, site.Yearly, "groups: {}")
			daemon := s.Start("serve")
			s.AwaitMembers("chiefs", "ann bob")
			daemon.AwaitLog(site.FullRunLine)
			slapd.Set(site.PersonDN("ann"), "mail", "chief@corp.example")
			slapd.Set(site.PersonDN("cat"), "title", "Chief")
			s.AwaitMembers("chiefs", "ann bob cat")
			s.AwaitEmptyQueue()
			daemon.Stop()

			slapd.Export(filepath.Join(s.Folder, "export.ldif"))
			s.UseSlapd(slapd, "url: file:export.ldif", "groups: {}")
			s.Run(0, "plan", "--detailed-exitcode")
		})
	}
}

func TestAnExportMeansWhatSlapdSays(t *testing.T) {
	t.Parallel()
	entries := site.PeopleLDIF([]string{"ann"}) + strings.Replace(site.PeopleLDIF([]string{"bob"}), "inetOrgPerson", "staffMember", 1) +
		fmt.Sprintf("dn: uid=far,%s\nobjectClass: alias\nobjectClass: extensibleObject\nuid: far\naliasedObjectName: %s\n\n", testbed.PeopleOU, testbed.ReaderDN)
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: entries, Settings: `limits dn.exact="` + testbed.LimitedDN + `" size.prtotal=disabled`})
	const byOtherName = "mapping: {department: gn}"
	s.UseSlapd(slapd, site.BindAs(testbed.LimitedDN), byOtherName)
	testbed.Contains(t, s.Run(0, "sync"), "2 people read", "there are aliases")
	testbed.Equal(t, "gn", s.User("bob").GetDepartment(), "Made-up")
	slapd.Export(filepath.Join(s.Folder, "export.ldif"))
	s.UseSlapd(slapd, "url: file:export.ldif", byOtherName)
	testbed.Contains(t, s.Run(0, "plan", "--detailed-exitcode"), "2 people read", "there are aliases")
}

func TestAnExportMeansWhat389Says(t *testing.T) {
	t.Parallel()
	s, server := site.New(t, "sqlite"), testbed.StartDS389(t)
	managed, filtered := "cn=contractors,"+testbed.Suffix, "cn=temps,"+testbed.Suffix
	server.AddOU(testbed.PeopleOU)
	server.Add(managed, testbed.Attributes{"objectClass": {"ldapsubentry", "nsRoleDefinition", "nsSimpleRoleDefinition", "nsManagedRoleDefinition"}})
	server.Add(filtered, testbed.Attributes{"objectClass": {"ldapsubentry", "nsRoleDefinition", "nsComplexRoleDefinition", "nsFilteredRoleDefinition"}, "nsRoleFilter": {"(title=Temp)"}})
	server.Add("cn=chiefs,"+testbed.Suffix, testbed.Attributes{"objectClass": {"groupOfUniqueNames", "groupOfURLs"}, "memberURL": {chiefsURL}})
	for name, title := range map[string]string{"ann": "Chief", "bob": "Driver", "cat": "Temp"} {
		server.Add(site.PersonDN(name), testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {name}, "sn": {"Made-up"}, "title": {title}})
	}
	server.Set(site.PersonDN("bob"), "nsRoleDN", managed)
	server.Dsidm("role", "lock", managed)
	server.Dsidm("role", "lock", filtered)
	s.UseSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.BindAs(testbed.ManagerDN), "groups: {}", "passwords: false"})
	s.Run(0, "sync")
	s.WantStatus(idp.User_SUSPENDED, "bob", "cat")
	s.WantGroups(map[string]string{"chiefs": "ann"})

	server.Export(filepath.Join(s.Folder, "export.ldif"))
	s.UseSource([]string{"type: ldap", "url: file:export.ldif", "groups: {}", "passwords: false"})
	testbed.Contains(t, s.Run(0, "plan", "--detailed-exitcode"), "3 people and 1 group read")
}

func TestARenameInTwoStepsDeletesNobody(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	cloud := "cn=cloud," + testbed.Suffix
	slapd.Add(cloud, testbed.Attributes{"objectClass": {"posixGroup"}, "gidNumber": {"500"}, "memberUid": site.Trio})
	s.UseSlapd(slapd, site.Yearly, "users: {member_of: cloud}", "on_remove: delete")
	daemon := s.Start("serve")
	daemon.AwaitLog(site.FullRunLine)
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	id := s.User("ann").GetId()
	slapd.Move(site.PersonDN("ann"), "uid=anna", testbed.PeopleOU)
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	slapd.Set(cloud, "memberUid", "anna", "bob", "cat")
	s.AwaitStatus(idp.User_ACTIVE, "anna")
	testbed.Equal(t, "the account", s.User("anna").GetId(), id)
	slapd.Delete(site.PersonDN("bob"))
	s.AwaitGone("bob")
	daemon.Stop()
}

func TestMistakesWithSlapdAreNamed(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	testbed.WriteFile(t, s.Folder, "password", testbed.BindPassword+" \n")
	for setting, want := range map[string]string{
		site.BindAs("reader"):              "which is not a DN",
		"url: ldaps://" + slapd.Address:    "write ldap://",
		"url: ldap://" + slapd.TLSAddress:  "write ldaps://",
		"type: ad":                         "set type: ldap",
		"users: {}\n    base_dn: dc=wrong": `the server has only ["` + testbed.Suffix,
		fmt.Sprintf("bind: {user: %q, password_file: password}", testbed.ReaderDN): "ends with a blank",
	} {
		s.UseSlapd(slapd, setting)
		testbed.Contains(t, s.Run(1, "check"), want)
		testbed.Contains(t, s.Run(1, "plan"), want)
	}
}

func TestHiddenHashesShowTheAccessRule(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{
		Entries: site.PeopleLDIF(site.Trio), Settings: "access to attrs=userPassword,sambaNTPassword by self write by anonymous auth by * none",
	})
	// The second account is in scope, and reads its own hash.
	slapd.Set(site.PersonDN("ann"), "userPassword", testbed.BindPassword)
	for _, account := range []string{testbed.ReaderDN, site.PersonDN("ann")} {
		s.UseSlapd(slapd, site.BindAs(account))
		for command, code := range map[string]int{"check": 1, "plan": 3} {
			output := s.Run(code, command)
			testbed.Contains(t, output, `to attrs=userPassword,sambaNTPassword by dn.exact="`+account+`" read`)
			testbed.Equal(t, output, strings.Contains(output, "temp-passwords"), false)
		}
	}
}

// useTranslation makes the site's source what "init --from-agent" makes of a file.
func useTranslation(s *site.Site, agentFile string) {
	s.T.Helper()
	translated := s.Run(0, "init", "--json", "--from-agent", testbed.WriteFile(s.T, s.Folder, "config.yaml", "userpool_id: other\n"+agentFile))
	passwords := strings.NewReplacer("${AD_PASSWORD}", testbed.BindPassword, "${LDAP_PASSWORD}", testbed.BindPassword)
	_, s.Sources, _ = strings.Cut(passwords.Replace(site.Reply{Body: translated}.At("config")), "sources:\n")
}

func TestATranslationForPosixAccounts(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{})
	s.Hub.SetBehaviour(emulator.Behaviour{AnyDomain: true})
	for name, parent := range map[string]string{"ann": testbed.PeopleOU, "svc": testbed.LeaversOU} {
		slapd.Add("uid="+name+","+parent, testbed.Attributes{
			"objectClass": {"account", "posixAccount"}, "cn": {"Person " + name}, "uidNumber": {"1001"}, "gidNumber": {"100"}, "homeDirectory": {"/home/" + name},
		})
	}
	useTranslation(s, fmt.Sprintf(`ldap: {host: "ldaps://%s", username: %q, certificate_path: %q}
sync_settings:
  ldap_settings: {user_object_class: posixAccount}
  filter:
    domain: corp.example
    attributes: {users: {rules: [{field: distinguishedName, operator: not_contains, value: "ou=Leavers"}]}}
`, slapd.TLSAddress, testbed.ReaderDN, slapd.CAFile))
	testbed.Contains(t, s.Run(0, "sync"), "1 person read")
	user := s.Hub.User("ann@corp.example")
	testbed.Equal(t, "fields", []string{user.GetFullName(), user.GetEmployeeId()}, []string{"Person ann", "1001"})
}

func testTranslationByLDAP(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Translated", "xann")
	d.AddOU("OU=Service," + ou)
	d.AddUser("OU=Service,"+ou, "xsvc", testbed.BindPassword)
	useTranslation(s, fmt.Sprintf(`ldap: {host: %q, username: svc-sync, certificate_path: %q}
sync_settings:
  replacement_domain: example.com
  ldap_settings: {user_object_class: user, group_object_class: group, external_id_attribute: objectGUID, account_disabled_attribute: userAccountControl, account_disabled_value: 514}
  user_attribute_mapping: [{source: objectSid, target: EmployeeId, type: direct}]
  filter:
    domain: corp.example
    organization_units: [%q]
    attributes: {users: {rules: [{field: distinguishedName, operator: not_contains, value: "OU=Service"}]}}
`, testbed.SambaURL, d.CAFile, ou))
	testbed.Contains(t, s.Run(0, "sync"), "1 person read")
	testbed.Contains(t, s.User("xann").GetEmployeeId(), "S-1-5-21-")
	testbed.Equal(t, "sign-in", s.SignIn("xann", site.PasswordOf("xann")), emulator.SignedIn)
}
