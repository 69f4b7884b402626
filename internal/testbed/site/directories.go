package site

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

const (
	BuiltinUsers = "CN=Users," + testbed.DomainDN
	// SyncAccount has both replication rights.
	SyncAccount = "svc-sync@" + testbed.Realm
)

// Domain is a controller that tests take turns on, each in an OU of its own.
type Domain struct {
	testbed.Samba
}

func StartDomain(t testing.TB) Domain {
	t.Helper()
	samba := testbed.StartSamba(t)
	samba.Grant(samba.AddUser(BuiltinUsers, "svc-sync", testbed.BindPassword), testbed.ReplicateChanges, testbed.ReplicateChangesAll)
	samba.Grant(samba.AddUser(BuiltinUsers, "svc-half", testbed.BindPassword), testbed.ReplicateChanges)
	samba.AddUser(BuiltinUsers, "svc-plain", testbed.BindPassword)
	return Domain{samba}
}

func (s *Site) UseDomain(d Domain, ou string, settings ...string) {
	s.UseSource(append([]string{
		"type: ad", "url: " + testbed.SambaURL, "ca_file: " + d.CAFile, BindAs(SyncAccount), Yearly, fmt.Sprintf("users: {bases: [%q]}", ou),
	}, settings...))
}

func (d Domain) NewOU(name string, people ...string) string {
	ou := "OU=" + name + "," + testbed.DomainDN
	d.AddOU(ou)
	for _, person := range people {
		d.AddUser(ou, person, PasswordOf(person))
	}
	return ou
}

func (d Domain) Live(name string) LiveDirectory {
	return LiveDirectory{
		Editor: d.Editor, Server: d.Server, Staff: d.NewOU(name), Outside: d.NewOU(name + " leavers"),
		RDN:     func(name string) string { return "CN=" + name },
		AddUser: func(parent, name string) { d.AddUser(parent, name, PasswordOf(name)) },
		SetDisabled: func(dn string, disabled bool) {
			d.Set(dn, "userAccountControl", map[bool]string{true: "66050", false: "66048"}[disabled])
		},
		SetPassword: func(dn, password string) { d.SetPassword(dn, password, false) },
		SetLogin:    func(dn, name string) { d.Set(dn, "userPrincipalName", name+"@"+testbed.Realm) },
	}
}

// Yearly keeps the top of the hour from adding a run to a test.
const Yearly = `schedule: "@every 8760h"`

// LiveDirectory is what the same changes take on slapd and on Samba.
type LiveDirectory struct {
	*testbed.Editor
	Server *testbed.Server
	// staff is in scope, and outside is not.
	Staff, Outside string
	RDN            func(name string) string
	AddUser        func(parent, name string)
	SetDisabled    func(dn string, disabled bool)
	SetPassword    func(dn, password string)
	SetLogin       func(dn, name string)
}

func (d LiveDirectory) DN(name string) string { return d.RDN(name) + "," + d.Staff }

func PersonDN(name string) string { return "uid=" + name + "," + testbed.PeopleOU }

func PersonAttributes(name string) testbed.Attributes {
	return testbed.Attributes{
		"objectClass": {"inetOrgPerson", "extensibleObject"}, "uid": {name}, "cn": {"Пользователь " + name}, "sn": {"Тестов"},
		"givenName": {"Made-up"}, "mail": {name + "@corp.example"}, "title": {"Engineer"}, "departmentNumber": {"Sample department"},
		"telephoneNumber": {"+7 000 000-00-00"}, "sambaNTPassword": {NTHash(PasswordOf(name))},
	}
}

func PeopleLDIF(names []string) string {
	var export strings.Builder
	for _, name := range names {
		fmt.Fprintf(&export, "dn: %s\n", PersonDN(name))
		for attribute, values := range PersonAttributes(name) {
			for _, value := range values {
				fmt.Fprintf(&export, "%s: %s\n", attribute, value)
			}
		}
		export.WriteString("\n")
	}
	return export.String()
}

// UseSlapd makes a server the site's source. Settings are added, or replace the defaults.
func (s *Site) UseSlapd(slapd testbed.Slapd, settings ...string) {
	s.UseSource(append([]string{
		"type: ldap", "url: ldaps://" + slapd.TLSAddress, "ca_file: " + slapd.CAFile, BindAs(testbed.ReaderDN),
		fmt.Sprintf("users: {bases: [%q]}", testbed.PeopleOU),
	}, settings...))
}

func BindAs(user string) string {
	return fmt.Sprintf("bind: {user: '%s', password: %s}", user, testbed.BindPassword)
}

func (s *Site) UseSource(settings []string) {
	byKey := map[string]string{"domain": "domain: example.com", "passwords": "passwords: true"}
	for _, setting := range settings {
		key, _, _ := strings.Cut(setting, ":")
		byKey[key] = setting
	}
	s.Sources = "  - name: corp"
	for _, setting := range byKey {
		s.Sources += "\n    " + setting
	}
}

// WriteBackAs is the setting that has an account write passwords back.
func WriteBackAs(user string) string { return "writeback: {" + BindAs(user) + "}" }

// ChangePassword changes a password in the cloud, or with no old one resets it, and expects a result. It returns the message.
func (s *Site) ChangePassword(name, oldPassword, newPassword, want string) string {
	s.T.Helper()
	return s.AwaitCommit(s.Hub.ChangePassword(name+"@"+testbed.Domain, oldPassword, newPassword, false), want)
}

func (s *Site) AwaitCommit(change *emulator.PasswordChange, want string) string {
	s.T.Helper()
	ctx, cancel := context.WithTimeout(s.T.Context(), testbed.Patience)
	defer cancel()
	got := change.Wait(ctx)
	if got.Result != want {
		s.T.Fatalf("the commit is %v, not %s", got, want)
	}
	return got.Message
}
