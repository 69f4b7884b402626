package console

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/engine"
)

func TestEveryRouteIsDocumented(t *testing.T) {
	reference, err := os.ReadFile("../../../../docs/console.md")
	testbed.Must(t, err)
	var documented []string
	for _, row := range regexp.MustCompile("(?m)^\\| `((GET|POST) /api/[^?`]*)").FindAllStringSubmatch(string(reference), -1) {
		documented = append(documented, row[1])
	}
	testbed.Equal(t, "routes", slices.Sorted(slices.Values(documented)), slices.Sorted(maps.Keys((&server{}).apiRoutes())))
}

func TestASessionEndsAndKeepsToItsRole(t *testing.T) {
	now := time.Now()
	with := func(token, role string) authenticator {
		return authenticator{admin: config.Admin{Tokens: []config.Token{{Name: "ann", Role: role, Token: secret.NewText(token)}}}, now: func() time.Time { return now }}
	}
	valid := func(g authenticator, cookie string) bool {
		request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
		request.Header.Set("Cookie", cookieName+"="+cookie)
		_, valid := g.bySession(request)
		return valid
	}
	signed := func(key string, who caller) string {
		who.Ends = now.Add(sessionTerm)
		return sealCookie(secret.NewText(key), "session", who)
	}
	own, cookie := with("one", config.Viewer), signed("one", caller{Name: "ann", Role: config.Viewer})
	testbed.Equal(t, "it begins", valid(own, cookie), true)
	testbed.Equal(t, "under another token", valid(with("two", config.Viewer), cookie), false)
	for _, forged := range []string{
		signed("one", caller{Name: "ann", Role: config.Operator}), signed("one", caller{Role: config.Operator}), signed("", caller{Role: config.Operator, ByProvider: true}),
	} {
		testbed.Equal(t, "as the viewer has signed it", valid(own, forged), false)
	}
	now = now.Add(sessionTerm + time.Second)
	testbed.Equal(t, "after its term", valid(own, cookie), false)
}

func TestAViewerCanChangeNothingByAnyRoute(t *testing.T) {
	// With no engine, a request that got through would panic.
	s := &server{authenticator: authenticator{admin: config.Admin{Tokens: []config.Token{{Name: "ann", Role: config.Viewer, Token: secret.NewText("one")}}}}}
	mux, tried := http.NewServeMux(), 0
	mux.Handle("/api/", s.api())
	s.addPages(mux)
	for _, pattern := range slices.AppendSeq(slices.Collect(maps.Keys(s.apiRoutes())), maps.Keys(s.pageRoutes())) {
		if method, path, _ := strings.Cut(pattern, " "); method != http.MethodGet {
			request, answer := httptest.NewRequestWithContext(t.Context(), method, strings.Replace(path, "{id}", "x", 1), nil), httptest.NewRecorder()
			request.Header.Set("Authorization", "Bearer one")
			mux.ServeHTTP(answer, request)
			testbed.Equal(t, pattern, answer.Code, http.StatusForbidden)
			tried++
		}
	}
	testbed.Equal(t, "routes that change something", tried, 15)
}

func TestWrongTokensAreSlowedAndThenRefused(t *testing.T) {
	var slow throttle
	var waits []int
	for range 17 {
		waits = append(waits, int(max(slow.delay("2001:db8::"+fmt.Sprint(len(waits)), true), 0).Round(time.Second).Seconds()))
	}
	testbed.Equal(t, "seconds", waits, []int{0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 11})
	testbed.Equal(t, "a right one waits too, but not from elsewhere", []bool{slow.delay("2001:db8::1", false) > 0, slow.delay("192.0.2.1", false) > 0}, []bool{true, false})
}

func TestASignInLeadsOnlyToOurOwnPages(t *testing.T) {
	for next, want := range map[string]string{"/audit?who=a": "/audit?who=a", "//other.example": "/", `/\other.example`: "/", "https://other.example": "/", "/\t/other.example": "/", "": "/"} {
		testbed.Equal(t, next, ownPage(next), want)
	}
}

func TestTheChartsScaleHoldsTheHighestBar(t *testing.T) {
	for count, want := range map[int]int{0: 10, 10: 10, 11: 20, 21: 50, 100: 100, 101: 200, 99_000: 100_000} {
		testbed.Equal(t, fmt.Sprint("the top for ", count), newChart([]engine.AuditHour{{Counts: map[string]int{"create": count}}}, wideStep).Top, want)
	}
}
