//go:build e2e

package test

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func personDN(name string) string { return "uid=" + name + "," + testbed.PeopleOU }

func personAttributes(name string) testbed.Attributes {
	return testbed.Attributes{
		"objectClass": {"inetOrgPerson", "extensibleObject"}, "uid": {name}, "cn": {"Пользователь " + name}, "sn": {"Тестов"},
		"givenName": {"Made-up"}, "mail": {name + "@corp.example"}, "title": {"Engineer"}, "departmentNumber": {"Sample department"},
		"telephoneNumber": {"+7 000 000-00-00"}, "sambaNTPassword": {ntHash(passwordOf(name))},
	}
}

func peopleLDIF(names []string) string {
	var export strings.Builder
	for _, name := range names {
		fmt.Fprintf(&export, "dn: %s\n", personDN(name))
		for attribute, values := range personAttributes(name) {
			for _, value := range values {
				fmt.Fprintf(&export, "%s: %s\n", attribute, value)
			}
		}
		export.WriteString("\n")
	}
	return export.String()
}

// useSlapd makes a server the site's source. Settings are added, or replace the defaults.
func (s *site) useSlapd(slapd testbed.Slapd, settings ...string) {
	s.useSource(append([]string{
		"type: ldap", "url: ldaps://" + slapd.TLSAddress, "ca_file: " + slapd.CAFile, bindAs(testbed.ReaderDN),
		fmt.Sprintf("users: {bases: [%q]}", testbed.PeopleOU),
	}, settings...))
}

func bindAs(user string) string {
	return fmt.Sprintf("bind: {user: '%s', password: %s}", user, testbed.BindPassword)
}

func (s *site) useSource(settings []string) {
	byKey := map[string]string{"domain": "domain: example.com", "passwords": "passwords: true"}
	for _, setting := range settings {
		key, _, _ := strings.Cut(setting, ":")
		byKey[key] = setting
	}
	s.sources = "  - name: corp"
	for _, setting := range byKey {
		s.sources += "\n    " + setting
	}
}

func TestFiveThousandUsers(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(t *testing.T, s *site) {
		const size = 5000
		names := crowd(size)
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(names)})
		s.useSlapd(slapd)

		testbed.Contains(t, s.idbridge(0, "plan"), "Plan: 5000 to create.")
		s.wantWrites()
		testbed.Contains(t, s.idbridge(0, "sync"), "Done: 5000 created.")
		s.wantWrites(repeat(size, "Create")...)
		for _, name := range names {
			testbed.Equal(t, "sign-in of "+name, s.signIn(name, passwordOf(name)), emulator.SignedIn)
		}
		testbed.Equal(t, "external id", s.user("u07").GetExternalId(), slapd.Get(personDN("u07"), "entryUUID"))

		s.useSlapd(slapd, "url: ldap://"+slapd.Address) // StartTLS
		testbed.Contains(t, s.idbridge(0, "sync"), "Done: no changes.")
		s.wantWrites()

		slapd.Set(personDN("u07"), "title", "Manager")
		testbed.Contains(t, s.idbridge(0, "plan"), `job_title    = "Engineer" -> "Manager"`)
		testbed.Contains(t, s.idbridge(0, "sync", "--json"), `"update": 1`)
		s.wantWrites("Update(job_title)")

		// With no guard to fall back on, only the proof of absence protects anybody.
		noGuard := "guard: {max_removals: 100000, max_percent: 100}"
		slapd.Delete(personDN("u08"))
		s.useSlapd(slapd, noGuard, bindAs(testbed.LimitedDN))
		testbed.Contains(t, s.idbridge(1, "sync"), "incomplete", "size.prtotal")
		proxy := testbed.StartProxy(t, slapd.TLSAddress)
		proxy.CutAfter(300_000)
		s.useSlapd(slapd, noGuard, "url: ldaps://"+proxy.Address)
		testbed.Contains(t, s.idbridge(1, "sync"), "incomplete", "the connection failed")
		s.wantWrites()

		s.useSlapd(slapd)
		s.idbridge(0, "sync")
		s.wantWrites("Suspend")
		secrets := []string{testbed.BindPassword, testbed.Token}
		for index := 0; index < size; index += 250 {
			secrets = append(secrets, ntHash(passwordOf(names[index])))
		}
		s.wantNoSecrets(secrets)

		s.loseStore()
		s.idbridge(0, "sync")
		s.wantWrites(repeat(size-1, "SetPasswordHash")...)
		testbed.Equal(t, "users", len(s.hub.Users()), size)
	})
}

func TestConnecting(t *testing.T) {
	t.Parallel()
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
	silent := testbed.Listen(t).Addr().String()
	for name, test := range map[string]struct {
		settings []string
		code     int
		output   string
	}{
		"plain text":     {[]string{"url: ldap://" + slapd.Address, "plaintext: true"}, 0, "3 to create"},
		"default base":   {[]string{"users: {}"}, 0, "3 to create"},
		"failing over":   {[]string{fmt.Sprintf("url: [ldaps://%s, ldap://%s, ldaps://%s]", testbed.FreeAddress(t), silent, slapd.TLSAddress), "timeout: 2s"}, 0, "failed over"},
		"overlap":        {[]string{fmt.Sprintf("users: {bases: [%q, %q], filter: (!(uid=cat))}", testbed.PeopleOU, testbed.Suffix)}, 0, "2 to create"},
		"another CA":     {[]string{"ca_file: " + testbed.NewCertificates(t).CAFile}, 1, "set ca_file"},
		"StartTLS no CA": {[]string{"url: ldap://" + slapd.Address, "ca_file: null"}, 1, "set ca_file"},
		"silent server":  {[]string{"url: ldaps://" + silent, "timeout: 200ms"}, 1, "no answer within the timeout of 200ms"},
		"wrong password": {[]string{fmt.Sprintf("bind: {user: %q, password: wrong}", testbed.ReaderDN)}, 1, "the user name or password is wrong"},
		"no read right":  {[]string{"bind: null"}, 1, testbed.PeopleOU},
		"missing base":   {[]string{`users: {bases: ["ou=Gone,dc=corp,dc=example"]}`}, 1, "ou=Gone,dc=corp,dc=example does not exist"},
		"wrong dialect":  {[]string{"dialect: 389ds"}, 3, "the entry has no immutable id"},
		"own id":         {[]string{"mapping: {external_id: mail}"}, 0, `external_id  = "ann@corp.example"`},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "sqlite")
			s.useSlapd(slapd, test.settings...)
			testbed.Contains(t, s.idbridge(test.code, "plan"), test.output)
		})
	}
}

func TestAccountStateAndHashesOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(6)), Settings: "overlay ppolicy"})
	s.useSlapd(slapd, "on_remove: keep")
	key, err := pbkdf2.Key(sha256.New, "Derived-1", []byte("sixteen byte salt"), 1000, sha256.Size)
	testbed.Must(t, err)
	adapted := func(data []byte) string {
		return strings.ReplaceAll(base64.RawStdEncoding.EncodeToString(data), "+", ".")
	}
	slapd.SetAll(personDN("u00"), testbed.Attributes{
		"sambaNTPassword": nil, "userPassword": {"{PBKDF2-SHA256}1000$" + adapted([]byte("sixteen byte salt")) + "$" + adapted(key)},
	})
	s.idbridge(0, "sync")
	testbed.Equal(t, "sign-in", s.signIn("u00", "Derived-1"), emulator.SignedIn)

	slapd.Set(personDN("u01"), "nsAccountLock", "true")
	slapd.Set(personDN("u02"), "pwdAccountLockedTime", "000001010000Z")
	slapd.Set(personDN("u03"), "pwdAccountLockedTime", "20260101000000Z")
	slapd.Set(personDN("u04"), "nsAccountLock", "TRUE")
	slapd.Move(personDN("u04"), "uid=u04", testbed.LeaversOU)
	slapd.Move(personDN("u05"), "uid=u05", testbed.LeaversOU)
	s.idbridge(0, "sync")
	s.wantStatus(idp.User_SUSPENDED, "u01", "u02", "u04")
	s.wantStatus(idp.User_ACTIVE, "u03", "u05")

	// The server's own export reads as the server does.
	s.writes()
	slapd.Export(filepath.Join(s.folder, "export.ldif"))
	s.useSlapd(slapd, "on_remove: keep", "url: file:export.ldif")
	s.idbridge(0, "sync")
	s.wantWrites()
}

func TestAReferralIsNeitherFollowedNorAbsence(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
	branch := "ou=Branch," + testbed.PeopleOU
	slapd.AddOU(branch)
	slapd.Move(personDN("ann"), "uid=ann", branch)
	s.useSlapd(slapd)
	s.idbridge(0, "sync")

	elsewhere := testbed.Listen(t)
	go func() {
		if _, err := elsewhere.Accept(); err == nil {
			t.Error("the referral was followed")
		}
	}()
	slapd.Delete("uid=ann," + branch)
	slapd.Delete(branch)
	slapd.Add(branch, testbed.Attributes{"objectClass": {"referral", "extensibleObject"}, "ref": {"ldap://" + elsewhere.Addr().String() + "/" + branch}})
	testbed.Contains(t, s.idbridge(1, "sync"), "is not followed", "nobody was removed")
	s.wantStatus(idp.User_ACTIVE, "ann")
}

func TestApproveAndRetryCommands(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(t *testing.T, s *site) {
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
		s.useSlapd(slapd)
		s.hub.SetBehaviour(emulator.Behaviour{Quota: 2})
		testbed.Contains(t, s.idbridge(3, "sync"), "Failed (quota), 1 person", "Cure:  ask Yandex Cloud support")
		testbed.Contains(t, s.idbridge(0, "retry"), "Queued 1 failure again")
		s.hub.SetBehaviour(emulator.Behaviour{})
		s.idbridge(0, "sync")

		s.useSlapd(slapd, "users: {filter: (uid=nobody)}")
		_, id, _ := strings.Cut(s.idbridge(3, "sync"), "idbridge approve ")
		s.idbridge(2, "approve", "removal-00000000")
		testbed.Contains(t, s.idbridge(0, "approve", strings.TrimSpace(id)), "3 people")
		testbed.Contains(t, s.idbridge(0, "approve", "--all"), "Nothing is held")
		s.idbridge(0, "sync")
		s.wantStatus(idp.User_SUSPENDED, trio...)
	})
}

func TestAStoppedRunIsPickedUp(t *testing.T) {
	t.Parallel()
	for signal, code := range map[syscall.Signal]int{syscall.SIGINT: 1, syscall.SIGKILL: -1} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			onEveryStore(t, func(t *testing.T, s *site) {
				const size = 300
				s.useSlapd(testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(size))}))
				s.hubSettings = "rate: 200"
				s.hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Second, DuplicateExternalIDs: true})
				running := s.start("sync")
				testbed.Eventually(t, "operations are under way", func() bool { return len(s.hub.Users()) >= 50 })
				running.signal(signal).wait(code)

				s.idbridge(0, "sync")
				writes, keys := s.hub.TakeWrites(), map[string]bool{}
				for _, call := range writes {
					keys[call.IdempotencyKey] = true
				}
				testbed.Equal(t, "active users, and keys used", []int{s.count(idp.User_ACTIVE), len(keys)}, []int{size, size})
				if signal == syscall.SIGINT {
					testbed.Equal(t, "writes", len(writes), size)
				}
			})
		})
	}
}
