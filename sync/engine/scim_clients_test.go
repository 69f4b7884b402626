package engine_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestEntraID(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		p.WantFound("Users", `userName eq "a-name-that-nobody-has"`)
		ann, annID := p.Create("Users", `{"schemas":["$U","$E","urn:unknown:extension:2.0"],"externalId":"ann","userName":"Ann@corp.onmicrosoft.example",
			"active":true,"addresses":null,"roles":[],"title":null,"meta":{"resourceType":"User"},"urn:unknown:extension:2.0":{"a":1},
			"name":{"formatted":"Ann Elm","familyName":"Elm","givenName":"Ann"},"$E":{"department":"Sales","employeeNumber":"7","manager":null}}`)
		p.AwaitUser("ann", "ann|ACTIVE|Ann Elm||Sales")
		testbed.Equal(t, "userName as sent", p.Get(ann).At("userName"), "Ann@corp.onmicrosoft.example")

		ids := p.CreateUsers(6)
		changed := p.Patch(ann,
			`{"op":"replace","value":{"name.familyName":"Oak","$E:department":"Ops"}}`,
			`{"op":"Add","path":"emails[type eq \"work\"].value","value":"ann@work.example"}`,
			`{"op":"Replace","path":"phoneNumbers[type eq \"mobile\"].value","value":"1"}`,
			`{"op":"Add","path":"roles[primary eq \"True\"].value","value":"Reader"}`,
			`{"op":"Add","path":"$E:manager","value":"`+ids[0]+`"}`)
		testbed.Equal(t, "patched", []string{changed.At("name"), changed.At("$E"), changed.At("emails"), changed.At("roles")}, []string{
			`{"formatted":"Ann Elm","familyName":"Oak","givenName":"Ann"}`,
			`{"employeeNumber":"7","department":"Ops","manager":{"value":"` + ids[0] + `"}}`,
			`[{"value":"ann@work.example","type":"work"}]`, `[{"value":"Reader","primary":true}]`,
		})
		p.AwaitUser("ann", "ann|ACTIVE|Ann Elm|ann@work.example|Ops")
		p.Patch(ann, `{"op":"Add","path":"manager","value":[{"$ref":null,"value":"`+ids[1]+`"}]}`)
		p.WantFound("Users", `id eq "`+annID+`" and manager eq "`+ids[1]+`"`, annID)

		group, groupID := p.Create("Groups", `{"externalId":"g","displayName":"Staff","members":[],"meta":{"resourceType":"Group"}}`)
		var atOnce sync.WaitGroup
		for _, id := range ids {
			atOnce.Go(func() {
				if answer, err := p.Try("PATCH "+group, site.PatchBody(`{"op":"Add","path":"members","value":[{"$ref":null,"value":"`+id+`"}]}`)); err != nil || answer.Status != http.StatusNoContent {
					t.Errorf("a concurrent PATCH gave %v, %v", answer, err)
				}
			})
		}
		atOnce.Wait()
		p.WantFound("Groups", `id eq "`+groupID+`" and members eq "`+ids[2]+`"`, groupID)
		testbed.Equal(t, "excluded members", p.Get("/Groups?excludedAttributes=members").At("Resources/*/members"), "")
		p.Do(http.StatusNoContent, "DELETE /Users/"+ids[5], "")
		p.Patch(group, `{"op":"Remove","path":"members","value":[{"$ref":null,"value":"`+ids[5]+`"},{"$ref":null,"value":"`+ids[4]+`"}]}`,
			`{"op":"Remove","path":"members","value":[]}`)
		p.WantMembers(group, ids[:4]...)

		testbed.Equal(t, "active", p.Patch(ann, `{"op":"Replace","path":"active","value":"False"}`).At("active"), "false")
		p.AwaitStatus(idp.User_SUSPENDED, "ann")
		p.WantFound("Users", `emails[type eq "work"].value eq "ANN@work.example"`, annID)
		p.Do(http.StatusNoContent, "DELETE "+ann, "")
		p.AwaitGone("ann")
		p.Do(http.StatusNotFound, "GET "+ann, "")
	})
}

const oktaUser = `{"schemas":["$U"],"userName":%q,"externalId":"00u1","name":{"givenName":"Bob","familyName":"Fir"},"locale":"en-US",
	"emails":[{"primary":true,"value":"bob@work.example","type":"work"}],"groups":[],"password":"1mz050nq","active":%t%s}`

func TestOkta(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		testbed.Equal(t, "an empty list", p.Get("/Users?startIndex=1&count=2").At("Resources"), "[]")
		bob, bobID := p.Create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.AwaitUser("bob", "00u1|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Equal(t, "the placeholder password", p.SignIn("bob", "1mz050nq"), emulator.WrongPassword)
		p.Do(http.StatusConflict, "POST /Users", fmt.Sprintf(oktaUser, "BOB@example.com", true, ""))

		ids := append([]string{bobID}, p.CreateUsers(4)...)
		page := p.Get("/Users?startIndex=4&count=10")
		testbed.Equal(t, "a page", []string{page.At("Resources/*/id"), page.At("itemsPerPage"), page.At("totalResults"), page.At("startIndex")},
			[]string{strings.Join(ids[3:], " "), "2", "5", "4"})

		group, groupID := p.Create("Groups", `{"displayName":"Staff","members":[]}`)
		p.Patch(group, `{"op":"replace","value":{"id":"`+groupID+`","displayName":"Ops"}}`, `{"op":"add","path":"members","value":`+site.MemberList(ids...)+`}`)
		p.Patch(group, `{"op":"replace","value":{"id":"`+groupID+`","displayName":"Ops"}}`, `{"op":"remove","path":"members[value eq \"`+ids[4]+`\"]"}`)
		replaced := p.Do(http.StatusOK, "PUT "+bob, fmt.Sprintf(oktaUser, "bob@example.com", true, `,"id":"`+bobID+`","meta":{"resourceType":"User"},"displayName":"Bobby"`))
		testbed.Equal(t, "groups after a PUT", replaced.At("groups/*/display"), "Ops")
		p.WantMembers(group, ids[:4]...)

		p.Patch(bob, `{"op":"replace","value":{"active":false}}`)
		p.AwaitUser("bob", "00u1|SUSPENDED|Bobby|bob@work.example|")

		// A rehire is a new person, whether or not the name is the same.
		second, secondID := p.Create("Users", fmt.Sprintf(oktaUser, "robert@example.com", true, ""))
		p.AwaitUser("robert", secondID+"|ACTIVE|Bob Fir|bob@work.example|")
		p.Do(http.StatusOK, "PUT "+second, fmt.Sprintf(oktaUser, "robert@example.com", false, ""))
		_, thirdID := p.Create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.AwaitUser("bob", thirdID+"|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Eventually(t, "both former selves are suspended", func() bool { return p.Count(idp.User_SUSPENDED) == 2 })
		p.WantMembers(group, ids[1:4]...)
	})
}

func TestOktaWithRevive(t *testing.T) {
	enginetest.PushScenario(t, "revive: true", func(t *testing.T, p site.Provider) {
		bob, bobID := p.Create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.AwaitStatus(idp.User_ACTIVE, "bob")
		p.Patch(bob, `{"op":"replace","value":{"active":false}}`)
		p.AwaitStatus(idp.User_SUSPENDED, "bob")
		_, revivedID := p.Create("Users", fmt.Sprintf(oktaUser, "robert@example.com", true, ""))
		p.AwaitUser("robert", "00u1|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Equal(t, "resource and accounts", []any{revivedID, len(p.Hub.Users())}, []any{bobID, 1})
	})
}

func TestAuthentik(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		testbed.Equal(t, "patch", p.Get("/ServiceProviderConfig").At("patch/supported"), "true")
		ids := p.CreateUsers(3)
		const user = `{"schemas":["$U"],"userName":"cat;x","externalId":"c1","name":{"formatted":"Cat Ash","familyName":"Ash","givenName":"Cat"},"active":true,"photos":null}`
		cat, catID := p.Create("Users", user)
		p.AwaitUser("cat_x", "c1|ACTIVE|Cat Ash||")
		testbed.Equal(t, "kind of conflict", p.Do(http.StatusConflict, "POST /Users", user).At("scimType"), "uniqueness")
		testbed.Equal(t, "the result that it adopts", p.Get(`/Users?filter=userName+eq+%22cat;x%22`).At("Resources/*/id"), catID)
		p.Do(http.StatusBadRequest, `GET /Users?filter=userName+eq+%22100%%22`, "")

		group, _ := p.Create("Groups", `{"displayName":"Staff","externalId":"g1"}`)
		operations := slices.Repeat([]string{`{"op":"add","path":"members","value":` + site.MemberList(ids[0]) + `}`}, 998)
		p.Patch(group, append(operations, `{"op":"replace","value":{"schemas":["urn:ietf:params:scim:schemas:core:2.0:Group"],"displayName":"Ops"}}`,
			`{"op":"add","path":"members","value":`+site.MemberList(catID)+`}`)...)
		p.WantMembers(group, ids[0], catID)
		p.Do(http.StatusOK, "PUT "+cat, strings.Replace(user, "true", "false", 1))
		p.AwaitStatus(idp.User_SUSPENDED, "cat_x")
		p.Do(http.StatusNoContent, "DELETE "+cat, "")
		p.AwaitGone("cat_x")
	})
}

func TestKeycloak(t *testing.T) {
	enginetest.PushScenario(t, "", func(_ *testing.T, p site.Provider) {
		ids := p.CreateUsers(3)
		p.AwaitUser("u00", ids[0]+"|ACTIVE|u00||")
		group, groupID := p.Create("Groups", `{"displayName":"Staff","members":`+site.MemberList(ids[:2]...)+`}`)
		p.Do(http.StatusOK, "PUT "+group, `{"id":"`+groupID+`","displayName":"Staff","members":`+site.MemberList(ids[1:]...)+`}`)
		p.WantMembers(group, ids[1:]...)
		p.Patch(group, `{"op":"replace","path":"members","value":`+site.MemberList(ids[0], ids[2])+`}`)
		p.WantMembers(group, ids[0], ids[2])
		p.WantFound("Groups", `members.value eq "`+ids[1]+`"`)
		p.Patch(group, `{"op":"remove","path":"members"}`)
		p.WantMembers(group)

		p.Patch("/Users/"+ids[0], `{"op":"replace","path":"active","value":"false"}`, `{"op":"replace","path":"userName","value":"renamed"}`)
		p.AwaitUser("renamed", ids[0]+"|SUSPENDED|renamed||")
		p.Do(http.StatusNoContent, "DELETE /Users/"+ids[0], "")
		p.AwaitGone("renamed")
	})
}

func TestOneLogin(t *testing.T) {
	enginetest.PushScenario(t, "", func(_ *testing.T, p site.Provider) {
		const user = `{"schemas":["urn:scim:schemas:core:2.0","urn:scim:schemas:extension:enterprise:2.0"],"id":null,"userName":"dan@example.com",
			"name":{"familyName":"Yew","givenName":"Dan","formatted":""},"urn:scim:schemas:extension:enterprise:2.0":{"department":%q,"manager":{"value":""}}%s}`
		id := p.Do(http.StatusCreated, "POST /users/", fmt.Sprintf(user, "Sales", ""), "Content-Type", "application/json").At("id")
		p.AwaitUser("dan", id+"|ACTIVE|Dan Yew||Sales")
		p.Do(http.StatusOK, "PUT /Users/"+id, fmt.Sprintf(user, "Sales", `,"active":false`), "Content-Type", "application/json")
		p.Do(http.StatusOK, "PUT /Users/"+id, fmt.Sprintf(user, "Ops", ""), "Content-Type", "application/json")
		p.AwaitUser("dan", id+"|SUSPENDED|Dan Yew||Ops")
		p.Do(http.StatusNoContent, "DELETE /Users/"+id, "")
		p.AwaitGone("dan")
	})
}

func TestPing(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		const user = `{"schemas":["$U"],"userName":"eve","active":%t,"emails":[{"value":"eve@home.example","type":"home"},{"value":%q,"type":"work"}],
			"addresses":[{"locality":"One","primary":true},{"locality":"Two","primary":true}]}`
		eve, id := p.Create("Users", fmt.Sprintf(user, true, "eve@work.example"))
		p.AwaitUser("eve", id+"|ACTIVE|eve|eve@work.example|")
		testbed.Equal(t, "primary addresses", p.Get(eve).At("addresses/*/primary"), "true false")
		p.WantFound("Users", `emails eq "eve@work.example"`, id)
		p.Do(http.StatusOK, "PUT "+eve, fmt.Sprintf(user, false, "eve@new.example"))
		p.WantFound("Users", `emails eq "eve@work.example"`)
		p.AwaitUser("eve", id+"|SUSPENDED|eve|eve@new.example|")
		p.Do(http.StatusOK, "PUT "+eve, fmt.Sprintf(user, true, "eve@new.example"))
		p.AwaitStatus(idp.User_ACTIVE, "eve")
	})
}

func TestJumpCloud(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		for round := range 5 {
			user, id := p.Create("Users", `{"schemas":["$U"],"userName":"test.user@example.com","externalId":"same","active":true}`)
			group, _ := p.Create("Groups", `{"displayName":"Test group"}`)
			p.Do(http.StatusConflict, "POST /Groups", `{"displayName":"test GROUP"}`)
			for range 2 {
				p.Patch(group, `{"op":"add","path":"members","value":`+site.MemberList(id)+`}`)
			}
			p.WantMembers(group, id)
			if round%2 == 0 {
				p.AwaitStatus(idp.User_ACTIVE, "test.user")
			}
			p.Do(http.StatusNoContent, "DELETE "+group, "")
			testbed.Equal(t, "groups", p.Get(user).At("groups"), "")
			p.Do(http.StatusNoContent, "DELETE "+user, "")
		}
		p.Create("Users", `{"userName":"test.user@example.com","displayName":"The last"}`)
		testbed.Eventually(t, "only the last is left", func() bool { return len(p.Hub.Users()) == 1 && p.User("test.user").GetFullName() == "The last" })
	})
}

func TestLooseRequests(t *testing.T) {
	enginetest.PushScenario(t, "", func(t *testing.T, p site.Provider) {
		ann, annID := p.Create("Users", `{"userName":"ann","externalId":4711,"roles":"admin","emails":{"value":"a@work.example"},"$E":{"employeeNumber":7,"manager":12},
			"phoneNumbers":[{"value":"1","type":"fax"},{"value":"3","type":"workFax"},{"value":"2","type":"mobile"}]}`)
		p.AwaitUser("ann", "4711|ACTIVE|ann|a@work.example|")
		testbed.Equal(t, "values", []string{p.Patch(ann).At("roles"), p.User("ann").GetPhoneNumber(), p.User("ann").GetEmployeeId()}, []string{`[{"value":"admin"}]`, "2", "7"})
		p.Do(http.StatusBadRequest, "PATCH "+ann, `{}`)

		group, _ := p.Create("Groups", `{"displayName":"Staff"}`)
		testbed.Contains(t, p.Get(group).Body, `"members":[]`)
		for _, reference := range []string{"Users/" + annID, "https://scim.example.com/scim/v2/Users/" + annID} {
			p.Patch(group, `{"op":"add","path":"members","value":[{"$ref":"`+reference+`"}]}`)
			p.WantMembers(group, annID)
			p.Do(http.StatusBadRequest, "PATCH "+group, site.PatchBody(`{"op":"remove","path":"members","value":[{"display":"ann"}]}`))
			p.Patch(group, `{"op":"remove","path":"members","value":[{"$ref":"`+reference+`"}]}`)
			p.WantMembers(group)
		}
		p.Patch(group, `{"op":"add","path":"members","value":[{"value":"`+annID+`"}]}`)
		p.Do(http.StatusBadRequest, "PATCH "+group, site.PatchBody(`{"op":"remove","path":"members[display eq \"somebody\"]"}`))
		p.Patch(group, `{"op":"remove","path":"members","value":[{"value":"Users/`+annID+`"}]}`)
		p.WantMembers(group)
	})
}
