//go:build e2e

package directories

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
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestFiveThousandUsers(t *testing.T) {
	t.Parallel()
	site.OnEveryStore(t, func(t *testing.T, s *site.Site) {
		const size = 5000
		names := site.Crowd(size)
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(names)})
		s.UseSlapd(slapd)

		testbed.Contains(t, s.Run(0, "plan"), "Plan: 5000 to create.")
		s.WantWrites()
		testbed.Contains(t, s.Run(0, "sync"), "Done: 5000 created.")
		s.WantWrites(site.Repeat(size, "Create")...)
		for _, name := range names {
			testbed.Equal(t, "sign-in of "+name, s.SignIn(name, site.PasswordOf(name)), emulator.SignedIn)
		}
		testbed.Equal(t, "external id", s.User("u07").GetExternalId(), slapd.Get(site.PersonDN("u07"), "entryUUID"))

		s.UseSlapd(slapd, "url: ldap://"+slapd.Address) // StartTLS
		testbed.Contains(t, s.Run(0, "sync"), "Done: no changes.")
		s.WantWrites()

		slapd.Set(site.PersonDN("u07"), "title", "Manager")
		testbed.Contains(t, s.Run(0, "plan"), `job_title    = "Engineer" -> "Manager"`)
		testbed.Contains(t, s.Run(0, "sync", "--json"), `"update": 1`)
		s.WantWrites("Update(job_title)")

		// With no guard to fall back on, only the proof of absence protects anybody.
		noGuard := "guard: {max_removals: 100000, max_percent: 100}"
		slapd.Delete(site.PersonDN("u08"))
		s.UseSlapd(slapd, noGuard, site.BindAs(testbed.LimitedDN))
		testbed.Contains(t, s.Run(1, "sync"), "incomplete", "size.prtotal")
		proxy := testbed.StartProxy(t, slapd.TLSAddress)
		proxy.CutAfter(300_000)
		s.UseSlapd(slapd, noGuard, "url: ldaps://"+proxy.Address)
		testbed.Contains(t, s.Run(1, "sync"), "incomplete", "the connection failed")
		s.WantWrites()

		s.UseSlapd(slapd)
		s.Run(0, "sync")
		s.WantWrites("Suspend")
		secrets := []string{testbed.BindPassword, testbed.Token}
		for index := 0; index < size; index += 250 {
			secrets = append(secrets, site.NTHash(site.PasswordOf(names[index])))
		}
		s.WantNoSecrets(secrets)

		s.LoseStore()
		s.Run(0, "sync")
		s.WantWrites(site.Repeat(size-1, "SetPasswordHash")...)
		testbed.Equal(t, "users", len(s.Hub.Users()), size)
	})
}

func TestConnecting(t *testing.T) {
	t.Parallel()
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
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
			s := site.New(t, "sqlite")
			s.UseSlapd(slapd, test.settings...)
			testbed.Contains(t, s.Run(test.code, "plan"), test.output)
		})
	}
}

func TestAccountStateAndHashesOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(6)), Settings: "overlay ppolicy"})
	s.UseSlapd(slapd, "on_remove: keep")
	key, err := pbkdf2.Key(sha256.New, "Derived-1", []byte("sixteen byte salt"), 1000, sha256.Size)
	testbed.Must(t, err)
	adapted := func(data []byte) string {
		return strings.ReplaceAll(base64.RawStdEncoding.EncodeToString(data), "+", ".")
	}
	slapd.SetAll(site.PersonDN("u00"), testbed.Attributes{
		"sambaNTPassword": nil, "userPassword": {"{PBKDF2-SHA256}1000$" + adapted([]byte("sixteen byte salt")) + "$" + adapted(key)},
	})
	s.Run(0, "sync")
	testbed.Equal(t, "sign-in", s.SignIn("u00", "Derived-1"), emulator.SignedIn)

	slapd.Set(site.PersonDN("u01"), "nsAccountLock", "true")
	slapd.Set(site.PersonDN("u02"), "pwdAccountLockedTime", "000001010000Z")
	slapd.Set(site.PersonDN("u03"), "pwdAccountLockedTime", "20260101000000Z")
	slapd.Set(site.PersonDN("u04"), "nsAccountLock", "TRUE")
	slapd.Move(site.PersonDN("u04"), "uid=u04", testbed.LeaversOU)
	slapd.Move(site.PersonDN("u05"), "uid=u05", testbed.LeaversOU)
	s.Run(0, "sync")
	s.WantStatus(idp.User_SUSPENDED, "u01", "u02", "u04")
	s.WantStatus(idp.User_ACTIVE, "u03", "u05")

	// The server's own export reads as the server does.
	s.Writes()
	slapd.Export(filepath.Join(s.Folder, "export.ldif"))
	s.UseSlapd(slapd, "on_remove: keep", "url: file:export.ldif")
	s.Run(0, "sync")
	s.WantWrites()
}

func TestAReferralIsNeitherFollowedNorAbsence(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	branch := "ou=Branch," + testbed.PeopleOU
	slapd.AddOU(branch)
	slapd.Move(site.PersonDN("ann"), "uid=ann", branch)
	s.UseSlapd(slapd)
	s.Run(0, "sync")

	elsewhere := testbed.Listen(t)
	go func() {
		if _, err := elsewhere.Accept(); err == nil {
			t.Error("the referral was followed")
		}
	}()
	slapd.Delete("uid=ann," + branch)
	slapd.Delete(branch)
	slapd.Add(branch, testbed.Attributes{"objectClass": {"referral", "extensibleObject"}, "ref": {"ldap://" + elsewhere.Addr().String() + "/" + branch}})
	testbed.Contains(t, s.Run(1, "sync"), "is not followed", "nobody was removed")
	s.WantStatus(idp.User_ACTIVE, "ann")
}

func TestApproveAndRetryCommands(t *testing.T) {
	t.Parallel()
	site.OnEveryStore(t, func(t *testing.T, s *site.Site) {
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
		s.UseSlapd(slapd)
		s.Hub.SetBehaviour(emulator.Behaviour{Quota: 2})
		testbed.Contains(t, s.Run(3, "sync"), "Failed (quota), 1 person", "Cure:  ask Yandex Cloud support")
		testbed.Contains(t, s.Run(0, "retry"), "Queued 1 failure again")
		s.Hub.SetBehaviour(emulator.Behaviour{})
		s.Run(0, "sync")

		s.UseSlapd(slapd, "users: {filter: (uid=nobody)}")
		_, id, _ := strings.Cut(s.Run(3, "sync"), "idbridge approve ")
		s.Run(2, "approve", "removal-00000000")
		testbed.Contains(t, s.Run(0, "approve", strings.TrimSpace(id)), "3 people")
		testbed.Contains(t, s.Run(0, "approve", "--all"), "Nothing is held")
		s.Run(0, "sync")
		s.WantStatus(idp.User_SUSPENDED, site.Trio...)
	})
}

func TestAStoppedRunIsPickedUp(t *testing.T) {
	t.Parallel()
	for signal, code := range map[syscall.Signal]int{syscall.SIGINT: 1, syscall.SIGKILL: -1} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			site.OnEveryStore(t, func(t *testing.T, s *site.Site) {
				const size = 300
				s.UseSlapd(testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(size))}))
				s.HubSettings = "rate: 200"
				s.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Second, DuplicateExternalIDs: true})
				running := s.Start("sync")
				testbed.Eventually(t, "operations are under way", func() bool { return len(s.Hub.Users()) >= 50 })
				running.Signal(signal).Wait(code)

				s.Run(0, "sync")
				writes, keys := s.Hub.TakeWrites(), map[string]bool{}
				for _, call := range writes {
					keys[call.IdempotencyKey] = true
				}
				testbed.Equal(t, "active users, and keys used", []int{s.Count(idp.User_ACTIVE), len(keys)}, []int{size, size})
				if signal == syscall.SIGINT {
					testbed.Equal(t, "writes", len(writes), size)
				}
			})
		})
	}
}
