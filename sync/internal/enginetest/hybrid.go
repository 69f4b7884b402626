package enginetest

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// Hybrid is a world with a second export, whose source is named hr.
type Hybrid struct {
	*World
	HR *World
}

func NewHybrid(w *World, hrSettings, join string) Hybrid {
	h := Hybrid{World: w, HR: &World{Export: &site.Export{Site: &site.Site{T: w.T, Folder: w.T.TempDir()}, People: map[string]site.Entry{}}}}
	h.ConfigureBoth(hrSettings, join)
	return h
}

func (h Hybrid) ConfigureBoth(hrSettings, join string) {
	h.Configure("")
	h.Sources += fmt.Sprintf("\n  - {name: hr, type: ldap, url: %q, domain: example.com, %s}\n%s", "file:"+filepath.Join(h.HR.Folder, "people.ldif"), hrSettings, join)
	h.BeforeOpen = h.HR.WriteExport
}

// Hire gives somebody an entry in hr, with an id and a password of its own.
func (h Hybrid) Hire(name string) site.Entry {
	person := h.HR.Add("hr-" + name)
	person["uid"], person["cn"], person["title"] = name, "Employee "+name, "Title in HR"
	return person
}

func HybridScenario(t *testing.T, hrSettings, join string, body func(t *testing.T, h Hybrid)) {
	t.Helper()
	Scenario(t, site.Trio, func(t *testing.T, w *World) {
		h := NewHybrid(w, hrSettings, join)
		h.Hire("zed")
		body(t, h)
	})
}

const ByLogin = "join: {by: username}"

func (h Hybrid) WantConflict(parts ...string) {
	h.T.Helper()
	failures := h.Sync().Failures
	testbed.Equal(h.T, "count of failures", len(failures), 1)
	testbed.Contains(h.T, fmt.Sprint(failures[0].Kind, failures[0].Cause, failures[0].Cure), append(parts, "conflict")...)
}
