//go:build e2e

package directories

import (
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// followEveryChange makes each kind of change under serve, and checks that it
// arrives by the watch and not by a full run.
func followEveryChange(t *testing.T, s *site.Site, d site.LiveDirectory, prefix, method string) {
	t.Helper()
	name := func(number int) string { return fmt.Sprint(prefix, number) }
	team := "ou=Team," + d.Staff
	d.AddOU(team)
	for number := range 12 {
		d.AddUser(map[bool]string{true: team, false: d.Staff}[number >= 10], name(number))
	}
	daemon := s.Start("serve")
	s.AwaitSignIn(name(11), site.PasswordOf(name(11)), emulator.SignedIn)
	daemon.AwaitLog(site.FullRunLine)
	testbed.Contains(t, daemon.Stderr.String(), "by="+method+" ")
	testbed.Eventually(t, "everybody is created", func() bool { return s.Count(idp.User_ACTIVE) == 12 })

	d.SetPassword(d.DN(name(0)), "Новый-пароль-2")
	s.AwaitSignIn(name(0), "Новый-пароль-2", emulator.SignedIn)
	for _, disabled := range []bool{true, false} {
		d.SetDisabled(d.DN(name(1)), disabled)
		s.AwaitStatus(map[bool]idp.User_Status{true: idp.User_SUSPENDED, false: idp.User_ACTIVE}[disabled], name(1))
	}
	renamed := s.User(name(2)).GetId()
	d.SetLogin(d.DN(name(2)), prefix+"renamed")
	testbed.Eventually(t, "the rename arrives", func() bool { return s.User(prefix+"renamed").GetId() == renamed })
	d.AddUser(d.Staff, name(12))
	s.AwaitSignIn(name(12), site.PasswordOf(name(12)), emulator.SignedIn)
	d.Delete(d.DN(name(3)))
	s.AwaitStatus(idp.User_SUSPENDED, name(3))
	d.Move(d.DN(name(4)), d.RDN(name(4)), d.Outside)
	s.AwaitStatus(idp.User_SUSPENDED, name(4))
	d.Move(team, "ou=Team", d.Outside)
	s.AwaitStatus(idp.User_SUSPENDED, name(10), name(11))
	d.Move("ou=Team,"+d.Outside, "ou=Team", d.Staff)
	s.AwaitStatus(idp.User_ACTIVE, name(10), name(11))

	s.AwaitEmptyQueue()
	before := s.Hub.Calls()
	time.Sleep(2 * time.Second)
	testbed.Equal(t, "calls while idle", s.Hub.Calls(), before)
	testbed.Equal(t, "full runs", strings.Count(daemon.Stop(), site.FullRunLine), 1)

	d.SetDisabled(d.DN(name(5)), true)
	d.SetPassword(d.DN(name(6)), "While-stopped-3")
	d.Delete(d.DN(name(7)))
	daemon = s.Start("serve")
	s.AwaitStatus(idp.User_SUSPENDED, name(5), name(7))
	s.AwaitSignIn(name(6), "While-stopped-3", emulator.SignedIn)

	d.Server.Stop()
	daemon.AwaitLog("the watch is failing")
	d.Server.Start()
	d.SetDisabled(d.DN(name(8)), true)
	d.SetPassword(d.DN(name(9)), "After-restart-4")
	s.AwaitStatus(idp.User_SUSPENDED, name(8))
	s.AwaitSignIn(name(9), "After-restart-4", emulator.SignedIn)
	daemon.AwaitLog("the watch works again")
	log := daemon.Stop()
	testbed.Equal(t, "full runs", strings.Count(log, site.FullRunLine), 0)
	testbed.Equal(t, "lines about the outage", failingSubjects(log), []string{"the watch"})
	testbed.Equal(t, "suspended users", s.Count(idp.User_SUSPENDED), 5)

	s.Writes()
	s.Run(0, "sync")
	s.WantWrites()
	s.WantNoSecrets([]string{site.NTHash("Новый-пароль-2"), site.NTHash("After-restart-4"), site.NTHash(site.PasswordOf(name(1))), testbed.BindPassword})
}

// failingSubjects lists what a log says is failing, once for each line.
func failingSubjects(log string) (subjects []string) {
	for _, found := range regexp.MustCompile(`msg="([^"]*) is failing`).FindAllStringSubmatch(log, -1) {
		subjects = append(subjects, found[1])
	}
	return subjects
}

func liveSlapd(slapd testbed.Slapd) site.LiveDirectory {
	return site.LiveDirectory{
		Editor: slapd.Editor, Server: slapd.Server, Staff: testbed.PeopleOU, Outside: testbed.LeaversOU,
		RDN:         func(name string) string { return "uid=" + name },
		AddUser:     func(parent, name string) { slapd.Add("uid="+name+","+parent, site.PersonAttributes(name)) },
		SetDisabled: func(dn string, disabled bool) { slapd.Set(dn, "nsAccountLock", fmt.Sprint(disabled)) },
		SetPassword: func(dn, password string) { slapd.Set(dn, "sambaNTPassword", site.NTHash(password)) },
		SetLogin:    func(dn, name string) { slapd.Move(dn, "uid="+name, "") },
	}
}

func TestServeFollowsSlapd(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ store, settings, method string }{
		"syncrepl":                {"redis", testbed.SyncProvider, "syncrepl"},
		"syncrepl with a session": {"sqlite", testbed.SyncProvider + "syncprov-sessionlog 100", "syncrepl"},
		"polling":                 {"sqlite", "", "modifyTimestamp"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, test.store), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: test.settings})
			s.UseSlapd(slapd, site.Yearly)
			followEveryChange(t, s, liveSlapd(slapd), "u", test.method)
		})
	}
}

func TestSyncreplPastTheSizeLimitFallsBackToPolling(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{
		Entries: site.PeopleLDIF(site.Crowd(600)), Settings: fmt.Sprintf("limits dn.exact=%q size.prtotal=unlimited\n%s", testbed.LimitedDN, testbed.SyncProvider),
	})
	s.UseSlapd(slapd, site.Yearly, site.BindAs(testbed.LimitedDN))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, "u599")
	slapd.Set(site.PersonDN("u599"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "u599")
	testbed.Contains(t, daemon.Stop(), "by=modifyTimestamp")
}

func TestLiveRemovalsPassTheGuard(t *testing.T) {
	t.Parallel()
	site.OnEveryStore(t, func(t *testing.T, s *site.Site) {
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(20)), Settings: testbed.SyncProvider})
		s.UseSlapd(slapd, site.Yearly, "guard: {max_removals: 3}")
		daemon := s.Start("serve")
		s.AwaitStatus(idp.User_ACTIVE, site.Crowd(20)...)
		for _, name := range site.Crowd(3) {
			slapd.Delete(site.PersonDN(name))
			s.AwaitStatus(idp.User_SUSPENDED, name)
		}
		slapd.Delete(site.PersonDN("u03"))
		daemon.AwaitLog("the guard holds changes")
		slapd.Set(site.PersonDN("u04"), "nsAccountLock", "TRUE")
		s.AwaitStatus(idp.User_SUSPENDED, "u04")

		// A full run beside the daemon counts one removal, and still does not release it.
		s.Run(3, "sync")
		s.WantStatus(idp.User_ACTIVE, "u03")
		s.Run(0, "approve", "--all")
		s.AwaitStatus(idp.User_SUSPENDED, "u03")
		daemon.Stop()
	})
}

func TestScopeByNestedGroupsOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	outer, inner := "cn=Cloud,"+testbed.Suffix, "cn=Inner,"+testbed.Suffix
	slapd.Add(outer, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": {site.PersonDN("ann"), inner}})
	slapd.Add(inner, testbed.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {"UID=Bob, " + testbed.PeopleOU, outer}})
	s.UseSlapd(slapd, site.Yearly, fmt.Sprintf("users: {member_of: [%q]}", outer))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, "ann", "bob")
	daemon.AwaitLog(site.FullRunLine)
	testbed.Equal(t, "users", len(s.Hub.Users()), 2)

	slapd.Set(inner, "uniqueMember", site.PersonDN("cat"))
	s.AwaitStatus(idp.User_ACTIVE, "cat")
	s.AwaitStatus(idp.User_SUSPENDED, "bob")
	daemon.Stop()
}

func TestScheduledRuns(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	s.UseSlapd(slapd, "watch: false", `schedule: "@every 2s"`)
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	daemon.AwaitLog("people=3 added=0 changed=1")
	testbed.Contains(t, daemon.Stop(), "people=3 added=3")

	// A changed mapping does not wait for the schedule.
	s.UseSlapd(slapd, "watch: false", site.Yearly, "mapping: {job_title: uid}")
	daemon = s.Start("serve")
	testbed.Eventually(t, "the new mapping applies", func() bool { return s.User("bob").GetJobTitle() == "bob" })
	daemon.Stop()
}

func TestAnOutageIsOneLineThoughACensusIsDue(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio)})
	s.UseSlapd(slapd, site.Yearly)
	s.Run(0, "sync")
	testbed.Must(t, table.Of[map[string]int]("cursors").Update(t.Context(), s.OpenStore(), "corp", func(cursor *map[string]int) {
		*cursor = map[string]int{"censuses_asked": 1}
	}))

	// A server that is going down accepts connections, and then drops them.
	slapd.Stop()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", slapd.TLSAddress)
	testbed.Must(t, err)
	daemon := s.Start("serve")
	for _, milliseconds := range []int{400, 200, 400, 200} {
		connection, err := listener.Accept()
		testbed.Must(t, err)
		time.AfterFunc(time.Duration(milliseconds)*time.Millisecond, func() { _ = connection.Close() })
	}
	testbed.Must(t, listener.Close())
	slapd.Start()
	daemon.AwaitLog("the watch works again")
	testbed.Equal(t, "lines about the outage", failingSubjects(daemon.Stop()), []string{"the watch"})
}

func TestServeOutlivesWhatIsDown(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	address := testbed.FreeAddress(t)
	s.UseSlapd(slapd, site.Yearly)
	s.Sources += "\nadmin: {listen: " + address + "}"
	await := func(path string, want int) {
		t.Helper()
		testbed.Eventually(t, fmt.Sprint(path, " gives ", want), func() bool { return site.HTTPStatus(t, "http://"+address+path) == want })
	}

	s.Store.Server.Stop()
	slapd.Stop()
	daemon := s.Start("serve")
	await("/healthz", http.StatusOK)
	daemon.AwaitLog("the store is failing")
	await("/readyz", http.StatusServiceUnavailable)
	s.Store.Server.Start()
	await("/readyz", http.StatusOK)
	daemon.AwaitLog("the full run is failing")
	slapd.Start()
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)

	s.Store.Server.Stop()
	await("/readyz", http.StatusServiceUnavailable)
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	time.Sleep(2 * time.Second)
	s.Store.Server.Start()
	s.AwaitStatus(idp.User_SUSPENDED, "ann")

	s.Hub.Fault(func(emulator.Call) error { return status.Error(codes.Unavailable, "down") })
	slapd.Set(site.PersonDN("bob"), "nsAccountLock", "TRUE")
	daemon.AwaitLog("the cloud is failing")
	await("/readyz", http.StatusOK)
	s.Hub.Fault(nil)
	s.AwaitStatus(idp.User_SUSPENDED, "bob")

	// A stop waits for the operation that is under way.
	s.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Second})
	s.Writes()
	slapd.Set(site.PersonDN("cat"), "nsAccountLock", "TRUE")
	testbed.Eventually(t, "the suspension is sent", func() bool { return len(s.Writes()) > 0 })
	log := daemon.Stop()
	testbed.Contains(t, log, "action=suspend login=cat@example.com")
	for line, times := range map[string]int{"the store is failing": 2, "the store works again": 2, "the cloud is failing": 1, "the cloud answers again": 1} {
		testbed.Equal(t, "lines with "+line, strings.Count(log, `msg="`+line), times)
	}
}

func TestALiveReturnLeavesAnAdministratorsSuspension(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	s.UseSlapd(slapd, site.Yearly)
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	s.SuspendInCloud("ann")
	for _, move := range []struct {
		from, to string
		status   idp.User_Status
	}{{testbed.PeopleOU, testbed.LeaversOU, idp.User_SUSPENDED}, {testbed.LeaversOU, testbed.PeopleOU, idp.User_ACTIVE}} {
		slapd.Move("uid=ann,"+move.from, "uid=ann", move.to)
		slapd.Move("uid=bob,"+move.from, "uid=bob", move.to)
		s.AwaitStatus(move.status, "bob")
		s.AwaitEmptyQueue()
	}
	s.WantStatus(idp.User_SUSPENDED, "ann")
	daemon.Stop()
}

// With ids that containers and one person lack, every removal rests on the census.
func TestACensusIsNeverDropped(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(4)), Settings: testbed.SyncProvider})
	slapd.Set(site.PersonDN("u03"), "mail")
	s.UseSlapd(slapd, site.Yearly, "mapping: {external_id: mail}")
	s.Run(3, "sync")

	// A change of settings brings a full run, which is held up between its read and its end.
	s.UseSlapd(slapd, site.Yearly, "mapping: {external_id: mail}", "adopt: true")
	reached, release := make(chan struct{}, 1), make(chan struct{})
	s.Hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserService.List" {
			reached <- struct{}{}
			<-release
		}
		return nil
	})
	daemon := s.Start("serve")
	<-reached
	slapd.Delete(site.PersonDN("u00"))
	time.Sleep(time.Second)
	close(release)
	s.AwaitStatus(idp.User_SUSPENDED, "u00")
	daemon.Stop()
}
