//go:build e2e

package replicas

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// stall keeps the first call of a method waiting, as a slow network would.
func stall(s *site.Site, method string) (arrived <-chan struct{}, release func()) {
	came, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	s.Hub.Fault(func(call emulator.Call) error {
		if call.Method == method && !taken.Swap(true) {
			close(came)
			<-released
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(released) })
	s.T.Cleanup(release)
	return came, release
}

func TestAnotherReplicaCarriesOn(t *testing.T) {
	t.Parallel()
	for name, method := range map[string]string{"mid-run": "UserService.List", "mid-operation": "OperationService.Get"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
			s.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: 50 * time.Millisecond})
			s.UseSlapd(slapd, site.Yearly)
			arrived, _ := stall(s, method)
			first := s.Start("serve")
			<-arrived
			second := s.Start("serve")
			second.AwaitLog("msg=serving")
			testbed.Equal(t, "the second watches too", strings.Contains(second.Stderr.String(), "following changes"), false)
			first.Kill()
			died := time.Now()
			second.AwaitLog("following changes")
			s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
			slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
			s.AwaitStatus(idp.User_SUSPENDED, "ann")
			s.AwaitEmptyQueue()
			t.Log("carried on after", time.Since(died))
			testbed.Equal(t, "within 30 s", time.Since(died) < 30*time.Second, true)
			s.WantWrites("Create", "Create", "Create", "Suspend")
			second.Kill()
			testbed.Equal(t, "the audit log after both kills", slices.Sorted(strings.FieldsSeq(site.Reply{Body: s.Run(0, "audit", "--json")}.At("records/*/action"))),
				[]string{"create", "create", "create", "suspend"})
			testbed.Contains(t, s.Run(0, "audit", "--who", "ann", "--action", "suspend"), "ann@example.com", "suspended")
			testbed.Contains(t, s.Run(0, "list", "--state", "suspended", "--csv"), "\nann@example.com,suspended,")
		})
	}
}

func TestACallThatOutlivesItsLeaseIsRepaired(t *testing.T) {
	t.Parallel()
	for method, changes := range map[string][2]testbed.Attributes{
		"UserService.Update":          {{"title": {"Stale"}}, {"title": {"Engineer"}}},
		"UserService.Suspend":         {{"nsAccountLock": {"TRUE"}}, {"nsAccountLock": {"FALSE"}}},
		"UserService.SetPasswordHash": {{"sambaNTPassword": {site.NTHash("Stale")}}, {"sambaNTPassword": {site.NTHash(site.PasswordOf("ann"))}}},
	} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
			s.Hub.SetBehaviour(emulator.Behaviour{KeyLifetime: time.Nanosecond})
			s.UseSlapd(slapd, site.Yearly)
			current := func() bool {
				return s.User("ann").GetJobTitle() == "Engineer" && s.SignIn("ann", site.PasswordOf("ann")) == emulator.SignedIn
			}
			paused := s.Start("serve")
			paused.AwaitLog(site.FullRunLine)
			s.AwaitEmptyQueue()
			arrived, release := stall(s, method)
			slapd.SetAll(site.PersonDN("ann"), changes[0])
			<-arrived
			paused.Signal(syscall.SIGSTOP)
			other := s.Start("serve")
			other.AwaitLog("following changes")
			testbed.Eventually(t, "the other replica makes the change", func() bool { return !current() })
			slapd.SetAll(site.PersonDN("ann"), changes[1])
			testbed.Eventually(t, "the other replica makes the next", current)
			s.AwaitEmptyQueue()

			release()
			testbed.Eventually(t, "the old call lands", func() bool { return !current() })
			paused.Signal(syscall.SIGCONT)
			testbed.Eventually(t, "it is repaired", current)
			testbed.Equal(t, "full runs", strings.Count(paused.Stop()+other.Stop(), site.FullRunLine), 1)
		})
	}
}

func TestReplicasShareTheRate(t *testing.T) {
	t.Parallel()
	const rate, size = 50, 300
	s := site.New(t, "redis")
	s.UseSlapd(testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(size))}), site.Yearly)
	s.HubSettings = fmt.Sprint("rate: ", rate)
	var first atomic.Pointer[time.Time]
	s.Hub.Fault(func(emulator.Call) error {
		first.CompareAndSwap(nil, new(time.Now()))
		return nil
	})
	replicas := []*site.Process{s.Start("serve"), s.Start("serve"), s.Start("serve")}
	testbed.Eventually(t, "everybody is created", func() bool { return s.Count(idp.User_ACTIVE) == size })
	if took := time.Since(*first.Load()); size/took.Seconds() > rate*1.05 {
		t.Errorf("%d calls took only %s", size, took)
	}
	for _, replica := range replicas {
		testbed.Contains(t, replica.Stop(), "action=create")
	}
}

func TestAStoreMovesFromSQLiteToRedis(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	p := s.ConfigureProvider("passwords: true", "", "")
	s.Hub.SetBehaviour(emulator.Behaviour{DenyWrites: true})
	daemon := s.Start("serve")
	daemon.AwaitLog("msg=serving")
	ann, annID := p.Create("Users", `{"userName":"ann","displayName":"Анна <b>","password":"Pushed-pass-1"}`)
	p.Create("Groups", `{"displayName":"sales","members":`+site.MemberList(annID)+`}`)
	file := filepath.Join(s.Folder, "backup.jsonl")
	testbed.Contains(t, s.Run(0, "store", "export", file), "Exported")
	daemon.Stop()
	testbed.Contains(t, s.Run(1, "store", "import", file), "the store is not empty")

	s.Store = site.Backends["redis"](t)
	testbed.Contains(t, s.Run(0, "store", "import", file), "Imported")
	s.Hub.SetBehaviour(emulator.Behaviour{})
	daemon = s.Start("serve")
	s.AwaitSignIn("ann", "Pushed-pass-1", emulator.SignedIn)
	s.AwaitMembers("sales", "ann")
	testbed.Equal(t, "name", p.Get(ann).At("displayName"), "Анна <b>")
	p.WantFound("Users", `userName eq "ann"`, annID)
	exported := s.Run(0, "store", "export")
	daemon.Stop()
	content, err := os.ReadFile(file)
	testbed.Must(t, err)
	s.WantNoSecrets([]string{"Pushed-pass-1", site.NTHash("Pushed-pass-1")}, string(content), exported)
}

func TestARedisThatMayLoseDataIsWarnedOf(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	s.Store.URL = testbed.StartRedis(t, "appendonly no", "maxmemory-policy allkeys-lru").URL
	s.ConfigureProvider("", "", "")
	testbed.Contains(t, s.Run(0, "sync"), "no append-only file", "may evict keys")
}
