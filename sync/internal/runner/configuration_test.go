package runner_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

func TestASupersededProcessWritesNothing(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		old := w.Open(false)
		defer old.Close()
		testbed.Must(t, old.Prepare(t.Context()))
		w.Configure("mapping: {job_title: uid}")
		w.Settle(site.Repeat(3, "Update(job_title)")...)
		_, err := old.Sync(t.Context(), runner.RunOptions{})
		testbed.Equal(t, "superseded", errors.Is(err, ledger.ErrSuperseded), true)
		w.Settle()
	})
}

func TestASyncDuringAPauseEndsAndDropsNothing(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		setPaused := func(paused bool) {
			opened := w.Open(false)
			defer opened.Close()
			_, err := opened.SetPaused(t.Context(), "a test", paused)
			testbed.Must(t, err)
		}
		setPaused(true)
		w.Add("dan")
		w.Person("ann")["title"], w.Person("bob")["nsAccountLock"] = "New", "TRUE"
		w.Remove("cat")
		testbed.Equal(t, "the plan's creations", w.Run(true).Totals[plan.Create], 1)
		testbed.Equal(t, "needs attention", w.Run(false).NeedsAttention(), true)
		w.WantWrites("Suspend", "Suspend")
		setPaused(false)
		w.Settle("Create", "Update(job_title)")
	})
}

func TestADirectoryCannotBecomeAProviderUnderItsName(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.ConfigureProvider("", "", "")
		w.Sources = strings.Replace(w.Sources, "name: idp", "name: corp", 1)
		_, err := enginetest.FullRun(t.Context(), enginetest.Open(w.Site, false), "")
		testbed.Fails(t, err, "its type is now scim", "under another name")
		w.Configure("")
		w.Settle()
	})
}

func TestTurningGroupsOffEndsTheirConflict(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.AddGroup("sales", "ann")
		configure := func(secondGroups string) {
			w.Configure(site.WithGroups)
			w.Sources += "\n  - {name: second, type: ldap, url: 'file:people.ldif', users: {filter: '(uid=nobody)'}, " + secondGroups + "}"
		}
		configure(site.WithGroups)
		testbed.Contains(t, strings.Join(enginetest.Causes(w.Run(false)), ""), "has a group with the same id")
		configure("")
		testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), nil)
	})
}

// Either leaves rows that the last complete run does not describe: remapped people, or newcomers who are stored but not queued.
func TestARunIsDueAfterOtherSettingsOrAnInterruptedRun(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		wantDue := func(want bool) {
			t.Helper()
			opened := w.Open(false)
			defer opened.Close()
			testbed.Must(t, opened.Prepare(t.Context()))
			sources, err := inspect.ReadSources(t.Context(), opened)
			testbed.Must(t, err)
			testbed.Equal(t, "a run is due", !sources[0].NextRun.After(opened.Store.Clock()), want)
		}
		w.Configure(site.Yearly)
		w.Seed()
		wantDue(false)
		w.Configure(site.Yearly + ", mapping: {job_title: uid}")
		wantDue(true)
		w.Configure(site.Yearly)
		wantDue(true)
		w.Settle()
		wantDue(false)

		w.Add("dan")
		ctx, interrupt := context.WithCancel(t.Context())
		opened := w.Open(false)
		_, err := opened.Sync(ctx, runner.RunOptions{Progress: func(string, int, int) { interrupt() }})
		opened.Close()
		testbed.Fails(t, err, "canceled")
		wantDue(true)
	})
}
