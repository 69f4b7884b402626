//go:build e2e

package replicas

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/engine"
)

var (
	faultSeed  = flag.Uint64("faults.seed", 1, "chooses the edits and the faults")
	faultKills = flag.Int("faults.kills", 7, "how many times to kill a replica")
	faultLog   = flag.String("faults.log", "", "a file for the faults and the replicas' logs")
	faultBreak = flag.Bool("faults.break", false, "break a rule on purpose, and expect the comparison to fail")
)

// leaseTerm is how long the product waits for a replica that has gone silent.
const leaseTerm = 15 * time.Second

// replica is one of the daemons of the fault test.
type replica struct {
	*site.Process
	address string
	// resumeAt is set while it is paused or cut off, and resume ends that.
	resumeAt time.Time
	resume   func()
	// edition is that of its configuration file.
	edition int
}

// rig is three replicas on a Redis that can fail over, with a directory behind a proxy.
type rig struct {
	*site.Site
	binary            string
	redis             testbed.RedisPair
	slapd             testbed.Slapd
	proxy, cloudProxy *testbed.Proxy
	// edition is that of the configuration which the replicas are to get, one at a time.
	edition int
	// lagging follows slapd through replication, which passes nothing until the fault has been made.
	lagging     testbed.Slapd
	replication *testbed.Proxy
	// undo ends this round's fault, if the calm does not.
	undo   func()
	model  *model
	counts map[string]int
	// cloudDown has the emulator fail every call.
	cloudDown atomic.Bool

	// balancing is held during a SCIM request. Like a load balancer, the test sends none to a paused replica.
	balancing sync.Mutex
	replicas  [3]replica
}

// buildRacing builds the binary under the race detector. The broken one forgets
// the work of a replica that has died.
func buildRacing(t *testing.T, broken bool) string {
	t.Helper()
	folder := t.TempDir()
	args := []string{"build", "-race", "-buildvcs=false", "-ldflags=-w", "-o", filepath.Join(folder, "idbridge")}
	if broken {
		const rule = "redis.call('ZADD', lanes[get_lease(id).urgent], redis.call('ZSCORE', leased, id), id)"
		path, err := filepath.Abs("../../internal/store/redis/lua/claim.lua")
		testbed.Must(t, err)
		script, err := os.ReadFile(path)
		testbed.Must(t, err)
		testbed.Contains(t, string(script), rule)
		changed := testbed.WriteFile(t, folder, "claim.lua", strings.Replace(string(script), rule, "", 1))
		args = append(args, "-overlay", testbed.WriteFile(t, folder, "overlay.json", fmt.Sprintf(`{"Replace":{%q:%q}}`, path, changed)))
	}
	if output, err := exec.CommandContext(t.Context(), "go", append(args, site.MainPackage)...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	// The replicas run as other users, who get their capability only once the binary has started.
	for _, step := range []string{folder, filepath.Dir(folder), os.TempDir()} {
		testbed.Must(t, os.Chmod(step, 0o711))
	}
	return filepath.Join(folder, "idbridge")
}

var calmCloud = emulator.Behaviour{OperationDelay: 150 * time.Millisecond, DuplicateExternalIDs: true, HideSuspendedMembers: true,
	Writeback: true, RedeliverAll: true, WritebackDeadline: time.Hour}

func newRig(t *testing.T) *rig {
	t.Helper()
	r := &rig{binary: buildRacing(t, *faultBreak), Site: site.New(t, "sqlite"), redis: testbed.StartRedisPair(t), counts: map[string]int{}}
	r.slapd = testbed.StartSlapd(t, testbed.SlapdOptions{Settings: testbed.SyncProvider + "access to attrs=userPassword by self write by * break"})
	r.proxy, r.model = testbed.StartProxy(t, r.slapd.TLSAddress), newModel(r)
	r.replication = testbed.StartProxy(t, r.slapd.Address)
	r.replication.CutAfter(0)
	r.lagging = testbed.StartSlapd(t, testbed.SlapdOptions{Sibling: &r.slapd, Settings: testbed.ReplicaOf(r.replication.Address)})
	key, err := emulator.NewKeyFile()
	testbed.Must(t, errors.Join(err, r.Hub.TrustKey(key)))
	r.Credentials = "key_file: " + testbed.WriteFile(t, r.Folder, "sa-key.json", string(key))
	r.Store.URL, r.HubSettings = r.redis.Sentinel.URL, "rate: 400"
	r.StoreSettings = "wait_replicas: 1, sentinel: {master: " + testbed.RedisMaster + "}"
	r.cloudProxy = testbed.StartProxy(t, r.Hub.Address)
	r.Endpoint = r.cloudProxy.Address
	// The rule for local addresses has to come after those that cut a replica off.
	testbed.RunTool(t, "ip", "rule", "add", "pref", "100", "lookup", "local")
	testbed.RunTool(t, "ip", "rule", "del", "pref", "0")
	r.Hub.SetBehaviour(calmCloud)
	r.Hub.Fault(func(call emulator.Call) error {
		if r.model.watch(call); r.cloudDown.Load() {
			return status.Error(codes.Unavailable, "down")
		}
		return nil
	})
	for index := range r.replicas {
		r.replicas[index].address = testbed.FreeAddress(t)
		r.startReplica(index)
	}
	return r
}

// configure has the site describe one replica. Each edition changes the settings of both sources.
func (r *rig) configure(index int) {
	edition := r.replicas[index].edition
	noGuard := fmt.Sprintf("guard: {max_removals: %d, max_percent: 100}", 1_000_000+edition)
	r.ConfigName = fmt.Sprintf("replica%d.yaml", index)
	r.UseSlapd(r.slapd, "url: ldaps://"+r.proxy.Address, site.Yearly, noGuard, "page_size: 20", "groups: {}", site.WriteBackAs("cn=admin,"+testbed.Suffix),
		fmt.Sprintf(`mapping: {department: 'uid contains "steady" ? "edition %d" : ""'}`, edition))
	r.Sources += fmt.Sprintf("\n  - {name: idp, type: scim, token: %s, domain: example.com, passwords: true, %s, %s}\nscim: {listen: %q}",
		site.ProviderToken, site.Yearly, noGuard, r.replicas[index].address)
}

// firstUser is the user id of the first replica. Each has its own, by which its packets are told apart.
const firstUser = 61_000

func (r *rig) startReplica(index int) {
	const mayReadAnyFile = 1 // CAP_DAC_OVERRIDE
	r.configure(index)
	r.BeforeStart = func(command *exec.Cmd) {
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(firstUser + index)}, AmbientCaps: []uintptr{mayReadAnyFile}}
	}
	r.replicas[index].Process = r.StartBinary(r.binary, nil, "serve")
	r.BeforeStart = nil
}

// rollOn gives one more replica the latest edition, and reports whether any lacked it.
func (r *rig) rollOn() bool {
	for index := range r.replicas {
		if one := &r.replicas[index]; one.edition != r.edition && one.resumeAt.IsZero() {
			one.edition = r.edition
			r.reload(index)
			return true
		}
	}
	return false
}

func (r *rig) reload(index int) {
	r.replicas[index].AwaitLog("listener is up")
	r.configure(index)
	r.WriteConfig()
	r.replicas[index].Signal(syscall.SIGHUP)
}

// push repeats a request on any replica until it is answered for good, as a provider does.
func (r *rig) push(request, body string) site.Reply {
	for attempt := rand.IntN(len(r.replicas)); r.T.Context().Err() == nil; attempt++ {
		r.balancing.Lock()
		answer, err := site.Reply{}, errors.ErrUnsupported
		if target := &r.replicas[attempt%len(r.replicas)]; target.resumeAt.IsZero() {
			answer, err = site.Provider{Site: r.Site, URL: "http://" + target.address + "/scim/v2", Token: site.ProviderToken, Client: http.DefaultClient}.Try(request, body)
		}
		r.balancing.Unlock()
		if err == nil && answer.Status < http.StatusTooManyRequests {
			return answer
		}
		time.Sleep(100 * time.Millisecond)
	}
	return site.Reply{}
}

// isolate takes one replica away for a while, unless another is away already.
func (r *rig) isolate(index int, span time.Duration, begin, end func(*replica)) bool {
	r.balancing.Lock()
	defer r.balancing.Unlock()
	if slices.ContainsFunc(r.replicas[:], func(one replica) bool { return !one.resumeAt.IsZero() }) {
		return false
	}
	one := &r.replicas[index]
	begin(one)
	one.resumeAt, one.resume = time.Now().Add(span), func() {
		r.balancing.Lock()
		defer r.balancing.Unlock()
		end(one)
		one.resumeAt = time.Time{}
	}
	return true
}

func (r *rig) pause(index int) bool {
	return r.isolate(index, leaseTerm+5*time.Second, func(one *replica) { one.Signal(syscall.SIGSTOP) }, func(one *replica) { one.Signal(syscall.SIGCONT) })
}

// partition has the kernel drop all that one replica sends.
func (r *rig) partition(index int, span time.Duration) bool {
	rule := func(verb string) func(*replica) {
		return func(*replica) {
			testbed.RunTool(r.T, "ip", "rule", verb, "pref", "50", "uidrange", fmt.Sprintf("%d-%[1]d", firstUser+index), "blackhole")
		}
	}
	return r.isolate(index, span, rule("add"), rule("del"))
}

// faults returns those that are not kills. The cloud's and the proxy's last until the next round.
func (r *rig) faults(random *rand.Rand) map[string]func() {
	cloud := func(change func(*emulator.Behaviour)) func() {
		return func() {
			behaviour := calmCloud
			change(&behaviour)
			r.Hub.SetBehaviour(behaviour)
		}
	}
	return map[string]func(){
		"pauses": func() {
			if !r.pause(random.IntN(len(r.replicas))) {
				r.counts["pauses"]--
			}
		},
		"partitions": func() {
			if !r.partition(random.IntN(len(r.replicas)), time.Duration(3+random.IntN(18))*time.Second) {
				r.counts["partitions"]--
			}
		},
		"silences of the connections to LDAP and the cloud": func() {
			r.proxy.Silence()
			r.cloudProxy.Silence()
		},
		"spells of a full store": func() {
			limit := func(bytes int) {
				for _, node := range r.redis.Nodes {
					node.Do("CONFIG", "SET", "maxmemory", bytes)
				}
			}
			limit(1)
			r.undo = func() { limit(0) }
			time.Sleep(time.Second)
		},
		"rolling changes of configuration": func() { r.edition++ },
		"restarts of Redis":                r.redis.RestartMaster,
		"failovers of Redis":               r.redis.FailOver,
		"cuts of LDAP": func() {
			r.proxy.CutAfter(3000 + random.Int64N(6000))
			r.proxy.CutAll()
		},
		"hidden attributes": func() {
			r.hide("nsAccountLock", "title")
			r.undo = func() { r.hide() }
			time.Sleep(2 * time.Second)
		},
		"failovers to a slapd that lags": func() {
			r.proxy.Redirect(r.lagging.TLSAddress)
			r.undo = func() {
				r.replication.CutAfter(math.MaxInt64)
				time.Sleep(2 * time.Second) // it replays old changes while it is being read
				r.proxy.Redirect(r.slapd.TLSAddress)
				r.replication.CutAfter(0)
				r.replication.CutAll()
			}
			time.Sleep(2 * time.Second)
		},
		"lost replies with forgotten keys": cloud(func(b *emulator.Behaviour) { b.LoseReplyEvery, b.KeyLifetime = 3, time.Nanosecond }),
		"lost operations":                  cloud(func(b *emulator.Behaviour) { b.OperationLifetime, b.KeyLifetime = time.Nanosecond, time.Nanosecond }),
		"throttlings":                      cloud(func(b *emulator.Behaviour) { b.Rate = 10 }),
		"outages":                          func() { r.cloudDown.Store(true) },
		"revocations":                      r.Hub.RevokeTokens,
	}
}

// hide restarts slapd, so no edit may be under way.
func (r *rig) hide(attributes ...string) {
	r.model.editingDirectory.Lock()
	defer r.model.editingDirectory.Unlock()
	r.slapd.Hide(attributes...)
}

func (r *rig) calm(resumeAll bool) {
	if r.undo != nil {
		r.undo()
		r.undo = nil
	}
	r.Hub.SetBehaviour(calmCloud)
	r.cloudDown.Store(false)
	r.proxy.CutAfter(math.MaxInt64)
	for _, one := range r.replicas {
		if !one.resumeAt.IsZero() && (resumeAll || time.Now().After(one.resumeAt)) {
			one.resume()
		}
	}
}

// storm makes every kind of fault, in shuffled rounds, until there have been enough kills.
func (r *rig) storm(random *rand.Rand) {
	faults := r.faults(random)
	var deck []string
	for rounds := 0; r.counts["kills"] < *faultKills || rounds < len(faults); rounds++ {
		if len(deck) == 0 {
			deck = slices.Sorted(maps.Keys(faults))
			random.Shuffle(len(deck), func(a, b int) { deck[a], deck[b] = deck[b], deck[a] })
		}
		_, _ = fmt.Fprintf(&r.Log, "time=%s fault=%q\n", time.Now().UTC().Format(time.RFC3339Nano), deck[0])
		faults[deck[0]]()
		r.counts[deck[0]]++
		deck = deck[1:]
		time.Sleep(time.Duration(500+random.IntN(1000)) * time.Millisecond)
		// The second kill meets the replica in its first second.
		for index, again := random.IntN(len(r.replicas)), 0; again < 2 && r.replicas[index].resumeAt.IsZero(); again++ {
			r.replicas[index].Kill()
			r.startReplica(index)
			r.counts["kills"]++
			time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
		}
		r.calm(false)
		r.rollOn()
		time.Sleep(300 * time.Millisecond)
	}
	r.calm(true)
	for more := true; more; {
		more = r.rollOn()
	}
}

// awaitQuiet returns how the pool differs from the model, once nothing is left to do.
func (r *rig) awaitQuiet() (differences []string) {
	r.configure(0)
	var state engine.Status
	for began, busyAt := time.Now(), time.Now(); ; time.Sleep(250 * time.Millisecond) {
		state = engine.Status{}
		r.RunJSON(&state, "status")
		if queue := state.Queue; queue.Urgent+queue.Bulk+queue.Delayed+queue.Working > 0 {
			busyAt = time.Now()
		}
		// A watch or a run may still be waiting for a dead replica's lock.
		differences = r.model.compare(fmt.Sprint("edition ", r.edition))
		for _, problem := range state.Problems {
			differences = append(differences, "health has a problem: "+problem.Cause)
		}
		if quiet := time.Since(busyAt); len(differences) == 0 && quiet > 4*time.Second || quiet > time.Minute || time.Since(began) > 8*time.Minute {
			break
		}
	}
	for _, failure := range state.Failures {
		differences = append(differences, fmt.Sprintf("%s fails: %s", failure.Subjects[0].Name(), failure.Cause))
	}
	for _, hold := range state.Holds {
		differences = append(differences, fmt.Sprintf("%s is still held: %s", hold.Subjects[0].Name(), hold.Reason))
	}
	return differences
}

func TestNothingIsLostUnderFaults(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	testbed.Eventually(t, "a first run", func() bool { return strings.Contains(r.Log.String(), site.FullRunLine) })
	editing, stopEditing := context.WithCancel(t.Context())
	defer stopEditing()
	var editors sync.WaitGroup
	editors.Go(func() { r.model.edit(editing, rand.New(rand.NewPCG(*faultSeed, 1)), "d", r.model.editDirectory) })
	editors.Go(func() { r.model.edit(editing, rand.New(rand.NewPCG(*faultSeed, 2)), "s", r.model.editProvider) })
	editors.Go(func() { r.model.changeInCloud(editing, rand.New(rand.NewPCG(*faultSeed, 3))) })
	r.storm(rand.New(rand.NewPCG(*faultSeed, 0)))
	stopEditing()
	editors.Wait()
	calmed := time.Now()
	differences := r.awaitQuiet()
	t.Logf("seed %d: %d edits of %d people; writebacks: %v; quiet after %s; %v", *faultSeed, r.model.edits, len(r.model.people), r.model.writebackResults(), time.Since(calmed).Round(time.Second), r.counts)
	for _, one := range r.replicas {
		one.Stop()
	}
	if *faultBreak {
		t.Logf("%d differences, such as %q", len(differences), differences[:min(len(differences), 3)])
		testbed.Equal(t, "the broken rule is noticed", len(differences) > 0, true)
		return
	}
	log := r.Log.String()
	if *faultLog != "" {
		testbed.Must(t, os.WriteFile(*faultLog, []byte(log), 0o600))
	}
	for _, difference := range differences {
		name, _, _ := strings.Cut(difference, " ")
		t.Errorf("%s\n%s", difference, strings.Join(regexp.MustCompile(`(?m)^.*login=`+regexp.QuoteMeta(name)+`[@.].*$`).FindAllString(log, 20), "\n"))
	}
	for _, sign := range []string{"DATA RACE", "panic:"} {
		if _, report, found := strings.Cut(log, sign); found {
			t.Errorf("%s%.5000s", sign, report)
		}
	}
	for _, node := range r.redis.Nodes {
		r.Store.Folder = node.Folder
		r.WantNoSecrets(r.model.secrets)
	}
}
