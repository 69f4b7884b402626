//go:build e2e

package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/metadata"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

var benchProfiles = flag.String("bench.profiles", "", "write the binary's profiles into this folder")

var benchStores = []string{"sqlite", "redis"}

// sheet is the table that the benchmark prints.
type sheet struct {
	rows  []string
	cells map[[2]string]string
}

func (s *sheet) set(row, storeKind, format string, args ...any) {
	if !slices.Contains(s.rows, row) {
		s.rows = append(s.rows, row)
	}
	s.cells[[2]string{row, storeKind}] = fmt.Sprintf(format, args...)
	fmt.Printf("%s, %s: %s\n", row, storeKind, s.cells[[2]string{row, storeKind}])
}

func (s *sheet) print() {
	fmt.Print("\n| Work | Target | SQLite | Redis |\n|---|---|---|---|\n")
	for _, row := range s.rows {
		fmt.Printf("| %s | %s | %s |\n", row, s.cells[[2]string{row, "sqlite"}], s.cells[[2]string{row, "redis"}])
	}
}

// bench is a site whose pool takes no time in the process of the product.
type bench struct {
	*site.Site
	stopPool   func()
	countCalls func() map[string]int
	// inspector is the emulator's.
	inspector site.Provider
	users     idp.UserServiceClient
}

func newBench(b *testing.B, storeKind string, emulatorFlags ...string) bench {
	b.Helper()
	s, address, inspect := site.New(b, storeKind), testbed.FreeAddress(b), testbed.FreeAddress(b)
	running := s.Start(append([]string{"emulator", "--listen", address, "--inspect", inspect, "--userpool-id", testbed.PoolID, "--token", testbed.Token}, emulatorFlags...)...)
	s.Hub = testbed.RemoteHub(b, address)
	made := bench{Site: s, stopPool: func() { running.Stop() }, inspector: site.Provider{Site: s, URL: "http://" + inspect, Client: http.DefaultClient}}
	testbed.Eventually(b, "the emulator answers", func() bool {
		_, err := made.inspector.Try("GET /calls", "")
		return err == nil
	})
	made.users = s.Hub.Admin()
	made.countCalls = func() (counts map[string]int) {
		testbed.Must(b, json.Unmarshal([]byte(made.inspector.Get("/calls").Body), &counts))
		return counts
	}
	return made
}

// calls counts by method, with the sums "writes" and "all".
func (s bench) calls() map[string]int {
	counts := s.countCalls()
	for method, count := range maps.Clone(counts) {
		if counts["all"] += count; emulator.IsChange(method) {
			counts["writes"] += count
		}
	}
	return counts
}

func (s bench) awaitCalls(method string, count int) {
	for deadline := time.Now().Add(time.Hour); s.calls()[method] < count; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.T.Fatalf("there were never %d calls of %s", count, method)
		}
	}
}

func (s bench) launch(name string, args ...string) *site.Process {
	var environment []string
	if *benchProfiles != "" {
		environment = []string{"IDBRIDGE_PROFILE=" + filepath.Join(*benchProfiles, strings.ReplaceAll(s.T.Name(), "/", "-")+"-"+name)}
	}
	return s.StartBinary(os.Getenv(site.BinaryVariable), environment, args...)
}

var peakMemory = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// cost is what a command took.
type cost struct {
	seconds, cpuSeconds, mebibytes float64
	calls                          map[string]int
}

// ticksPerSecond is the unit of the times in /proc.
const ticksPerSecond = 100

// stolenSeconds is how long a virtual machine's cores have waited for their host. That spoils a measured time.
func stolenSeconds(t testing.TB) float64 {
	t.Helper()
	const stealColumn = 8
	text, err := os.ReadFile("/proc/stat")
	testbed.Must(t, err)
	ticks, err := strconv.Atoi(strings.Fields(string(text))[stealColumn])
	testbed.Must(t, err)
	return float64(ticks) / ticksPerSecond
}

// measureSync makes a full run.
func (s bench) measureSync(name string) cost { return s.measure(name, 0, "sync") }

// measure runs a command. The kernel's own figure for memory at exit would include this process's, from before the exec.
func (s bench) measure(name string, exitCode int, args ...string) (took cost) {
	stolenBefore := stolenSeconds(s.T)
	before, began, running := s.calls(), time.Now(), s.launch(name, args...)
	for {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", running.Command.Process.Pid))
		found := peakMemory.FindSubmatch(status)
		if found == nil {
			break
		}
		kibibytes, _ := strconv.Atoi(string(found[1]))
		took.mebibytes = float64(kibibytes) / 1024
		time.Sleep(20 * time.Millisecond)
	}
	running.Wait(exitCode)
	took.seconds, took.calls = time.Since(began).Seconds(), s.calls()
	took.cpuSeconds = (running.Command.ProcessState.UserTime() + running.Command.ProcessState.SystemTime()).Seconds()
	fmt.Printf("%s %s: the host took %.0f%% of the machine's time\n", s.T.Name(), name, 100*(stolenSeconds(s.T)-stolenBefore)/took.seconds/float64(runtime.NumCPU()))
	for method := range before {
		took.calls[method] -= before[method]
	}
	return took
}

// load makes count requests from several clients, and returns their rate and their sorted delays.
func load(t testing.TB, count, clients int, request func(number int) error) (perSecond float64, delays []time.Duration) {
	t.Helper()
	var next atomic.Int64
	var running errgroup.Group
	delays, began := make([]time.Duration, count), time.Now()
	for range clients {
		running.Go(func() error {
			for number := int(next.Add(1)) - 1; number < count; number = int(next.Add(1)) - 1 {
				sent := time.Now()
				if err := request(number); err != nil {
					return err
				}
				delays[number] = time.Since(sent)
			}
			return nil
		})
	}
	testbed.Must(t, running.Wait())
	perSecond = float64(count) / time.Since(began).Seconds()
	slices.Sort(delays)
	return perSecond, delays
}

func percentile(sorted []time.Duration, percent int) time.Duration {
	return sorted[(len(sorted)*percent+99)/100-1].Round(100 * time.Microsecond)
}

func succeeded(answer site.Reply, err error) error {
	if err == nil && answer.Status >= http.StatusMultipleChoices {
		return fmt.Errorf("%d: %s", answer.Status, answer.Body)
	}
	return err
}

// floor is what the work costs with nothing mapped, compared or stored.
type floor struct {
	search, creates float64
}

func (f floor) total() float64 { return f.search + f.creates }

// measureFloor reads the same entries with ldapsearch, and sends the same Creates with as many in flight.
func measureFloor(b *testing.B, slapd testbed.Slapd, size int) (took floor) {
	b.Helper()
	attributes := []string{"entryUUID", "nsAccountLock", "pwdAccountLockedTime", "userPassword", "displayName"}
	search := exec.CommandContext(b.Context(), "ldapsearch", slices.Concat([]string{
		"-LLL", "-x", "-H", "ldaps://" + slapd.TLSAddress, "-D", testbed.ReaderDN, "-w", testbed.BindPassword, "-b", testbed.PeopleOU,
		"-E", "pr=500/noprompt", "(objectClass=inetOrgPerson)",
	}, attributes, slices.DeleteFunc(slices.Collect(maps.Keys(site.PersonAttributes(""))), func(name string) bool { return name == "objectClass" }))...)
	search.Env = append(os.Environ(), "LDAPTLS_CACERT="+slapd.CAFile)
	began := time.Now()
	testbed.Must(b, search.Run())
	took.search = time.Since(began).Seconds()

	s, hash := newBareBench(b, "sqlite"), site.NTHash("made up")
	defer s.stopPool()
	rate, _ := load(b, size, 32, func(number int) error {
		name := fmt.Sprint("u", number)
		_, err := s.users.Create(metadata.AppendToOutgoingContext(b.Context(), "idempotency-key", uuid.NewString()), &idp.CreateUserRequest{
			UserpoolId: testbed.PoolID, ExternalId: uuid.NewString(), Username: name + "@example.com", FullName: "Пользователь " + name, GivenName: "Made-up",
			FamilyName: "Тестов", Email: name + "@corp.example", JobTitle: "Engineer", Department: "Sample department", PhoneNumber: "+7 000 000-00-00",
			Credentials: &idp.CreateUserRequest_PasswordHash{PasswordHash: &idp.PasswordHash{PasswordHash: hash, PasswordHashType: idp.PasswordHash_AD_MD4}},
		})
		return err
	})
	took.creates = float64(size) / rate
	return took
}
