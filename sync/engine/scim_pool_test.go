package engine_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

func sealedPasswords(s *site.Site) int {
	s.T.Helper()
	observer := enginetest.Open(s, false)
	defer observer.Close()
	sealed, err := ledger.Sealed.All(s.T.Context(), observer.Store)
	testbed.Must(s.T, err)
	return len(sealed)
}

func TestWhatIsAcknowledgedOutlastsAnOutageAndARestart(t *testing.T) {
	enginetest.PushScenario(t, "passwords: true", func(t *testing.T, p site.Provider) {
		const password = "Пушистый-пароль-1"
		leaver, _ := p.Create("Users", `{"userName":"ann","externalId":"reused"}`)
		p.AwaitStatus(idp.User_ACTIVE, "ann")
		old := p.User("ann").GetId()

		p.CutCloud()
		p.Do(http.StatusNoContent, "DELETE "+leaver, "")
		created := p.Do(http.StatusCreated, "POST /Users", `{"userName":"ann","externalId":"reused","password":"`+password+`"}`)
		replies := created.Body + p.Get("/Users?attributes=password").Body
		testbed.Equal(t, "sealed passwords", sealedPasswords(p.Site), 1)
		p.Stop()

		p.Hub.Fault(nil)
		p = enginetest.Serve(p.Site, "passwords: true", "")
		p.AwaitSignIn("ann", password, emulator.SignedIn)
		testbed.Equal(t, "the new account", []any{p.User("ann").GetExternalId(), p.User("ann").GetId() == old, len(p.Hub.Users())}, []any{created.At("id"), false, 1})
		p.AwaitEmptyQueue()
		testbed.Equal(t, "sealed passwords", sealedPasswords(p.Site), 0)
		p.WantNoSecrets([]string{password, site.NTHash(password), site.ProviderToken}, replies)
	})
}

func TestPushedPasswords(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	s.Hub.SetBehaviour(emulator.Behaviour{MinPasswordLength: 12})
	p := enginetest.Serve(s, "passwords: true", "")
	p.AwaitFullRun()
	testbed.Contains(t, p.Do(http.StatusBadRequest, "POST /Users", `{"userName":"ann","password":"Одиннадцать"}`).At("detail"), "minimum of 12 characters")
	ann, _ := p.Create("Users", `{"userName":"ann","password":"First-password-1"}`)
	p.AwaitSignIn("ann", "First-password-1", emulator.SignedIn)

	p.Do(http.StatusOK, "PUT "+ann, `{"userName":"ann","title":"One"}`)
	p.AwaitEmptyQueue()
	p.Do(http.StatusOK, "PUT "+ann, `{"userName":"ann","title":"One","password":"First-password-1"}`)
	p.AwaitEmptyQueue()
	p.WantWrites("Create", "Update(job_title)")
	testbed.Equal(t, "sealed passwords", sealedPasswords(p.Site), 0)

	p.Patch(ann, `{"op":"replace","value":{"password":"Second-password-2"}}`)
	p.AwaitSignIn("ann", "Second-password-2", emulator.SignedIn)
	p.Patch(ann, `{"op":"replace","value":{"password":null}}`)
	p.AwaitEmptyQueue()
	testbed.Equal(t, "sign-in after a null", p.SignIn("ann", "Second-password-2"), emulator.SignedIn)

	// A disable with an invalid part still carries its password, or ends the old one.
	for _, step := range []struct {
		password string
		want     emulator.SignInResult
	}{{"Third-password-3", emulator.SignedIn}, {"short", emulator.WrongPassword}} {
		p.Patch(ann, `{"op":"replace","value":{"active":false,"emails":[{"value":"-"}],"password":"`+step.password+`"}}`)
		p.Patch(ann, `{"op":"replace","value":{"active":true}}`)
		p.AwaitEmptyQueue()
		testbed.Equal(t, "sign-in after "+step.password, p.SignIn("ann", "Third-password-3"), step.want)
	}
	p.Patch(ann, `{"op":"add","path":"password","value":"Fourth-password-4"}`)
	p.AwaitSignIn("ann", "Fourth-password-4", emulator.SignedIn)
	p.Patch(ann, `{"op":"remove","path":"password"}`)
	p.AwaitSignIn("ann", "Fourth-password-4", emulator.WrongPassword)

	// The policy is remembered for when the cloud is down.
	p.Stop()
	p.CutCloud()
	enginetest.Serve(p.Site, "passwords: true", "").Do(http.StatusBadRequest, "POST /Users", `{"userName":"bob","password":"Ten-chars1"}`)
}

func TestADisableGoesAheadWithoutTheInvalidParts(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		ids := p.CreateUsers(4)
		p.AwaitStatus(idp.User_ACTIVE, site.Crowd(4)...)
		const disable, retitle = `{"op":"replace","path":"active","value":false}`, `{"op":"add","path":"title","value":"Former"}`
		testbed.Equal(t, "the valid part", p.Patch("/Users/"+ids[0], `{"op":"replace","path":"name","value":5}`, disable, retitle).At("title"), "Former")
		p.Patch("/Users/"+ids[1], disable, `{"op":"replace","path":"userName","value":"u03"}`)
		kept := p.Do(http.StatusOK, "PUT /Users/"+ids[2], `{"userName":" ","active":false,"title":"Former","nickName":5}`)
		testbed.Equal(t, "what a PUT keeps", kept.At("userName")+" "+kept.At("title"), "u02 Former")
		p.AwaitStatus(idp.User_SUSPENDED, site.Crowd(3)...)
		testbed.Equal(t, "lines in the log", strings.Count(p.Log.String(), "its invalid parts are ignored"), 3)

		p.Patch("/Users/"+ids[0], `{"op":"remove","path":"active"}`)
		p.AwaitEmptyQueue()
		p.WantStatus(idp.User_SUSPENDED, "u00")

		_, err := p.Hub.Admin().Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: p.User("u01").GetId()})
		testbed.Must(t, err)
		p.Patch("/Users/"+ids[1], disable)
		p.Patch("/Users/"+ids[3], disable, `{"op":"remove","path":"active"}`)
		p.AwaitStatus(idp.User_SUSPENDED, "u01", "u03")
	})
}

func TestDeletionsPastTheLimitAreSuspendedAndHeld(t *testing.T) {
	enginetest.PushScenario(t, "guard: {max_removals: 2}", func(t *testing.T, p site.Provider) {
		ids := p.CreateUsers(4)
		p.AwaitStatus(idp.User_ACTIVE, site.Crowd(4)...)
		for _, id := range ids {
			p.Do(http.StatusNoContent, "DELETE /Users/"+id, "")
		}
		p.AwaitGone("u00")
		p.AwaitGone("u01")
		p.AwaitStatus(idp.User_SUSPENDED, "u02", "u03")

		result, err := enginetest.FullRun(t.Context(), enginetest.Open(p.Site, false), "")
		testbed.Must(t, err)
		testbed.Equal(t, "holds and users after a full run", []int{len(result.Holds), len(p.Hub.Users())}, []int{2, 2})
		opened := enginetest.Open(p.Site, false)
		defer opened.Close()
		testbed.Must(t, opened.Holds().Approve(t.Context(), result.Holds[0]))
		p.AwaitEmptyQueue()
		testbed.Equal(t, "users after one approval", len(p.Hub.Users()), 1)
	})
}

func TestADeletionFollowsOnRemove(t *testing.T) {
	t.Parallel()
	for settings, want := range map[string]idp.User_Status{"on_remove: suspend": idp.User_SUSPENDED, "on_remove: keep": idp.User_ACTIVE} {
		p := enginetest.Serve(site.New(t, "sqlite"), settings, "")
		ann, _ := p.Create("Users", `{"userName":"ann"}`)
		p.AwaitStatus(idp.User_ACTIVE, "ann")
		p.Do(http.StatusNoContent, "DELETE "+ann, "")
		p.AwaitEmptyQueue()
		p.WantStatus(want, "ann")
		if p.Stop(); want == idp.User_SUSPENDED {
			enginetest.Serve(p.Site, settings+", delete_after: 1ms", "").AwaitGone("ann")
		}
	}
}

func TestAnExternalIDThatThePoolAlreadyHas(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		p.AwaitFullRun()
		former, same := p.Hub.AddUser("former@example.com", "nickname"), p.Hub.AddUser("bob@example.com", "bob")
		ann, id := p.Create("Users", `{"userName":"ann","externalId":"nickname"}`)
		p.Create("Users", `{"userName":"bob","externalId":"bob"}`)
		p.AwaitUser("ann", id+"|ACTIVE|ann||")
		p.AwaitUser("bob", "bob|ACTIVE|bob||")
		testbed.Equal(t, "accounts", []string{p.User("former").GetId(), p.User("bob").GetId()}, []string{former.GetId(), same.GetId()})

		// The id stays, whatever the provider calls the user later, and a full run finds the account by it.
		p.Patch(ann, `{"op":"replace","path":"externalId","value":"another"}`)
		p.AwaitEmptyQueue()
		p.Writes()
		result, err := enginetest.FullRun(t.Context(), enginetest.Open(p.Site, false), "")
		testbed.Must(t, err)
		testbed.Equal(t, "unmanaged users and orphans", []int{result.Pool.Unmanaged, len(result.Pool.Orphans)}, []int{1, 0})
		p.WantWrites()
		p.Do(http.StatusNoContent, "DELETE "+ann, "")
		p.AwaitGone("ann")
		p.WantStatus(idp.User_ACTIVE, "former")
	})
}

func TestAUserMadeSinceTheLastListingIsAdopted(t *testing.T) {
	enginetest.PushScenario(t, "adopt: true", func(t *testing.T, p site.Provider) {
		p.AwaitFullRun()
		existing := p.Hub.AddUser("ann@example.com", "")
		p.Create("Users", `{"userName":"ann","externalId":"a1"}`)
		p.AwaitUser("ann", "a1|ACTIVE|ann||")
		testbed.Equal(t, "account", p.User("ann").GetId(), existing.GetId())
	})
}

func TestCustomAttributesAndAChangedMapping(t *testing.T) {
	const settings = "extensions: {'urn:example:h-r:2.0:User': {team: string, grade: integer, tags: strings}}, mapping: {department: %s}"
	enginetest.PushScenario(t, fmt.Sprintf(settings, "'urn:example:h-r:2.0:User:team'"), func(t *testing.T, p site.Provider) {
		ann, id := p.Create("Users", `{"userName":"ann","name":{"middleName":"M"},"URN:example:h-r:2.0:user":{"Team":"Blue","grade":"7","tags":["a"],"other":1}}`)
		p.AwaitUser("ann", id+"|ACTIVE|ann||Blue")
		patched := p.Patch(ann, `{"op":"add","path":"urn:example:h-r:2.0:User","value":{"tags":["A","b"]}}`)
		testbed.Equal(t, "extension", patched.At("urn:example:h-r:2.0:User"), `{"grade":7,"tags":["A","b"],"team":"Blue"}`)
		p.WantFound("Users", `urn:example:h-r:2.0:User:grade lt 10`, id)
		p.AwaitEmptyQueue()
		p.Stop()

		changed := fmt.Sprintf(settings, `'team + grade + name.middleName + values("tags")[1]'`)
		p.ConfigureProvider(changed, "", "")
		planned, err := enginetest.FullRun(t.Context(), enginetest.Open(p.Site, true), "")
		testbed.Must(t, err)
		testbed.Equal(t, "planned", planned.People[0].Changes[0].Fields[0].New, "Blue7Mb")
		enginetest.Serve(p.Site, changed, "").AwaitUser("ann", id+"|ACTIVE|ann||Blue7Mb")
	})
}

func TestALeaverWhoIsRenamedBeforeTheCloudIsAsked(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		p.AwaitFullRun()
		p.Hub.AddUser("bob@example.com", "X")
		p.CutCloud()
		bob, _ := p.Create("Users", `{"userName":"bob","externalId":"X"}`)
		p.Patch(bob, `{"op":"Replace","path":"active","value":"False"}`, `{"op":"Replace","path":"userName","value":"0123abcdbob"}`)
		p.Hub.Fault(nil)
		p.AwaitUser("0123abcdbob", "X|SUSPENDED|0123abcdbob||")
		testbed.Equal(t, "users", len(p.Hub.Users()), 1)
	})
}

func TestUniqueLoginsFollowAChangedMapping(t *testing.T) {
	enginetest.PushScenario(t, "", func(_ *testing.T, p site.Provider) {
		p.Create("Users", `{"userName":"ann","nickName":"bob"}`)
		p.Create("Users", `{"userName":"bob","nickName":"nick"}`)
		p.AwaitEmptyQueue()
		p.Stop()
		p = enginetest.Serve(p.Site, "mapping: {username: nickName}", "")
		p.AwaitStatus(idp.User_ACTIVE, "nick")
		for _, login := range []string{"bob", "nick"} {
			p.Do(http.StatusConflict, "POST /Users", `{"userName":"cat","nickName":"`+login+`"}`)
		}
		p.Create("Users", `{"userName":"cat","nickName":"ann"}`)
	})
}
