//go:build e2e

package test

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
)

// startProvider runs the built binary with a SCIM source.
func (s *site) startProvider() (provider, *process) {
	s.t.Helper()
	p := s.configureProvider("", "", "")
	daemon := s.start("serve")
	daemon.awaitLog("msg=serving")
	return p, daemon
}

func TestAnAcknowledgementSurvivesAKill(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(_ *testing.T, s *site) {
		p, daemon := s.startProvider()
		s.awaitFullRun()
		s.cutCloud()
		ids := p.createUsers(20)
		daemon.signal(syscall.SIGKILL).wait(-1)

		s.hub.Fault(nil)
		p, daemon = s.startProvider()
		p.wantFound("Users", `userName sw "u"`, ids...)
		s.awaitStatus(idp.User_ACTIVE, crowd(20)...)
		daemon.stop()
	})
}

func TestAStoreFaultIsNeverNotFound(t *testing.T) {
	t.Parallel()
	s := newSite(t, "redis")
	p, daemon := s.startProvider()
	ann, _ := p.create("Users", `{"userName":"ann"}`)
	s.store.server.Stop()
	for _, request := range []string{"GET " + ann, "DELETE " + ann, "GET /Users", "POST /Users"} {
		testbed.Equal(t, "Retry-After", p.do(http.StatusServiceUnavailable, request, `{"userName":"bob"}`).header.Get("Retry-After"), "1")
	}
	s.store.server.Start()
	testbed.Eventually(t, "the user is back", func() bool {
		answer, err := p.try("GET "+ann, "")
		return err == nil && answer.status == http.StatusOK
	})
	daemon.stop()
}

// load makes count requests from several clients, and reports their rate and 99th percentile.
func load(b *testing.B, name string, count, clients int, request func(number int) (reply, error)) {
	b.Helper()
	var next atomic.Int64
	var running sync.WaitGroup
	delays, began := make([]time.Duration, count), time.Now()
	for range clients {
		running.Go(func() {
			for number := int(next.Add(1)) - 1; number < count; number = int(next.Add(1)) - 1 {
				sent := time.Now()
				if answer, err := request(number); err != nil || answer.status >= 300 {
					b.Errorf("%s gave %v, %v", name, answer, err)
					return
				}
				delays[number] = time.Since(sent)
			}
		})
	}
	running.Wait()
	b.ReportMetric(float64(count)/time.Since(began).Seconds(), name+"/s")
	slices.Sort(delays)
	b.ReportMetric(delays[count*99/100].Seconds()*1000, name+"-p99-ms")
}

func BenchmarkSCIM(b *testing.B) {
	const size, clients = 100_000, 16
	for _, kind := range []string{"sqlite", "redis"} {
		b.Run(kind, func(b *testing.B) {
			s := newSite(b, kind)
			s.hubSettings = "" // the defaults
			p, daemon := s.startProvider()
			ids := make([]string, size)
			load(b, "creates", size, clients, func(number int) (reply, error) {
				answer, err := p.try("POST /Users", fmt.Sprintf(`{"schemas":["$U","$E"],"userName":"u%d","externalId":"x%[1]d","displayName":"User %[1]d",
					"name":{"givenName":"Made-up","familyName":"User"},"emails":[{"value":"u%[1]d@corp.example","type":"work"}],"$E":{"department":"Sample"}}`, number))
				ids[number] = path.Base(answer.header.Get("Location"))
				return answer, err
			})
			load(b, "lookups", size/2, clients, func(number int) (reply, error) {
				return p.try("GET /Users?filter="+url.QueryEscape(fmt.Sprintf(`userName eq "u%d"`, number*7%size)), "")
			})
			const adds = 200
			for name, members := range map[string][]string{"adds-to-10": ids[adds : adds+10], "adds-to-100k": ids[adds:]} {
				group := "/Groups/" + p.do(http.StatusCreated, "POST /Groups?attributes=id", fmt.Sprintf(`{"displayName":%q,"members":%s}`, name, memberList(members...))).at("id")
				load(b, name, adds, 1, func(number int) (reply, error) {
					return p.try("PATCH "+group, patchBody(`{"op":"add","path":"members","value":`+memberList(ids[number])+`}`))
				})
			}
			daemon.stop()
		})
	}
}
