package membership_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestAnExportCutAmongItsPeopleRemovesNoMember(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("sales", "ann", "cat")
		w.Converge(map[string]string{"sales": "ann cat"})
		w.BeforeOpen = func() {
			whole, err := os.ReadFile(filepath.Join(w.Folder, "people.ldif"))
			testbed.Must(t, err)
			people, _, _ := strings.Cut(string(whole), "\n\ndn: cn=id-cat")
			testbed.WriteFile(t, w.Folder, "people.ldif", w.GroupsLDIF()+people)
		}
		testbed.Fails(t, w.Sync().ReadError(), "may be cut short")
		w.WantWrites()
	})
}

func TestAMemberWhoseIDCannotBeReadStays(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		sales := w.AddGroup("sales", "ann", "bob", "cat")
		w.Converge(map[string]string{"sales": "ann bob cat"})
		delete(w.Person("ann"), "entryUUID")
		sales.Members = []string{"ann", "bob"}
		testbed.Contains(t, strings.Join(enginetest.Causes(w.Sync()), "\n"), "no immutable id")
		w.WantGroups(map[string]string{"sales": "ann bob"})
		sales.Members = []string{"bob"}
		w.Person("ann")["entryUUID"] = "id-ann"
		w.Converge(map[string]string{"sales": "bob"})
	})
}

func TestAHeldRemovalHoldsOnlyItsOwnSourcesGroups(t *testing.T) {
	enginetest.HybridScenario(t, "guard: {max_removals: 1}", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Sources = strings.Replace(h.Sources, "passwords: true", "passwords: true, "+site.WithGroups, 1)
		h.Hire("ann")
		h.Hire("bob")
		admins := h.AddGroup("admins", "ann", "cat")
		h.Converge(map[string]string{"admins": "ann cat"})
		h.HR.Remove("hr-ann", "hr-bob")
		admins.Members = []string{"bob", "cat"}
		testbed.Equal(t, "holds", len(h.Sync().Holds), 1)
		h.WantStatus(idp.User_ACTIVE, "ann", "bob")
		h.WantGroups(map[string]string{"admins": "bob cat"})
	})
}

func unbind(w *enginetest.World, name string) {
	w.T.Helper()
	opened := w.Open(false)
	defer opened.Close()
	_, err := opened.Unbind(w.T.Context(), "a test", name+"@example.com")
	testbed.Must(w.T, err)
}

func TestUnbindEndsTheForgottenSourcesMemberships(t *testing.T) {
	enginetest.HybridScenario(t, site.WithGroups+`, on_remove: keep, users: {bases: ["`+testbed.PeopleOU+`"]}`, enginetest.ByLogin, func(_ *testing.T, h enginetest.Hybrid) {
		ann := h.Hire("ann")
		h.HR.Groups = map[string]*site.Group{}
		payroll := h.HR.AddGroup("payroll", "hr-ann", "hr-zed")
		h.Converge(map[string]string{"payroll": "ann zed"})
		ann["ou"] = "Leavers"
		h.Converge(map[string]string{"payroll": "ann zed"})
		unbind(h.World, "ann")
		payroll.Members = []string{"hr-zed"}
		h.Converge(map[string]string{"payroll": "zed"})
	})
}

func TestSomebodyElseUnderTheSameIDGetsNoGroups(t *testing.T) {
	enginetest.HybridScenario(t, site.WithGroups, "", func(_ *testing.T, h enginetest.Hybrid) {
		h.Hire("boss")["entryUUID"] = "id-bob"
		h.HR.Groups = map[string]*site.Group{}
		h.HR.AddGroup("payroll", "hr-boss", "hr-zed")
		h.WantConflict("has the same id")
		h.WantGroups(map[string]string{"payroll": "zed"})
	})
}

func TestAGroupThatReturnsLosesThoseWhoLeftMeanwhile(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		sales := w.AddGroup("sales", "ann", "bob")
		w.Converge(map[string]string{"sales": "ann bob"})
		sales.OU, w.Person("ann")["ou"] = "Elsewhere", "Leavers"
		testbed.Equal(t, "holds", len(w.Sync().Holds), 1)
		sales.OU = "Groups"
		w.Converge(map[string]string{"sales": "bob"})
	})
}

func TestAnExportWithPartOfARangeRemovesNoMember(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		sales := w.AddGroup("sales", site.Trio...)
		w.Converge(map[string]string{"sales": "ann bob cat"})
		ranged := func(span, name string) string {
			return fmt.Sprintf("member;range=%s: cn=id-%s,%s\n", span, name, testbed.PeopleOU)
		}
		sales.Members, sales.More = nil, ranged("0-1", "ann")+ranged("0-1", "bob")+ranged("2-*", "cat")
		w.Settle()
		sales.More = ranged("0-1", "ann") + ranged("0-1", "bob")
		w.Sync()
		w.WantWrites()
	})
}

func TestAGroupMovesBetweenTwoSourcesScopes(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups + ", on_remove: delete")
		w.Sources += fmt.Sprintf("\n  - {name: east, type: ldap, url: \"file:people.ldif\", domain: example.com, users: {bases: [%[1]q]}, groups: {bases: [%[1]q]}}", "ou=East,"+testbed.Suffix)
		w.Add("eve")["ou"] = "East"
		sales := w.AddGroup("sales", "ann")
		w.AddGroup("other", "bob")
		w.Converge(map[string]string{"sales": "ann", "other": "bob"})
		id := w.PoolGroup("sales").ID
		sales.OU = "East"
		testbed.Must(t, runOnly(w, "corp"))
		w.Converge(map[string]string{"sales": "ann", "other": "bob"})
		testbed.Equal(t, "id", w.PoolGroup("sales").ID, id)
	})
}

func TestAnOutrankedPasswordStopsWorkingEvenIfItHasJustChanged(t *testing.T) {
	enginetest.HybridScenario(t, "passwords: true", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Sources = strings.Replace(h.Sources, "passwords: true", "passwords: false", 1)
		h.Settle(site.Repeat(4, "Create")...)
		h.Add("zed")
		h.HR.Person("hr-zed")["sambaNTPassword"] = site.NTHash("A newer password")
		h.Sync()
		h.Sync()
		testbed.Equal(t, "the replaced password", h.SignIn("zed", site.PasswordOf("hr-zed")), emulator.WrongPassword)
	})
}

func TestAHoldOnMembersEndsWithTheGroup(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups + ", on_remove: keep")
		all := w.AddGroup("all", site.Crowd(20)...)
		w.AddGroup("few", "u00")
		w.Sync()
		all.Members = site.Crowd(8)
		w.Sync()
		delete(w.Groups, "all")
		w.Sync()
		testbed.Equal(t, "holds", len(w.Sync().Holds), 0)
	})
}

func TestUnbindUnderServeJoinsTheWaitingIDFirst(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.WriteExport()
		p := enginetest.Serve(w.Site, "", `  - {name: corp, type: ldap, url: "file:people.ldif", domain: example.com}`+"\n"+enginetest.ByLogin)
		p.AwaitStatus(idp.User_ACTIVE, "ann")
		first, _ := p.Create("Users", `{"userName":"ann"}`)
		p.Do(http.StatusNoContent, "DELETE "+first, "")
		p.AwaitStatus(idp.User_SUSPENDED, "ann")
		_, second := p.Create("Users", `{"userName":"ann","displayName":"Second","active":false}`)
		p.Create("Groups", `{"displayName":"staff","members":`+site.MemberList(second)+`}`)
		testbed.Eventually(t, "the conflict is logged", func() bool { return strings.Contains(p.Log.String(), "takes no second id") })
		unbind(w, "ann")
		p.AwaitMembers("staff", "ann")
		p.AwaitUser("ann", "id-ann|SUSPENDED|Second||")
	})
}

func TestASecondGroupWithAnIDNeverInheritsTheFirsts(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		admins := func(ou, member string) string {
			return fmt.Sprintf("dn: cn=admins,ou=%s,%s\nobjectClass: posixGroup\ncn: admins\nmemberUid: %s\n\n", ou, testbed.Suffix, member)
		}
		w.Configure("groups: {mapping: {external_id: cn}}")
		w.Trailer = admins("Sales", "ann")
		w.Sync()
		for _, w.Trailer = range []string{admins("Labs", "bob") + admins("Sales", "ann"), admins("Labs", "bob")} {
			testbed.Contains(t, strings.Join(enginetest.Causes(w.Sync()), ""), "another entry has the same id")
			testbed.Equal(t, "bob is a member", strings.Contains(w.PoolGroups()["admins"], "bob"), false)
		}
	})
}
