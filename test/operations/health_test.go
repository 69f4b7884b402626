//go:build e2e

package operations

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// wantShown checks that every place which shows health has a problem.
func (w watched) wantShown(kind, text string) {
	w.T.Helper()
	w.AwaitProblem(kind, text)
	testbed.Eventually(w.T, "the API has it", func() bool { return strings.Contains(w.admin.Get("/api/v1/status").At("problems/*/kind"), kind) })
	testbed.Contains(w.T, w.admin.Get("/").Body, "Needs attention")
	testbed.Contains(w.T, w.admin.Get("/metrics").Body, "idbridge_healthy 0", fmt.Sprintf("idbridge_problem{kind=%q} 1", kind))
	testbed.Eventually(w.T, "the webhook has it", func() bool { return strings.Contains(w.notices.String(), fmt.Sprintf(`"kind":%q`, kind)) })
	w.Run(0, "status")
}

var sample = regexp.MustCompile(`(?m)^(idbridge_\w+(?:\{.*\})?) (\S+)$`)

func (w watched) scrape() map[string]float64 {
	w.T.Helper()
	values := map[string]float64{}
	for _, match := range sample.FindAllStringSubmatch(w.admin.Get("/metrics").Body, -1) {
		value, err := strconv.ParseFloat(match[2], 64)
		testbed.Must(w.T, err)
		values[match[1]] = value
	}
	return values
}

// wantAlerts scrapes twice, and has promtool check which alerts would be firing if things went on like that for a span.
func (w watched) wantAlerts(between, span time.Duration, want ...string) {
	w.T.Helper()
	first := w.scrape()
	time.Sleep(between)
	rules, err := filepath.Abs("../../deploy/alerts.yaml")
	testbed.Must(w.T, err)
	test := fmt.Sprintf("rule_files: [%q]\ntests:\n- interval: 1m\n  input_series:\n", rules)
	for series, value := range w.scrape() {
		slope := 0.0
		if grows := strings.Contains(series, "_total") || strings.Contains(series, "_seconds"); grows && between > 0 {
			slope = max(value-first[series], 0) / between.Minutes()
		}
		test += fmt.Sprintf("  - {series: '%s', values: '%f+%fx%.0f'}\n", series, value, slope, span.Minutes())
	}
	test += fmt.Sprintf("  promql_expr_test:\n  - expr: 'group by (alertname) (ALERTS{alertstate=\"firing\"})'\n    eval_time: %.0fm\n    exp_samples:\n", span.Minutes())
	for _, alert := range want {
		test += fmt.Sprintf("    - {labels: '{alertname=%q}', value: 1}\n", "Idbridge"+alert)
	}
	testbed.RunTool(w.T, "promtool", "test", "rules", testbed.WriteFile(w.T, w.Folder, "alerts_test.yaml", test))
}

func TestACloudThatIsDownIsLoud(t *testing.T) {
	t.Parallel()
	w := startWatched(t, "sqlite", nil)
	w.wantAlerts(0, 2*time.Hour)
	w.cloud.Redirect(testbed.FreeAddress(t))
	w.Within(30*time.Second, "noticing it while idle", func() { w.wantShown("cloud", "cannot be reached") })
	w.disable("u00")
	w.wantAlerts(20*time.Second, 15*time.Minute, "Unhealthy", "LockOutIsLate", "CloudFailsCalls")
	w.wantShown("lock_out", "a lock-out has waited for")
	w.cloud.Redirect(w.Hub.Address)
	w.Within(30*time.Second, "the lock-out after its return", func() { w.AwaitStatus(idp.User_SUSPENDED, "u00") })
	w.AwaitHealthy()
	testbed.Eventually(t, "the webhook has the end", func() bool { return strings.Contains(w.notices.String(), `"event":"healthy"`) })
}

func TestEachOtherFaultIsLoud(t *testing.T) {
	t.Parallel()
	w := startWatched(t, "redis", nil)
	w.Hub.SetBehaviour(emulator.Behaviour{DenyWrites: true})
	w.disable("u00")
	w.wantShown("cloud", "syncAgent")
	w.Hub.SetBehaviour(emulator.Behaviour{})
	w.AwaitHealthy()

	w.Refuse("Suspend", codes.FailedPrecondition)
	w.disable("u01")
	w.wantShown("lock_out", "the cloud refuses to lock out 1 person")
	w.wantAlerts(0, time.Hour, "Unhealthy", "Failures")
	w.Hub.Fault(nil)
	w.Run(0, "retry")
	w.AwaitHealthy()

	for _, name := range site.Crowd(12)[2:] {
		w.slapd.Delete(site.PersonDN(name))
	}
	w.wantShown("holds", "the guard holds")
	w.Run(0, "pause")
	w.wantShown("paused", "idbridge resume")
	w.slapd.Stop()
	w.wantShown("source", "")
	w.wantAlerts(2*time.Second, 30*time.Hour, "Holds", "IsPaused", "SourceFailing", "SourceIsStale")

	w.Store.Server.Stop()
	w.AwaitProblem("store", "Redis")
	w.wantAlerts(0, 10*time.Minute, "Down", "Unhealthy")
	w.Run(1, "status")
}

func (w watched) awaitReadiness(want int) {
	w.T.Helper()
	testbed.Eventually(w.T, fmt.Sprint("/readyz answers ", want), func() bool {
		reply, err := w.admin.Try("GET /readyz", "")
		return err == nil && reply.Status == want
	})
}

func (w watched) wantFullStoreToBeLoud(text string, fill, empty func()) {
	w.T.Helper()
	fill()
	w.disable("u00")
	w.awaitReadiness(http.StatusServiceUnavailable)
	w.wantShown("store", text)
	testbed.Contains(w.T, w.Run(0, "store", "export"), "u11@example.com")
	testbed.Contains(w.T, w.Run(1, "check"), text)
	empty()
	w.Within(30*time.Second, "the lock-out once there is room", func() { w.AwaitStatus(idp.User_SUSPENDED, "u00") })
	w.AwaitHealthy()
	w.awaitReadiness(http.StatusOK)
}

func TestAFullRedisIsLoud(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t)
	w := startWatched(t, "sqlite", func(s *site.Site) { s.Store.URL = server.URL })
	w.wantFullStoreToBeLoud("maxmemory", func() { server.Do("CONFIG", "SET", "maxmemory", 1) }, func() { server.Do("CONFIG", "SET", "maxmemory", 0) })
}

func TestAFullDiskIsLoud(t *testing.T) {
	t.Parallel()
	disk := t.TempDir()
	testbed.Must(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=16m"))
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	w := startWatched(t, "sqlite", func(s *site.Site) { s.Store.URL = "sqlite:" + filepath.Join(disk, "idbridge.db") })
	filler := filepath.Join(disk, "filler")
	w.wantFullStoreToBeLoud("is full", func() { _ = os.WriteFile(filler, make([]byte, 16<<20), 0o600) }, func() { testbed.Must(t, os.Remove(filler)) })
}

func TestARedisThatCannotServeIsRefused(t *testing.T) {
	t.Parallel()
	master := testbed.StartRedis(t)
	for want, test := range map[string]struct{ url, settings string }{
		"Redis Cluster":                {url: testbed.StartRedis(t, "cluster-enabled yes", "cluster-port "+strings.Split(testbed.FreeAddress(t), ":")[1]).URL},
		"read-only replica":            {url: testbed.StartRedis(t, "replicaof "+strings.Replace(master.Address, ":", " ", 1)).URL},
		"min-replicas-to-write":        {url: testbed.StartRedis(t, "min-replicas-to-write 1").URL},
		"store.wait_replicas asks for": {master.URL, "wait_replicas: 2"},
	} {
		s := site.New(t, "sqlite")
		s.ConfigureProvider("", "", "")
		s.Store.URL, s.StoreSettings = test.url, test.settings
		for _, command := range []string{"check", "serve", "sync"} {
			testbed.Contains(t, s.Run(1, command), want)
		}
	}
}
