package daemon_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const (
	adminToken = "made-up-token-of-the-admin"
	markup     = `<img src=x onerror="document.title='run'"><b>Bold</b>`
)

// console is a daemon with a failure, a hold and somebody with markup in their name.
type console struct {
	*site.Export
	provider site.Provider
	// admin is a client for admin.listen.
	admin site.Provider
}

// startConsole adds more to the file, after the keys of admin. ADDRESS stands there for the console's.
func startConsole(w *site.Export, more string) console {
	w.T.Helper()
	w.Person("u00")["cn"] = markup
	w.Configure(site.WithGroups)
	w.AddGroup("sales", "u00", "u01")
	w.Hub.AddUser("u01@example.com", "")
	syncOnce(w)
	w.Remove(site.Crowd(len(w.People))[len(w.People)-7:]...)
	w.WriteExport()
	address := testbed.FreeAddress(w.T)
	p := serveProvider(w.Site, "", fmt.Sprintf("%s\nadmin:\n  listen: %s\n  token: %s\n%s", w.Sources, address, adminToken, strings.ReplaceAll(more, "ADDRESS", address)), "")
	c := console{Export: w, provider: p, admin: site.Provider{Site: w.Site, URL: "http://" + address, Token: adminToken, Client: p.Client}}
	c.admin.Do(http.StatusOK, "POST /api/v1/sync?source=corp", "")
	testbed.Eventually(w.T, "there is a hold", func() bool { return c.admin.Get("/api/v1/holds").At("holds/*/id") != "" })
	w.AwaitEmptyQueue()
	return c
}

func TestTheAPI(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		api := startConsole(w, "").admin
		status := api.Get("/api/v1/status")
		testbed.Equal(t, "status", []string{status.At("sources/*/name"), status.At("sources/*/failures"), status.At("sources/*/held_changes")}, []string{"idp corp", "0 1", "0 7"})
		testbed.Eventually(t, "the run is listed", func() bool { return strings.Contains(api.Get("/api/v1/runs").At("runs/*/removed"), "7") })
		testbed.Equal(t, "who fails", api.Get("/api/v1/failures").At("failures/*/subjects/*/login"), "u01@example.com")
		testbed.Equal(t, "matches", api.Get("/api/v1/search?q=BOLD").At("matches/*/key"), "id-u00")
		testbed.Equal(t, "groups", api.Get("/api/v1/explain?who=u00").At("people/*/member_of/*"), "sales")
		testbed.Equal(t, "a group", api.Get("/api/v1/explain?who=sales").At("groups/*/verdict"), "The group has 1 of our users.")
		testbed.Contains(t, api.Get("/api/v1/explain?who=u11").At("people/*/verdict"), "Can still sign in", "the guard holds that")

		hold := status.At("holds/*/id")
		api.Do(http.StatusNotFound, "POST /api/v1/holds/other/approve", "")
		for _, query := range []string{"source=other", "user=", "usr=u00"} {
			api.Do(http.StatusBadRequest, "POST /api/v1/sync?"+query, "")
		}
		api.Do(http.StatusMethodNotAllowed, "GET /api/v1/holds/"+hold+"/approve", "")
		api.Do(http.StatusOK, "POST /api/v1/holds/"+hold+"/approve", "")
		w.AwaitStatus(idp.User_SUSPENDED, "u11")
		testbed.Equal(t, "retried", api.Do(http.StatusOK, "POST /api/v1/retry", "").At("queued"), "1")
		w.Person("u02")["nsAccountLock"] = "TRUE"
		w.WriteExport()
		api.Do(http.StatusOK, "POST /api/v1/sync?user=u02", "")
		w.AwaitStatus(idp.User_SUSPENDED, "u02")
		testbed.Eventually(t, "the changes are recorded", func() bool { return strings.Count(api.Get("/api/v1/audit").At("changes/*/action"), "suspend") == 8 })
		testbed.Equal(t, "actions", api.Get("/api/v1/audit").At("actions/*/action"), "sync retry approve sync")
		testbed.Contains(t, api.Get("/api/v1/activity").At("hours/*/counts/create"), "11")
	})
}

func TestTheAPIAnswersAHoldInPart(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		api := startConsole(w, "").admin
		hold := "POST /api/v1/holds/" + api.Get("/api/v1/holds").At("holds/*/id")
		api.Do(http.StatusNotFound, hold+"/approve?only=u02", "")
		api.Do(http.StatusOK, hold+"/approve?only=u11", "")
		w.AwaitStatus(idp.User_SUSPENDED, "u11")
		api.Do(http.StatusOK, hold+"/reject?only=u10&only=u09", "")
		testbed.Equal(t, "still held", api.Get("/api/v1/status").At("sources/*/held_changes"), "0 4")
		api.Do(http.StatusOK, hold+"/reject", "")
		testbed.Equal(t, "holds", api.Get("/api/v1/holds").At("holds/*/id"), "")
		w.AwaitEmptyQueue()
		testbed.Equal(t, "suspended", w.Count(idp.User_SUSPENDED), 1)
	})
}

func TestTheConsoleNeedsTheTokenAndItsOwnForms(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		stranger := startConsole(w, "").admin
		hold := stranger.Get("/api/v1/holds").At("holds/*/id")
		stranger.Token, stranger.Client = site.ProviderToken, &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
		for _, request := range []string{"GET /", "GET /holds", "GET /explain?who=u00", "POST /retry", "GET /api/v1/status", "POST /api/v1/retry", "GET /api/v2"} {
			answer := stranger.Do(http.StatusUnauthorized, request, "")
			testbed.Equal(t, request+" tells anything", strings.Contains(answer.Body, "u00@") || strings.Contains(answer.Body, testbed.PoolID), false)
			testbed.Contains(t, answer.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
		}
		form := []string{"Content-Type", "application/x-www-form-urlencoded"}
		stranger.Do(http.StatusUnauthorized, "POST /sign-in", "token=", form...)
		cookie := stranger.Do(http.StatusSeeOther, "POST /sign-in", "token="+adminToken, form...).Header.Get("Set-Cookie")
		testbed.Contains(t, cookie, "HttpOnly", "SameSite=Lax")
		form = append(form, "Cookie", strings.Split(cookie, ";")[0])
		token := regexp.MustCompile(`form_token" value="(.+?)"`).FindStringSubmatch(stranger.Do(http.StatusOK, "GET /holds", "", form...).Body)[1]
		stranger.Do(http.StatusUnauthorized, "GET /api/v1/status", "", form...)
		stranger.Do(http.StatusForbidden, "POST /holds/"+hold+"/approve", "", form...)
		stranger.Do(http.StatusForbidden, "POST /holds/"+hold+"/approve", "form_token="+token, append(form, "Origin", "https://elsewhere.example")...)
		w.WantStatus(idp.User_ACTIVE, "u11")
		stranger.Do(http.StatusSeeOther, "POST /holds/"+hold+"/approve", "form_token="+token, form...)
		w.AwaitStatus(idp.User_SUSPENDED, "u11")
	})
}

func TestWithoutATokenThereIsNoConsole(t *testing.T) {
	t.Parallel()
	address := testbed.FreeAddress(t)
	p := serveProvider(site.New(t, "sqlite"), "", fmt.Sprintf("admin: {listen: %q}", address), "")
	p.URL, p.Token = "http://"+address, ""
	p.Do(http.StatusNotFound, "GET /", "")
	p.Do(http.StatusNotFound, "GET /api/v1/status", "")
	p.Do(http.StatusOK, "GET /metrics", "")
}

func TestMetrics(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		c := startConsole(w, "")
		c.provider.Create("Users", `{"userName":"pushed"}`)
		w.AwaitEmptyQueue()
		metrics := c.admin.Get("/metrics").Body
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
		reference, err := os.ReadFile("../../../../docs/telemetry.md")
		testbed.Must(t, err)
		testbed.Equal(t, "the documented metrics", names("\\| `(idbridge_\\w+)", string(reference)), names(`# TYPE (idbridge_\w+)`, metrics))
		for _, file := range []string{"alerts.yaml", "grafana-dashboard.json"} {
			queries, err := os.ReadFile("../../../../deploy/" + file)
			testbed.Must(t, err)
			used := names(`(idbridge_\w+)`, string(queries))
			testbed.Equal(t, file+" uses several metrics, and is JSON if so named", len(used) > 5 && json.Valid(queries) == strings.HasSuffix(file, ".json"), true)
			for _, name := range used {
				testbed.Contains(t, metrics, "# TYPE "+name+" ")
			}
		}
	})
}
