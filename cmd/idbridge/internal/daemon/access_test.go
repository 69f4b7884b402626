package daemon_test

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/oauth2-proxy/mockoidc"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

const namedTokens = `  tokens:
    - {name: Vera Viewer, role: viewer, token: made-up-token-of-a-viewer}
    - {name: Oleg Operator, role: operator, token: made-up-token-of-an-operator}
`

var asForm = []string{"Content-Type", "application/x-www-form-urlencoded"}

// startReplica returns a client for the console of a second daemon.
func startReplica(w *site.Export, more string) site.Provider {
	w.T.Helper()
	address := testbed.FreeAddress(w.T)
	_, export, _ := strings.Cut(w.Sources, "\n") // less the provider's source
	export, _, _ = strings.Cut(export, "\nadmin:")
	p := serveProvider(w.Site, "", fmt.Sprintf("%s\nadmin:\n  listen: %s\n  token: %s\n%s", export, address, adminToken, more), "")
	return site.Provider{Site: w.Site, URL: "http://" + address, Token: adminToken, Client: p.Client}
}

// browser keeps cookies, and has no bearer token.
func browser(t *testing.T, console site.Provider) site.Provider {
	t.Helper()
	jar, err := cookiejar.New(nil)
	testbed.Must(t, err)
	console.Token, console.Client = "", &http.Client{Jar: jar}
	return console
}

func formToken(page site.Reply) string {
	return "form_token=" + regexp.MustCompile(`form_token" value="(.+?)"`).FindStringSubmatch(page.Body)[1]
}

func TestAViewerCanChangeNothing(t *testing.T) {
	t.Parallel()
	w := site.NewExport(t, "sqlite", site.Crowd(12))
	api := startConsole(w, namedTokens).admin
	hold, before := api.Get("/api/v1/holds").At("holds/*/id"), api.Get("/api/v1/audit").Body
	viewer, signedIn := api, browser(t, api)
	viewer.Token = "made-up-token-of-a-viewer"
	token := formToken(signedIn.Do(http.StatusOK, "POST /sign-in", "token="+viewer.Token, asForm...))

	manual, err := os.ReadFile("../../../../docs/console.md") // which another test holds to the routes
	testbed.Must(t, err)
	routes := regexp.MustCompile("`POST /api/v1(/[^`?]+)` \\|").FindAllStringSubmatch(string(manual), -1)
	testbed.Equal(t, "routes that change something", len(routes), 7)
	for _, route := range routes {
		path := strings.ReplaceAll(route[1], "{id}", hold)
		viewer.Do(http.StatusForbidden, "POST /api/v1"+path, "")
		viewer.Do(http.StatusForbidden, "POST "+path, "")
		signedIn.Do(http.StatusForbidden, "POST "+path, token, asForm...)
		viewer.Do(http.StatusMethodNotAllowed, "GET /api/v1"+path, "")
	}
	for _, page := range []string{"/", "/holds/" + hold, "/failures", "/explain?who=u00", "/list", "/audit"} {
		testbed.Equal(t, "forms that post on "+page+", less signing out", regexp.MustCompile(`<button[^>]*>(Sync|Approve|Reject|Retry|Pause|Reload)`).FindString(signedIn.Get(page).Body), "")
	}
	testbed.Equal(t, "the audit log", viewer.Get("/api/v1/audit").Body, before)

	api.Token = "made-up-token-of-an-operator"
	api.Do(http.StatusOK, "POST /api/v1/holds/"+hold+"/approve", "")
	w.AwaitStatus(idp.User_SUSPENDED, "u11")
	w.AwaitEmptyQueue()
	history := viewer.Get("/api/v1/audit?who=u11")
	testbed.Equal(t, "one person's history", history.At("records/*/action"), "suspend approve create")
	testbed.Contains(t, history.At("records/*/cause"), "approval by Oleg Operator at 127.0.0.1 by the API")
}

func TestSigningOutEndsTheSessionOnEveryReplica(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		first := browser(t, startConsole(w, "").admin)
		page := first.Do(http.StatusOK, "POST /sign-in", "token="+adminToken+"&next=/runs", asForm...)
		testbed.Contains(t, page.Body, "<title>Runs")
		address, err := url.Parse(first.URL)
		testbed.Must(t, err)
		copied, second := []string{"Cookie", first.Client.Jar.Cookies(address)[0].String()}, browser(t, startReplica(w, ""))
		second.Do(http.StatusOK, "GET /", "", copied...)
		first.Do(http.StatusUnauthorized, "POST /sign-out", formToken(page), asForm...)
		second.Do(http.StatusUnauthorized, "GET /", "", copied...)
	})
}

func TestWrongTokensAreSlowed(t *testing.T) {
	t.Parallel()
	stranger, began := startConsole(site.NewExport(t, "sqlite", site.Crowd(12)), "").admin, time.Now()
	stranger.Token = "a-guess"
	for range 8 {
		stranger.Do(http.StatusUnauthorized, "GET /api/v1/status", "")
	}
	testbed.Equal(t, "eight guesses take 2 s or more", time.Since(began) >= 2*time.Second, true)
}

func TestSigningInByOpenIDConnect(t *testing.T) {
	t.Parallel()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	testbed.Must(t, err)
	provider, err := mockoidc.NewServer(key)
	testbed.Must(t, err)
	testbed.Must(t, provider.Start(testbed.Listen(t), nil))
	defer func() { _ = provider.Shutdown() }()
	api := startConsole(site.NewExport(t, "sqlite", site.Crowd(12)), fmt.Sprintf(`  oidc: {issuer: %q, client_id: %q, client_secret: %q, redirect_url: "http://ADDRESS",
    scopes: [email, groups], operators: [idm-admins], viewers: [helpdesk]}`, provider.Issuer(), provider.ClientID, provider.ClientSecret)).admin
	signIn := func(status int, name string, groups ...string) (site.Provider, site.Reply) {
		provider.QueueUser(&mockoidc.MockUser{Subject: name, Email: name + "@example.com", Groups: groups})
		person := browser(t, api)
		return person, person.Do(status, "GET /oidc/start?next=/failures", "")
	}
	operator, page := signIn(http.StatusOK, "oleg", "helpdesk", "idm-admins")
	testbed.Contains(t, page.Body, "<title>Failures")
	operator.Do(http.StatusOK, "POST /pause", formToken(page), asForm...)
	testbed.Equal(t, "who paused", api.Get("/api/v1/audit?action=Pause").At("records/*/actor"), "oleg@example.com at 127.0.0.1 in the console")
	viewer, page := signIn(http.StatusOK, "vera", "helpdesk")
	viewer.Do(http.StatusForbidden, "POST /resume", formToken(page), asForm...)
	other, page := signIn(http.StatusForbidden, "otto", "sales")
	testbed.Contains(t, page.Body, "otto@example.com has no role here")
	other.Do(http.StatusUnauthorized, "GET /", "")
	other.Do(http.StatusUnauthorized, "GET /oidc/callback?code=x&state=", "")

	testbed.Must(t, provider.Shutdown())
	other.Do(http.StatusBadGateway, "GET /oidc/start", "")
	other.Do(http.StatusOK, "POST /sign-in", "token="+adminToken, asForm...)
}
