package test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
)

const (
	adminToken = "made-up-token-of-the-admin"
	markup     = `<img src=x onerror="document.title='run'"><b>Bold</b>`
)

// console is a daemon with a failure, a hold and somebody with markup in their name.
type console struct {
	*world
	provider provider
	// admin is a client for admin.listen.
	admin provider
}

func startConsole(w *world, more string) console {
	w.t.Helper()
	w.person("u00")["cn"] = markup
	w.configure(withGroups)
	w.addGroup("sales", "u00", "u01")
	w.hub.AddUser("u01@example.com", "")
	w.run(false)
	w.remove(crowd(len(w.people))[len(w.people)-7:]...)
	w.writeExport()
	address := testbed.FreeAddress(w.t)
	p := w.serveProvider("", fmt.Sprintf("%s\nadmin: {listen: %q, token: %s}\n%s", w.sources, address, adminToken, more), "")
	c := console{world: w, provider: p, admin: provider{site: w.site, url: "http://" + address, token: adminToken, client: p.client}}
	c.admin.do(http.StatusOK, "POST /api/v1/sync?source=corp", "")
	testbed.Eventually(w.t, "there is a hold", func() bool { return c.admin.get("/api/v1/holds").at("holds/*/id") != "" })
	w.awaitEmptyQueue()
	return c
}

func TestTheAPI(t *testing.T) {
	scenario(t, crowd(12), func(t *testing.T, w *world) {
		api := startConsole(w, "").admin
		status := api.get("/api/v1/status")
		testbed.Equal(t, "status", []string{status.at("sources/*/name"), status.at("sources/*/failures"), status.at("sources/*/held_changes")}, []string{"idp corp", "0 1", "0 7"})
		testbed.Eventually(t, "the run is listed", func() bool { return strings.Contains(api.get("/api/v1/runs").at("runs/*/removed"), "7") })
		testbed.Equal(t, "who fails", api.get("/api/v1/failures").at("failures/*/subjects/*/login"), "u01@example.com")
		testbed.Equal(t, "matches", api.get("/api/v1/search?q=BOLD").at("matches/*/key"), "id-u00")
		testbed.Equal(t, "groups", api.get("/api/v1/explain?who=u00").at("people/*/member_of/*"), "sales")
		testbed.Equal(t, "a group", api.get("/api/v1/explain?who=sales").at("groups/*/verdict"), "The group has 1 of our users.")
		testbed.Contains(t, api.get("/api/v1/explain?who=u11").at("people/*/verdict"), "Can still sign in", "the guard holds that")

		hold := status.at("holds/*/id")
		api.do(http.StatusNotFound, "POST /api/v1/holds/other/approve", "")
		for _, query := range []string{"source=other", "user=", "usr=u00"} {
			api.do(http.StatusBadRequest, "POST /api/v1/sync?"+query, "")
		}
		api.do(http.StatusMethodNotAllowed, "GET /api/v1/holds/"+hold+"/approve", "")
		api.do(http.StatusOK, "POST /api/v1/holds/"+hold+"/approve", "")
		w.awaitStatus(idp.User_SUSPENDED, "u11")
		testbed.Equal(t, "retried", api.do(http.StatusOK, "POST /api/v1/retry", "").at("queued"), "1")
		w.person("u02")["nsAccountLock"] = "TRUE"
		w.writeExport()
		api.do(http.StatusOK, "POST /api/v1/sync?user=u02", "")
		w.awaitStatus(idp.User_SUSPENDED, "u02")
		testbed.Eventually(t, "the changes are recorded", func() bool { return strings.Count(api.get("/api/v1/audit").at("changes/*/action"), "suspend") == 8 })
		testbed.Equal(t, "actions", api.get("/api/v1/audit").at("actions/*/action"), "sync retry approve sync")
		testbed.Contains(t, api.get("/api/v1/activity").at("hours/*/counts/create"), "11")
	})
}

func TestTheAPIAnswersAHoldInPart(t *testing.T) {
	scenario(t, crowd(12), func(t *testing.T, w *world) {
		api := startConsole(w, "").admin
		hold := "POST /api/v1/holds/" + api.get("/api/v1/holds").at("holds/*/id")
		api.do(http.StatusNotFound, hold+"/approve?only=u02", "")
		api.do(http.StatusOK, hold+"/approve?only=u11", "")
		w.awaitStatus(idp.User_SUSPENDED, "u11")
		api.do(http.StatusOK, hold+"/reject?only=u10&only=u09", "")
		testbed.Equal(t, "still held", api.get("/api/v1/status").at("sources/*/held_changes"), "0 4")
		api.do(http.StatusOK, hold+"/reject", "")
		testbed.Equal(t, "holds", api.get("/api/v1/holds").at("holds/*/id"), "")
		w.awaitEmptyQueue()
		testbed.Equal(t, "suspended", w.count(idp.User_SUSPENDED), 1)
	})
}

func TestTheConsoleNeedsTheTokenAndItsOwnForms(t *testing.T) {
	scenario(t, crowd(12), func(t *testing.T, w *world) {
		stranger := startConsole(w, "").admin
		hold := stranger.get("/api/v1/holds").at("holds/*/id")
		stranger.token, stranger.client = providerToken, &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
		for _, request := range []string{"GET /", "GET /holds", "GET /explain?who=u00", "POST /retry", "GET /api/v1/status", "POST /api/v1/retry", "GET /api/v2"} {
			answer := stranger.do(http.StatusUnauthorized, request, "")
			testbed.Equal(t, request+" tells anything", strings.Contains(answer.body, "u00") || strings.Contains(answer.body, testbed.PoolID), false)
			testbed.Contains(t, answer.header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
		}
		form := []string{"Content-Type", "application/x-www-form-urlencoded"}
		stranger.do(http.StatusUnauthorized, "POST /sign-in", "token=", form...)
		cookie := stranger.do(http.StatusSeeOther, "POST /sign-in", "token="+adminToken, form...).header.Get("Set-Cookie")
		testbed.Contains(t, cookie, "HttpOnly", "SameSite=Strict")
		form = append(form, "Cookie", strings.Split(cookie, ";")[0])
		token := regexp.MustCompile(`form_token" value="(.+?)"`).FindStringSubmatch(stranger.do(http.StatusOK, "GET /holds", "", form...).body)[1]
		stranger.do(http.StatusUnauthorized, "GET /api/v1/status", "", form...)
		stranger.do(http.StatusForbidden, "POST /holds/"+hold+"/approve", "", form...)
		stranger.do(http.StatusForbidden, "POST /holds/"+hold+"/approve", "form_token="+token, append(form, "Origin", "https://elsewhere.example")...)
		w.wantStatus(idp.User_ACTIVE, "u11")
		stranger.do(http.StatusSeeOther, "POST /holds/"+hold+"/approve", "form_token="+token, form...)
		w.awaitStatus(idp.User_SUSPENDED, "u11")
	})
}

func TestWithoutATokenThereIsNoConsole(t *testing.T) {
	t.Parallel()
	address := testbed.FreeAddress(t)
	p := newSite(t, "sqlite").serveProvider("", fmt.Sprintf("admin: {listen: %q}", address), "")
	p.url, p.token = "http://"+address, ""
	p.do(http.StatusNotFound, "GET /", "")
	p.do(http.StatusNotFound, "GET /api/v1/status", "")
	p.do(http.StatusOK, "GET /metrics", "")
}

func TestMetrics(t *testing.T) {
	scenario(t, crowd(12), func(t *testing.T, w *world) {
		c := startConsole(w, "")
		c.provider.create("Users", `{"userName":"pushed"}`)
		w.awaitEmptyQueue()
		metrics := c.admin.get("/metrics").body
		testbed.Contains(t, metrics, `idbridge_holds{source="corp"} 1`, `idbridge_held_changes{source="corp"} 7`, `idbridge_failures{source="corp"} 1`,
			`idbridge_hub_calls_total{call="create the user",code="OK"} 1`, `idbridge_changes_total{action="create",source="idp"} 1`,
			`idbridge_scim_requests_total{code="201",method="POST"} 1`, `idbridge_queue_depth{lane="urgent"} 0`, "idbridge_store_up 1")
		testbed.Equal(t, "personal data", regexp.MustCompile(`u0\d|pushed|example\.com`).FindString(metrics), "")

		names := func(pattern, text string) (found []string) {
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
				found = append(found, match[1])
			}
			return slices.Compact(slices.Sorted(slices.Values(found)))
		}
		reference, err := os.ReadFile("../docs/telemetry.md")
		testbed.Must(t, err)
		testbed.Equal(t, "the documented metrics", names("\\| `(idbridge_\\w+)", string(reference)), names(`# TYPE (idbridge_\w+)`, metrics))
		rules, err := os.ReadFile("../deploy/alerts.yaml")
		testbed.Must(t, err)
		testbed.Contains(t, metrics, names(`(idbridge_\w+)`, string(rules))...)
	})
}

func TestTheWebhookIsToldOnce(t *testing.T) {
	t.Parallel()
	var received testbed.Buffer
	var refused atomic.Bool
	receiver := httptest.NewServer(http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		if !refused.Swap(true) {
			writer.WriteHeader(http.StatusBadGateway)
			return
		}
		_, _ = io.Copy(&received, request.Body)
	}))
	defer receiver.Close()
	w := newWorld(t, "sqlite", crowd(12))
	c := startConsole(w, "webhook: {url: '"+receiver.URL+"/secret-path'}")
	await := func(event string) {
		testbed.Eventually(t, event, func() bool { return strings.Contains(received.String(), `"event":"`+event+`"`) })
	}
	await("hold")
	w.trailer = "damage\n"
	w.writeExport()
	c.admin.do(http.StatusOK, "POST /api/v1/sync", "")
	await("source_failing")
	w.trailer = ""
	w.writeExport()
	await("source_recovered")
	testbed.Equal(t, "notices", strings.Count(received.String(), `"event"`), 3)
	testbed.Contains(t, received.String(), "idbridge holds 7 changes of source corp for approval.")
	testbed.Equal(t, "the log has the URL", strings.Contains(w.log.String(), "secret-path"), false)
}
