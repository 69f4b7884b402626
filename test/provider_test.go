package test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/internal/testbed"
)

const (
	providerToken = "first-token-of-the-provider"
	// $E and $U in a request stand for these.
	enterpriseURN = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"
	userURN       = "urn:ietf:params:scim:schemas:core:2.0:User"
)

var expand = strings.NewReplacer("$E", enterpriseURN, "$U", userURN).Replace

// provider plays an identity provider against a daemon in the test's process.
type provider struct {
	*site
	url, token string
	client     *http.Client
	// stop ends the daemon, and waits for it.
	stop func()
}

// pushScenario runs a test on every store, with a daemon whose one source has the given settings.
func pushScenario(t *testing.T, settings string, body func(t *testing.T, p provider)) {
	t.Helper()
	t.Parallel()
	for kind := range backends {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			body(t, newSite(t, kind).serveProvider(settings, "", ""))
		})
	}
}

// configureProvider gives the site a SCIM source, and returns the client for it.
func (s *site) configureProvider(settings, moreSources, endpointSettings string) provider {
	address := testbed.FreeAddress(s.t)
	s.sources = fmt.Sprintf("  - {name: idp, type: scim, token: [%s, second-token-of-the-provider], domain: example.com, %s}\n%s\nscim: {listen: %q, %s}",
		providerToken, settings, moreSources, address, endpointSettings)
	transport := &http.Transport{MaxIdleConnsPerHost: 100}
	s.t.Cleanup(transport.CloseIdleConnections)
	return provider{site: s, url: "http://" + address + "/scim/v2", token: providerToken, client: &http.Client{Transport: transport}}
}

func (s *site) serveProvider(settings, moreSources, endpointSettings string) provider {
	s.t.Helper()
	p := s.configureProvider(settings, moreSources, endpointSettings)
	opened := s.openBridge(false)
	ctx, cancel := context.WithCancel(s.t.Context())
	started, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- daemon.Serve(ctx, opened, func() { close(started) }) }()
	select {
	case <-started:
	case err := <-ended:
		s.t.Fatal(err)
	}
	p.stop = sync.OnceFunc(func() {
		p.client.CloseIdleConnections()
		cancel()
		if err := <-ended; err != nil {
			s.t.Error(err)
		}
		opened.Close()
	})
	s.t.Cleanup(p.stop)
	return p
}

// reply is an answer of the endpoint.
type reply struct {
	status int
	header http.Header
	body   string
}

// try makes a request such as "GET /Users". Headers are pairs of name and value.
func (p provider) try(request, body string, headers ...string) (reply, error) {
	method, path, _ := strings.Cut(expand(request), " ")
	prepared, err := http.NewRequestWithContext(p.t.Context(), method, p.url+path, strings.NewReader(expand(body)))
	if err != nil {
		return reply{}, err
	}
	prepared.Header.Set("Authorization", "Bearer "+p.token)
	prepared.Header.Set("Content-Type", "application/scim+json")
	for ; len(headers) > 0; headers = headers[2:] {
		prepared.Header.Set(headers[0], headers[1])
	}
	response, err := p.client.Do(prepared)
	if err != nil {
		return reply{}, err
	}
	defer func() { _ = response.Body.Close() }()
	content, err := io.ReadAll(response.Body)
	return reply{status: response.StatusCode, header: response.Header, body: string(content)}, err
}

// do makes a request and checks its status.
func (p provider) do(status int, request, body string, headers ...string) reply {
	p.t.Helper()
	answer, err := p.try(request, body, headers...)
	testbed.Must(p.t, err)
	if answer.status != status {
		p.t.Fatalf("%.200s %.500s gave %d, not %d: %.1000s", request, body, answer.status, status, answer.body)
	}
	return answer
}

// create returns the new resource's path, and its id.
func (p provider) create(endpoint, body string) (path, id string) {
	p.t.Helper()
	id = p.do(http.StatusCreated, "POST /"+endpoint, body).at("id")
	return "/" + endpoint + "/" + id, id
}

func patchBody(operations ...string) string {
	return `{"schemas":["urn:ietf:params:scim:api:messages:2.0:PatchOp"],"Operations":[` + strings.Join(operations, ",") + `]}`
}

func (p provider) patch(path string, operations ...string) reply {
	p.t.Helper()
	status := http.StatusOK
	if strings.HasPrefix(path, "/Groups") {
		status = http.StatusNoContent
	}
	return p.do(status, "PATCH "+path, patchBody(operations...))
}

func (p provider) get(path string) reply {
	p.t.Helper()
	return p.do(http.StatusOK, "GET "+path, "")
}

// wantFound checks the ids that a filter gives.
func (p provider) wantFound(endpoint, filter string, ids ...string) {
	p.t.Helper()
	found := p.get("/" + endpoint + "?filter=" + url.QueryEscape(strings.ReplaceAll(filter, "$E", enterpriseURN)))
	testbed.Equal(p.t, filter, []string{found.at("Resources/*/id"), found.at("totalResults")}, []string{strings.Join(ids, " "), strconv.Itoa(len(ids))})
}

func (p provider) wantMembers(group string, ids ...string) {
	p.t.Helper()
	testbed.Equal(p.t, "members", p.get(group).at("members/*/value"), strings.Join(ids, " "))
}

// at returns the values at a path such as "emails/*/value", with spaces between them.
func (r reply) at(path string) string {
	nodes := []json.RawMessage{[]byte(r.body)}
	for name := range strings.SplitSeq(strings.ReplaceAll(path, "$E", enterpriseURN), "/") {
		var next []json.RawMessage
		for _, node := range nodes {
			var items []json.RawMessage
			var members map[string]json.RawMessage
			if name == "*" && json.Unmarshal(node, &items) == nil {
				next = append(next, items...)
			} else if json.Unmarshal(node, &members) == nil && members[name] != nil {
				next = append(next, members[name])
			}
		}
		nodes = next
	}
	texts := make([]string, len(nodes))
	for index, node := range nodes {
		if json.Unmarshal(node, &texts[index]) != nil {
			texts[index] = string(node)
		}
	}
	return strings.Join(texts, " ")
}

// awaitUser waits until a pool user is as described by "external id|status|full name|email|department".
func (s *site) awaitUser(name, want string) {
	s.t.Helper()
	testbed.Eventually(s.t, name+" is "+want, func() bool {
		user := s.user(name)
		return fmt.Sprintf("%s|%s|%s|%s|%s", user.GetExternalId(), user.GetStatus(), user.GetFullName(), user.GetEmail(), user.GetDepartment()) == want
	})
}

func (s *site) awaitGone(name string) {
	s.t.Helper()
	s.awaitStatus(idp.User_STATUS_UNSPECIFIED, name)
}
