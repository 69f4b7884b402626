package test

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
)

// Each test is one provider's life cycle, in the dialect that its documents,
// its source or public bug reports describe. No live provider has been tried.

func (p provider) createUsers(count int) (ids []string) {
	p.t.Helper()
	for _, name := range crowd(count) {
		_, id := p.create("Users", fmt.Sprintf(`{"schemas":["$U"],"userName":%q}`, name))
		ids = append(ids, id)
	}
	return ids
}

func memberList(ids ...string) string {
	items := make([]string, len(ids))
	for index, id := range ids {
		items[index] = fmt.Sprintf(`{"value":%q}`, id)
	}
	return "[" + strings.Join(items, ",") + "]"
}

func TestEntraID(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		p.wantFound("Users", `userName eq "a-name-that-nobody-has"`)
		ann, annID := p.create("Users", `{"schemas":["$U","$E","urn:unknown:extension:2.0"],"externalId":"ann","userName":"Ann@corp.onmicrosoft.example",
			"active":true,"addresses":null,"roles":[],"title":null,"meta":{"resourceType":"User"},"urn:unknown:extension:2.0":{"a":1},
			"name":{"formatted":"Ann Elm","familyName":"Elm","givenName":"Ann"},"$E":{"department":"Sales","employeeNumber":"7","manager":null}}`)
		p.awaitUser("ann", "ann|ACTIVE|Ann Elm||Sales")
		testbed.Equal(t, "userName as sent", p.get(ann).at("userName"), "Ann@corp.onmicrosoft.example")

		ids := p.createUsers(6)
		changed := p.patch(ann,
			`{"op":"replace","value":{"name.familyName":"Oak","$E:department":"Ops"}}`,
			`{"op":"Add","path":"emails[type eq \"work\"].value","value":"ann@work.example"}`,
			`{"op":"Replace","path":"phoneNumbers[type eq \"mobile\"].value","value":"1"}`,
			`{"op":"Add","path":"roles[primary eq \"True\"].value","value":"Reader"}`,
			`{"op":"Add","path":"$E:manager","value":"`+ids[0]+`"}`)
		testbed.Equal(t, "patched", []string{changed.at("name"), changed.at("$E"), changed.at("emails"), changed.at("roles")}, []string{
			`{"formatted":"Ann Elm","familyName":"Oak","givenName":"Ann"}`,
			`{"employeeNumber":"7","department":"Ops","manager":{"value":"` + ids[0] + `"}}`,
			`[{"value":"ann@work.example","type":"work"}]`, `[{"value":"Reader","primary":true}]`,
		})
		p.awaitUser("ann", "ann|ACTIVE|Ann Elm|ann@work.example|Ops")
		p.patch(ann, `{"op":"Add","path":"manager","value":[{"$ref":null,"value":"`+ids[1]+`"}]}`)
		p.wantFound("Users", `id eq "`+annID+`" and manager eq "`+ids[1]+`"`, annID)

		group, groupID := p.create("Groups", `{"externalId":"g","displayName":"Staff","members":[],"meta":{"resourceType":"Group"}}`)
		var atOnce sync.WaitGroup
		for _, id := range ids {
			atOnce.Go(func() {
				if answer, err := p.try("PATCH "+group, patchBody(`{"op":"Add","path":"members","value":[{"$ref":null,"value":"`+id+`"}]}`)); err != nil || answer.status != http.StatusNoContent {
					t.Errorf("a concurrent PATCH gave %v, %v", answer, err)
				}
			})
		}
		atOnce.Wait()
		p.wantFound("Groups", `id eq "`+groupID+`" and members eq "`+ids[2]+`"`, groupID)
		testbed.Equal(t, "excluded members", p.get("/Groups?excludedAttributes=members").at("Resources/*/members"), "")
		p.do(http.StatusNoContent, "DELETE /Users/"+ids[5], "")
		p.patch(group, `{"op":"Remove","path":"members","value":[{"$ref":null,"value":"`+ids[5]+`"},{"$ref":null,"value":"`+ids[4]+`"}]}`,
			`{"op":"Remove","path":"members","value":[]}`)
		p.wantMembers(group, ids[:4]...)

		testbed.Equal(t, "active", p.patch(ann, `{"op":"Replace","path":"active","value":"False"}`).at("active"), "false")
		p.awaitStatus(idp.User_SUSPENDED, "ann")
		p.wantFound("Users", `emails[type eq "work"].value eq "ANN@work.example"`, annID)
		p.do(http.StatusNoContent, "DELETE "+ann, "")
		p.awaitGone("ann")
		p.do(http.StatusNotFound, "GET "+ann, "")
	})
}

const oktaUser = `{"schemas":["$U"],"userName":%q,"externalId":"00u1","name":{"givenName":"Bob","familyName":"Fir"},"locale":"en-US",
	"emails":[{"primary":true,"value":"bob@work.example","type":"work"}],"groups":[],"password":"1mz050nq","active":%t%s}`

func TestOkta(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		testbed.Equal(t, "an empty list", p.get("/Users?startIndex=1&count=2").at("Resources"), "[]")
		bob, bobID := p.create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.awaitUser("bob", "00u1|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Equal(t, "the placeholder password", p.signIn("bob", "1mz050nq"), emulator.WrongPassword)
		p.do(http.StatusConflict, "POST /Users", fmt.Sprintf(oktaUser, "BOB@example.com", true, ""))

		ids := append([]string{bobID}, p.createUsers(4)...)
		page := p.get("/Users?startIndex=4&count=10")
		testbed.Equal(t, "a page", []string{page.at("Resources/*/id"), page.at("itemsPerPage"), page.at("totalResults"), page.at("startIndex")},
			[]string{strings.Join(ids[3:], " "), "2", "5", "4"})

		group, groupID := p.create("Groups", `{"displayName":"Staff","members":[]}`)
		p.patch(group, `{"op":"replace","value":{"id":"`+groupID+`","displayName":"Ops"}}`, `{"op":"add","path":"members","value":`+memberList(ids...)+`}`)
		p.patch(group, `{"op":"replace","value":{"id":"`+groupID+`","displayName":"Ops"}}`, `{"op":"remove","path":"members[value eq \"`+ids[4]+`\"]"}`)
		replaced := p.do(http.StatusOK, "PUT "+bob, fmt.Sprintf(oktaUser, "bob@example.com", true, `,"id":"`+bobID+`","meta":{"resourceType":"User"},"displayName":"Bobby"`))
		testbed.Equal(t, "groups after a PUT", replaced.at("groups/*/display"), "Ops")
		p.wantMembers(group, ids[:4]...)

		p.patch(bob, `{"op":"replace","value":{"active":false}}`)
		p.awaitUser("bob", "00u1|SUSPENDED|Bobby|bob@work.example|")

		// A rehire is a new person, whether or not the name is the same.
		second, secondID := p.create("Users", fmt.Sprintf(oktaUser, "robert@example.com", true, ""))
		p.awaitUser("robert", secondID+"|ACTIVE|Bob Fir|bob@work.example|")
		p.do(http.StatusOK, "PUT "+second, fmt.Sprintf(oktaUser, "robert@example.com", false, ""))
		_, thirdID := p.create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.awaitUser("bob", thirdID+"|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Eventually(t, "both former selves are suspended", func() bool { return p.count(idp.User_SUSPENDED) == 2 })
		p.wantMembers(group, ids[1:4]...)
	})
}

func TestOktaWithRevive(t *testing.T) {
	pushScenario(t, "revive: true", func(t *testing.T, p provider) {
		bob, bobID := p.create("Users", fmt.Sprintf(oktaUser, "bob@example.com", true, ""))
		p.awaitStatus(idp.User_ACTIVE, "bob")
		p.patch(bob, `{"op":"replace","value":{"active":false}}`)
		p.awaitStatus(idp.User_SUSPENDED, "bob")
		_, revivedID := p.create("Users", fmt.Sprintf(oktaUser, "robert@example.com", true, ""))
		p.awaitUser("robert", "00u1|ACTIVE|Bob Fir|bob@work.example|")
		testbed.Equal(t, "resource and accounts", []any{revivedID, len(p.hub.Users())}, []any{bobID, 1})
	})
}

func TestAuthentik(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		testbed.Equal(t, "patch", p.get("/ServiceProviderConfig").at("patch/supported"), "true")
		ids := p.createUsers(3)
		const user = `{"schemas":["$U"],"userName":"cat;x","externalId":"c1","name":{"formatted":"Cat Ash","familyName":"Ash","givenName":"Cat"},"active":true,"photos":null}`
		cat, catID := p.create("Users", user)
		p.awaitUser("cat_x", "c1|ACTIVE|Cat Ash||")
		testbed.Equal(t, "kind of conflict", p.do(http.StatusConflict, "POST /Users", user).at("scimType"), "uniqueness")
		testbed.Equal(t, "the result that it adopts", p.get(`/Users?filter=userName+eq+%22cat;x%22`).at("Resources/*/id"), catID)
		p.do(http.StatusBadRequest, `GET /Users?filter=userName+eq+%22100%%22`, "")

		group, _ := p.create("Groups", `{"displayName":"Staff","externalId":"g1"}`)
		operations := slices.Repeat([]string{`{"op":"add","path":"members","value":` + memberList(ids[0]) + `}`}, 998)
		p.patch(group, append(operations, `{"op":"replace","value":{"schemas":["urn:ietf:params:scim:schemas:core:2.0:Group"],"displayName":"Ops"}}`,
			`{"op":"add","path":"members","value":`+memberList(catID)+`}`)...)
		p.wantMembers(group, ids[0], catID)
		p.do(http.StatusOK, "PUT "+cat, strings.Replace(user, "true", "false", 1))
		p.awaitStatus(idp.User_SUSPENDED, "cat_x")
		p.do(http.StatusNoContent, "DELETE "+cat, "")
		p.awaitGone("cat_x")
	})
}

func TestKeycloak(t *testing.T) {
	pushScenario(t, "", func(_ *testing.T, p provider) {
		ids := p.createUsers(3)
		p.awaitUser("u00", ids[0]+"|ACTIVE|u00||")
		group, groupID := p.create("Groups", `{"displayName":"Staff","members":`+memberList(ids[:2]...)+`}`)
		p.do(http.StatusOK, "PUT "+group, `{"id":"`+groupID+`","displayName":"Staff","members":`+memberList(ids[1:]...)+`}`)
		p.wantMembers(group, ids[1:]...)
		p.patch(group, `{"op":"replace","path":"members","value":`+memberList(ids[0], ids[2])+`}`)
		p.wantMembers(group, ids[0], ids[2])
		p.wantFound("Groups", `members.value eq "`+ids[1]+`"`)
		p.patch(group, `{"op":"remove","path":"members"}`)
		p.wantMembers(group)

		p.patch("/Users/"+ids[0], `{"op":"replace","path":"active","value":"false"}`, `{"op":"replace","path":"userName","value":"renamed"}`)
		p.awaitUser("renamed", ids[0]+"|SUSPENDED|renamed||")
		p.do(http.StatusNoContent, "DELETE /Users/"+ids[0], "")
		p.awaitGone("renamed")
	})
}

func TestOneLogin(t *testing.T) {
	pushScenario(t, "", func(_ *testing.T, p provider) {
		const user = `{"schemas":["urn:scim:schemas:core:2.0","urn:scim:schemas:extension:enterprise:2.0"],"id":null,"userName":"dan@example.com",
			"name":{"familyName":"Yew","givenName":"Dan","formatted":""},"urn:scim:schemas:extension:enterprise:2.0":{"department":%q,"manager":{"value":""}}%s}`
		id := p.do(http.StatusCreated, "POST /users/", fmt.Sprintf(user, "Sales", ""), "Content-Type", "application/json").at("id")
		p.awaitUser("dan", id+"|ACTIVE|Dan Yew||Sales")
		p.do(http.StatusOK, "PUT /Users/"+id, fmt.Sprintf(user, "Sales", `,"active":false`), "Content-Type", "application/json")
		p.do(http.StatusOK, "PUT /Users/"+id, fmt.Sprintf(user, "Ops", ""), "Content-Type", "application/json")
		p.awaitUser("dan", id+"|SUSPENDED|Dan Yew||Ops")
		p.do(http.StatusNoContent, "DELETE /Users/"+id, "")
		p.awaitGone("dan")
	})
}

func TestPing(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		const user = `{"schemas":["$U"],"userName":"eve","active":%t,"emails":[{"value":"eve@home.example","type":"home"},{"value":%q,"type":"work"}],
			"addresses":[{"locality":"One","primary":true},{"locality":"Two","primary":true}]}`
		eve, id := p.create("Users", fmt.Sprintf(user, true, "eve@work.example"))
		p.awaitUser("eve", id+"|ACTIVE|eve|eve@work.example|")
		testbed.Equal(t, "primary addresses", p.get(eve).at("addresses/*/primary"), "true false")
		p.wantFound("Users", `emails eq "eve@work.example"`, id)
		p.do(http.StatusOK, "PUT "+eve, fmt.Sprintf(user, false, "eve@new.example"))
		p.wantFound("Users", `emails eq "eve@work.example"`)
		p.awaitUser("eve", id+"|SUSPENDED|eve|eve@new.example|")
		p.do(http.StatusOK, "PUT "+eve, fmt.Sprintf(user, true, "eve@new.example"))
		p.awaitStatus(idp.User_ACTIVE, "eve")
	})
}

func TestJumpCloud(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		for round := range 5 {
			user, id := p.create("Users", `{"schemas":["$U"],"userName":"test.user@example.com","externalId":"same","active":true}`)
			group, _ := p.create("Groups", `{"displayName":"Test group"}`)
			p.do(http.StatusConflict, "POST /Groups", `{"displayName":"test GROUP"}`)
			for range 2 {
				p.patch(group, `{"op":"add","path":"members","value":`+memberList(id)+`}`)
			}
			p.wantMembers(group, id)
			if round%2 == 0 {
				p.awaitStatus(idp.User_ACTIVE, "test.user")
			}
			p.do(http.StatusNoContent, "DELETE "+group, "")
			testbed.Equal(t, "groups", p.get(user).at("groups"), "")
			p.do(http.StatusNoContent, "DELETE "+user, "")
		}
		p.create("Users", `{"userName":"test.user@example.com","displayName":"The last"}`)
		testbed.Eventually(t, "only the last is left", func() bool { return len(p.hub.Users()) == 1 && p.user("test.user").GetFullName() == "The last" })
	})
}
