package membership_test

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
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/plan"
)

func TestAGroupsLife(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.AddGroup("sales", "ann", "bob")
		w.Seed() // with no key for groups, none is synced
		w.Configure(site.WithGroups)
		w.Settle("Group.CreateExternal", "ADD 2")
		created := w.PoolGroup("sales")
		testbed.Equal(t, "external id", created.ExternalID, "gid-sales")
		w.Settle()

		sales := w.Groups["sales"]
		sales.Name, sales.More, sales.Members = "trade", "description: Those who sell\n", []string{"bob", "cat"}
		w.Settle("Group.Update", "REMOVE 1", "ADD 1")
		testbed.Equal(t, "the group", w.PoolGroup("trade"), emulator.Group{
			ID: created.ID, Name: "trade", Description: "Those who sell", ExternalID: "gid-sales", Members: []string{"bob@example.com", "cat@example.com"},
		})

		w.AddGroup("other", "ann")
		delete(w.Groups, "sales")
		w.Converge(map[string]string{"trade": "", "other": "ann"})
		w.Groups["sales"] = sales
		w.Settle("ADD 2")
		testbed.Equal(t, "id after its return", w.PoolGroup("trade").ID, created.ID)

		w.Configure(site.WithGroups + ", on_remove: delete")
		delete(w.Groups, "sales")
		w.Settle("Group.Delete")
		w.WantGroups(map[string]string{"other": "ann"})
	})
}

func TestNestingIsFlattened(t *testing.T) {
	enginetest.Scenario(t, []string{"ann", "bob", "cat", "dan", "eve"}, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("top", "@left", "@right", "nobody")
		w.AddGroup("left", "ann", "@bottom")
		w.AddGroup("right", "@bottom", "@top").OU = "Elsewhere"
		w.AddGroup("bottom", "bob").OU = "Elsewhere"
		w.Person("dan")["gidNumber"] = "500"
		w.AddGroup("unix").More = "gidNumber: 500\nmemberUid: cat\nmemberUid: ghost\nuniqueMember: cn=id-eve,ou=People," + testbed.Suffix + "#'01'B\n"
		w.Converge(map[string]string{"top": "ann bob", "left": "ann bob", "unix": "cat dan eve"})
		testbed.Equal(t, "skipped members", w.Settle().Sources[0].SkippedMembers, 2)

		w.Groups["left"].Members = []string{"ann"} // top still has bob by the other side of the diamond
		w.Settle("REMOVE 1")
		w.Groups["bottom"].Members = []string{"eve"}
		w.Converge(map[string]string{"top": "ann eve", "left": "ann", "unix": "cat dan eve"})
	})
}

func TestGroupScopeAndMapping(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(`groups: {filter: "(businessCategory=cloud)", mapping: {name: '"corp-" + cn', description: o}}`)
		w.AddGroup("in", "ann").More = "businessCategory: cloud\no: Mapped\n"
		w.AddGroup("out", "bob")
		w.Converge(map[string]string{"corp-in": "ann"})
		testbed.Equal(t, "description", w.PoolGroup("corp-in").Description, "Mapped")
	})
}

func TestGroupNamesAreMadeLegalAndStay(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		for key, name := range map[string]string{"a": "Domain Users", "b": "Отдел продаж", "c": "1C", "d": "Domain-Users", "e": "Domain/Users"} {
			w.AddGroup(key, "ann").Name = name
		}
		w.Groups["c"].More = "description: Accounting\n"
		described := func() map[string]string {
			groups := map[string]string{}
			for _, found := range w.Hub.Groups() {
				groups[found.ExternalID] = found.Name + "|" + found.Description
			}
			return groups
		}
		suffix := func(id string) string { return fmt.Sprintf("-%.4x", sha256.Sum256([]byte(id))) }
		want := map[string]string{
			"gid-a": "Domain-Users" + suffix("gid-a") + "|Domain Users", "gid-b": "Otdel-prodazh|Отдел продаж", "gid-c": "g-1C|Accounting",
			"gid-d": "Domain-Users|", "gid-e": "Domain-Users" + suffix("gid-e") + "|Domain/Users",
		}
		w.Sync()
		testbed.Equal(t, "groups", described(), want)
		w.Writes()
		w.Settle()
		w.LoseStore()
		w.Settle(site.Repeat(3, "SetPasswordHash")...)

		w.Groups["d"].Name = "Elsewhere" // the name is free now, and the others keep theirs
		w.Settle("Group.Update")
	})
}

func TestGroupsSwapNames(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("red", "ann")
		w.AddGroup("blue", "bob")
		w.Converge(map[string]string{"red": "ann", "blue": "bob"})
		w.Groups["red"].Name, w.Groups["blue"].Name = "blue", "red"
		w.Converge(map[string]string{"blue": "ann", "red": "bob"})
	})
}

func TestAnUnmanagedGroupIsAConflictUntilAdopted(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.CreateGroupInCloud("sales")
		w.ChangeSalesInCloud(organizationmanager.MemberDelta_ADD, "aje-robot")
		w.ChangeSalesInCloud(organizationmanager.MemberDelta_ADD, w.User("cat").GetId())
		w.ChangeSalesInCloud(organizationmanager.MemberDelta_ADD, w.Hub.AddUser("guest@example.com", "").GetId())
		id := w.PoolGroup("sales").ID
		w.AddGroup("sales", "ann")
		w.Configure(site.WithGroups)
		result := w.Sync()
		testbed.Contains(t, strings.Join(enginetest.Causes(result), "\n"), "conflict, 1", "the unmanaged group "+id)
		testbed.Contains(t, result.Failures[0].Cure, "adopt: true")
		w.WantWrites()

		w.Configure(site.WithGroups + ", adopt: true")
		w.Settle("Group.ConvertToExternal", "REMOVE 1", "ADD 1")
		w.WantGroups(map[string]string{"sales": "aje-robot ann guest"})
		testbed.Equal(t, "id", w.PoolGroup("sales").ID, id)
		w.Settle()
	})
}

func TestGroupDriftIsRepaired(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("sales", "ann")
		w.Converge(map[string]string{"sales": "ann"})
		w.ChangeSalesInCloud(organizationmanager.MemberDelta_REMOVE, w.User("ann").GetId())
		w.ChangeSalesInCloud(organizationmanager.MemberDelta_ADD, w.User("bob").GetId())
		w.Settle("REMOVE 1", "ADD 1")

		_, err := w.GroupAdmin().Delete(t.Context(), &organizationmanager.DeleteGroupRequest{GroupId: w.PoolGroup("sales").ID})
		testbed.Must(t, err)
		w.Settle("Group.CreateExternal", "ADD 1")
		_, err = w.Hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: w.User("ann").GetId()})
		testbed.Must(t, err)
		w.Settle("Create", "ADD 1")
		w.WantGroups(map[string]string{"sales": "ann"})
	})
}

func TestAMemberJoinsOnceTheirAccountExists(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("sales", "ann", "bob", "cat")
		squatter := w.Hub.AddUser("bob@example.com", "")
		w.Person("cat")["ou"] = "Leavers"
		result := w.Sync()
		testbed.Equal(t, "who fails", len(result.Failures), 1)
		testbed.Equal(t, "who fails", result.Failures[0].Subjects[0].Name(), "bob@example.com")
		w.WantGroups(map[string]string{"sales": "ann"})

		_, err := w.Hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: squatter.GetId()})
		testbed.Must(t, err)
		w.Person("cat")["ou"] = "People"
		w.Converge(map[string]string{"sales": "ann bob cat"})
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
			enginetest.Scenario(t, site.Crowd(4), func(t *testing.T, w *enginetest.World) {
				w.Hub.SetBehaviour(behaviour)
				w.Configure(site.WithGroups)
				settled := func(members string) {
					t.Helper()
					testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), nil)
					w.WantGroups(map[string]string{"sales": members})
					w.Writes()
					w.Settle()
				}
				sales := w.AddGroup("sales", "u00", "u01", "u02")
				w.Person("u00")["nsAccountLock"], w.Person("u01")["nsAccountLock"] = "TRUE", "TRUE"
				settled("u00 u01 u02")
				sales.Members = []string{"u01", "u02", "u03"}
				settled("u01 u02 u03")
				w.LoseStore()
				settled("u01 u02 u03")
				sales.Members = []string{"u03"}
				settled("u03")
			})
		})
	}
}

// A suspended user who left a group while nothing could be known of them loses it once they show again.
func TestAHiddenMemberIsRemovedOnReactivation(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Hub.SetBehaviour(emulator.Behaviour{HideSuspendedMembers: true})
		w.Configure(site.WithGroups)
		w.Person("ann")["nsAccountLock"] = "TRUE"
		sales := w.AddGroup("sales", "ann", "bob")
		w.Converge(map[string]string{"sales": "ann bob"})
		w.LoseStore()
		sales.Members = []string{"bob"}
		w.Sync()
		delete(w.Person("ann"), "nsAccountLock")
		w.Run(false)
		w.WantStatus(idp.User_ACTIVE, "ann")
		w.Run(false)
		w.WantGroups(map[string]string{"sales": "bob"})
	})
}

func TestMembersGoAThousandToACall(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(2100), func(t *testing.T, w *enginetest.World) {
		w.Run(false)
		w.Writes()
		w.Configure(site.WithGroups)
		w.AddGroup("all", site.Crowd(2100)...)
		result := w.Run(false)
		w.WantWrites("Group.CreateExternal", "ADD 1000", "ADD 1000", "ADD 100")
		testbed.Contains(t, strings.Join(result.Warnings, "\n"), "the default quota is 1000 members in a group such as all, and there would be 2100")
	})
}

func TestTheGuardCoversGroups(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups + ", on_remove: delete")
		all := w.AddGroup("all", site.Crowd(20)...)
		w.AddGroup("few", "u00")
		w.Sync()
		w.Writes()

		all.Members = site.Crowd(8)
		held := w.Sync().Holds
		testbed.Equal(t, "the hold", []any{len(held), held[0].Risk, len(held[0].Subjects)}, []any{1, plan.RiskMembers, 12})
		w.WantWrites()
		all.Members = site.Crowd(20)
		w.Settle() // it lapses
		all.Members = site.Crowd(8)
		w.Approve(w.Sync().Holds[0].ID)
		w.Settle("REMOVE 12")

		clear(w.Groups)
		held = w.Sync().Holds
		testbed.Equal(t, "the hold", []any{len(held), held[0].Risk, len(held[0].Subjects)}, []any{1, plan.RiskGroup, 2})
		w.WantWrites()
		w.Approve(held[0].ID)
		w.Settle("Group.Delete", "Group.Delete")
	})
}

func TestALeaverLosesTheirGroups(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.AddGroup("sales", "ann", "bob")
		w.Converge(map[string]string{"sales": "ann bob"})
		w.Person("ann")["ou"] = "Leavers"
		w.Converge(map[string]string{"sales": "bob"})
		w.Person("ann")["ou"] = "People"
		w.Converge(map[string]string{"sales": "ann bob"})
	})
}

func TestAnIncompleteReadOfGroupsRemovesNothing(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups + ", on_remove: delete")
		w.AddGroup("sales", "ann", "bob")
		w.AddGroup("other", "cat")
		w.Converge(map[string]string{"sales": "ann bob", "other": "cat"})
		w.Configure(`groups: {bases: ["ou=Typo,` + testbed.Suffix + `"]}, on_remove: delete`)
		w.Person("cat")["nsAccountLock"] = "TRUE"
		testbed.Fails(t, w.Sync().ReadError(), "no group or member was removed", "ou=Typo")
		w.WantWrites("Suspend")
	})
}

func TestGroupQuotasAreOneMessage(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Configure(site.WithGroups)
		for _, name := range site.Crowd(103) {
			w.AddGroup(name)
		}
		w.Groups["u00"].Members = site.Trio
		testbed.Contains(t, strings.Join(w.Run(true).Warnings, "\n"), "the default quota is 100 groups in an organization, and there would be 103")
		w.Hub.SetBehaviour(emulator.Behaviour{GroupQuota: 100})
		result := w.Run(false)
		testbed.Equal(t, "failures", enginetest.Causes(result), []string{"quota, 3: create the group: ResourceExhausted: the quota of 100 groups is used up"})

		w.Hub.SetBehaviour(emulator.Behaviour{MemberQuota: 2})
		w.Groups["u01"].Members, w.Groups["u02"].Members = site.Trio, site.Trio
		result = w.Run(false)
		testbed.Equal(t, "causes", len(result.Failures), 1)
		testbed.Contains(t, result.Failures[0].Cure, "raise the quota")
	})
}

func TestAMissingRoleForGroupsStopsNoSuspension(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Hub.SetBehaviour(emulator.Behaviour{DenyGroups: true})
		w.Configure(site.WithGroups)
		w.AddGroup("sales", "ann")
		w.Person("bob")["nsAccountLock"] = "TRUE"
		result := w.Sync()
		w.WantWrites("Suspend")
		testbed.Contains(t, result.Failures[0].Cure, "organization-manager.groups.viewer")
		w.Hub.SetBehaviour(emulator.Behaviour{})
		w.Settle("Group.CreateExternal", "ADD 1")
	})
}

func TestPushedGroupsReachThePool(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		_, ann := p.Create("Users", `{"userName":"ann"}`)
		bobPath, bob := p.Create("Users", `{"userName":"bob"}`)
		innerPath, inner := p.Create("Groups", `{"displayName":"Отдел продаж","externalId":"g-1","members":`+site.MemberList(ann)+`}`)
		outer, _ := p.Create("Groups", `{"displayName":"everybody","members":`+site.MemberList(inner)+`}`)
		p.AwaitMembers("Otdel-prodazh", "ann")
		p.AwaitMembers("everybody", "ann")
		testbed.Equal(t, "external id", p.PoolGroup("Otdel-prodazh").ExternalID, "g-1")

		p.Patch(innerPath, `{"op":"add","path":"members","value":`+site.MemberList(bob)+`}`, fmt.Sprintf(`{"op":"remove","path":"members[value eq \"%s\"]"}`, ann))
		p.AwaitMembers("everybody", "bob")
		p.Patch(outer, `{"op":"replace","path":"displayName","value":"all"}`, `{"op":"add","path":"members","value":`+site.MemberList(ann)+`}`)
		p.AwaitMembers("all", "ann bob")
		p.Do(http.StatusNoContent, "DELETE "+innerPath, "")
		p.AwaitMembers("all", "ann")
		testbed.Eventually(t, "the group is deleted", func() bool { return len(p.Hub.Groups()) == 1 })

		p.Do(http.StatusOK, "PUT "+outer, `{"displayName":"all","members":`+site.MemberList(bob)+`}`)
		p.AwaitMembers("all", "bob")
		p.Do(http.StatusNoContent, "DELETE "+bobPath, "")
		p.AwaitMembers("all", "")
	})
}

func TestGroupNamesRotate(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		a, b, c := w.AddGroup("a", "ann"), w.AddGroup("b", "bob"), w.AddGroup("c", "cat")
		w.Converge(map[string]string{"a": "ann", "b": "bob", "c": "cat"})
		a.Name, b.Name, c.Name = "b", "c", "a"
		w.Converge(map[string]string{"b": "ann", "c": "bob", "a": "cat"})
	})
}

func TestADisabledPersonWhoReturnsBetweenRunsGetsTheirGroupsBack(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.Person("ann")["nsAccountLock"] = "TRUE"
		w.AddGroup("sales", "bob").More = "memberUid: ann\n"
		w.Converge(map[string]string{"sales": "ann bob"})
		for _, step := range [][2]string{{"Leavers", "bob"}, {"People", "ann bob"}} {
			w.Person("ann")["ou"] = step[0]
			opened := w.Open(false)
			_, err := opened.SyncPeople(t.Context(), []string{"id-ann"})
			opened.Close()
			testbed.Must(t, err)
			w.WantGroups(map[string]string{"sales": step[1]})
		}
	})
}
