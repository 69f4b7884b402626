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

func TestASessionEnds(t *testing.T) {
	now := time.Now()
	own := authenticator{token: secret.NewText("one"), now: func() time.Time { return now }}
	request, answer := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), httptest.NewRecorder()
	own.setSession(answer, request, true)
	request.Header.Set("Cookie", strings.Split(answer.Header().Get("Set-Cookie"), ";")[0])
	testbed.Equal(t, "it begins", own.formToken(request) != "", true)
	testbed.Equal(t, "under another token", authenticator{token: secret.NewText("two"), now: own.now}.formToken(request), "")
	now = now.Add(sessionTerm + time.Second)
	testbed.Equal(t, "after its term", own.formToken(request), "")
}

func TestTheChartsScaleHoldsTheHighestBar(t *testing.T) {
	for count, want := range map[int]int{0: 10, 10: 10, 11: 20, 21: 50, 100: 100, 101: 200, 99_000: 100_000} {
		testbed.Equal(t, fmt.Sprint("the top for ", count), newChart([]engine.AuditHour{{Counts: map[string]int{"create": count}}}).Top, want)
	}
}
