//go:build e2e

package operations

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// startProvider runs the built binary with a SCIM source.
func startProvider(s *site.Site) (site.Provider, *site.Process) {
	s.T.Helper()
	p := s.ConfigureProvider("", "", "")
	daemon := s.Start("serve")
	daemon.AwaitLog("msg=serving")
	return p, daemon
}

func TestAnAcknowledgementSurvivesAKill(t *testing.T) {
	t.Parallel()
	site.OnEveryStore(t, func(_ *testing.T, s *site.Site) {
		p, daemon := startProvider(s)
		s.AwaitFullRun()
		s.CutCloud()
		ids := p.CreateUsers(20)
		daemon.Signal(syscall.SIGKILL).Wait(-1)

		s.Hub.Fault(nil)
		p, daemon = startProvider(s)
		p.WantFound("Users", `userName sw "u"`, ids...)
		s.AwaitStatus(idp.User_ACTIVE, site.Crowd(20)...)
		daemon.Stop()
	})
}

func TestAStoreFaultIsNeverNotFound(t *testing.T) {
	t.Parallel()
	s := site.New(t, "redis")
	p, daemon := startProvider(s)
	ann, _ := p.Create("Users", `{"userName":"ann"}`)
	s.Store.Server.Stop()
	for _, request := range []string{"GET " + ann, "DELETE " + ann, "GET /Users", "POST /Users"} {
		testbed.Equal(t, "Retry-After", p.Do(http.StatusServiceUnavailable, request, `{"userName":"bob"}`).Header.Get("Retry-After"), "1")
	}
	s.Store.Server.Start()
	testbed.Eventually(t, "the user is back", func() bool {
		answer, err := p.Try("GET "+ann, "")
		return err == nil && answer.Status == http.StatusOK
	})
	daemon.Stop()
}
