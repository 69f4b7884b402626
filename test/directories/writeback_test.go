//go:build e2e

package directories

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const (
	changed, denied, violation = emulator.Changed, "PERMISSION_DENIED", "PASSWORD_POLICY_VIOLATION"
	second, third, fourth      = "Второй-Pass-2", "Third-pass-33", "Fourth-pass-44"
)

var harshWriteback = emulator.Behaviour{Writeback: true, RedeliverAll: true, RepeatCommitApplies: true}

// writeEveryWay changes and resets the password of somebody who has their first, on a server that refuses short and reused ones.
func writeEveryWay(t *testing.T, s *site.Site, directory *testbed.Editor, name, dn string) {
	t.Helper()
	agree := func(password string) {
		t.Helper()
		s.AwaitEmptyQueue()
		s.Run(0, "sync")
		testbed.Equal(t, "the directory and the pool take "+password, []any{directory.Accepts(dn, password), s.SignIn(name, password)}, []any{true, emulator.SignedIn})
	}
	s.Writes()
	s.ChangePassword(name, site.PasswordOf(name), second, changed)
	agree(second)
	testbed.Contains(t, s.ChangePassword(name, second, "Aa-1", violation), "password")
	s.ChangePassword(name, second, third, changed)
	s.ChangePassword(name, third, second, violation)
	agree(third)
	testbed.Equal(t, "calls other than commits", slices.DeleteFunc(s.Writes(), func(call string) bool { return call == "CommitPassword" }), []string{})
	for range 3 {
		s.ChangePassword(name, "Not-the-old-one-1", fourth, denied)
	}
	agree(third) // so nobody is locked out

	s.AwaitCommit(s.Hub.ChangePassword(name+"@example.com", "", "Temporary-pass-5", true), changed)
	s.AwaitEmptyQueue()
	s.Run(0, "sync")
	testbed.Equal(t, "after a reset", s.SignIn(name, "Temporary-pass-5"), emulator.MustChange)
	s.ChangePassword(name, "Temporary-pass-5", fourth, changed)
	agree(fourth)
	testbed.Contains(t, s.Run(0, "explain", name), "Can sign in as", "writeback", "change: written")
	s.WantNoSecrets([]string{second, third, fourth, site.NTHash(third), site.NTHash(fourth)})
}

func testWritebackToDomain(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Writeback", "wendy", "wboss", "woff", "wsealed")
	account := d.AddUser(ou, "svc-writeback", testbed.BindPassword)
	d.Set("CN=woff,"+ou, "userAccountControl", "514")
	d.AddValues("CN=Domain Admins,"+site.BuiltinUsers, "member", "CN=wboss,"+ou)
	d.SetAll(testbed.DomainDN, testbed.Attributes{"minPwdAge": {"0"}, "lockoutThreshold": {"2"}})
	defer d.Set(testbed.DomainDN, "lockoutThreshold", "0")
	s.Hub.SetBehaviour(harshWriteback)
	s.UseDomain(d, ou, site.WriteBackAs("svc-writeback@corp.example"), "privileged_passwords: true")
	testbed.Contains(t, s.Run(1, "check"), "lacks rights", "Reset Password, write pwdLastSet")
	d.AllowWriteback(ou, account)
	testbed.Contains(t, s.Run(0, "check"), "the account for writeback signs in")

	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, "wendy", "wboss", "wsealed", "svc-writeback")
	s.AwaitEmptyQueue()
	writeEveryWay(t, s, d.Editor, "wendy", "CN=wendy,"+ou)
	for name, why := range map[string]string{"wboss": "privileged", "woff": "disabled", "svc-writeback": "the account that writes"} {
		before := d.Get("CN="+name+","+ou, "uSNChanged")
		testbed.Contains(t, s.ChangePassword(name, "", second, denied), why)
		testbed.Equal(t, "the entry of "+name, d.Get("CN="+name+","+ou, "uSNChanged"), before)
	}
	daemon.Stop()

	s.UseDomain(d, ou, "url: ldap://127.0.0.1", sealedAs(site.SyncAccount), site.WriteBackAs("svc-writeback@corp.example"), "privileged_passwords: true")
	daemon = s.Start("serve")
	s.AwaitCommit(s.Hub.ChangePassword("wsealed@example.com", "", second, true), changed)
	testbed.Equal(t, "must change", d.Get("CN=wsealed,"+ou, "pwdLastSet"), "0")
	d.SetPassword("CN=wendy,"+ou, "From-the-directory-6", false)
	s.AwaitSignIn("wendy", "From-the-directory-6", emulator.SignedIn)
	daemon.Stop()
}

// startWriteback serves a slapd with a policy. Everybody has an NT hash that cannot be written, but for "bob", who has none.
func startWriteback(t *testing.T, storeKind string) (*site.Site, testbed.Slapd, *site.Process) {
	t.Helper()
	s := site.New(t, storeKind)
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio) + testbed.PolicyEntry, Settings: testbed.SyncProvider + testbed.PasswordPolicy})
	for _, name := range site.Trio {
		slapd.Set(site.PersonDN(name), "userPassword", site.PasswordOf(name))
	}
	slapd.Set(site.PersonDN("bob"), "sambaNTPassword")
	s.Hub.SetBehaviour(harshWriteback)
	s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.AwaitEmptyQueue()
	return s, slapd, daemon
}

func TestWritebackToOpenLDAP(t *testing.T) {
	t.Parallel()
	s, slapd, daemon := startWriteback(t, "redis")
	testbed.Contains(t, s.Run(0, "check"), "write sambaNTPassword")
	for _, name := range []string{"ann", "bob"} {
		writeEveryWay(t, s, slapd.Editor, name, site.PersonDN(name))
		// The directory's next password cannot be carried, so the written one must stop working, and the first must not return.
		slapd.Set(site.PersonDN(name), "userPassword", "{SSHA}bWFkZSB1cCBmb3IgdGhpcyB0ZXN0IG9ubHk=")
		s.AwaitSignIn(name, fourth, emulator.WrongPassword)
		testbed.Equal(t, "the first password", s.SignIn(name, site.PasswordOf(name)), emulator.WrongPassword)
	}
	s.Hub.AddUser("stranger@example.com", "not-ours")
	testbed.Contains(t, s.ChangePassword("stranger", "", second, denied), "does not manage")

	s.Hub.SetBehaviour(emulator.Behaviour{Writeback: true, WritebackDeadline: -time.Second})
	s.ChangePassword("cat", "", second, "DEADLINE_EXCEEDED")
	testbed.Equal(t, "a late reset is not made", slapd.Accepts(site.PersonDN("cat"), site.PasswordOf("cat")), true)

	s.Hub.SetBehaviour(emulator.Behaviour{HideSettings: true})
	s.AwaitProblem("writeback", "nobody can change a password")
	s.Hub.SetBehaviour(emulator.Behaviour{HideSettings: true, Writeback: true})
	s.AwaitHealthy()
	var last *emulator.PasswordChange
	for number := range 5 {
		last = s.Hub.ChangePassword("cat@example.com", "", fmt.Sprint("In-order-pass-", number), false)
	}
	s.AwaitCommit(last, changed)
	testbed.Equal(t, "the last of five", slapd.Accepts(site.PersonDN("cat"), "In-order-pass-4"), true)
	slapd.Move(site.PersonDN("cat"), "uid=cat", testbed.LeaversOU)
	testbed.Contains(t, s.ChangePassword("cat", "", second, denied), "out of scope")
	daemon.Stop()
}

func TestWritebackSurvivesAKillAtEachStep(t *testing.T) {
	t.Parallel()
	s, slapd, daemon := startWriteback(t, "sqlite")
	front := testbed.StartProxy(t, slapd.Address)
	daemon.Stop()
	s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN), "url: ldap://"+front.Address, "plaintext: true")
	daemon = s.Start("serve")
	s.ChangePassword("bob", site.PasswordOf("bob"), second, changed)

	// Bob's next change is committed by nobody, and the directory's answer to Ann's never arrives.
	var commits atomic.Int32
	s.Hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserService.CommitPassword" {
			commits.Add(1)
			return status.Error(codes.Unavailable, "down")
		}
		return nil
	})
	bobs := s.Hub.ChangePassword("bob@example.com", second, third, false)
	testbed.Eventually(t, "a commit is tried", func() bool { return commits.Load() > 0 })
	front.LoseAnswersAfter(fourth)
	anns := s.Hub.ChangePassword("ann@example.com", site.PasswordOf("ann"), fourth, false)
	testbed.Eventually(t, "the write arrives", func() bool { return strings.HasPrefix(slapd.Get(site.PersonDN("ann"), "userPassword"), "{SSHA}") })
	// Her connection hangs, and the next person's does not.
	cats := s.Hub.ChangePassword("cat@example.com", "", second, false)
	testbed.Eventually(t, "another's write arrives", func() bool { return strings.HasPrefix(slapd.Get(site.PersonDN("cat"), "userPassword"), "{SSHA}") })
	daemon.Kill()
	front.LoseAnswersAfter("")
	s.Hub.Fault(func(emulator.Call) error { return nil })

	daemon = s.Start("serve")
	for name, change := range map[string]*emulator.PasswordChange{"ann": anns, "bob": bobs, "cat": cats} {
		s.AwaitCommit(change, changed)
		s.AwaitEmptyQueue()
		password := map[string]string{"ann": fourth, "bob": third, "cat": second}[name]
		testbed.Equal(t, name+": failed binds, commits, sign-in",
			[]any{slapd.Get(site.PersonDN(name), "pwdFailureTime"), len(change.Commits()), s.SignIn(name, password)}, []any{"", 1, emulator.SignedIn})
	}
	daemon.Stop()
}

func TestAnInterruptedWritebackIsNotJudgedByAReplicaThatLags(t *testing.T) {
	t.Parallel()
	s, slapd, daemon := startWriteback(t, "sqlite")
	daemon.Stop()
	lagging := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &slapd, Settings: testbed.ReplicaOf(testbed.FreeAddress(t))})
	front := testbed.StartProxy(t, slapd.Address)
	s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN), "url: ldap://"+front.Address, "plaintext: true")
	daemon = s.Start("serve")

	// The replica lacks only Ann's interrupted change, and Bob's earlier one too.
	s.ChangePassword("bob", "", second, changed)
	s.AwaitEmptyQueue()
	front.LoseAnswersAfter(third)
	changes := map[string]*emulator.PasswordChange{}
	for _, name := range []string{"ann", "bob"} {
		before := slapd.Get(site.PersonDN(name), "userPassword")
		changes[name] = s.Hub.ChangePassword(name+"@example.com", "", third, false)
		testbed.Eventually(t, "the write arrives", func() bool { return slapd.Get(site.PersonDN(name), "userPassword") != before })
	}
	daemon.Kill()
	front.LoseAnswersAfter("")
	front.Redirect(lagging.Address)
	daemon = s.Start("serve")
	s.AwaitProblem("writeback", "")
	time.Sleep(time.Second) // for the second change to be tried too
	front.Redirect(slapd.Address)
	for name, change := range changes {
		s.AwaitCommit(change, changed)
		s.AwaitSignIn(name, third, emulator.SignedIn)
	}
	daemon.Stop()
}

func TestWritebackTo389(t *testing.T) {
	t.Parallel()
	s, server := site.New(t, "sqlite"), testbed.StartDS389(t)
	writer, ann := "cn=writeback,"+testbed.Suffix, site.PersonDN("ann")
	server.AddOU(testbed.PeopleOU)
	server.Add(writer, testbed.Attributes{"objectClass": {"person"}, "sn": {"Made-up"}, "userPassword": {testbed.BindPassword}})
	server.Add(ann, testbed.Attributes{"objectClass": {"inetOrgPerson"}, "cn": {"ann"}, "sn": {"Made-up"}, "userPassword": {site.PasswordOf("ann")}})
	server.SetAll("cn=config", testbed.Attributes{
		"passwordCheckSyntax": {"on"}, "passwordHistory": {"on"}, "passwordMustChange": {"on"}, "passwordLockout": {"on"}, "passwordMaxFailure": {"2"},
	})
	s.Hub.SetBehaviour(harshWriteback)
	s.UseSource([]string{"type: ldap", "url: " + server.URL, "plaintext: true", site.Yearly, site.BindAs(testbed.ManagerDN), site.WriteBackAs(writer)})
	testbed.Contains(t, s.Run(1, "check"), "write userPassword")
	server.AddValues(testbed.PeopleOU, "aci",
		`(targetattr="userPassword || passwordExpirationTime")(version 3.0; acl "idbridge writeback"; allow (write) userdn="ldap:///`+writer+`";)`,
		`(targetattr="userPassword")(version 3.0; acl "own password"; allow (write) userdn="ldap:///self";)`)
	s.Run(0, "check")
	daemon := s.Start("serve")
	s.AwaitSignIn("ann", site.PasswordOf("ann"), emulator.SignedIn)
	s.AwaitEmptyQueue()
	writeEveryWay(t, s, server.Editor, "ann", ann)

	// No memberOf plug-in says that she has become an administrator.
	admins := "cn=Directory Administrators," + testbed.Suffix
	server.Add(admins, testbed.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {ann}})
	testbed.Contains(t, s.ChangePassword("ann", "", second, denied), "privileged")
	server.Delete(admins)

	// The server rewrites the mark of a reset just after it has answered. That is a race, so it gets several chances.
	for round := range 5 {
		temporary := fmt.Sprint("Temporary-in-round-", round)
		s.AwaitCommit(s.Hub.ChangePassword("ann@example.com", "", temporary, true), changed)
		s.AwaitEmptyQueue()
		testbed.Equal(t, "the mark of a reset, and the sign-in",
			[]any{server.Get(ann, "passwordExpirationTime"), s.SignIn("ann", temporary)}, []any{"19700101000000Z", emulator.MustChange})
	}
	daemon.Stop()
}

func TestAChangeEndsMustChangeWhereNoPolicyDoes(t *testing.T) {
	t.Parallel()
	s, ann := site.New(t, "sqlite"), site.PersonDN("ann")
	// The ppolicy module is loaded, so pwdReset can be written, but this database does not have the overlay.
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{
		Entries: site.PeopleLDIF(site.Trio), Settings: "access to attrs=userPassword,sambaNTPassword,pwdReset,sambaPwdLastSet by users write by * break",
	})
	slapd.Set(site.PersonDN("cat"), "sambaPwdLastSet", "0")
	s.Hub.SetBehaviour(harshWriteback)
	s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.AwaitEmptyQueue()
	s.AwaitCommit(s.Hub.ChangePassword("ann@example.com", "", second, true), changed)
	testbed.Equal(t, "pwdReset after a reset", slapd.Get(ann, "pwdReset"), "TRUE")
	s.ChangePassword("ann", second, third, changed)
	s.AwaitCommit(s.Hub.ChangePassword("bob@example.com", "", second, true), changed)
	s.ChangePassword("bob", "", third, changed)
	s.ChangePassword("cat", "", third, changed)
	s.AwaitEmptyQueue()
	s.Run(0, "sync")
	for _, name := range site.Trio {
		testbed.Equal(t, name+": pwdReset, and the sign-in", []any{slapd.Get(site.PersonDN(name), "pwdReset"), s.SignIn(name, third)}, []any{"", emulator.SignedIn})
	}
	daemon.Stop()
}

func TestOurBindsLockNobodyOut(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	// The reader sees nothing of a password, and a locked person is told no more than one who mistypes.
	hidden := `access to attrs=userPassword,sambaNTPassword,pwdChangedTime by dn.exact="` + testbed.ReaderDN + `" none by * break` + "\n"
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{
		Entries: site.PeopleLDIF(site.Trio) + testbed.PolicyEntry, Settings: hidden + strings.Replace(testbed.PasswordPolicy, "ppolicy_use_lockout\n", "", 1),
	})
	for _, name := range site.Trio {
		slapd.Set(site.PersonDN(name), "userPassword", site.PasswordOf(name))
	}
	s.Hub.SetBehaviour(harshWriteback)
	s.UseSlapd(slapd, site.Yearly, "passwords: false", site.WriteBackAs(testbed.WriterDN))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.AwaitEmptyQueue()
	for range 3 {
		s.ChangePassword("ann", "Not-the-old-one-1", second, denied)
	}
	testbed.Equal(t, "ann can still bind", slapd.Accepts(site.PersonDN("ann"), site.PasswordOf("ann")), true)

	bob := site.PersonDN("bob")
	slapd.Set(bob, "pwdAccountLockedTime", time.Now().UTC().Format("20060102150405Z"))
	testbed.Contains(t, s.ChangePassword("bob", site.PasswordOf("bob"), second, denied), "locked out")
	slapd.Set(bob, "pwdAccountLockedTime")
	s.ChangePassword("bob", site.PasswordOf("bob"), second, changed)
	daemon.Stop()
}

func TestAPasswordThatIsSetDuringAWritebackReachesThePool(t *testing.T) {
	t.Parallel()
	s, ann := site.New(t, "sqlite"), site.PersonDN("ann")
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: "access to attrs=userPassword,sambaNTPassword by users write by * break"})
	front := testbed.StartProxy(t, slapd.Address)
	s.Hub.SetBehaviour(harshWriteback)
	s.UseSlapd(slapd, site.Yearly, site.WriteBackAs(testbed.WriterDN), "url: ldap://"+front.Address, "plaintext: true")
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.AwaitEmptyQueue()
	front.LoseAnswersAfter(site.NTHash(second))
	reset := s.Hub.ChangePassword("ann@example.com", "", second, false)
	testbed.Eventually(t, "the NT hash is written", func() bool { return slapd.Get(ann, "sambaNTPassword") == site.NTHash(second) })
	slapd.SetAll(ann, testbed.Attributes{"userPassword": {third}, "sambaNTPassword": {site.NTHash(third)}})
	front.CutAll()
	s.AwaitCommit(reset, changed)
	s.AwaitSignIn("ann", third, emulator.SignedIn)
	daemon.Stop()
}

func TestAChangeWaitsForTheFirstRunOfANewStore(t *testing.T) {
	t.Parallel()
	s, _, daemon := startWriteback(t, "sqlite")
	daemon.Stop()
	s.LoseStore()
	change := s.Hub.ChangePassword("bob@example.com", site.PasswordOf("bob"), second, false)
	daemon = s.Start("serve")
	s.AwaitCommit(change, changed)
	daemon.Stop()
}

func TestCheckFindsThatAReplicaTakesNoPassword(t *testing.T) {
	t.Parallel()
	s, provider := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	replica := testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &provider, Settings: testbed.ReplicaOf(provider.Address)})
	s.UseSlapd(replica, site.WriteBackAs("cn=admin,"+testbed.Suffix))
	s.Hub.SetBehaviour(harshWriteback)
	testbed.Contains(t, s.Run(1, "check"), "read-only replica", "url")
}
