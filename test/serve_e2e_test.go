//go:build e2e

package test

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
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/testbed"
)

// yearly keeps the top of the hour from adding a run to a test.
const yearly = `schedule: "@every 8760h"`

// liveDirectory is what the same changes take on slapd and on Samba.
type liveDirectory struct {
	*testbed.Editor
	server *testbed.Server
	// staff is in scope, and outside is not.
	staff, outside string
	rdn            func(name string) string
	addUser        func(parent, name string)
	setDisabled    func(dn string, disabled bool)
	setPassword    func(dn, password string)
	setLogin       func(dn, name string)
}

func (d liveDirectory) dn(name string) string { return d.rdn(name) + "," + d.staff }

// followEveryChange makes each kind of change under serve, and checks that it
// arrives by the watch and not by a full run.
func followEveryChange(t *testing.T, s *site, d liveDirectory, prefix, method string) {
	t.Helper()
	name := func(number int) string { return fmt.Sprint(prefix, number) }
	team := "ou=Team," + d.staff
	d.AddOU(team)
	for number := range 12 {
		d.addUser(map[bool]string{true: team, false: d.staff}[number >= 10], name(number))
	}
	daemon := s.start("serve")
	s.awaitSignIn(name(11), passwordOf(name(11)), emulator.SignedIn)
	daemon.awaitLog(fullRunLine)
	testbed.Contains(t, daemon.stderr.String(), "by="+method+" ")
	testbed.Eventually(t, "everybody is created", func() bool { return s.count(idp.User_ACTIVE) == 12 })

	d.setPassword(d.dn(name(0)), "Новый-пароль-2")
	s.awaitSignIn(name(0), "Новый-пароль-2", emulator.SignedIn)
	for _, disabled := range []bool{true, false} {
		d.setDisabled(d.dn(name(1)), disabled)
		s.awaitStatus(map[bool]idp.User_Status{true: idp.User_SUSPENDED, false: idp.User_ACTIVE}[disabled], name(1))
	}
	renamed := s.user(name(2)).GetId()
	d.setLogin(d.dn(name(2)), prefix+"renamed")
	testbed.Eventually(t, "the rename arrives", func() bool { return s.user(prefix+"renamed").GetId() == renamed })
	d.addUser(d.staff, name(12))
	s.awaitSignIn(name(12), passwordOf(name(12)), emulator.SignedIn)
	d.Delete(d.dn(name(3)))
	s.awaitStatus(idp.User_SUSPENDED, name(3))
	d.Move(d.dn(name(4)), d.rdn(name(4)), d.outside)
	s.awaitStatus(idp.User_SUSPENDED, name(4))
	d.Move(team, "ou=Team", d.outside)
	s.awaitStatus(idp.User_SUSPENDED, name(10), name(11))
	d.Move("ou=Team,"+d.outside, "ou=Team", d.staff)
	s.awaitStatus(idp.User_ACTIVE, name(10), name(11))

	s.awaitEmptyQueue()
	before := s.hub.Calls()
	time.Sleep(2 * time.Second)
	testbed.Equal(t, "calls while idle", s.hub.Calls(), before)
	testbed.Equal(t, "full runs", strings.Count(daemon.stop(), fullRunLine), 1)

	d.setDisabled(d.dn(name(5)), true)
	d.setPassword(d.dn(name(6)), "While-stopped-3")
	d.Delete(d.dn(name(7)))
	daemon = s.start("serve")
	s.awaitStatus(idp.User_SUSPENDED, name(5), name(7))
	s.awaitSignIn(name(6), "While-stopped-3", emulator.SignedIn)

	d.server.Stop()
	daemon.awaitLog("the watch is failing")
	d.server.Start()
	d.setDisabled(d.dn(name(8)), true)
	d.setPassword(d.dn(name(9)), "After-restart-4")
	s.awaitStatus(idp.User_SUSPENDED, name(8))
	s.awaitSignIn(name(9), "After-restart-4", emulator.SignedIn)
	daemon.awaitLog("the watch works again")
	log := daemon.stop()
	testbed.Equal(t, "full runs", strings.Count(log, fullRunLine), 0)
	testbed.Equal(t, "lines about the outage", failingSubjects(log), []string{"the watch"})
	testbed.Equal(t, "suspended users", s.count(idp.User_SUSPENDED), 5)

	s.writes()
	s.idbridge(0, "sync")
	s.wantWrites()
	s.wantNoSecrets([]string{ntHash("Новый-пароль-2"), ntHash("After-restart-4"), ntHash(passwordOf(name(1))), testbed.BindPassword})
}

// failingSubjects lists what a log says is failing, once for each line.
func failingSubjects(log string) (subjects []string) {
	for _, found := range regexp.MustCompile(`msg="([^"]*) is failing`).FindAllStringSubmatch(log, -1) {
		subjects = append(subjects, found[1])
	}
	return subjects
}

func liveSlapd(slapd testbed.Slapd) liveDirectory {
	return liveDirectory{
		Editor: slapd.Editor, server: slapd.Server, staff: testbed.PeopleOU, outside: testbed.LeaversOU,
		rdn:         func(name string) string { return "uid=" + name },
		addUser:     func(parent, name string) { slapd.Add("uid="+name+","+parent, personAttributes(name)) },
		setDisabled: func(dn string, disabled bool) { slapd.Set(dn, "nsAccountLock", fmt.Sprint(disabled)) },
		setPassword: func(dn, password string) { slapd.Set(dn, "sambaNTPassword", ntHash(password)) },
		setLogin:    func(dn, name string) { slapd.Move(dn, "uid="+name, "") },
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
			s, slapd := newSite(t, test.store), testbed.StartSlapd(t, testbed.SlapdOptions{Settings: test.settings})
			s.useSlapd(slapd, yearly)
			followEveryChange(t, s, liveSlapd(slapd), "u", test.method)
		})
	}
}

func TestSyncreplPastTheSizeLimitFallsBackToPolling(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite")
	slapd := testbed.StartSlapd(t, testbed.SlapdOptions{
		Entries: peopleLDIF(crowd(600)), Settings: fmt.Sprintf("limits dn.exact=%q size.prtotal=unlimited\n%s", testbed.LimitedDN, testbed.SyncProvider),
	})
	s.useSlapd(slapd, yearly, bindAs(testbed.LimitedDN))
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, "u599")
	slapd.Set(personDN("u599"), "nsAccountLock", "TRUE")
	s.awaitStatus(idp.User_SUSPENDED, "u599")
	testbed.Contains(t, daemon.stop(), "by=modifyTimestamp")
}

func TestLiveRemovalsPassTheGuard(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(t *testing.T, s *site) {
		slapd := testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(20)), Settings: testbed.SyncProvider})
		s.useSlapd(slapd, yearly, "guard: {max_removals: 3}")
		daemon := s.start("serve")
		s.awaitStatus(idp.User_ACTIVE, crowd(20)...)
		for _, name := range crowd(3) {
			slapd.Delete(personDN(name))
			s.awaitStatus(idp.User_SUSPENDED, name)
		}
		slapd.Delete(personDN("u03"))
		daemon.awaitLog("the guard holds changes")
		slapd.Set(personDN("u04"), "nsAccountLock", "TRUE")
		s.awaitStatus(idp.User_SUSPENDED, "u04")

		// A full run beside the daemon counts one removal, and still does not release it.
		s.idbridge(3, "sync")
		s.wantStatus(idp.User_ACTIVE, "u03")
		s.idbridge(0, "approve", "--all")
		s.awaitStatus(idp.User_SUSPENDED, "u03")
		daemon.stop()
	})
}

func TestScopeByNestedGroupsOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
	outer, inner := "cn=Cloud,"+testbed.Suffix, "cn=Inner,"+testbed.Suffix
	slapd.Add(outer, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": {personDN("ann"), inner}})
	slapd.Add(inner, testbed.Attributes{"objectClass": {"groupOfUniqueNames"}, "uniqueMember": {"UID=Bob, " + testbed.PeopleOU, outer}})
	s.useSlapd(slapd, yearly, fmt.Sprintf("users: {member_of: [%q]}", outer))
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, "ann", "bob")
	daemon.awaitLog(fullRunLine)
	testbed.Equal(t, "users", len(s.hub.Users()), 2)

	slapd.Set(inner, "uniqueMember", personDN("cat"))
	s.awaitStatus(idp.User_ACTIVE, "cat")
	s.awaitStatus(idp.User_SUSPENDED, "bob")
	daemon.stop()
}

func TestScheduledRuns(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
	s.useSlapd(slapd, "watch: false", `schedule: "@every 2s"`)
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, trio...)
	slapd.Set(personDN("ann"), "nsAccountLock", "TRUE")
	s.awaitStatus(idp.User_SUSPENDED, "ann")
	daemon.awaitLog("people=3 added=0 changed=1")
	testbed.Contains(t, daemon.stop(), "people=3 added=3")

	// A changed mapping does not wait for the schedule.
	s.useSlapd(slapd, "watch: false", yearly, "mapping: {job_title: uid}")
	daemon = s.start("serve")
	testbed.Eventually(t, "the new mapping applies", func() bool { return s.user("bob").GetJobTitle() == "bob" })
	daemon.stop()
}

func TestAnOutageIsOneLineThoughACensusIsDue(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio)})
	s.useSlapd(slapd, yearly)
	s.idbridge(0, "sync")
	opened := s.openBridge(false)
	testbed.Must(t, ledger.Cursors.Update(t.Context(), opened.Store, "corp", func(cursor *ledger.Cursor) { cursor.CensusesAsked++ }))
	opened.Close()

	// A server that is going down accepts connections, and then drops them.
	slapd.Stop()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", slapd.TLSAddress)
	testbed.Must(t, err)
	daemon := s.start("serve")
	for _, milliseconds := range []int{400, 200, 400, 200} {
		connection, err := listener.Accept()
		testbed.Must(t, err)
		time.AfterFunc(time.Duration(milliseconds)*time.Millisecond, func() { _ = connection.Close() })
	}
	testbed.Must(t, listener.Close())
	slapd.Start()
	daemon.awaitLog("the watch works again")
	testbed.Equal(t, "lines about the outage", failingSubjects(daemon.stop()), []string{"the watch"})
}

func TestServeOutlivesWhatIsDown(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
	address := testbed.FreeAddress(t)
	s.useSlapd(slapd, yearly)
	s.sources += "\nadmin: {listen: " + address + "}"
	await := func(path string, want int) {
		t.Helper()
		testbed.Eventually(t, fmt.Sprint(path, " gives ", want), func() bool { return httpStatus(t, "http://"+address+path) == want })
	}

	s.store.server.Stop()
	slapd.Stop()
	daemon := s.start("serve")
	await("/healthz", http.StatusOK)
	daemon.awaitLog("the store is failing")
	await("/readyz", http.StatusServiceUnavailable)
	s.store.server.Start()
	await("/readyz", http.StatusOK)
	daemon.awaitLog("the full run is failing")
	slapd.Start()
	s.awaitStatus(idp.User_ACTIVE, trio...)

	s.store.server.Stop()
	await("/readyz", http.StatusServiceUnavailable)
	slapd.Set(personDN("ann"), "nsAccountLock", "TRUE")
	time.Sleep(2 * time.Second)
	s.store.server.Start()
	s.awaitStatus(idp.User_SUSPENDED, "ann")

	s.hub.Fault(func(emulator.Call) error { return status.Error(codes.Unavailable, "down") })
	slapd.Set(personDN("bob"), "nsAccountLock", "TRUE")
	daemon.awaitLog("the cloud is failing")
	await("/readyz", http.StatusOK)
	s.hub.Fault(nil)
	s.awaitStatus(idp.User_SUSPENDED, "bob")

	// A stop waits for the operation that is under way.
	s.hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Second})
	s.writes()
	slapd.Set(personDN("cat"), "nsAccountLock", "TRUE")
	testbed.Eventually(t, "the suspension is sent", func() bool { return len(s.writes()) > 0 })
	log := daemon.stop()
	testbed.Contains(t, log, "action=suspend login=cat@example.com")
	for line, times := range map[string]int{"the store is failing": 2, "the store works again": 2, "the cloud is failing": 1, "the cloud answers again": 1} {
		testbed.Equal(t, "lines with "+line, strings.Count(log, line), times)
	}
}

func TestALiveReturnLeavesAnAdministratorsSuspension(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
	s.useSlapd(slapd, yearly)
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, trio...)
	s.suspendInCloud("ann")
	for _, move := range []struct {
		from, to string
		status   idp.User_Status
	}{{testbed.PeopleOU, testbed.LeaversOU, idp.User_SUSPENDED}, {testbed.LeaversOU, testbed.PeopleOU, idp.User_ACTIVE}} {
		slapd.Move("uid=ann,"+move.from, "uid=ann", move.to)
		slapd.Move("uid=bob,"+move.from, "uid=bob", move.to)
		s.awaitStatus(move.status, "bob")
		s.awaitEmptyQueue()
	}
	s.wantStatus(idp.User_SUSPENDED, "ann")
	daemon.stop()
}

// With ids that containers and one person lack, every removal rests on the census.
func TestACensusIsNeverDropped(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(4)), Settings: testbed.SyncProvider})
	slapd.Set(personDN("u03"), "mail")
	s.useSlapd(slapd, yearly, "mapping: {external_id: mail}")
	s.idbridge(3, "sync")

	// A change of settings brings a full run, which is held up between its read and its end.
	s.useSlapd(slapd, yearly, "mapping: {external_id: mail}", "adopt: true")
	reached, release := make(chan struct{}, 1), make(chan struct{})
	s.hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserService.List" {
			reached <- struct{}{}
			<-release
		}
		return nil
	})
	daemon := s.start("serve")
	<-reached
	slapd.Delete(personDN("u00"))
	time.Sleep(time.Second)
	close(release)
	s.awaitStatus(idp.User_SUSPENDED, "u00")
	daemon.stop()
}
