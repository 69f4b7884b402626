package engine_test

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/engine"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

func replace(values string) string { return `{"op":"replace","value":{` + values + `}}` }

func TestANamesakeNeverGetsALeaversAccount(t *testing.T) {
	ways := map[string]func(p site.Provider, path string){
		"PUT": func(p site.Provider, path string) {
			p.Do(http.StatusOK, "PUT "+path, `{"userName":"ann","externalId":"second","active":true}`)
		},
		"PATCH": func(p site.Provider, path string) {
			p.Patch(path, replace(`"active":true`), replace(`"externalId":"second"`))
		},
		"in steps": func(p site.Provider, path string) {
			p.Patch(path, `{"op":"remove","path":"externalId"}`)
			p.Patch(path, replace(`"externalId":"second"`))
			p.Patch(path, replace(`"active":true`))
		},
	}
	for name, send := range ways {
		for _, revive := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", revive), func(t *testing.T) {
				enginetest.PushScenario(t, fmt.Sprintf("passwords: true, revive: %t, groups: {}", revive), func(t *testing.T, p site.Provider) {
					path, id := p.Create("Users", `{"userName":"ann","externalId":"zeroth","password":"First-password-1"}`)
					group, _ := p.Create("Groups", `{"displayName":"sales","members":`+site.MemberList(id)+`}`)
					p.Patch(path, replace(`"externalId":"first"`))
					p.AwaitMembers("sales", "ann")
					p.Patch(path, replace(`"active":false`))
					p.AwaitStatus(idp.User_SUSPENDED, "ann")
					send(p, path)
					p.AwaitStatus(idp.User_ACTIVE, "ann")
					p.AwaitEmptyQueue()
					got := []any{p.User("ann").GetExternalId(), p.SignIn("ann", "First-password-1"), p.PoolGroups()["sales"], p.Get(group).At("members/*/value"), len(p.Hub.Users())}
					want := []any{"second", emulator.WrongPassword, "", "", 2}
					if revive {
						want = []any{"zeroth", emulator.SignedIn, "ann", id, 1}
					}
					testbed.Equal(t, "the account", got, want)
				})
			})
		}
	}
}

func TestASoftDeletionFreesTheLogin(t *testing.T) {
	enginetest.PushScenario(t, "guard: {max_removals: 1}", func(t *testing.T, p site.Provider) {
		const prefix = "0123456789abcdef0123456789abcdef"
		for index, together := range []bool{true, false, true} {
			name := strings.Repeat("a", 30+10*index) // only the first still fits with the prefix
			path, _ := p.Create("Users", fmt.Sprintf(`{"userName":%q}`, name))
			p.AwaitStatus(idp.User_ACTIVE, name)
			old, rename := p.User(name).GetId(), replace(fmt.Sprintf(`"userName":%q`, prefix+name))
			if together {
				p.Patch(path, rename, replace(`"active":false`))
			} else {
				p.Patch(path, replace(`"active":false`))
				p.Patch(path, rename)
			}
			testbed.Equal(t, "the stored name", p.Get(path).At("userName"), prefix+name)
			p.Create("Users", fmt.Sprintf(`{"userName":%q}`, name))
			testbed.Eventually(t, "the namesake has an account of their own", func() bool {
				return p.User(name).GetStatus() == idp.User_ACTIVE && p.User(name).GetId() != old
			})
			if index > 0 {
				p.Do(http.StatusBadRequest, "PATCH "+path, site.PatchBody(replace(`"active":true`)))
			}
		}
		p.AwaitEmptyQueue()
		p.Stop()
		p.Writes()
		result, err := enginetest.FullRun(t.Context(), enginetest.Open(p.Site, false), "")
		testbed.Must(t, err)
		testbed.Equal(t, "needs attention", result.NeedsAttention(), false)
		p.WantWrites()
	})
}

func configOf(s *site.Site) engine.Config {
	opened := enginetest.Open(s, true)
	defer opened.Close()
	return opened.Config
}

func TestAnImportHoldsTheEnableThatADirectoryHadQueued(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Edit("ann", "nsAccountLock", "TRUE")
		w.Seed()
		w.Edit("ann", "nsAccountLock", "")
		w.Refuse("Reactivate", codes.PermissionDenied)
		_, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Fails(t, err, "")
		var saved bytes.Buffer
		_, err = engine.Export(t.Context(), configOf(w.Site), &saved)
		testbed.Must(t, err)

		w.Hub.Fault(nil)
		w.LoseStore()
		_, err = engine.Import(t.Context(), configOf(w.Site), bytes.NewReader(saved.Bytes()))
		testbed.Must(t, err)
		w.Writes()
		w.Approve(w.Held(plan.RiskReactivation, 1, "imported from a backup").ID)
		w.Settle("Reactivate")
	})
}

func TestAnImportUndoesNothingThatAProviderHasSinceDone(t *testing.T) {
	enginetest.PushScenario(t, "on_remove: delete, groups: {}", func(t *testing.T, p site.Provider) {
		ids := p.CreateUsers(5)
		sales, _ := p.Create("Groups", `{"displayName":"sales","members":`+site.MemberList(ids...)+`}`)
		admins, _ := p.Create("Groups", `{"displayName":"admins","members":`+site.MemberList(ids[4])+`}`)
		p.Patch("/Users/"+ids[3], replace(`"active":false`))
		p.AwaitMembers("sales", "u00 u01 u02 u03 u04")
		p.AwaitEmptyQueue()
		p.CutCloud()
		p.Patch("/Users/"+ids[3], replace(`"active":true`))
		var saved bytes.Buffer
		_, err := engine.Export(t.Context(), configOf(p.Site), &saved)
		testbed.Must(t, err)

		p.Patch("/Users/"+ids[3], replace(`"active":false`))
		p.Hub.Fault(nil)
		p.Do(http.StatusNoContent, "DELETE /Users/"+ids[0], "")
		p.Do(http.StatusNoContent, "DELETE "+admins, "")
		p.Patch("/Users/"+ids[1], replace(`"active":false`))
		p.Patch(sales, `{"op":"remove","path":"members","value":`+site.MemberList(ids[2])+`}`)
		p.AwaitMembers("sales", "u01 u03 u04")
		p.AwaitEmptyQueue()
		p.Stop()
		p.Writes()

		p.LoseStore()
		_, err = enginetest.FullRun(t.Context(), enginetest.Open(p.Site, true), "idp")
		testbed.Fails(t, err, "would lock out everybody whom source idp has provisioned", "push everybody again")
		_, err = engine.Import(t.Context(), configOf(p.Site), bytes.NewReader(saved.Bytes()))
		testbed.Must(t, err)
		for _, rehearse := range []bool{true, false, false} {
			result, err := enginetest.FullRun(t.Context(), enginetest.Open(p.Site, rehearse), "")
			testbed.Must(t, err)
			var held []string
			for _, hold := range result.Holds {
				held = append(held, strings.ReplaceAll(hold.Subjects[0].Name(), "@example.com", "")+": "+hold.Subjects[0].Change)
			}
			testbed.Equal(t, "holds", slices.Sorted(slices.Values(held)), []string{
				"admins: create again", "u00: create again", "u01: lift the suspension", "u02 in sales: add to the group again", "u03: lift the suspension",
			})
			p.WantWrites()
		}

		opened := enginetest.Open(p.Site, false)
		_, err = opened.Answer(t.Context(), "test", runner.Answer{Approve: true})
		testbed.Must(t, err)
		result, err := enginetest.FullRun(t.Context(), opened, "")
		testbed.Must(t, err)
		testbed.Equal(t, "needs attention", result.NeedsAttention(), false)
		testbed.Equal(t, "active", p.Count(idp.User_ACTIVE), 5)
		p.WantGroups(map[string]string{"sales": "u00 u01 u02 u03 u04", "admins": "u04"})
	})
}
