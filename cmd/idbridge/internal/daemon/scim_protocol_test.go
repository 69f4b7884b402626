package daemon_test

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
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestAuthenticationComesFirstAndSourcesAreApart(t *testing.T) {
	t.Parallel()
	const otherToken = "the-token-of-another-source"
	p := serveProvider(site.New(t, "sqlite"), "", "  - {name: other, type: scim, domain: example.com, token: "+otherToken+"}", "")
	ann, id := p.Create("Users", `{"userName":"ann"}`)
	for _, header := range []string{"", "Bearer", "Bearer wrong", site.ProviderToken, "Basic " + site.ProviderToken, "Bearer " + site.ProviderToken + "x"} {
		for _, request := range []string{"GET /Schemas", "GET /nowhere", "POST /Users", "GET /Users?filter=%"} {
			testbed.Contains(t, p.Do(http.StatusUnauthorized, request, "", "Authorization", header).Header.Get("WWW-Authenticate"), "Bearer")
		}
	}
	p.Do(http.StatusOK, "GET "+ann, "", "Authorization", "bearer second-token-of-the-provider")

	p.Token = otherToken
	p.Do(http.StatusNotFound, "GET "+ann, "")
	p.Do(http.StatusNotFound, "DELETE "+ann, "")
	p.WantFound("Users", `userName eq "ann" or id eq "`+id+`"`)
	group, _ := p.Create("Groups", `{"displayName":"Theirs","members":`+site.MemberList(id)+`}`)
	p.WantMembers(group)
}

func TestDiscovery(t *testing.T) {
	t.Parallel()
	p := serveProvider(site.New(t, "sqlite"), "extensions: {'urn:example:h-r:2.0:User': {grade: integer}}", "", "")
	config := p.Get("/ServiceProviderConfig?filter=ignored")
	testbed.Equal(t, "support", []string{config.At("etag/supported"), config.At("sort/supported"), config.At("changePassword/supported")}, []string{"true", "false", "false"})
	testbed.Equal(t, "content type", config.Header.Get("Content-Type"), "application/scim+json")
	testbed.Equal(t, "endpoints", p.Get("/ResourceTypes").At("Resources/*/endpoint"), "/Users /Groups")
	for urn := range strings.FieldsSeq(p.Get("/ResourceTypes/User").At("schemaExtensions/*/schema") + " " + site.UserURN) {
		testbed.Equal(t, "location", p.Get("/Schemas/"+urn).At("meta/location"), p.URL+"/Schemas/"+urn)
	}
	testbed.Equal(t, "custom type", p.Get("/Schemas/urn:example:h-r:2.0:User").At("attributes/*/type"), "integer")
	testbed.Equal(t, "uniqueness", p.Get("/Schemas/urn:ietf:params:scim:schemas:core:2.0:Group").At("attributes/*/uniqueness"), "server")
	for request, status := range map[string]int{
		"GET /Schemas/urn:x": 404, "GET /nowhere": 404, "POST /Schemas": 405, "DELETE /Users": 405, "GET /.search": 405,
		"GET /Schemas?filter=id+pr": 403, "POST /Bulk": 501, "GET /Me": 501,
	} {
		testbed.Equal(t, "status in the body", p.Do(status, request, "").At("status"), fmt.Sprint(status))
	}
}

func TestSearching(t *testing.T) {
	pushScenario(t, func(t *testing.T, p site.Provider) {
		ids := p.CreateUsers(3)
		p.Patch("/Users/"+ids[1], `{"op":"add","value":{"title":"Chief","displayName":"Staff","externalId":"X1","name":{"givenName":"A","familyName":"B"},"$E":{"division":"D"}}}`)
		group, groupID := p.Create("Groups", `{"displayName":"Staff","members":`+site.MemberList(ids[1:]...)+`}`)
		p.WantFound("Users", `externalId eq "X1" or userName eq "U02"`, ids[1:]...)
		p.WantFound("Users", `externalId eq "x1"`)
		p.WantFound("Users", `displayName eq "staff" and $E:division pr`, ids[1])
		p.WantFound("Users", `not (title pr) and meta.created gt "2020-01-01T00:00:00Z"`, ids[0], ids[2])
		p.WantFound("Users", `groups.value eq "`+groupID+`"`, ids[1:]...)
		p.WantFound("Groups", `members[value eq "`+ids[2]+`"] and not (members eq "`+ids[0]+`")`, groupID)
		p.WantFound("Groups", `members pr`, groupID)

		both := p.Do(http.StatusOK, "POST /.search", `{"filter":"displayName eq \"Staff\" or userName sw \"u02\"","startIndex":2,"attributes":["meta.resourceType"]}`)
		testbed.Equal(t, "a search of the root", []string{both.At("totalResults"), both.At("Resources/*/meta")}, []string{"3", `{"resourceType":"User"} {"resourceType":"Group"}`})
		testbed.Equal(t, "a count alone", p.Do(http.StatusOK, "POST /Users/.search", `{"count":0}`).At("totalResults"), "3")
		testbed.Equal(t, "odd paging", p.Get("/Users?startIndex=-5&count=99999999999999999999").At("itemsPerPage"), "3")

		testbed.Equal(t, "attributes", strings.TrimSpace(p.Get("/Users/"+ids[1]+"?attributes=NAME.givenName,$E:division,nothing").Body),
			fmt.Sprintf(`{"schemas":[%q,%q],"id":%q,"name":{"givenName":"A"},%[2]q:{"division":"D"}}`, site.UserURN, site.EnterpriseURN, ids[1]))
		testbed.Equal(t, "a filter in attributes", p.Get(group+"?attributes="+url.QueryEscape(`members[type eq "User"]`)).At("members/*/value"), strings.Join(ids[1:], " "))
		rest := p.Get("/Users/" + ids[1] + "?excludedAttributes=id,name.givenName,$E")
		testbed.Equal(t, "excluded", []string{rest.At("id"), rest.At("name"), rest.At("$E")}, []string{ids[1], `{"familyName":"B"}`, ""})
		testbed.Equal(t, "a PATCH that asks for a body", p.Do(http.StatusOK, "PATCH "+group+"?attributes=displayName",
			site.PatchBody(`{"op":"replace","path":"displayName","value":"Ops"}`)).At("displayName"), "Ops")
	})
}

func TestETagsAndLocations(t *testing.T) {
	pushScenario(t, func(t *testing.T, p site.Provider) {
		created := p.Do(http.StatusCreated, "POST /Users", `{"userName":"ann"}`, "X-Forwarded-Proto", "https", "X-Forwarded-Host", "scim.example, inner", "X-Forwarded-Prefix", "/bridge/")
		ann, first := "/Users/"+created.At("id"), created.Header.Get("ETag")
		testbed.Equal(t, "meta", []string{created.Header.Get("Location"), created.At("meta/location"), created.At("meta/version")},
			[]string{"https://scim.example/bridge/scim/v2" + ann, "https://scim.example/bridge/scim/v2" + ann, first})
		p.Do(http.StatusNotModified, "GET "+ann, "", "If-None-Match", first)

		promote := site.PatchBody(`{"op":"add","path":"title","value":"Chief"}`)
		second := p.Do(http.StatusOK, "PATCH "+ann, promote, "If-Match", first).Header.Get("ETag")
		testbed.Equal(t, "version after no change", p.Do(http.StatusOK, "PATCH "+ann, promote, "If-Match", "*").Header.Get("ETag"), second)
		for request, body := range map[string]string{"PATCH ": promote, "PUT ": `{"userName":"ann"}`, "DELETE ": ""} {
			p.Do(http.StatusPreconditionFailed, request+ann, body, "If-Match", first)
		}
		p.Do(http.StatusNoContent, "DELETE "+ann, "", "If-Match", first+", "+second)
	})
}

func TestErrorsNameTheirCause(t *testing.T) {
	t.Parallel()
	p := serveProvider(site.New(t, "sqlite"), "", "", "")
	ann, _ := p.Create("Users", `{"userName":"ann"}`)
	before := p.Get(ann).Body
	atomic := func(operation string) string {
		return site.PatchBody(`{"op":"add","path":"title","value":"Chief"}`, operation)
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
		{400, "PATCH " + ann, `{}`, "invalidSyntax"},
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
		{413, "PATCH " + ann, site.PatchBody(slices.Repeat([]string{`{}`}, 10_001)...), "at most 10000 operations"},
		{413, "PUT " + ann, `{"userName":"ann","other":[` + strings.Repeat(`",",`, 600_000) + `1]}`, "with 600000 values"},
		{413, "POST /Groups", `{"displayName":"all","members":[` + strings.Repeat(`"x",`, 250_000) + `"x"]}`, "at most 250000 members"},
		{413, "PUT " + ann, `{"userName":"ann","nickName":"\"` + strings.Repeat(",", 700_000) + `"}`, "at most 256 KiB"},
		{413, "PUT " + ann, `{"userName":"ann","title":"` + strings.Repeat("x", 300<<10) + `"}`, "at most 256 KiB"},
		{413, "PUT " + ann, `{"userName":"ann","roles":[` + strings.Repeat(`"x",`, 1000) + `"x"]}`, "at most 1000 values"},
	} {
		answer := p.Do(test.status, test.request, test.body)
		testbed.Contains(t, answer.At("scimType")+" "+answer.At("detail"), test.want)
	}
	p.Client.Transport.(*http.Transport).ExpectContinueTimeout = testbed.Patience
	p.Do(http.StatusRequestEntityTooLarge, "POST /Users", strings.Repeat(" ", 16<<20+1), "Expect", "100-continue")
	testbed.Equal(t, "the user after every refusal", p.Get(ann).Body, before)
}

func TestTheRateLimit(t *testing.T) {
	t.Parallel()
	p := serveProvider(site.New(t, "sqlite"), "", "", "rate: 0.001")
	p.Get("/Schemas")
	testbed.Equal(t, "Retry-After", p.Do(http.StatusTooManyRequests, "GET /Schemas", "").Header.Get("Retry-After"), "1")
}

func TestConcurrentPatchesSurviveAcrossDaemons(t *testing.T) {
	pushScenario(t, func(t *testing.T, p site.Provider) {
		ids := p.CreateUsers(20)
		group, _ := p.Create("Groups", `{"displayName":"Staff"}`)
		daemons := []site.Provider{p, serveProvider(p.Site, "", "", "")}
		var clients sync.WaitGroup
		for index, id := range ids {
			for path, operation := range map[string]string{
				group:              `{"op":"add","path":"members","value":` + site.MemberList(id) + `}`,
				"/Users/" + ids[0]: `{"op":"add","path":"roles","value":` + site.MemberList(id) + `}`,
			} {
				clients.Go(func() {
					if answer, err := daemons[index%2].Try("PATCH "+path, site.PatchBody(operation)); err != nil || answer.Status >= 300 {
						t.Errorf("a PATCH gave %v, %v", answer, err)
					}
				})
			}
		}
		clients.Wait()
		p.WantMembers(group, ids...)
		testbed.Equal(t, "roles", slices.Sorted(strings.FieldsSeq(p.Get("/Users/"+ids[0]).At("roles/*/value"))), ids)
	})
}

func TestTheCertificateIsReloaded(t *testing.T) {
	t.Parallel()
	first, second := testbed.NewCertificates(t), testbed.NewCertificates(t)
	p := serveProvider(site.New(t, "sqlite"), "", "", fmt.Sprintf("cert_file: %q, key_file: %q", first.CertFile, first.KeyFile))
	p.URL = strings.Replace(p.URL, "http", "https", 1)
	trustedBy := func(authority testbed.Certificates) bool {
		config, err := certs.ClientConfig(authority.CAFile)
		testbed.Must(t, err)
		p.Client = &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
		answer, err := p.Try("GET /ServiceProviderConfig", "")
		return err == nil && strings.HasPrefix(answer.At("meta/location"), "https://")
	}
	testbed.Must(t, os.Rename(second.CertFile, first.CertFile))
	testbed.Eventually(t, "the half-written pair is noticed", func() bool {
		testbed.Equal(t, "the old certificate serves", trustedBy(first), true)
		return strings.Contains(p.Log.String(), "the old certificate stays")
	})
	testbed.Must(t, os.Rename(second.KeyFile, first.KeyFile))
	testbed.Eventually(t, "the new certificate serves", func() bool { return trustedBy(second) })
}
