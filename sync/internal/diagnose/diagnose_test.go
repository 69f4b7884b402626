package diagnose_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/diagnose"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

// findings returns all that has not passed, a line each.
func findings(w *enginetest.World) string {
	opened := w.Open(false)
	defer opened.Close()
	var lines []string
	diagnose.Run(w.T.Context(), opened, func(finding diagnose.Finding) {
		if finding.Level != diagnose.Pass && finding.Subject != "token" {
			lines = append(lines, fmt.Sprintf("%s %s: %s; %s", finding.Level, finding.Subject, finding.Message, finding.Cure))
		}
	})
	return strings.Join(lines, "\n")
}

func TestEachFaultIsNamedWithItsCure(t *testing.T) {
	for want, cause := range map[string]func(*enginetest.World){
		"failure source corp: nobody is in scope; check users":          func(w *enginetest.World) { w.Person("ann")["ou"] = "Leavers" },
		"failure source corp: the logins' domain other.example is not":  func(w *enginetest.World) { w.Sources = strings.Replace(w.Sources, "example.com", "other.example", 1) },
		"warning source corp: no entry has the mapped attribute titel":  func(w *enginetest.World) { w.Configure("mapping: {job_title: titel}") },
		"warning source corp: the passwords of 1 person cannot be":      func(w *enginetest.World) { delete(w.Person("ann"), "sambaNTPassword") },
		"warning source corp: no group is in scope; check groups.bases": func(w *enginetest.World) { w.Configure(site.WithGroups) },
		"failure pool: ": func(w *enginetest.World) { w.Refuse("List", codes.PermissionDenied) },
		"warning the vendor's agent: password writeback is switched on": func(w *enginetest.World) { w.Hub.SetBehaviour(emulator.Behaviour{Writeback: true}) },
	} {
		w := enginetest.NewWorld(t, "sqlite", []string{"ann"})
		testbed.Equal(t, "findings with no fault", findings(w), "")
		cause(w)
		testbed.Contains(t, findings(w), want)
		w.WantWrites()
	}
}
