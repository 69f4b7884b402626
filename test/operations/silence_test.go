//go:build e2e

package operations

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// watched is a daemon that reaches slapd, the cloud and perhaps Redis through proxies.
type watched struct {
	*site.Site
	slapd                   testbed.Slapd
	directory, cloud, redis *testbed.Proxy
	daemon                  *site.Process
	admin                   site.Provider
	notices                 *testbed.Buffer
}

func startWatched(t *testing.T, storeKind string, prepare func(*site.Site)) watched {
	t.Helper()
	w := watched{Site: site.New(t, storeKind), notices: &testbed.Buffer{}}
	w.slapd = testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(12)), Settings: testbed.SyncProvider})
	w.directory, w.cloud = testbed.StartProxy(t, w.slapd.TLSAddress), testbed.StartProxy(t, w.Hub.Address)
	if address, isRedis := strings.CutPrefix(w.Store.URL, "redis://"); isRedis {
		w.redis = testbed.StartProxy(t, address)
		w.Store.URL = "redis://" + w.redis.Address
	}
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) { _, _ = io.Copy(w.notices, request.Body) }))
	t.Cleanup(receiver.Close)
	const token = "made-up-token-of-the-admin"
	address := testbed.FreeAddress(t)
	w.admin, w.Endpoint = site.Provider{Site: w.Site, URL: "http://" + address, Token: token, Client: http.DefaultClient}, w.cloud.Address
	w.UseSlapd(w.slapd, site.Yearly, "url: ldaps://"+w.directory.Address)
	w.Sources += fmt.Sprintf("\nadmin: {listen: %q, token: %s}\nwebhook: {url: %q}", address, token, receiver.URL)
	if prepare != nil {
		prepare(w.Site)
	}
	w.daemon = w.Start("serve")
	w.AwaitStatus(idp.User_ACTIVE, site.Crowd(12)...)
	w.daemon.AwaitLog(site.FullRunLine)
	w.AwaitHealthy()
	return w
}

func (w watched) disable(name string) { w.slapd.Set(site.PersonDN(name), "nsAccountLock", "TRUE") }

func TestALockOutPassesConnectionsThatHaveAllGoneSilent(t *testing.T) {
	t.Parallel()
	w := startWatched(t, "redis", nil)
	for _, proxy := range []*testbed.Proxy{w.directory, w.cloud, w.redis} {
		proxy.Silence()
	}
	w.disable("u00")
	w.Within(time.Minute, "the lock-out", func() { w.AwaitStatus(idp.User_SUSPENDED, "u00") })
	w.AwaitHealthy()
}

func TestIdleRedisConnectionsThatTheServerHasClosed(t *testing.T) {
	t.Parallel()
	files := testbed.NewCertificates(t)
	s, server := site.New(t, "sqlite"), testbed.StartRedis(t, testbed.RedisTLS(files), "timeout 1")
	// As in Yandex's managed Valkey, the Sentinel has no TLS.
	sentinel := testbed.StartSentinel(t, server, strings.ReplaceAll(testbed.RedisTLS(files), "port 0\ntls-port $PORT\n", ""))
	s.Store.URL = "rediss://" + sentinel.Address
	s.StoreSettings = fmt.Sprintf("sentinel: {master: %s, plaintext: true}, tls: {ca_file: %s, cert_file: %s, key_file: %s}", testbed.RedisMaster, files.CAFile, files.CertFile, files.KeyFile)
	p, daemon := startProvider(s)
	for round := range 3 {
		var requests sync.WaitGroup
		for number := range 20 {
			requests.Go(func() {
				if reply, err := p.Try("POST /Users", fmt.Sprintf(`{"userName":"u%d-%d"}`, round, number)); err != nil || reply.Status != http.StatusCreated {
					t.Errorf("%+v, %v", reply, err)
				}
			})
		}
		requests.Wait()
		time.Sleep(2500 * time.Millisecond)
	}
	testbed.Equal(t, "the log tells of a failure", strings.Contains(daemon.Stop(), "is failing"), false)
}
