//go:build e2e

package redis

import (
	"cmp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/storetest"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
)

func open(t *testing.T, url string, options Options) *Store {
	t.Helper()
	options.URL, options.Prefix = secret.NewText(url), cmp.Or(options.Prefix, "idbridge:")
	opened, err := Open(options)
	testbed.Must(t, err)
	return opened
}

// grants is the least that a user needs, as docs/replicas.md gives it.
const grants = "~team-a:* -@all +@read +@write +@scripting +@transaction +@connection -@dangerous +time +wait +info"

func TestConformance(t *testing.T) {
	t.Run("standalone", func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			t.Helper()
			server := testbed.StartRedis(t)
			return func() store.Store { return open(t, server.URL, Options{}) }
		})
	})
	t.Run("Sentinel with TLS, users, a prefix and a wait", func(t *testing.T) {
		files := testbed.NewCertificates(t)
		secure, err := certs.MutualConfig(files.CAFile, files.CertFile, files.KeyFile)
		testbed.Must(t, err)
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			t.Helper()
			master := testbed.StartRedis(t, testbed.RedisTLS(files), "user bridge on >data-pass "+grants)
			testbed.StartRedis(t, testbed.RedisTLS(files), "replicaof "+strings.Replace(master.Address, ":", " ", 1))
			sentinel := testbed.StartSentinel(t, master, testbed.RedisTLS(files), "user default off", "user watcher on >sentinel-pass +@all allchannels")
			opener := func() store.Store {
				return open(t, "rediss://bridge:data-pass@"+testbed.FreeAddress(t), Options{ // the first Sentinel is down
					TLS: secure, Prefix: "team-a:", WaitReplicas: 1,
					Master: testbed.RedisMaster, Sentinels: []string{sentinel.Address}, SentinelUser: "watcher", SentinelPassword: secret.NewText("sentinel-pass"),
				})
			}
			probe := opener()
			testbed.Eventually(t, "the replica has caught up", func() bool {
				_, err := table.Mark(t.Context(), probe)
				return err == nil
			})
			testbed.Must(t, probe.Close())
			return opener
		})
	})
}

func TestAnUntrustedServerIsRefused(t *testing.T) {
	server := testbed.StartRedis(t, testbed.RedisTLS(testbed.NewCertificates(t)))
	secure, err := certs.ClientConfig(testbed.NewCertificates(t).CAFile)
	testbed.Must(t, err)
	_, err = open(t, "rediss://"+server.Address, Options{TLS: secure}).Now(t.Context())
	testbed.Fails(t, err, "certificate")
}

func TestPrefixesKeepStoresApart(t *testing.T) {
	const rows table.Of[int] = "rows"
	server := testbed.StartRedis(t)
	testbed.Must(t, rows.Update(t.Context(), open(t, server.URL, Options{Prefix: "a:"}), "id", func(value *int) { *value = 1 }))
	others, err := rows.All(t.Context(), open(t, server.URL, Options{Prefix: "b:"}))
	testbed.Must(t, err)
	testbed.Equal(t, "the other store's rows", others, nil)
}

func TestWarnings(t *testing.T) {
	for settings, want := range map[string]string{
		"": "", "maxmemory-policy volatile-lru": "", "appendonly no": "no append-only file",
		"maxmemory-policy allkeys-lru": "may evict keys (allkeys-lru)", "user default on nopass ~* +@all -info": "allow its user the INFO command",
	} {
		warnings, err := open(t, testbed.StartRedis(t, settings).URL, Options{}).Warnings(t.Context())
		testbed.Must(t, err)
		testbed.Equal(t, "count of warnings for "+settings, len(warnings), min(len(want), 1))
		testbed.Contains(t, strings.Join(warnings, ""), want)
	}
}

func TestACommitThatNoReplicaHasIsAnError(t *testing.T) {
	_, err := table.Mark(t.Context(), open(t, testbed.StartRedis(t).URL, Options{WaitReplicas: 1}))
	testbed.Fails(t, err, "reached 0 of its replicas", "store.wait_replicas")
}

// The bubble's clock starts in the year 2000.
func TestAProcessWithAWrongClockGoesByTheServers(t *testing.T) {
	server, now := testbed.StartRedis(t), time.Now()
	honest := open(t, server.URL, Options{})
	_, err := store.Apply(t.Context(), honest, store.Step{Enqueue: []store.Work{{ID: "id"}}})
	testbed.Must(t, err)
	synctest.Test(t, func(t *testing.T) {
		behind := open(t, server.URL, Options{})
		defer func() { _ = behind.Close() }()
		_, err := behind.Now(t.Context())
		testbed.Must(t, err)
		testbed.Equal(t, "hours off", int(behind.Clock().Sub(now).Hours()), 0)
		leases, err := behind.Claim(t.Context(), false, 1, time.Hour)
		testbed.Must(t, err)
		testbed.Equal(t, "leases", len(leases), 1)
	})
	leases, err := honest.Claim(t.Context(), false, 1, time.Hour)
	testbed.Must(t, err)
	testbed.Equal(t, "leases while that one stands", leases, nil)
}

// snapshotRows fills a table, and counts its rows in a snapshot during which something happens once.
func snapshotRows(t *testing.T, opened *Store, size int, meanwhile func()) (int, error) {
	t.Helper()
	var fill store.Step
	for index := range size {
		table.Of[int]("rows").Put(&fill, strconv.Itoa(index), index)
	}
	_, err := store.Apply(t.Context(), opened, fill)
	testbed.Must(t, err)
	seen, once := map[string]bool{}, sync.OnceFunc(meanwhile)
	err = opened.Snapshot(t.Context(), func(step store.Step) error {
		once()
		for _, write := range step.Writes {
			seen[write.ID] = true
		}
		return nil
	})
	return len(seen), err
}

func TestASnapshotAcrossARestartIsWholeOrFails(t *testing.T) {
	const size = 5000
	server := testbed.StartRedis(t)
	found, err := snapshotRows(t, open(t, server.URL, Options{}), size, func() {
		server.Stop()
		server.Start()
		testbed.Eventually(t, "the data is loaded", func() bool { return server.Do("PING") == "PONG" })
	})
	if err == nil {
		testbed.Equal(t, "rows", found, size)
	}
}

func TestTheLaterOfTwoSnapshotsSucceeds(t *testing.T) {
	opened := open(t, testbed.StartRedis(t).URL, Options{})
	began, earlierEnded, later := make(chan struct{}), make(chan struct{}), make(chan error)
	_, err := snapshotRows(t, opened, 1, func() {
		go func() {
			later <- opened.Snapshot(t.Context(), func(store.Step) error {
				close(began)
				<-earlierEnded
				return nil
			})
		}()
		<-began
	})
	close(earlierEnded)
	testbed.Fails(t, err, "another export")
	testbed.Must(t, <-later)
}

func TestAScanAcrossARestartFails(t *testing.T) {
	const rows table.Of[int] = "rows"
	server := testbed.StartRedis(t)
	opened, step := open(t, server.URL, Options{}), store.Step{}
	for number := range 3 * scanBatch {
		rows.Put(&step, strconv.Itoa(number), number)
	}
	_, err := store.Apply(t.Context(), opened, step)
	testbed.Must(t, err)
	testbed.Fails(t, opened.Scan(t.Context(), string(rows), func([]store.Row) error {
		server.Stop()
		server.Start()
		testbed.Eventually(t, "it has loaded", func() bool { return server.Do("PING") == "PONG" })
		return nil
	}), "during a scan")
}
