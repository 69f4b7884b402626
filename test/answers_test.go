package test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/plan"
)

func (w *world) explain(who string) inspect.Story {
	w.t.Helper()
	opened := w.open(false)
	defer opened.Close()
	explained, err := inspect.Explain(w.t.Context(), opened, who)
	testbed.Must(w.t, err)
	return slices.Concat(explained.People, explained.Groups)[0]
}

func TestAHoldIsAnsweredPersonByPerson(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.seed()
		w.remove(crowd(6)...)
		hold := w.held(plan.RiskRemoval, 6, "6 of 20")
		testbed.Equal(t, "has a date", hold.Since.IsZero(), false)

		// Five would pass the guard by themselves.
		w.approve(hold.ID, "u00")
		testbed.Equal(t, "since", w.held(plan.RiskRemoval, 5, "6 of 20").Since, hold.Since)
		w.wantWrites("Suspend")
		w.answer(false, hold.ID, "u01@example.com", "id-u02")
		w.held(plan.RiskRemoval, 3, "")
		w.answer(false, hold.ID)
		w.settle()
		story := w.explain("u01")
		testbed.Equal(t, "rejected", []string{story.Rejected[0].Hold, story.Rejected[0].Change}, []string{hold.ID, "suspend"})
		testbed.Contains(t, story.Verdict, "an administrator has rejected")

		// A rejection stops no disable, and ends when the person is back.
		leaver := w.add("u01")
		leaver["ou"], leaver["nsAccountLock"] = "Leavers", "TRUE"
		w.add("u02")
		w.settle("Suspend")
		w.remove("u02")
		w.settle("Suspend")
	})
}

func TestARejectedChangeIsHeldAgainOnNews(t *testing.T) {
	scenario(t, crowd(8), func(_ *testing.T, w *world) {
		w.editAll("nsAccountLock", "TRUE")
		w.seed()
		w.editAll("nsAccountLock", "FALSE")
		w.answer(false, w.held(plan.RiskReactivation, 8, "").ID)
		w.edit("u00", "description", "concerns nobody")
		w.settle()
		w.edit("u00", "title", "Back")
		hold := w.held(plan.RiskReactivation, 1, "")
		w.wantWrites("Update(job_title)")
		w.approve(hold.ID)
		w.settle("Reactivate")
	})
}

func TestHoldsOfGroupsAndMembersAreAnsweredInPart(t *testing.T) {
	scenario(t, crowd(10), func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("sales", crowd(10)...)
		w.addGroup("other", "u00")
		w.converge(map[string]string{"sales": strings.Join(crowd(10), " "), "other": "u00"})
		w.addGroup("sales", crowd(10)[6:]...)
		hold := w.held(plan.RiskMembers, 6, "guard.max_percent")
		w.approve(hold.ID, "u00")
		w.answer(false, hold.ID, "u01")
		w.held(plan.RiskMembers, 4, "")
		w.wantWrites("REMOVE 1")
		w.answer(false, hold.ID, "sales")
		w.settle()
		testbed.Equal(t, "rejected", w.explain("u01").Rejected[0].Change, "u01@example.com in sales: remove from the group")

		clear(w.groups)
		hold = w.held(plan.RiskGroup, 2, "all that the source has")
		w.answer(false, hold.ID, "sales")
		w.held(plan.RiskGroup, 1, "")
		w.approve(hold.ID, "other")
		w.settle("REMOVE 1")
	})
}

func TestAllowingAKindReleasesItsHolds(t *testing.T) {
	scenario(t, crowd(20), func(_ *testing.T, w *world) {
		w.seed()
		w.remove(crowd(7)...)
		w.approve(w.held(plan.RiskRemoval, 7, "").ID, "u00")
		w.configure("guard: {allow: removal}")
		w.settle(repeat(7, "Suspend")...)
	})
}

func TestHeldDeletionsOfAProviderFollowOnRemove(t *testing.T) {
	const settings = "guard: {max_removals: 0}"
	pushScenario(t, settings, func(t *testing.T, p provider) {
		path, _ := p.create("Users", `{"userName":"ann"}`)
		p.awaitStatus(idp.User_ACTIVE, "ann")
		p.do(http.StatusNoContent, "DELETE "+path, "")
		p.awaitStatus(idp.User_SUSPENDED, "ann")
		p.stop()
		testbed.Equal(t, "holds", len(p.syncProvider(settings).Holds), 1)
		testbed.Equal(t, "holds", p.syncProvider(settings+", on_remove: suspend").Holds, nil)
		p.wantStatus(idp.User_SUSPENDED, "ann")
	})
}

func TestAProvidersMistypedMappingClearsNothing(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		var paths []string
		for _, name := range trio {
			path, _ := p.create("Users", fmt.Sprintf(`{"userName":%q,"title":"Engineer"}`, name))
			paths = append(paths, path)
		}
		p.do(http.StatusOK, "PATCH "+paths[2], patchBody(`{"op":"remove","path":"title"}`))
		p.awaitEmptyQueue()
		testbed.Equal(t, "a title that was pushed away", p.user("cat").GetJobTitle(), "")
		p.stop()

		const typo = "mapping: {job_title: titel}"
		result := p.syncProvider(typo)
		testbed.Equal(t, "hold", result.Holds[0].Describe(), "the clearing of job_title for 2 people of source idp")
		testbed.Contains(t, result.Warnings[0], "did you mean title?")
		p = p.serveProvider(typo, "", "")
		p.do(http.StatusOK, "PATCH "+paths[0], patchBody(`{"op":"replace","path":"active","value":false}`))
		p.awaitStatus(idp.User_SUSPENDED, "ann")
		p.awaitEmptyQueue()
		testbed.Equal(t, "title", p.user("ann").GetJobTitle(), "Engineer")
	})
}

func (s *site) syncProvider(settings string) *bridge.Result {
	s.t.Helper()
	s.configureProvider(settings, "", "")
	result, err := fullRun(s.t.Context(), s.openBridge(false), "")
	testbed.Must(s.t, err)
	return result
}
