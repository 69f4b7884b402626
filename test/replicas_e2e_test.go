//go:build e2e

package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// stall keeps the first call of a method waiting, as a slow network would.
func (s *site) stall(method string) (arrived <-chan struct{}, release func()) {
	came, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	s.hub.Fault(func(call emulator.Call) error {
		if call.Method == method && !taken.Swap(true) {
			close(came)
			<-released
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(released) })
	s.t.Cleanup(release)
	return came, release
}

func TestAnotherReplicaCarriesOn(t *testing.T) {
	t.Parallel()
	for name, method := range map[string]string{"mid-run": "UserService.List", "mid-operation": "OperationService.Get"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
			s.hub.SetBehaviour(emulator.Behaviour{OperationDelay: 50 * time.Millisecond})
			s.useSlapd(slapd, yearly)
			arrived, _ := s.stall(method)
			first := s.start("serve")
			<-arrived
			second := s.start("serve")
			second.awaitLog("msg=serving")
			testbed.Equal(t, "the second watches too", strings.Contains(second.stderr.String(), "following changes"), false)
			first.kill()
			died := time.Now()
			second.awaitLog("following changes")
			s.awaitStatus(idp.User_ACTIVE, trio...)
			slapd.Set(personDN("ann"), "nsAccountLock", "TRUE")
			s.awaitStatus(idp.User_SUSPENDED, "ann")
			s.awaitEmptyQueue()
			t.Log("carried on after", time.Since(died))
			testbed.Equal(t, "within 30 s", time.Since(died) < 30*time.Second, true)
			s.wantWrites("Create", "Create", "Create", "Suspend")
			second.stop()
		})
	}
}

func TestACallThatOutlivesItsLeaseIsRepaired(t *testing.T) {
	t.Parallel()
	for method, changes := range map[string][2]testbed.Attributes{
		"UserService.Update":          {{"title": {"Stale"}}, {"title": {"Engineer"}}},
		"UserService.Suspend":         {{"nsAccountLock": {"TRUE"}}, {"nsAccountLock": {"FALSE"}}},
		"UserService.SetPasswordHash": {{"sambaNTPassword": {ntHash("Stale")}}, {"sambaNTPassword": {ntHash(passwordOf("ann"))}}},
	} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(trio), Settings: testbed.SyncProvider})
			s.hub.SetBehaviour(emulator.Behaviour{KeyLifetime: time.Nanosecond})
			s.useSlapd(slapd, yearly)
			current := func() bool {
				return s.user("ann").GetJobTitle() == "Engineer" && s.signIn("ann", passwordOf("ann")) == emulator.SignedIn
			}
			paused := s.start("serve")
			paused.awaitLog(fullRunLine)
			s.awaitEmptyQueue()
			arrived, release := s.stall(method)
			slapd.SetAll(personDN("ann"), changes[0])
			<-arrived
			paused.signal(syscall.SIGSTOP)
			other := s.start("serve")
			other.awaitLog("following changes")
			testbed.Eventually(t, "the other replica makes the change", func() bool { return !current() })
			slapd.SetAll(personDN("ann"), changes[1])
			testbed.Eventually(t, "the other replica makes the next", current)
			s.awaitEmptyQueue()

			release()
			testbed.Eventually(t, "the old call lands", func() bool { return !current() })
			paused.signal(syscall.SIGCONT)
			testbed.Eventually(t, "it is repaired", current)
			testbed.Equal(t, "full runs", strings.Count(paused.stop()+other.stop(), fullRunLine), 1)
		})
	}
}

func TestReplicasShareTheRate(t *testing.T) {
	t.Parallel()
	const rate, size = 50, 300
	s := newSite(t, "redis")
	s.useSlapd(testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(size))}), yearly)
	s.hubSettings = fmt.Sprint("rate: ", rate)
	var first atomic.Pointer[time.Time]
	s.hub.Fault(func(emulator.Call) error {
		first.CompareAndSwap(nil, new(time.Now()))
		return nil
	})
	replicas := []*process{s.start("serve"), s.start("serve"), s.start("serve")}
	testbed.Eventually(t, "everybody is created", func() bool { return s.count(idp.User_ACTIVE) == size })
	if took := time.Since(*first.Load()); size/took.Seconds() > rate*1.05 {
		t.Errorf("%d calls took only %s", size, took)
	}
	for _, replica := range replicas {
		testbed.Contains(t, replica.stop(), "action=create")
	}
}

func TestAStoreMovesFromSQLiteToRedis(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite")
	p := s.configureProvider("passwords: true", "", "")
	s.hub.SetBehaviour(emulator.Behaviour{DenyWrites: true})
	daemon := s.start("serve")
	daemon.awaitLog("msg=serving")
	ann, annID := p.create("Users", `{"userName":"ann","displayName":"Анна <b>","password":"Pushed-pass-1"}`)
	p.create("Groups", `{"displayName":"sales","members":`+memberList(annID)+`}`)
	file := filepath.Join(s.folder, "backup.jsonl")
	testbed.Contains(t, s.idbridge(0, "store", "export", file), "Exported")
	daemon.stop()
	testbed.Contains(t, s.idbridge(1, "store", "import", file), "the store is not empty")

	s.store = backends["redis"](t)
	testbed.Contains(t, s.idbridge(0, "store", "import", file), "Imported")
	s.hub.SetBehaviour(emulator.Behaviour{})
	daemon = s.start("serve")
	s.awaitSignIn("ann", "Pushed-pass-1", emulator.SignedIn)
	s.awaitMembers("sales", "ann")
	testbed.Equal(t, "name", p.get(ann).at("displayName"), "Анна <b>")
	p.wantFound("Users", `userName eq "ann"`, annID)
	exported := s.idbridge(0, "store", "export")
	daemon.stop()
	content, err := os.ReadFile(file)
	testbed.Must(t, err)
	s.wantNoSecrets([]string{"Pushed-pass-1", ntHash("Pushed-pass-1")}, string(content), exported)
}

func TestARedisThatMayLoseDataIsWarnedOf(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite")
	s.store.url = testbed.StartRedis(t, "appendonly no", "maxmemory-policy allkeys-lru").URL
	s.configureProvider("", "", "")
	testbed.Contains(t, s.idbridge(0, "sync"), "no append-only file", "may evict keys")
}
