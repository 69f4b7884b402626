package daemon_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestAReloadRefusesNoPushAndABadFileChangesNothing(t *testing.T) {
	site.InParallel(t, func(t *testing.T, kind string) {
		s, address := site.New(t, kind), testbed.FreeAddress(t)
		p := serveProvider(s, "", fmt.Sprintf("admin: {listen: %q, token: %s}", address, adminToken), "")
		admin := site.Provider{Site: s, URL: "http://" + address, Token: adminToken, Client: p.Client}
		good := s.Sources
		reload := func(status int, sources string) site.Reply {
			s.Sources = sources
			s.WriteConfig()
			return admin.Do(status, "POST /api/v1/reload", "")
		}
		names := site.Crowd(150)
		var pushing sync.WaitGroup
		pushing.Go(func() {
			for _, name := range names {
				if reply, err := p.Try("POST /Users", fmt.Sprintf(`{"userName":%q,"title":"T","nickName":"N"}`, name)); err != nil || reply.Status != http.StatusCreated {
					t.Errorf("%+v, %v", reply, err)
				}
			}
		})
		for _, attribute := range []string{"nickName", "title", "nickName"} {
			reload(http.StatusOK, strings.Replace(good, "domain:", "mapping: {job_title: "+attribute+"}, domain:", 1))
		}
		pushing.Wait()
		for _, name := range names {
			testbed.Eventually(t, name+" has the last mapping", func() bool { return s.User(name).GetJobTitle() == "N" })
		}

		testbed.Contains(t, reload(http.StatusBadRequest, good+"\ntypo: 1").At("error"), "unknown key")
		testbed.Contains(t, reload(http.StatusBadRequest, strings.Replace(good, address, testbed.FreeAddress(t), 1)).At("error"), "needs a restart")
		testbed.Eventually(t, "health tells of it", func() bool { return admin.Get("/api/v1/status").At("problems/*/kind") == "configuration" })
		p.Get("/Users")

		const rotated = "third-token-of-the-provider"
		reload(http.StatusOK, strings.Replace(good, site.ProviderToken, rotated, 1))
		p.Do(http.StatusUnauthorized, "GET /Users", "")
		p.Token = rotated
		p.Get("/Users")
		testbed.Eventually(t, "it is healthy again", func() bool { return admin.Get("/api/v1/status").At("healthy") == "true" })
	})
}

func TestADaemonThatStandsBackTakesOnlyTheDisableFromAPush(t *testing.T) {
	pushScenario(t, func(t *testing.T, old site.Provider) {
		ann, _ := old.Create("Users", `{"userName":"ann","title":"T","nickName":"N"}`)
		bob, _ := old.Create("Users", `{"userName":"bob"}`)
		old.AwaitStatus(idp.User_ACTIVE, "ann", "bob")
		const newer = "mapping: {job_title: nickName}"
		old.ConfigName = "new.yaml"
		next := serveProvider(old.Site, newer, "", "")
		testbed.Eventually(t, "the new mapping applies", func() bool { return old.User("ann").GetJobTitle() == "N" })
		next.Stop()
		old.Writes()

		old.Patch(ann, `{"op":"replace","value":{"active":false,"nickName":"Later"}}`)
		old.Create("Users", `{"userName":"cat","title":"T","nickName":"N"}`)
		old.Do(http.StatusNoContent, "DELETE "+bob, "")
		old.AwaitStatus(idp.User_SUSPENDED, "ann", "bob")
		old.WantWrites("Suspend", "Suspend")

		serveProvider(old.Site, newer, "", "")
		old.AwaitGone("bob")
		testbed.Eventually(t, "nothing was dropped", func() bool { return old.User("ann").GetJobTitle() == "Later" && old.User("cat").GetJobTitle() == "N" })
		old.WantWrites("Delete", "Update(job_title)", "Create")
	})
}

func TestAPauseKeepsAllButLockOutsAcrossARestart(t *testing.T) {
	site.InParallel(t, func(t *testing.T, kind string) {
		s, address := site.New(t, kind), testbed.FreeAddress(t)
		serve := func() site.Provider {
			return serveProvider(s, "passwords: true", fmt.Sprintf("admin: {listen: %q, token: %s}", address, adminToken), "")
		}
		p := serve()
		admin := site.Provider{Site: s, URL: "http://" + address, Token: adminToken, Client: p.Client}
		ann, annID := p.Create("Users", `{"userName":"ann"}`)
		bob, _ := p.Create("Users", `{"userName":"bob"}`)
		cat, _ := p.Create("Users", `{"userName":"cat","password":"First-pass-1"}`)
		p.AwaitEmptyQueue()
		p.Writes()
		admin.Do(http.StatusOK, "POST /api/v1/pause", "")
		p.Create("Users", `{"userName":"dan"}`)
		p.Create("Groups", `{"displayName":"sales","members":`+site.MemberList(annID)+`}`)
		p.Stop()

		p = serve()
		p.Patch(ann, `{"op":"replace","value":{"active":false,"title":"Former"}}`)
		p.Do(http.StatusNoContent, "DELETE "+bob, "")
		p.Patch(cat, `{"op":"replace","value":{"password":"Second-pass-2"}}`)
		p.AwaitStatus(idp.User_SUSPENDED, "ann", "bob")
		p.AwaitSignIn("cat", "Second-pass-2", emulator.SignedIn)
		time.Sleep(500 * time.Millisecond)
		p.WantWrites("Suspend", "Suspend", "SetPasswordHash")
		testbed.Equal(t, "problems", admin.Get("/api/v1/status").At("problems/*/kind"), "paused")

		admin.Do(http.StatusOK, "POST /api/v1/resume", "")
		p.AwaitEmptyQueue()
		p.WantWrites("Create", "Update(job_title)", "Delete", "Group.CreateExternal", "ADD 1")
	})
}
