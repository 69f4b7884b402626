// Package demo holds the made-up company that the demo syncs, and writes it
// out as an LDIF export with a configuration to match.
package demo

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/secret"
)

// The demo's fixed names.
const (
	PoolID        = "ek0demo"
	Domain        = "example.com"
	KeyFile       = "sa-key.json"
	DirectoryFile = "company.ldif"
	hrFile        = "hr.ldif"
	// Password is everybody's directory password.
	Password = "Demo-Пароль-1" //nolint:gosec // made up
)

// Person is an entry of the made-up directory.
type Person struct {
	number                  int
	uid, given, family, job string
	// saltedSHA gives the person a kind of hash that the pool cannot take.
	saltedSHA bool
}

// FirstDay returns the company as it is first synced.
func FirstDay() []Person {
	return []Person{
		{number: 1, uid: "anna.primerova", given: "Анна", family: "Примерова", job: "Director"},
		{number: 2, uid: "иван", given: "Иван", family: "Образцов", job: "Engineer"},
		{number: 3, uid: "maria.testova", given: "Мария", family: "Тестова", job: "Accountant"},
		{number: 4, uid: "o'sample", given: "Pat", family: "O'Sample", job: "Designer"},
		{number: 5, uid: "lee.leaver", given: "Lee", family: "Leaver", job: "Sales manager"},
		{number: 6, uid: "dana.dummy", given: "Dana", family: "Dummy", job: "Support engineer", saltedSHA: true},
	}
}

// MonthLater returns the company with a promotion, a rename, a leaver and a newcomer.
func MonthLater() []Person {
	company := FirstDay()
	company[1].job = "Lead engineer"
	company[2].uid, company[2].family = "maria.shablonova", "Шаблонова"
	return append(slices.Delete(company, 4, 5), Person{number: 7, uid: "nick.newcomer", given: "Nick", family: "Newcomer", job: "Sales manager"})
}

// ToPractiseOn returns the company after two have left at once, which the guard holds, and with a newcomer who cannot be synced.
func ToPractiseOn() []Person {
	return append(slices.Delete(MonthLater(), 2, 4), Person{number: 8, uid: strings.Repeat("long.", 13) + "login", given: "Len", family: "Longlogin", job: "Intern"})
}

// WriteDirectory writes the company's export into a folder.
func WriteDirectory(folder string, company []Person) error {
	var export strings.Builder
	for _, person := range company {
		hash := "sambaNTPassword: " + secret.NTHash(Password).Reveal()
		if person.saltedSHA {
			hash = "userPassword: {SSHA}bWFkZSB1cCBmb3IgdGhlIGRlbW8gb25seQ=="
		}
		fmt.Fprintf(&export, `dn: uid=%s,ou=People,dc=corp,dc=example
objectClass: inetOrgPerson
entryUUID: 00000000-0000-4000-8000-%012d
uid: %[1]s
cn: %[3]s %[4]s
givenName: %[3]s
sn: %[4]s
title: %[5]s
%[6]s

`, person.uid, person.number, person.given, person.family, person.job, hash)
	}
	for number, group := range []struct{ name, job string }{{"All staff", ""}, {"Отдел продаж", "Sales"}} {
		fmt.Fprintf(&export, "dn: cn=%s,ou=Groups,dc=corp,dc=example\nobjectClass: groupOfNames\nentryUUID: 00000000-0000-4000-9000-%012d\ncn: %[1]s\n", group.name, number)
		for _, person := range company {
			if strings.HasPrefix(person.job, group.job) {
				fmt.Fprintf(&export, "member: uid=%s,ou=People,dc=corp,dc=example\n", person.uid)
			}
		}
		export.WriteString("\n")
	}
	return errors.Join(
		os.WriteFile(filepath.Join(folder, DirectoryFile), []byte(export.String()), 0o600),
		os.WriteFile(filepath.Join(folder, hrFile), []byte(hrExport), 0o600))
}

// hrExport knows one person of the directory, under an id of its own.
const hrExport = `dn: uid=anna.primerova,dc=hr,dc=example
objectClass: inetOrgPerson
entryUUID: 00000000-0000-4000-a000-000000000001
uid: anna.primerova
title: Managing director

`

// Listener is an address with its token.
type Listener struct {
	Address, Token string
}

// WriteConfig writes a configuration for an emulator's address, and returns its path.
func WriteConfig(folder, endpoint string, scim, admin Listener, branch *Branch) (string, error) {
	path := filepath.Join(folder, "idbridge.yaml")
	return path, os.WriteFile(path, fmt.Appendf(nil, `hub:
  userpool_id: %s
  key_file: %s
  endpoint: %s
  plaintext: true
scim:
  listen: %s
sources:
  - name: demo
    type: ldap
    url: file:%s
    domain: %s
    passwords: true
    groups: {}
    guard: {max_removals: 1}
  - name: hr
    type: ldap
    url: file:%[8]s
    domain: %[6]s
  - name: branch
    type: ldap
    url: ldap://%[11]s
    plaintext: true
    bind: {user: %[12]q, password: %[13]s}
    base_dn: %[14]s
    domain: %[6]s
    watch: false
    writeback: {}
  - name: provider
    type: scim
    token: %[7]s
    domain: %[6]s
    passwords: true
join:
  by: username
  prefer: {job_title: [hr]}
admin:
  listen: %[9]s
  token: %[10]s
`, PoolID, KeyFile, endpoint, scim.Address, DirectoryFile, Domain, scim.Token, hrFile, admin.Address, admin.Token,
		branch.Address, branchAgent, branch.agentPassword, branchBase), 0o600)
}
