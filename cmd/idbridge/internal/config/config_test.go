package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

func environment(name string) (string, bool) {
	value, ok := map[string]string{"AD_PASSWORD": "SECRET: #${X}", "LDAP_PASSWORD": "SECRET", "OKTA_TOKEN": "SECRET-SECRET-SECRET", "ADMIN_TOKEN": "SECRET", "NUMBER": "7", "EMPTY": ""}[name]
	return value, ok
}

func repositoryFile(t testing.TB, name string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join("../../../..", name))
	testbed.Must(t, err)
	return string(content)
}

func TestTheExampleLoadsHoweverItWasSaved(t *testing.T) {
	for name, content := range testbed.Savings(repositoryFile(t, "config.example.yaml")) {
		folder := t.TempDir()
		config, err := Load(testbed.WriteFile(t, folder, "idbridge.yaml", content), environment)
		testbed.Must(t, err)
		corp := config.Sources[0]
		testbed.Equal(t, name, []any{config.Store.SQLitePath, corp.CAFile, corp.Bind.Password.Reveal(), corp.DeleteAfter, len(corp.URL), corp.Mapping["phone_number"] == nil},
			[]any{filepath.Join(folder, "idbridge.db"), yamlconfig.Path(filepath.Join(folder, "corp-ca.pem")), "SECRET: #${X}", yamlconfig.Duration(30 * 24 * time.Hour), 2, true})
		next := corp.Cron.Next(time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC))
		testbed.Equal(t, "next run", next.UTC().Format(time.DateTime), "2030-01-01 23:00:00")
	}
}

const minimal = `hub:
  userpool_id: pool
  token: SECRET
sources:
  - name: corp
    type: ldap
    url: ldaps://ldap.example
`

func TestDefaultsAndScalars(t *testing.T) {
	config, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", "---\n"+strings.Replace(minimal, "  - name", "  - &first\n    name", 1)+`    bind: {user: 'CORP\svc', password: 0123}
    page_size: ${NUMBER}
    guard: {max_removals: 0}
    mapping: {department: '"$${NUMBER}"', external_id: employeeNumber}
  - {<<: *first, name: second, watch: no}
`, environment)
	testbed.Must(t, err)
	first, second := config.Sources[0], config.Sources[1]
	testbed.Equal(t, "hub", []any{config.Hub.Rate, config.Hub.Concurrency, config.Hub.Region}, []any{100.0, 32, "ru"})
	testbed.Equal(t, "first", []any{first.Bind.Password.Reveal(), first.PageSize, first.Guard, *first.Mapping["department"], first.IDAttribute, first.Watch, first.OnRemove},
		[]any{"0123", 7, engine.Guard{MaxPercent: 10}, `"${NUMBER}"`, "employeeNumber", true, "suspend"})
	testbed.Equal(t, "second", []any{second.Name, second.PageSize, second.Watch}, []any{"second", 7, false})
}

func TestMistakesGiveTheirLineAndNoSecret(t *testing.T) {
	for added, want := range map[string]string{
		"    pasword: SECRET":                               "line 8: sources[0].pasword: unknown key; did you mean passwords?",
		"    password: SECRET":                              "unknown key here; it belongs under bind",
		"    colour: red":                                   "unknown key; the keys here are name, type",
		"    mapping: {company_name: Example Ltd}":          `fixed text needs inner quotes: '"Example Ltd"'`,
		"    users: {local_filter: '(a:1.2.3:=b)'}":         "only a server can apply",
		"    domain: ${UNSET}":                              "line 8: sources[0].domain: the environment variable UNSET is not set",
		"    domain: '@example.com'":                        "line 8: sources[0].domain",
		"    url: again":                                    `line 8: not valid YAML: mapping key "url" already defined`,
		"    bind: {user: a, password: \"SECRET}":           "line 8: not valid YAML",
		"    bind: {user: a, password: x,SECRET}":           "put values that hold a comma in quotes",
		"    bind:\n      user: a\n      password: *SECRET": "line 10: sources[0].bind.password: the value starts with *",
		`    bind: {user: a, password: "${EMPTY}"}`:         "anonymous bind",
		"    bind: {user: a, password_file: absent}":        "sources[0].bind.password_file",
		"    adopt: perhaps":                                "expected true or false",
		"    delete_after: 30":                              "such as 30s, 12h or 30d",
		"    delete_after: 30d\n    on_remove: keep":        "applies only with on_remove: suspend",
		"    on_remove: block":                              "must be one of suspend, delete, keep",
		"    guard: {max_percent: -1}":                      "0 or more",
		"    schedule: CRON_TZ=UTC":                         "a time zone with no times",
		"    schedule: 0 0 30 2 *":                          "never comes",
		"    users: {filter: '(a='}":                        "is not an LDAP filter",
		"    users: {bases: [People]}":                      "sources[0].users.bases[0]",
		"    users: {bases: [ou=People,dc=corp]}":           "a DN needs quotes",
		"    mapping:\n      department: 'sn +'":            "line 9: sources[0].mapping.department",
		"    mapping: {external_id: userPassword}":          "an attribute that never changes",
		"  - {name: corp, type: ad, url: 'ftp://x'}":        `another source is also named "corp"`,
		"store: {url: 'redis://:SECRET@host:port'}":         "line 8: store.url",
		"admin: {listen: 8080}":                             "expected host:port",
		"x: " + strings.Repeat("[", 100):                    "nested more than 32 deep",
		strings.Repeat("#", 256<<10):                        "limit of 256 KiB",
		"---\nhub: {}":                                      "one YAML document",
	} {
		_, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", minimal+added+"\n", environment)
		testbed.Fails(t, err, "idbridge.yaml: line ", want)
		testbed.Equal(t, added+" shows a secret", strings.Contains(err.Error(), "SECRET"), false)
	}
	for added, want := range map[string]string{
		"  metadata: true": "exactly one of", "  plaintext: true": "loopback", "  endpoint: example.com:443\n  plaintext: true": "loopback",
		"  metadata_url: http://example.com": "loopback", "  concurrency: 0": "from 1 to 1024",
	} {
		_, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", strings.Replace(minimal, "sources:", added+"\nsources:", 1), environment)
		testbed.Fails(t, err, want)
	}
}

func TestProviders(t *testing.T) {
	const provider = "  - {name: okta, type: scim, token: \"${OKTA_TOKEN}\"%s}\n%s\n"
	config, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", minimal+fmt.Sprintf(provider, "", "scim: {listen: 'localhost:1', base_url: 'https://scim.example/'}"), environment)
	testbed.Must(t, err)
	testbed.Equal(t, "defaults", []string{config.Sources[1].OnRemove, config.SCIM.BaseURL}, []string{"delete", "https://scim.example/scim/v2"})

	const listens = "scim: {listen: '127.0.0.1:1'}"
	for _, test := range [][3]string{
		{"", "", "scim.listen: is required"},
		{"", "scim: {listen: ':8443'}", "needs TLS"},
		{"", "scim: {listen: ':8443', cert_file: a}", "both cert_file and key_file"},
		{"", "  - {name: other, type: scim, token: [SECRET-SECRET-SECRET]}\n" + listens, "is used twice"},
		{"", "  - {name: other, type: scim, token: SECRET}\n" + listens, "at least 16 characters"},
		{", url: 'ldaps://x'", listens, "url: does not apply to type: scim"},
		{", extensions: {hr: {team: string}}", listens, "expected the URN"},
		{", extensions: {'urn:x:hr': {team: text}}", listens, "must be one of string"},
		{", mapping: {job_title: password}", listens, "holds a password"},
	} {
		_, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", minimal+fmt.Sprintf(provider, test[0], test[1]), environment)
		testbed.Fails(t, err, test[2])
		testbed.Equal(t, "shows a secret", strings.Contains(err.Error(), "SECRET"), false)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(minimal)
	f.Add(repositoryFile(f, "config.example.yaml"))
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "password_file:") {
			return // which would open any file that the fuzzer names
		}
		if config, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", text, environment); err != nil {
			testbed.Contains(t, err.Error(), "idbridge.yaml: line ")
		} else {
			testbed.Equal(t, "has a mapper", config.Sources[0].Mapper != nil, true)
		}
	})
}
