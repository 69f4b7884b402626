package daemon_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestLists(t *testing.T) {
	scenario(t, site.Crowd(60), func(t *testing.T, w *site.Export) {
		w.Person("u02")["cn"], w.Person("u04")["cn"] = "Иван Петров", "=SUM(A1)"
		delete(w.Person("u05"), "sambaNTPassword")
		w.Hub.AddUser("stray@example.com", "id-stray")
		api := startConsole(w, "").admin
		w.Person("u03")["nsAccountLock"] = "TRUE"
		w.WriteExport()
		api.Do(http.StatusOK, "POST /api/v1/sync?user=u03", "")
		w.AwaitStatus(idp.User_SUSPENDED, "u03")
		w.AwaitEmptyQueue()
		logins := func(query string) string {
			return strings.ReplaceAll(api.Get("/api/v1/list?"+query).At("people/*/login"), "@example.com", "")
		}
		for query, want := range map[string]string{
			"state=suspended": "u03", "state=no-password": "u05", "state=orphan": "stray", "state=held": "u53 u54 u55 u56 u57 u58 u59",
			"state=failed": "u01", "group=sales": "u00", "q=" + url.QueryEscape("петров иван"): "u02", "source=idp": "", "source=corp&offset=50&limit=2": "u50 u51",
		} {
			testbed.Equal(t, query, logins(query), want)
		}
		testbed.Equal(t, "all matches", api.Get("/api/v1/search?q=example.com").At("total"), "61")
		testbed.Equal(t, "a leaver", api.Get("/api/v1/search?q=u03").At("matches/*/status"), "suspended")
		testbed.Contains(t, api.Get("/api/v1/list?format=csv").Body, "u59@example.com,active,", ",'=SUM(A1),")
		for _, query := range []string{"state=asleep", "source=other", "limit=-1", "format=pdf"} {
			api.Do(http.StatusBadRequest, "GET /api/v1/list?"+query, "")
		}
	})
}

func TestTheAuditLogHasValuesAndCauses(t *testing.T) {
	scenario(t, site.Crowd(12), func(t *testing.T, w *site.Export) {
		c := startConsole(w, "")
		path, _ := c.provider.Create("Users", `{"userName":"pushed","title":"Clerk"}`)
		w.AwaitEmptyQueue()
		c.provider.Patch(path, `{"op":"replace","path":"userName","value":"renamed"}`)
		w.AwaitStatus(idp.User_ACTIVE, "renamed")
		w.AwaitEmptyQueue()
		history := c.admin.Get("/api/v1/audit?who=pushed@example.com")
		testbed.Equal(t, "under a former login", []string{history.At("records/*/action"), history.At("records/*/cause"), history.At("records/*/source")}, []string{"update create", "push push", "idp idp"})
		testbed.Equal(t, "values", []string{history.At("records/*/old/username"), history.At("records/*/new/username")}, []string{"pushed@example.com", "renamed@example.com pushed@example.com"})
		testbed.Equal(t, "a run's", c.admin.Get("/api/v1/audit?who=u00").At("records/*/cause"), "run run")
		testbed.Equal(t, "since tomorrow", c.admin.Get("/api/v1/audit?since="+time.Now().AddDate(0, 0, 2).Format(time.DateOnly)).At("records/*/action"), "")
		sheet := c.admin.Get("/api/v1/audit?format=csv&action=create").Body
		testbed.Equal(t, "rows", strings.Count(sheet, "\n"), 1+12)
		w.WantNoSecrets([]string{site.NTHash(site.PasswordOf("u00"))}, sheet, c.admin.Get("/api/v1/audit?format=json").Body)
	})
}
