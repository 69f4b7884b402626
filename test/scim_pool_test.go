package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/testbed"
)

func (s *site) cutCloud() {
	s.hub.Fault(func(emulator.Call) error { return status.Error(codes.Unavailable, "down") })
}

func (s *site) awaitFullRun() {
	s.t.Helper()
	testbed.Eventually(s.t, "a full run ends", func() bool { return strings.Contains(s.log.String(), fullRunLine) })
}

func (s *site) awaitEmptyQueue() {
	s.t.Helper()
	observer := s.openBridge(false)
	defer observer.Close()
	testbed.Eventually(s.t, "the queue is empty", func() bool {
		left, err := observer.Store.Backlog(s.t.Context(), testbed.Patience)
		return err == nil && left == 0
	})
}

func (s *site) sealedPasswords() int {
	s.t.Helper()
	observer := s.openBridge(false)
	defer observer.Close()
	sealed, err := ledger.Sealed.All(s.t.Context(), observer.Store)
	testbed.Must(s.t, err)
	return len(sealed)
}

func TestWhatIsAcknowledgedOutlastsAnOutageAndARestart(t *testing.T) {
	pushScenario(t, "passwords: true", func(t *testing.T, p provider) {
		const password = "Пушистый-пароль-1"
		leaver, _ := p.create("Users", `{"userName":"ann","externalId":"reused"}`)
		p.awaitStatus(idp.User_ACTIVE, "ann")
		old := p.user("ann").GetId()

		p.cutCloud()
		p.do(http.StatusNoContent, "DELETE "+leaver, "")
		created := p.do(http.StatusCreated, "POST /Users", `{"userName":"ann","externalId":"reused","password":"`+password+`"}`)
		replies := created.body + p.get("/Users?attributes=password").body
		testbed.Equal(t, "sealed passwords", p.sealedPasswords(), 1)
		p.stop()

		p.hub.Fault(nil)
		p = p.serveProvider("passwords: true", "", "")
		p.awaitSignIn("ann", password, emulator.SignedIn)
		testbed.Equal(t, "the new account", []any{p.user("ann").GetExternalId(), p.user("ann").GetId() == old, len(p.hub.Users())}, []any{created.at("id"), false, 1})
		p.awaitEmptyQueue()
		testbed.Equal(t, "sealed passwords", p.sealedPasswords(), 0)
		p.wantNoSecrets([]string{password, ntHash(password), providerToken}, replies)
	})
}

func TestPushedPasswords(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite")
	s.hub.SetBehaviour(emulator.Behaviour{MinPasswordLength: 12})
	p := s.serveProvider("passwords: true", "", "")
	p.awaitFullRun()
	testbed.Contains(t, p.do(http.StatusBadRequest, "POST /Users", `{"userName":"ann","password":"Одиннадцать"}`).at("detail"), "minimum of 12 characters")
	ann, _ := p.create("Users", `{"userName":"ann","password":"First-password-1"}`)
	p.awaitSignIn("ann", "First-password-1", emulator.SignedIn)

	p.do(http.StatusOK, "PUT "+ann, `{"userName":"ann","title":"One"}`)
	p.awaitEmptyQueue()
	p.do(http.StatusOK, "PUT "+ann, `{"userName":"ann","title":"One","password":"First-password-1"}`)
	p.awaitEmptyQueue()
	p.wantWrites("Create", "Update(job_title)")
	testbed.Equal(t, "sealed passwords", p.sealedPasswords(), 0)

	p.patch(ann, `{"op":"replace","value":{"password":"Second-password-2"}}`)
	p.awaitSignIn("ann", "Second-password-2", emulator.SignedIn)
	p.patch(ann, `{"op":"replace","value":{"password":null}}`)
	p.awaitEmptyQueue()
	testbed.Equal(t, "sign-in after a null", p.signIn("ann", "Second-password-2"), emulator.SignedIn)

	// A disable with an invalid part still carries its password, or ends the old one.
	for _, step := range []struct {
		password string
		want     emulator.SignInResult
	}{{"Third-password-3", emulator.SignedIn}, {"short", emulator.WrongPassword}} {
		p.patch(ann, `{"op":"replace","value":{"active":false,"emails":[{"value":"-"}],"password":"`+step.password+`"}}`)
		p.patch(ann, `{"op":"replace","value":{"active":true}}`)
		p.awaitEmptyQueue()
		testbed.Equal(t, "sign-in after "+step.password, p.signIn("ann", "Third-password-3"), step.want)
	}
	p.patch(ann, `{"op":"add","path":"password","value":"Fourth-password-4"}`)
	p.awaitSignIn("ann", "Fourth-password-4", emulator.SignedIn)
	p.patch(ann, `{"op":"remove","path":"password"}`)
	p.awaitSignIn("ann", "Fourth-password-4", emulator.WrongPassword)

	// The policy is remembered for when the cloud is down.
	p.stop()
	p.cutCloud()
	p.serveProvider("passwords: true", "", "").do(http.StatusBadRequest, "POST /Users", `{"userName":"bob","password":"Ten-chars1"}`)
}

func TestADisableGoesAheadWithoutTheInvalidParts(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		ids := p.createUsers(4)
		p.awaitStatus(idp.User_ACTIVE, crowd(4)...)
		const disable, retitle = `{"op":"replace","path":"active","value":false}`, `{"op":"add","path":"title","value":"Former"}`
		testbed.Equal(t, "the valid part", p.patch("/Users/"+ids[0], `{"op":"replace","path":"name","value":5}`, disable, retitle).at("title"), "Former")
		p.patch("/Users/"+ids[1], disable, `{"op":"replace","path":"userName","value":"u03"}`)
		kept := p.do(http.StatusOK, "PUT /Users/"+ids[2], `{"userName":"`+strings.Repeat("x", 65)+`","active":false,"title":"Former","nickName":5}`)
		testbed.Equal(t, "what a PUT keeps", kept.at("userName")+" "+kept.at("title"), "u02 Former")
		p.awaitStatus(idp.User_SUSPENDED, crowd(3)...)
		testbed.Equal(t, "lines in the log", strings.Count(p.log.String(), "its invalid parts are ignored"), 3)

		p.patch("/Users/"+ids[0], `{"op":"remove","path":"active"}`)
		p.awaitEmptyQueue()
		p.wantStatus(idp.User_SUSPENDED, "u00")

		_, err := p.hub.Admin().Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: p.user("u01").GetId()})
		testbed.Must(t, err)
		p.patch("/Users/"+ids[1], disable)
		p.patch("/Users/"+ids[3], disable, `{"op":"remove","path":"active"}`)
		p.awaitStatus(idp.User_SUSPENDED, "u01", "u03")
	})
}

func TestDeletionsPastTheLimitAreSuspendedAndHeld(t *testing.T) {
	pushScenario(t, "guard: {max_removals: 2}", func(t *testing.T, p provider) {
		ids := p.createUsers(4)
		p.awaitStatus(idp.User_ACTIVE, crowd(4)...)
		for _, id := range ids {
			p.do(http.StatusNoContent, "DELETE /Users/"+id, "")
		}
		p.awaitGone("u00")
		p.awaitGone("u01")
		p.awaitStatus(idp.User_SUSPENDED, "u02", "u03")

		result, err := fullRun(t.Context(), p.openBridge(false), "")
		testbed.Must(t, err)
		testbed.Equal(t, "holds and users after a full run", []int{len(result.Holds), len(p.hub.Users())}, []int{2, 2})
		opened := p.openBridge(false)
		defer opened.Close()
		testbed.Must(t, opened.Holds().Approve(t.Context(), result.Holds[0]))
		p.awaitEmptyQueue()
		testbed.Equal(t, "users after one approval", len(p.hub.Users()), 1)
	})
}

func TestADeletionFollowsOnRemove(t *testing.T) {
	t.Parallel()
	for settings, want := range map[string]idp.User_Status{"on_remove: suspend": idp.User_SUSPENDED, "on_remove: keep": idp.User_ACTIVE} {
		p := newSite(t, "sqlite").serveProvider(settings, "", "")
		ann, _ := p.create("Users", `{"userName":"ann"}`)
		p.awaitStatus(idp.User_ACTIVE, "ann")
		p.do(http.StatusNoContent, "DELETE "+ann, "")
		p.awaitEmptyQueue()
		p.wantStatus(want, "ann")
		if p.stop(); want == idp.User_SUSPENDED {
			p.serveProvider(settings+", delete_after: 1ms", "", "").awaitGone("ann")
		}
	}
}

func TestAnExternalIDThatThePoolAlreadyHas(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		p.awaitFullRun()
		former, same := p.hub.AddUser("former@example.com", "nickname"), p.hub.AddUser("bob@example.com", "bob")
		ann, id := p.create("Users", `{"userName":"ann","externalId":"nickname"}`)
		p.create("Users", `{"userName":"bob","externalId":"bob"}`)
		p.awaitUser("ann", id+"|ACTIVE|ann||")
		p.awaitUser("bob", "bob|ACTIVE|bob||")
		testbed.Equal(t, "accounts", []string{p.user("former").GetId(), p.user("bob").GetId()}, []string{former.GetId(), same.GetId()})

		// The id stays, whatever the provider calls the user later, and a full run finds the account by it.
		p.patch(ann, `{"op":"replace","path":"externalId","value":"another"}`)
		p.awaitEmptyQueue()
		p.writes()
		result, err := fullRun(t.Context(), p.openBridge(false), "")
		testbed.Must(t, err)
		testbed.Equal(t, "unmanaged users and orphans", []int{result.Pool.Unmanaged, len(result.Pool.Orphans)}, []int{1, 0})
		p.wantWrites()
		p.do(http.StatusNoContent, "DELETE "+ann, "")
		p.awaitGone("ann")
		p.wantStatus(idp.User_ACTIVE, "former")
	})
}

func TestAUserMadeSinceTheLastListingIsAdopted(t *testing.T) {
	pushScenario(t, "adopt: true", func(t *testing.T, p provider) {
		p.awaitFullRun()
		existing := p.hub.AddUser("ann@example.com", "")
		p.create("Users", `{"userName":"ann","externalId":"a1"}`)
		p.awaitUser("ann", "a1|ACTIVE|ann||")
		testbed.Equal(t, "account", p.user("ann").GetId(), existing.GetId())
	})
}

func TestCustomAttributesAndAChangedMapping(t *testing.T) {
	const settings = "extensions: {'urn:example:h-r:2.0:User': {team: string, grade: integer, tags: strings}}, mapping: {department: %s}"
	pushScenario(t, fmt.Sprintf(settings, "'urn:example:h-r:2.0:User:team'"), func(t *testing.T, p provider) {
		ann, id := p.create("Users", `{"userName":"ann","name":{"middleName":"M"},"URN:example:h-r:2.0:user":{"Team":"Blue","grade":"7","tags":["a"],"other":1}}`)
		p.awaitUser("ann", id+"|ACTIVE|ann||Blue")
		patched := p.patch(ann, `{"op":"add","path":"urn:example:h-r:2.0:User","value":{"tags":["A","b"]}}`)
		testbed.Equal(t, "extension", patched.at("urn:example:h-r:2.0:User"), `{"grade":7,"tags":["A","b"],"team":"Blue"}`)
		p.wantFound("Users", `urn:example:h-r:2.0:User:grade lt 10`, id)
		p.awaitEmptyQueue()
		p.stop()

		changed := fmt.Sprintf(settings, `'team + grade + name.middleName + values("tags")[1]'`)
		p.configureProvider(changed, "", "")
		planned, err := fullRun(t.Context(), p.openBridge(true), "")
		testbed.Must(t, err)
		testbed.Equal(t, "planned", planned.People[0].Changes[0].Fields[0].New, "Blue7Mb")
		p.serveProvider(changed, "", "").awaitUser("ann", id+"|ACTIVE|ann||Blue7Mb")
	})
}

func TestALeaverWhoIsRenamedBeforeTheCloudIsAsked(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		p.awaitFullRun()
		p.hub.AddUser("bob@example.com", "X")
		p.cutCloud()
		bob, _ := p.create("Users", `{"userName":"bob","externalId":"X"}`)
		p.patch(bob, `{"op":"Replace","path":"active","value":"False"}`, `{"op":"Replace","path":"userName","value":"0123abcdbob"}`)
		p.hub.Fault(nil)
		p.awaitUser("0123abcdbob", "X|SUSPENDED|0123abcdbob||")
		testbed.Equal(t, "users", len(p.hub.Users()), 1)
	})
}

func TestUniqueLoginsFollowAChangedMapping(t *testing.T) {
	pushScenario(t, "", func(_ *testing.T, p provider) {
		p.create("Users", `{"userName":"ann","nickName":"bob"}`)
		p.create("Users", `{"userName":"bob","nickName":"nick"}`)
		p.awaitEmptyQueue()
		p.stop()
		p = p.serveProvider("mapping: {username: nickName}", "", "")
		p.awaitStatus(idp.User_ACTIVE, "nick")
		for _, login := range []string{"bob", "nick"} {
			p.do(http.StatusConflict, "POST /Users", `{"userName":"cat","nickName":"`+login+`"}`)
		}
		p.create("Users", `{"userName":"cat","nickName":"ann"}`)
	})
}
