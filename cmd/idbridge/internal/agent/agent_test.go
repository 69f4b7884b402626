package agent

import (
	"strings"
	"testing"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/sync/engine"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
)

const forDomain = `userpool_id: ek0made
working_directory: 'C:\Agent'
cloud_credentials_file_path: key.json
enable_password_writeback: true
dry_run: {enabled: false}
api_secret: SECRET-3
drsr: {host: dc2.corp.example, username: svc, password: SECRET-1}
ldap:
  host: ldaps://dc1.corp.example:636
  username: svc
  password: "SECRET-2"
  certificate_path: /etc/ca.pem
  insecure_skip_verify: true
logger: {level: warn, format: json, file: {filename: a.log, maxsize: 30}}
sync_settings:
  interval: 600s
  allow_to_capture_users: true
  replacement_domain: example.com
  remove_user_behavior: block
  user_attribute_mapping:
    - {source: mail, target: Username, type: direct}
    - {source: "", target: PhoneNumber, type: empty}
    - {source: employeeNumber, target: EmployeeId, type: direct}
  group_attribute_mapping:
    - {source: sAMAccountName, target: Name, type: direct}
  filter:
    domain: corp.example
    organization_units: ["OU=Штат,DC=corp,DC=example"]
    groups: [Cloud users]
    attributes:
      users:
        combine_with: or
        rules:
          - {field: title, operator: not_starts_with, value: "a(*)${X}"}
          - {field: code, operator: equals, value: 007}
          - {field: mail, operator: is_null}
      groups:
        rules: [{field: cn, operator: contains, value: cloud}]
`

const forFreeIPA = `userpool_id: ek0made
use_metadata_service: true
ldap: {host: ldap://ipa.corp.example, use_kerberos: true}
kerberos: {keytab_path: sync.keytab, principal: sync@CORP.EXAMPLE}
sync_settings:
  interval: 600s
  ldap_settings:
    external_id_attribute: ipaUniqueID
    user_object_class: inetOrgPerson
    group_object_class: ipausergroup
    account_disabled_attribute: employeeType
    account_disabled_value: Former
`

func load(t *testing.T, text string) (Translation, *config.Config) {
	t.Helper()
	translated, err := Translate(text, "/opt/agent")
	testbed.Must(t, err)
	loaded, err := config.Load(testbed.WriteFile(t, t.TempDir(), "idbridge.yaml", translated.Config), func(name string) (string, bool) { return "from " + name, name == "AD_PASSWORD" })
	testbed.Must(t, err)
	return translated, loaded
}

func TestADomainsConfiguration(t *testing.T) {
	translated, loaded := load(t, forDomain)
	source := loaded.Sources[0]
	testbed.Equal(t, "a password is copied", strings.Contains(translated.Config, "SECRET"), false)
	testbed.Equal(t, "settings",
		[]any{source.Type, source.URL, source.CAFile, source.Bind.User, source.Bind.Password.Reveal(), source.BaseDN, source.Domain, source.OnRemove, source.Adopt, source.Groups.Adopt, loaded.Log},
		[]any{"ad", []string{"ldaps://dc1.corp.example:636"}, engine.Path("/etc/ca.pem"), "svc@corp.example", "from AD_PASSWORD", "DC=corp,DC=example", "example.com", "suspend", true, false, config.Log{Format: "json", Level: "warn"}})
	testbed.Equal(t, "users", source.Users, engine.Users{
		Bases: []string{"OU=Штат,DC=corp,DC=example"}, MemberOf: []string{"Cloud users"}, Filter: `(|(!(title=a\28\2a\29${X}*))(code=007)(!(mail=*)))`,
	})
	testbed.Equal(t, "mapping", source.Mapping, map[mapping.Field]*string{"username": new("mail"), "phone_number": nil, "employee_id": new("employeeNumber")})
	testbed.Equal(t, "groups", []any{source.Groups.Enabled, source.Groups.Filter, *source.Groups.Mapping["name"]}, []any{true, "(cn=*cloud*)", "sAMAccountName"})
	testbed.Contains(t, translated.Config, `C:\\Agent\\key.json`, "    writeback: {}\n", "# - api_secret has no", "# - ldap.insecure_skip_verify has no", "# - drsr.host", "# - logger.file has no")
}

func TestAnotherDirectorysConfiguration(t *testing.T) {
	_, loaded := load(t, forFreeIPA)
	source := loaded.Sources[0]
	testbed.Equal(t, "settings",
		[]any{loaded.Hub.Metadata, source.Type, source.Bind.Keytab, source.IDAttribute, source.Groups.IDAttribute, source.Schedule, source.OnRemove, source.Users.DisabledValue},
		[]any{true, "ldap", engine.Path("/opt/agent/sync.keytab"), "ipaUniqueID", "ipaUniqueID", "@every 600s", "delete", "Former"})
}

func TestWhatWouldChangeTheScopeIsAnError(t *testing.T) {
	for change, want := range map[[2]string]string{
		{"is_null", "sounds_like"}: "users.rules.2", {"combine_with: or", "combine_with: xor"}: "combine_with", {"block", "remove|block"}: "remove or block",
		{`"SECRET-2"`, `"SECRET-2`}: "not valid YAML", {"organization_units", "organizational_units"}: "filter.organizational_units.0 is not known", {"userpool_id", "pool"}: "not the agent's",
	} {
		_, err := Translate(strings.Replace(forDomain, change[0], change[1], 1), "")
		testbed.Fails(t, err, want)
		testbed.Equal(t, "a password is quoted", strings.Contains(err.Error(), "SECRET"), false)
	}
}

func FuzzTranslate(f *testing.F) {
	f.Add(forDomain)
	f.Add(forFreeIPA)
	f.Fuzz(func(t *testing.T, text string) {
		if translated, err := Translate(text, "/opt"); err == nil {
			if written, err := parse(translated.Config); err != nil || written["sources.0.name"] != "corp" {
				t.Fatalf("%v in:\n%s", err, translated.Config)
			}
		}
	})
}

func TestRulesOnADNAreAppliedLocally(t *testing.T) {
	const byDN = "field: distinguishedName, operator: not_contains, value: OU=Service"
	for joint, want := range map[string][]string{
		"and": {"(&(code=007)(!(mail=*)))", "(!(distinguishedName=*OU=Service*))"},
		"or":  {"", "(|(code=007)(!(mail=*))(!(distinguishedName=*OU=Service*)))"},
	} {
		_, loaded := load(t, strings.NewReplacer(`field: title, operator: not_starts_with, value: "a(*)${X}"`, byDN, "combine_with: or", "combine_with: "+joint).Replace(forDomain))
		testbed.Equal(t, joint, []string{loaded.Sources[0].Users.Filter, loaded.Sources[0].Users.LocalFilter}, want)
	}
}

func TestTheAgentsDefaults(t *testing.T) {
	t.Setenv("KRB5_CONFIG", "")
	_, loaded := load(t, strings.Replace(forFreeIPA, "inetOrgPerson", "posixAccount", 1)+"  filter: {domain: corp.example}\n")
	source := loaded.Sources[0]
	testbed.Equal(t, "settings", []any{source.Domain, source.Bind.Krb5Conf, *source.Mapping["full_name"], *source.Mapping["employee_id"]},
		[]any{"corp.example", engine.Path("/etc/krb5.conf"), "cn", "uidNumber"})
}
