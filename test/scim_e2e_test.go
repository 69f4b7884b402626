//go:build e2e

package test

import (
	"net/http"
	"syscall"
	"testing"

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
