package test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/plan"
)

func TestAGroupsLife(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.addGroup("sales", "ann", "bob")
		w.seed() // with no key for groups, none is synced
		w.configure(withGroups)
		w.settle("Group.CreateExternal", "ADD 2")
		created := w.poolGroup("sales")
		testbed.Equal(t, "external id", created.ExternalID, "gid-sales")
		w.settle()

		sales := w.groups["sales"]
		sales.name, sales.more, sales.members = "trade", "description: Those who sell\n", []string{"bob", "cat"}
		w.settle("Group.Update", "REMOVE 1", "ADD 1")
		testbed.Equal(t, "the group", w.poolGroup("trade"), emulator.Group{
			ID: created.ID, Name: "trade", Description: "Those who sell", ExternalID: "gid-sales", Members: []string{"bob@example.com", "cat@example.com"},
		})

		w.addGroup("other", "ann")
		delete(w.groups, "sales")
		w.converge(map[string]string{"trade": "", "other": "ann"})
		w.groups["sales"] = sales
		w.settle("ADD 2")
		testbed.Equal(t, "id after its return", w.poolGroup("trade").ID, created.ID)

		w.configure(withGroups + ", on_remove: delete")
		delete(w.groups, "sales")
		w.settle("Group.Delete")
		w.wantGroups(map[string]string{"other": "ann"})
	})
}

func TestNestingIsFlattened(t *testing.T) {
	scenario(t, []string{"ann", "bob", "cat", "dan", "eve"}, func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("top", "@left", "@right", "nobody")
		w.addGroup("left", "ann", "@bottom")
		w.addGroup("right", "@bottom", "@top").ou = "Elsewhere"
		w.addGroup("bottom", "bob").ou = "Elsewhere"
		w.person("dan")["gidNumber"] = "500"
		w.addGroup("unix").more = "gidNumber: 500\nmemberUid: cat\nmemberUid: ghost\nuniqueMember: cn=id-eve,ou=People," + testbed.Suffix + "#'01'B\n"
		w.converge(map[string]string{"top": "ann bob", "left": "ann bob", "unix": "cat dan eve"})
		testbed.Equal(t, "skipped members", w.settle().Sources[0].SkippedMembers, 2)

		w.groups["left"].members = []string{"ann"} // top still has bob by the other side of the diamond
		w.settle("REMOVE 1")
		w.groups["bottom"].members = []string{"eve"}
		w.converge(map[string]string{"top": "ann eve", "left": "ann", "unix": "cat dan eve"})
	})
}

func TestGroupScopeAndMapping(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(`groups: {filter: "(businessCategory=cloud)", mapping: {name: '"corp-" + cn', description: o}}`)
		w.addGroup("in", "ann").more = "businessCategory: cloud\no: Mapped\n"
		w.addGroup("out", "bob")
		w.converge(map[string]string{"corp-in": "ann"})
		testbed.Equal(t, "description", w.poolGroup("corp-in").Description, "Mapped")
	})
}

func TestGroupNamesAreMadeLegalAndStay(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		for key, name := range map[string]string{"a": "Domain Users", "b": "Отдел продаж", "c": "1C", "d": "Domain-Users", "e": "Domain/Users"} {
			w.addGroup(key, "ann").name = name
		}
		w.groups["c"].more = "description: Accounting\n"
		described := func() map[string]string {
			groups := map[string]string{}
			for _, found := range w.hub.Groups() {
				groups[found.ExternalID] = found.Name + "|" + found.Description
			}
			return groups
		}
		suffix := func(id string) string { return fmt.Sprintf("-%.4x", sha256.Sum256([]byte(id))) }
		want := map[string]string{
			"gid-a": "Domain-Users" + suffix("gid-a") + "|Domain Users", "gid-b": "Otdel-prodazh|Отдел продаж", "gid-c": "g-1C|Accounting",
			"gid-d": "Domain-Users|", "gid-e": "Domain-Users" + suffix("gid-e") + "|Domain/Users",
		}
		w.sync()
		testbed.Equal(t, "groups", described(), want)
		w.writes()
		w.settle()
		w.loseStore()
		w.settle(repeat(3, "SetPasswordHash")...)

		w.groups["d"].name = "Elsewhere" // the name is free now, and the others keep theirs
		w.settle("Group.Update")
	})
}

func TestGroupsSwapNames(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("red", "ann")
		w.addGroup("blue", "bob")
		w.converge(map[string]string{"red": "ann", "blue": "bob"})
		w.groups["red"].name, w.groups["blue"].name = "blue", "red"
		w.converge(map[string]string{"blue": "ann", "red": "bob"})
	})
}

func TestAnUnmanagedGroupIsAConflictUntilAdopted(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.createGroupInCloud("sales")
		w.changeSalesInCloud(organizationmanager.MemberDelta_ADD, "aje-robot")
		w.changeSalesInCloud(organizationmanager.MemberDelta_ADD, w.user("cat").GetId())
		w.changeSalesInCloud(organizationmanager.MemberDelta_ADD, w.hub.AddUser("guest@example.com", "").GetId())
		id := w.poolGroup("sales").ID
		w.addGroup("sales", "ann")
		w.configure(withGroups)
		result := w.sync()
		testbed.Contains(t, strings.Join(causes(result), "\n"), "conflict, 1", "the unmanaged group "+id)
		testbed.Contains(t, result.Failures[0].Cure, "adopt: true")
		w.wantWrites()

		w.configure(withGroups + ", adopt: true")
		w.settle("Group.ConvertToExternal", "REMOVE 1", "ADD 1")
		w.wantGroups(map[string]string{"sales": "aje-robot ann guest"})
		testbed.Equal(t, "id", w.poolGroup("sales").ID, id)
		w.settle()
	})
}

func TestGroupDriftIsRepaired(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("sales", "ann")
		w.converge(map[string]string{"sales": "ann"})
		w.changeSalesInCloud(organizationmanager.MemberDelta_REMOVE, w.user("ann").GetId())
		w.changeSalesInCloud(organizationmanager.MemberDelta_ADD, w.user("bob").GetId())
		w.settle("REMOVE 1", "ADD 1")

		_, err := w.groupAdmin().Delete(t.Context(), &organizationmanager.DeleteGroupRequest{GroupId: w.poolGroup("sales").ID})
		testbed.Must(t, err)
		w.settle("Group.CreateExternal", "ADD 1")
		_, err = w.hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: w.user("ann").GetId()})
		testbed.Must(t, err)
		w.settle("Create", "ADD 1")
		w.wantGroups(map[string]string{"sales": "ann"})
	})
}

func TestAMemberJoinsOnceTheirAccountExists(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("sales", "ann", "bob", "cat")
		squatter := w.hub.AddUser("bob@example.com", "")
		w.person("cat")["ou"] = "Leavers"
		result := w.sync()
		testbed.Equal(t, "who fails", len(result.Failures), 1)
		testbed.Equal(t, "who fails", result.Failures[0].Subjects[0].Name(), "bob@example.com")
		w.wantGroups(map[string]string{"sales": "ann"})

		_, err := w.hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: squatter.GetId()})
		testbed.Must(t, err)
		w.person("cat")["ou"] = "People"
		w.converge(map[string]string{"sales": "ann bob cat"})
	})
}

func TestGroupsUnderEveryReadingOfTheCloud(t *testing.T) {
	t.Parallel()
	for name, behaviour := range map[string]emulator.Behaviour{
		"hidden members": {HideSuspendedMembers: true},
		"strict":         {HideSuspendedMembers: true, StrictMembers: true},
		"partial":        {HideSuspendedMembers: true, StrictMembers: true, PartialBatches: true, RefuseInOperation: true},
		"late":           {OperationDelay: 30 * time.Millisecond, HiddenPolls: 1, ShortPages: true, ListHidesExternal: true, ListLag: time.Hour},
		"lost replies":   {LoseReplyEvery: 3, KeyLifetime: time.Nanosecond, StrictMembers: true, RepeatIsError: true},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(4), func(t *testing.T, w *world) {
				w.hub.SetBehaviour(behaviour)
				w.configure(withGroups)
				settled := func(members string) {
					t.Helper()
					testbed.Equal(t, "failures", causes(w.run(false)), nil)
					w.wantGroups(map[string]string{"sales": members})
					w.writes()
					w.settle()
				}
				sales := w.addGroup("sales", "u00", "u01", "u02")
				w.person("u00")["nsAccountLock"], w.person("u01")["nsAccountLock"] = "TRUE", "TRUE"
				settled("u00 u01 u02")
				sales.members = []string{"u01", "u02", "u03"}
				settled("u01 u02 u03")
				w.loseStore()
				settled("u01 u02 u03")
				sales.members = []string{"u03"}
				settled("u03")
			})
		})
	}
}

// A suspended user who left a group while nothing could be known of them loses it once they show again.
func TestAHiddenMemberIsRemovedOnReactivation(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.hub.SetBehaviour(emulator.Behaviour{HideSuspendedMembers: true})
		w.configure(withGroups)
		w.person("ann")["nsAccountLock"] = "TRUE"
		sales := w.addGroup("sales", "ann", "bob")
		w.converge(map[string]string{"sales": "ann bob"})
		w.loseStore()
		sales.members = []string{"bob"}
		w.sync()
		delete(w.person("ann"), "nsAccountLock")
		w.run(false)
		w.wantStatus(idp.User_ACTIVE, "ann")
		w.run(false)
		w.wantGroups(map[string]string{"sales": "bob"})
	})
}

func TestMembersGoAThousandToACall(t *testing.T) {
	scenario(t, crowd(2100), func(t *testing.T, w *world) {
		w.run(false)
		w.writes()
		w.configure(withGroups)
		w.addGroup("all", crowd(2100)...)
		result := w.run(false)
		w.wantWrites("Group.CreateExternal", "ADD 1000", "ADD 1000", "ADD 100")
		testbed.Contains(t, strings.Join(result.Warnings, "\n"), "the default quota is 1000 members in a group such as all, and there would be 2100")
	})
}

func TestTheGuardCoversGroups(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.configure(withGroups + ", on_remove: delete")
		all := w.addGroup("all", crowd(20)...)
		w.addGroup("few", "u00")
		w.sync()
		w.writes()

		all.members = crowd(8)
		held := w.sync().Holds
		testbed.Equal(t, "the hold", []any{len(held), held[0].Risk, len(held[0].Subjects)}, []any{1, plan.RiskMembers, 12})
		w.wantWrites()
		all.members = crowd(20)
		w.settle() // it lapses
		all.members = crowd(8)
		w.approve(w.sync().Holds[0].ID)
		w.settle("REMOVE 12")

		clear(w.groups)
		held = w.sync().Holds
		testbed.Equal(t, "the hold", []any{len(held), held[0].Risk, len(held[0].Subjects)}, []any{1, plan.RiskGroup, 2})
		w.wantWrites()
		w.approve(held[0].ID)
		w.settle("Group.Delete", "Group.Delete")
	})
}

func TestALeaverLosesTheirGroups(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.configure(withGroups)
		w.addGroup("sales", "ann", "bob")
		w.converge(map[string]string{"sales": "ann bob"})
		w.person("ann")["ou"] = "Leavers"
		w.converge(map[string]string{"sales": "bob"})
		w.person("ann")["ou"] = "People"
		w.converge(map[string]string{"sales": "ann bob"})
	})
}

func TestAnIncompleteReadOfGroupsRemovesNothing(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups + ", on_remove: delete")
		w.addGroup("sales", "ann", "bob")
		w.addGroup("other", "cat")
		w.converge(map[string]string{"sales": "ann bob", "other": "cat"})
		w.configure(`groups: {bases: ["ou=Typo,` + testbed.Suffix + `"]}, on_remove: delete`)
		w.person("cat")["nsAccountLock"] = "TRUE"
		testbed.Fails(t, w.sync().ReadError(), "no group or member was removed", "ou=Typo")
		w.wantWrites("Suspend")
	})
}

func TestGroupQuotasAreOneMessage(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.configure(withGroups)
		for _, name := range crowd(103) {
			w.addGroup(name)
		}
		w.groups["u00"].members = trio
		testbed.Contains(t, strings.Join(w.run(true).Warnings, "\n"), "the default quota is 100 groups in an organization, and there would be 103")
		w.hub.SetBehaviour(emulator.Behaviour{GroupQuota: 100})
		result := w.run(false)
		testbed.Equal(t, "failures", causes(result), []string{"quota, 3: create the group: ResourceExhausted: the quota of 100 groups is used up"})

		w.hub.SetBehaviour(emulator.Behaviour{MemberQuota: 2})
		w.groups["u01"].members, w.groups["u02"].members = trio, trio
		result = w.run(false)
		testbed.Equal(t, "causes", len(result.Failures), 1)
		testbed.Contains(t, result.Failures[0].Cure, "raise the quota")
	})
}

func TestAMissingRoleForGroupsStopsNoSuspension(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.hub.SetBehaviour(emulator.Behaviour{DenyGroups: true})
		w.configure(withGroups)
		w.addGroup("sales", "ann")
		w.person("bob")["nsAccountLock"] = "TRUE"
		result := w.sync()
		w.wantWrites("Suspend")
		testbed.Contains(t, result.Failures[0].Cure, "organization-manager.groups.viewer")
		w.hub.SetBehaviour(emulator.Behaviour{})
		w.settle("Group.CreateExternal", "ADD 1")
	})
}

func TestPushedGroupsReachThePool(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		_, ann := p.create("Users", `{"userName":"ann"}`)
		bobPath, bob := p.create("Users", `{"userName":"bob"}`)
		innerPath, inner := p.create("Groups", `{"displayName":"Отдел продаж","externalId":"g-1","members":`+memberList(ann)+`}`)
		outer, _ := p.create("Groups", `{"displayName":"everybody","members":`+memberList(inner)+`}`)
		p.awaitMembers("Otdel-prodazh", "ann")
		p.awaitMembers("everybody", "ann")
		testbed.Equal(t, "external id", p.poolGroup("Otdel-prodazh").ExternalID, "g-1")

		p.patch(innerPath, `{"op":"add","path":"members","value":`+memberList(bob)+`}`, fmt.Sprintf(`{"op":"remove","path":"members[value eq \"%s\"]"}`, ann))
		p.awaitMembers("everybody", "bob")
		p.patch(outer, `{"op":"replace","path":"displayName","value":"all"}`, `{"op":"add","path":"members","value":`+memberList(ann)+`}`)
		p.awaitMembers("all", "ann bob")
		p.do(http.StatusNoContent, "DELETE "+innerPath, "")
		p.awaitMembers("all", "ann")
		testbed.Eventually(t, "the group is deleted", func() bool { return len(p.hub.Groups()) == 1 })

		p.do(http.StatusOK, "PUT "+outer, `{"displayName":"all","members":`+memberList(bob)+`}`)
		p.awaitMembers("all", "bob")
		p.do(http.StatusNoContent, "DELETE "+bobPath, "")
		p.awaitMembers("all", "")
	})
}

func TestGroupNamesRotate(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.configure(withGroups)
		a, b, c := w.addGroup("a", "ann"), w.addGroup("b", "bob"), w.addGroup("c", "cat")
		w.converge(map[string]string{"a": "ann", "b": "bob", "c": "cat"})
		a.name, b.name, c.name = "b", "c", "a"
		w.converge(map[string]string{"b": "ann", "c": "bob", "a": "cat"})
	})
}

func TestADisabledPersonWhoReturnsBetweenRunsGetsTheirGroupsBack(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure(withGroups)
		w.person("ann")["nsAccountLock"] = "TRUE"
		w.addGroup("sales", "bob").more = "memberUid: ann\n"
		w.converge(map[string]string{"sales": "ann bob"})
		for _, step := range [][2]string{{"Leavers", "bob"}, {"People", "ann bob"}} {
			w.person("ann")["ou"] = step[0]
			opened := w.open(false)
			_, err := opened.SyncPeople(t.Context(), []string{"id-ann"})
			opened.Close()
			testbed.Must(t, err)
			w.wantGroups(map[string]string{"sales": step[1]})
		}
	})
}
