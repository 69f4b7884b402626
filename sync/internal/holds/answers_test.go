package holds_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

func explain(w *enginetest.World, who string) inspect.Story {
	w.T.Helper()
	opened := w.Open(false)
	defer opened.Close()
	explained, err := inspect.Explain(w.T.Context(), opened, who)
	testbed.Must(w.T, err)
	return slices.Concat(explained.People, explained.Groups)[0]
}

func TestAHoldIsAnsweredPersonByPerson(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove(site.Crowd(6)...)
		hold := w.Held(plan.RiskRemoval, 6, "6 of 20")
		testbed.Equal(t, "has a date", hold.Since.IsZero(), false)

		// Five would pass the guard by themselves.
		w.Approve(hold.ID, "u00")
		testbed.Equal(t, "since", w.Held(plan.RiskRemoval, 5, "6 of 20").Since, hold.Since)
		w.WantWrites("Suspend")
		w.Answer(false, hold.ID, "u01@example.com", "id-u02")
		w.Held(plan.RiskRemoval, 3, "")
		w.Answer(false, hold.ID)
		w.Settle()
		story := explain(w, "u01")
		testbed.Equal(t, "rejected", []string{story.Rejected[0].Hold, story.Rejected[0].Change}, []string{hold.ID, "suspend"})
		testbed.Contains(t, story.Verdict, "an administrator has rejected")

		// A rejection stops no disable, and ends when the person is back.
		leaver := w.Add("u01")
		leaver["ou"], leaver["nsAccountLock"] = "Leavers", "TRUE"
		w.Add("u02")
		w.Settle("Suspend")
		w.Remove("u02")
		w.Settle("Suspend")
	})
}

func TestARejectedChangeIsHeldAgainOnNews(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(_ *testing.T, w *enginetest.World) {
		w.EditAll("nsAccountLock", "TRUE")
		w.Seed()
		w.EditAll("nsAccountLock", "FALSE")
		w.Answer(false, w.Held(plan.RiskReactivation, 8, "").ID)
		w.Edit("u00", "description", "concerns nobody")
		w.Settle()
		w.Edit("u00", "title", "Back")
		hold := w.Held(plan.RiskReactivation, 1, "")
		w.WantWrites("Update(job_title)")
		w.Approve(hold.ID)
		w.Settle("Reactivate")
	})
}

func TestARejectedRemovalIsHeldAgainOnceTheEntryIsDeleted(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		w.Sources = strings.Replace(w.Sources, "users: {", "users: {filter: '(uid=u00)', ", 1)
		w.Answer(false, w.Held(plan.RiskRemoval, 7, "").ID)
		w.Settle()
		w.Remove("u05")
		w.Held(plan.RiskRemoval, 1, "")
		w.Approve(w.Held(plan.RiskRemoval, 1, "").ID)
		w.Settle("Suspend")
	})
}

func TestHoldsOfGroupsAndMembersAreAnsweredInPart(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(10), func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("sales", site.Crowd(10)...)
		w.AddGroup("other", "u00")
		w.Converge(map[string]string{"sales": strings.Join(site.Crowd(10), " "), "other": "u00"})
		w.AddGroup("sales", site.Crowd(10)[6:]...)
		hold := w.Held(plan.RiskMembers, 6, "guard.max_percent")
		w.Approve(hold.ID, "u00")
		w.Answer(false, hold.ID, "u01")
		w.Held(plan.RiskMembers, 4, "")
		w.WantWrites("REMOVE 1")
		w.Answer(false, hold.ID, "sales")
		w.Settle()
		testbed.Equal(t, "rejected", explain(w, "u01").Rejected[0].Change, "u01@example.com in sales: remove from the group")

		clear(w.Groups)
		hold = w.Held(plan.RiskGroup, 2, "all that the source has")
		w.Answer(false, hold.ID, "sales")
		w.Held(plan.RiskGroup, 1, "")
		w.Approve(hold.ID, "other")
		w.Settle("REMOVE 1")
	})
}

func TestAllowingAKindReleasesItsHolds(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove(site.Crowd(7)...)
		w.Approve(w.Held(plan.RiskRemoval, 7, "").ID, "u00")
		w.Configure("guard: {allow: removal}")
		w.Settle(site.Repeat(7, "Suspend")...)
	})
}

func TestHeldDeletionsOfAProviderFollowOnRemove(t *testing.T) {
	const settings = "guard: {max_removals: 0}"
	enginetest.PushScenario(t, settings, func(t *testing.T, p site.Provider) {
		path, _ := p.Create("Users", `{"userName":"ann"}`)
		p.AwaitStatus(idp.User_ACTIVE, "ann")
		p.Do(http.StatusNoContent, "DELETE "+path, "")
		p.AwaitStatus(idp.User_SUSPENDED, "ann")
		p.Stop()
		testbed.Equal(t, "holds", len(syncProvider(p.Site, settings).Holds), 1)
		testbed.Equal(t, "holds", syncProvider(p.Site, settings+", on_remove: suspend").Holds, nil)
		p.WantStatus(idp.User_SUSPENDED, "ann")
	})
}

func TestAProvidersMistypedMappingClearsNothing(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		var paths []string
		for _, name := range site.Trio {
			path, _ := p.Create("Users", fmt.Sprintf(`{"userName":%q,"title":"Engineer"}`, name))
			paths = append(paths, path)
		}
		p.Do(http.StatusOK, "PATCH "+paths[2], site.PatchBody(`{"op":"remove","path":"title"}`))
		p.AwaitEmptyQueue()
		testbed.Equal(t, "a title that was pushed away", p.User("cat").GetJobTitle(), "")
		p.Stop()

		const typo = "mapping: {job_title: titel}"
		result := syncProvider(p.Site, typo)
		testbed.Equal(t, "hold", result.Holds[0].Describe(), "the clearing of job_title for 2 people of source idp")
		testbed.Contains(t, result.Warnings[0], "did you mean title?")
		p = enginetest.Serve(p.Site, typo, "")
		p.Do(http.StatusOK, "PATCH "+paths[0], site.PatchBody(`{"op":"replace","path":"active","value":false}`))
		p.AwaitStatus(idp.User_SUSPENDED, "ann")
		p.AwaitEmptyQueue()
		testbed.Equal(t, "title", p.User("ann").GetJobTitle(), "Engineer")
	})
}

func syncProvider(s *site.Site, settings string) *runner.Result {
	s.T.Helper()
	s.ConfigureProvider(settings, "", "")
	result, err := enginetest.FullRun(s.T.Context(), enginetest.Open(s, false), "")
	testbed.Must(s.T, err)
	return result
}
