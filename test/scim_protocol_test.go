package test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestAuthenticationComesFirstAndSourcesAreApart(t *testing.T) {
	t.Parallel()
	const otherToken = "the-token-of-another-source"
	p := newSite(t, "sqlite").serveProvider("", "  - {name: other, type: scim, domain: example.com, token: "+otherToken+"}", "")
	ann, id := p.create("Users", `{"userName":"ann"}`)
	for _, header := range []string{"", "Bearer", "Bearer wrong", providerToken, "Basic " + providerToken, "Bearer " + providerToken + "x"} {
		for _, request := range []string{"GET /Schemas", "GET /nowhere", "POST /Users", "GET /Users?filter=%"} {
			testbed.Contains(t, p.do(http.StatusUnauthorized, request, "", "Authorization", header).header.Get("WWW-Authenticate"), "Bearer")
		}
	}
	p.do(http.StatusOK, "GET "+ann, "", "Authorization", "bearer second-token-of-the-provider")

	p.token = otherToken
	p.do(http.StatusNotFound, "GET "+ann, "")
	p.do(http.StatusNotFound, "DELETE "+ann, "")
	p.wantFound("Users", `userName eq "ann" or id eq "`+id+`"`)
	group, _ := p.create("Groups", `{"displayName":"Theirs","members":`+memberList(id)+`}`)
	p.wantMembers(group)
}

func TestDiscovery(t *testing.T) {
	t.Parallel()
	p := newSite(t, "sqlite").serveProvider("extensions: {'urn:example:h-r:2.0:User': {grade: integer}}", "", "")
	config := p.get("/ServiceProviderConfig?filter=ignored")
	testbed.Equal(t, "support", []string{config.at("etag/supported"), config.at("sort/supported"), config.at("changePassword/supported")}, []string{"true", "false", "false"})
	testbed.Equal(t, "content type", config.header.Get("Content-Type"), "application/scim+json")
	testbed.Equal(t, "endpoints", p.get("/ResourceTypes").at("Resources/*/endpoint"), "/Users /Groups")
	for urn := range strings.FieldsSeq(p.get("/ResourceTypes/User").at("schemaExtensions/*/schema") + " " + userURN) {
		testbed.Equal(t, "location", p.get("/Schemas/"+urn).at("meta/location"), p.url+"/Schemas/"+urn)
	}
	testbed.Equal(t, "custom type", p.get("/Schemas/urn:example:h-r:2.0:User").at("attributes/*/type"), "integer")
	testbed.Equal(t, "uniqueness", p.get("/Schemas/urn:ietf:params:scim:schemas:core:2.0:Group").at("attributes/*/uniqueness"), "server")
	for request, status := range map[string]int{
		"GET /Schemas/urn:x": 404, "GET /nowhere": 404, "POST /Schemas": 405, "DELETE /Users": 405, "GET /.search": 405,
		"GET /Schemas?filter=id+pr": 403, "POST /Bulk": 501, "GET /Me": 501,
	} {
		testbed.Equal(t, "status in the body", p.do(status, request, "").at("status"), fmt.Sprint(status))
	}
}

func TestSearching(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		ids := p.createUsers(3)
		p.patch("/Users/"+ids[1], `{"op":"add","value":{"title":"Chief","displayName":"Staff","externalId":"X1","name":{"givenName":"A","familyName":"B"},"$E":{"division":"D"}}}`)
		group, groupID := p.create("Groups", `{"displayName":"Staff","members":`+memberList(ids[1:]...)+`}`)
		p.wantFound("Users", `externalId eq "X1" or userName eq "U02"`, ids[1:]...)
		p.wantFound("Users", `externalId eq "x1"`)
		p.wantFound("Users", `displayName eq "staff" and $E:division pr`, ids[1])
		p.wantFound("Users", `not (title pr) and meta.created gt "2020-01-01T00:00:00Z"`, ids[0], ids[2])
		p.wantFound("Users", `groups.value eq "`+groupID+`"`, ids[1:]...)
		p.wantFound("Groups", `members[value eq "`+ids[2]+`"] and not (members eq "`+ids[0]+`")`, groupID)
		p.wantFound("Groups", `members pr`, groupID)

		both := p.do(http.StatusOK, "POST /.search", `{"filter":"displayName eq \"Staff\" or userName sw \"u02\"","startIndex":2,"attributes":["meta.resourceType"]}`)
		testbed.Equal(t, "a search of the root", []string{both.at("totalResults"), both.at("Resources/*/meta")}, []string{"3", `{"resourceType":"User"} {"resourceType":"Group"}`})
		testbed.Equal(t, "a count alone", p.do(http.StatusOK, "POST /Users/.search", `{"count":0}`).at("totalResults"), "3")
		testbed.Equal(t, "odd paging", p.get("/Users?startIndex=-5&count=99999999999999999999").at("itemsPerPage"), "3")

		testbed.Equal(t, "attributes", strings.TrimSpace(p.get("/Users/"+ids[1]+"?attributes=NAME.givenName,$E:division,nothing").body),
			fmt.Sprintf(`{"schemas":[%q,%q],"id":%q,"name":{"givenName":"A"},%[2]q:{"division":"D"}}`, userURN, enterpriseURN, ids[1]))
		testbed.Equal(t, "a filter in attributes", p.get(group+"?attributes="+url.QueryEscape(`members[type eq "User"]`)).at("members/*/value"), strings.Join(ids[1:], " "))
		rest := p.get("/Users/" + ids[1] + "?excludedAttributes=id,name.givenName,$E")
		testbed.Equal(t, "excluded", []string{rest.at("id"), rest.at("name"), rest.at("$E")}, []string{ids[1], `{"familyName":"B"}`, ""})
		testbed.Equal(t, "a PATCH that asks for a body", p.do(http.StatusOK, "PATCH "+group+"?attributes=displayName",
			patchBody(`{"op":"replace","path":"displayName","value":"Ops"}`)).at("displayName"), "Ops")
	})
}

func TestETagsAndLocations(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		created := p.do(http.StatusCreated, "POST /Users", `{"userName":"ann"}`, "X-Forwarded-Proto", "https", "X-Forwarded-Host", "scim.example, inner", "X-Forwarded-Prefix", "/bridge/")
		ann, first := "/Users/"+created.at("id"), created.header.Get("ETag")
		testbed.Equal(t, "meta", []string{created.header.Get("Location"), created.at("meta/location"), created.at("meta/version")},
			[]string{"https://scim.example/bridge/scim/v2" + ann, "https://scim.example/bridge/scim/v2" + ann, first})
		p.do(http.StatusNotModified, "GET "+ann, "", "If-None-Match", first)

		promote := patchBody(`{"op":"add","path":"title","value":"Chief"}`)
		second := p.do(http.StatusOK, "PATCH "+ann, promote, "If-Match", first).header.Get("ETag")
		testbed.Equal(t, "version after no change", p.do(http.StatusOK, "PATCH "+ann, promote, "If-Match", "*").header.Get("ETag"), second)
		for request, body := range map[string]string{"PATCH ": promote, "PUT ": `{"userName":"ann"}`, "DELETE ": ""} {
			p.do(http.StatusPreconditionFailed, request+ann, body, "If-Match", first)
		}
		p.do(http.StatusNoContent, "DELETE "+ann, "", "If-Match", first+", "+second)
	})
}

func TestErrorsNameTheirCause(t *testing.T) {
	t.Parallel()
	p := newSite(t, "sqlite").serveProvider("", "", "")
	ann, _ := p.create("Users", `{"userName":"ann"}`)
	before := p.get(ann).body
	atomic := func(operation string) string {
		return patchBody(`{"op":"add","path":"title","value":"Chief"}`, operation)
	}
	filter := func(text string) string { return "GET /Users?filter=" + url.QueryEscape(text) }
	for _, test := range []struct {
		status              int
		request, body, want string
	}{
		{400, "POST /Users", `{"userName":`, "invalidSyntax the body is not valid JSON"},
		{400, "POST /Users", `[]`, "invalidSyntax the body must be a JSON object"},
		{400, "POST /Users", "{\"userName\":\"\xff\"}", "invalidSyntax the body is not UTF-8"},
		{400, "POST /Users", strings.Repeat("[", 1<<20), "invalidSyntax"},
		{400, "POST /Users", `{"title":"x"}`, "invalidValue userName is required"},
		{400, "POST /Users", `{"userName":"b","emails":[{"primary":"maybe"}]}`, "invalidValue emails.primary must be of type boolean"},
		{400, "POST /Users", `{"userName":"` + strings.Repeat("b", 65) + `"}`, "invalidValue the user cannot be provisioned: username: the login has 65"},
		{400, "POST /Users", `{"userName":"b","externalId":"` + strings.Repeat("b", 257) + `"}`, "limit of 256 bytes"},
		{409, "POST /Users", `{"userName":"ann@elsewhere.example"}`, "uniqueness the pool login ann@example.com belongs to the User"},
		{400, "PATCH " + ann, patchBody(), "invalidSyntax"},
		{400, "PATCH " + ann, atomic(`{"op":"move"}`), "invalidSyntax"},
		{400, "PATCH " + ann, atomic(`{"op":"remove"}`), "noTarget"},
		{400, "PATCH " + ann, atomic(`{"op":"replace","path":"emails[value co \"x\"].type","value":"work"}`), "noTarget"},
		{400, "PATCH " + ann, atomic(`{"op":"replace","path":"emails[type eq \"unheard of\"].value","value":"a@b"}`), "noTarget"},
		{400, "PATCH " + ann, atomic(`{"op":"replace","path":"emails[","value":"x"}`), "invalidPath"},
		{400, "PATCH " + ann, atomic(`{"op":"replace","path":"id","value":"x"}`), "mutability id cannot be changed"},
		{400, "PATCH " + ann, atomic(`{"op":"remove","path":"userName"}`), "mutability userName is required"},
		{400, filter(""), "", "invalidFilter"},
		{400, filter(`userName eq 'ann'`), "", "invalidFilter the filter is not valid: expected text in double quotes"},
		{400, filter(`shoeSize eq 9`), "", `has no attribute "shoeSize"`},
		{400, filter(`password eq "x"`), "", "cannot be filtered on"},
		{400, filter(strings.Repeat("(", 10_000)), "", "nested more than 32 deep"},
		{400, "POST /.search", `{"filter":"` + strings.Repeat("(", 1<<20) + `"}`, "longer than the limit"},
		{400, "GET /Users?count=many", "", "whole numbers"},
		{413, "PATCH " + ann, patchBody(slices.Repeat([]string{`{}`}, 10_001)...), "at most 10000 operations"},
		{413, "PUT " + ann, `{"userName":"ann","other":[` + strings.Repeat(`",",`, 600_000) + `1]}`, "with 600000 values"},
		{413, "POST /Groups", `{"displayName":"all","members":[` + strings.Repeat(`"x",`, 250_000) + `"x"]}`, "at most 250000 members"},
		{413, "PUT " + ann, `{"userName":"ann","nickName":"\"` + strings.Repeat(",", 700_000) + `"}`, "at most 256 KiB"},
		{413, "PUT " + ann, `{"userName":"ann","title":"` + strings.Repeat("x", 300<<10) + `"}`, "at most 256 KiB"},
		{413, "PUT " + ann, `{"userName":"ann","roles":[` + strings.Repeat(`"x",`, 1000) + `"x"]}`, "at most 1000 values"},
	} {
		answer := p.do(test.status, test.request, test.body)
		testbed.Contains(t, answer.at("scimType")+" "+answer.at("detail"), test.want)
	}
	p.client.Transport.(*http.Transport).ExpectContinueTimeout = testbed.Patience
	p.do(http.StatusRequestEntityTooLarge, "POST /Users", strings.Repeat(" ", 16<<20+1), "Expect", "100-continue")
	testbed.Equal(t, "the user after every refusal", p.get(ann).body, before)
}

func TestTheRateLimit(t *testing.T) {
	t.Parallel()
	p := newSite(t, "sqlite").serveProvider("", "", "rate: 0.001")
	p.get("/Schemas")
	testbed.Equal(t, "Retry-After", p.do(http.StatusTooManyRequests, "GET /Schemas", "").header.Get("Retry-After"), "1")
}

func TestConcurrentPatchesSurviveAcrossDaemons(t *testing.T) {
	pushScenario(t, "", func(t *testing.T, p provider) {
		ids := p.createUsers(20)
		group, _ := p.create("Groups", `{"displayName":"Staff"}`)
		daemons := []provider{p, p.serveProvider("", "", "")}
		var clients sync.WaitGroup
		for index, id := range ids {
			for path, operation := range map[string]string{
				group:              `{"op":"add","path":"members","value":` + memberList(id) + `}`,
				"/Users/" + ids[0]: `{"op":"add","path":"roles","value":` + memberList(id) + `}`,
			} {
				clients.Go(func() {
					if answer, err := daemons[index%2].try("PATCH "+path, patchBody(operation)); err != nil || answer.status >= 300 {
						t.Errorf("a PATCH gave %v, %v", answer, err)
					}
				})
			}
		}
		clients.Wait()
		p.wantMembers(group, ids...)
		testbed.Equal(t, "roles", slices.Sorted(strings.FieldsSeq(p.get("/Users/"+ids[0]).at("roles/*/value"))), ids)
	})
}

func TestTheCertificateIsReloaded(t *testing.T) {
	t.Parallel()
	first, second := testbed.NewCertificates(t), testbed.NewCertificates(t)
	p := newSite(t, "sqlite").serveProvider("", "", fmt.Sprintf("cert_file: %q, key_file: %q", first.CertFile, first.KeyFile))
	p.url = strings.Replace(p.url, "http", "https", 1)
	trustedBy := func(authority testbed.Certificates) bool {
		config, err := certs.ClientConfig(authority.CAFile)
		testbed.Must(t, err)
		p.client = &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
		answer, err := p.try("GET /ServiceProviderConfig", "")
		return err == nil && strings.HasPrefix(answer.at("meta/location"), "https://")
	}
	testbed.Must(t, os.Rename(second.CertFile, first.CertFile))
	testbed.Eventually(t, "the half-written pair is noticed", func() bool {
		testbed.Equal(t, "the old certificate serves", trustedBy(first), true)
		return strings.Contains(p.log.String(), "the old certificate stays")
	})
	testbed.Must(t, os.Rename(second.KeyFile, first.KeyFile))
	testbed.Eventually(t, "the new certificate serves", func() bool { return trustedBy(second) })
}
