package test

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
)

func TestAnExportCutAmongItsPeopleRemovesNoMember(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("sales", "ann", "cat")
		w.converge(map[string]string{"sales": "ann cat"})
		w.beforeOpen = func() {
			whole, err := os.ReadFile(filepath.Join(w.folder, "people.ldif"))
			testbed.Must(t, err)
			people, _, _ := strings.Cut(string(whole), "\n\ndn: cn=id-cat")
			testbed.WriteFile(t, w.folder, "people.ldif", w.groupsLDIF()+people)
		}
		testbed.Fails(t, w.sync().ReadError(), "may be cut short")
		w.wantWrites()
	})
}

func TestAMemberWhoseIDCannotBeReadStays(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		sales := w.addGroup("sales", "ann", "bob", "cat")
		w.converge(map[string]string{"sales": "ann bob cat"})
		delete(w.person("ann"), "entryUUID")
		sales.members = []string{"ann", "bob"}
		testbed.Contains(t, strings.Join(causes(w.sync()), "\n"), "no immutable id")
		w.wantGroups(map[string]string{"sales": "ann bob"})
		sales.members = []string{"bob"}
		w.person("ann")["entryUUID"] = "id-ann"
		w.converge(map[string]string{"sales": "bob"})
	})
}

func TestAHeldRemovalHoldsOnlyItsOwnSourcesGroups(t *testing.T) {
	hybridScenario(t, "guard: {max_removals: 1}", byLogin, func(t *testing.T, h hybrid) {
		h.sources = strings.Replace(h.sources, "passwords: true", "passwords: true, "+withGroups, 1)
		h.hire("ann")
		h.hire("bob")
		admins := h.addGroup("admins", "ann", "cat")
		h.converge(map[string]string{"admins": "ann cat"})
		h.hr.remove("hr-ann", "hr-bob")
		admins.members = []string{"bob", "cat"}
		testbed.Equal(t, "holds", len(h.sync().Holds), 1)
		h.wantStatus(idp.User_ACTIVE, "ann", "bob")
		h.wantGroups(map[string]string{"admins": "bob cat"})
	})
}

func (w *world) unbind(name string) {
	w.t.Helper()
	opened := w.open(false)
	defer opened.Close()
	_, err := opened.Unbind(w.t.Context(), "a test", name+"@example.com")
	testbed.Must(w.t, err)
}

func TestUnbindEndsTheForgottenSourcesMemberships(t *testing.T) {
	hybridScenario(t, withGroups+`, on_remove: keep, users: {bases: ["`+testbed.PeopleOU+`"]}`, byLogin, func(_ *testing.T, h hybrid) {
		ann := h.hire("ann")
		h.hr.groups = map[string]*group{}
		payroll := h.hr.addGroup("payroll", "hr-ann", "hr-zed")
		h.converge(map[string]string{"payroll": "ann zed"})
		ann["ou"] = "Leavers"
		h.converge(map[string]string{"payroll": "ann zed"})
		h.unbind("ann")
		payroll.members = []string{"hr-zed"}
		h.converge(map[string]string{"payroll": "zed"})
	})
}

func TestSomebodyElseUnderTheSameIDGetsNoGroups(t *testing.T) {
	hybridScenario(t, withGroups, "", func(_ *testing.T, h hybrid) {
		h.hire("boss")["entryUUID"] = "id-bob"
		h.hr.groups = map[string]*group{}
		h.hr.addGroup("payroll", "hr-boss", "hr-zed")
		h.wantConflict("has the same id")
		h.wantGroups(map[string]string{"payroll": "zed"})
	})
}

func TestAGroupThatReturnsLosesThoseWhoLeftMeanwhile(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		sales := w.addGroup("sales", "ann", "bob")
		w.converge(map[string]string{"sales": "ann bob"})
		sales.ou, w.person("ann")["ou"] = "Elsewhere", "Leavers"
		testbed.Equal(t, "holds", len(w.sync().Holds), 1)
		sales.ou = "Groups"
		w.converge(map[string]string{"sales": "bob"})
	})
}

func TestAnExportWithPartOfARangeRemovesNoMember(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.configure(withGroups)
		sales := w.addGroup("sales", trio...)
		w.converge(map[string]string{"sales": "ann bob cat"})
		ranged := func(span, name string) string {
			return fmt.Sprintf("member;range=%s: cn=id-%s,%s\n", span, name, testbed.PeopleOU)
		}
		sales.members, sales.more = nil, ranged("0-1", "ann")+ranged("0-1", "bob")+ranged("2-*", "cat")
		w.settle()
		sales.more = ranged("0-1", "ann") + ranged("0-1", "bob")
		w.sync()
		w.wantWrites()
	})
}

func TestAGroupMovesBetweenTwoSourcesScopes(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups + ", on_remove: delete")
		w.sources += fmt.Sprintf("\n  - {name: east, type: ldap, url: \"file:people.ldif\", domain: example.com, users: {bases: [%[1]q]}, groups: {bases: [%[1]q]}}", "ou=East,"+testbed.Suffix)
		w.add("eve")["ou"] = "East"
		sales := w.addGroup("sales", "ann")
		w.addGroup("other", "bob")
		w.converge(map[string]string{"sales": "ann", "other": "bob"})
		id := w.poolGroup("sales").ID
		sales.ou = "East"
		testbed.Must(t, w.runOnly("corp"))
		w.converge(map[string]string{"sales": "ann", "other": "bob"})
		testbed.Equal(t, "id", w.poolGroup("sales").ID, id)
	})
}

func TestAnOutrankedPasswordStopsWorkingEvenIfItHasJustChanged(t *testing.T) {
	hybridScenario(t, "passwords: true", byLogin, func(t *testing.T, h hybrid) {
		h.sources = strings.Replace(h.sources, "passwords: true", "passwords: false", 1)
		h.settle(repeat(4, "Create")...)
		h.add("zed")
		h.hr.person("hr-zed")["sambaNTPassword"] = ntHash("A newer password")
		h.sync()
		h.sync()
		testbed.Equal(t, "the replaced password", h.signIn("zed", passwordOf("hr-zed")), emulator.WrongPassword)
	})
}

func TestAHoldOnMembersEndsWithTheGroup(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.configure(withGroups + ", on_remove: keep")
		all := w.addGroup("all", crowd(20)...)
		w.addGroup("few", "u00")
		w.sync()
		all.members = crowd(8)
		w.sync()
		delete(w.groups, "all")
		w.sync()
		testbed.Equal(t, "holds", len(w.sync().Holds), 0)
	})
}

func TestUnbindUnderServeJoinsTheWaitingIDFirst(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.writeExport()
		p := w.serveProvider("", `  - {name: corp, type: ldap, url: "file:people.ldif", domain: example.com}`+"\n"+byLogin, "")
		p.awaitStatus(idp.User_ACTIVE, "ann")
		first, _ := p.create("Users", `{"userName":"ann"}`)
		p.do(http.StatusNoContent, "DELETE "+first, "")
		p.awaitStatus(idp.User_SUSPENDED, "ann")
		_, second := p.create("Users", `{"userName":"ann","displayName":"Second","active":false}`)
		p.create("Groups", `{"displayName":"staff","members":`+memberList(second)+`}`)
		testbed.Eventually(t, "the conflict is logged", func() bool { return strings.Contains(p.log.String(), "takes no second id") })
		w.unbind("ann")
		p.awaitMembers("staff", "ann")
		p.awaitUser("ann", "id-ann|SUSPENDED|Second||")
	})
}
