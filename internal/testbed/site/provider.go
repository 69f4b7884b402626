package site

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

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/redis"
	"github.com/idbridge/idbridge/internal/store/sqlite"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

const (
	ProviderToken = "first-token-of-the-provider"
	// EnterpriseURN and UserURN are what $E and $U in a request stand for.
	EnterpriseURN = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"
	UserURN       = "urn:ietf:params:scim:schemas:core:2.0:User"
)

var expand = strings.NewReplacer("$E", EnterpriseURN, "$U", UserURN).Replace

// Provider plays an identity provider against a daemon in the test's process.
type Provider struct {
	*Site
	URL, Token string
	Client     *http.Client
	// stop ends the daemon, and waits for it.
	Stop func()
}

// ConfigureProvider gives the site a SCIM source, and returns the client for it.
func (s *Site) ConfigureProvider(settings, moreSources, endpointSettings string) Provider {
	address := testbed.FreeAddress(s.T)
	s.Sources = fmt.Sprintf("  - {name: idp, type: scim, token: [%s, second-token-of-the-provider], domain: example.com, %s}\n%s\nscim: {listen: %q, %s}",
		ProviderToken, settings, moreSources, address, endpointSettings)
	transport := &http.Transport{MaxIdleConnsPerHost: 100}
	s.T.Cleanup(transport.CloseIdleConnections)
	return Provider{Site: s, URL: "http://" + address + "/scim/v2", Token: ProviderToken, Client: &http.Client{Transport: transport}}
}

// Reply is an answer of the endpoint.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Try makes a request such as "GET /Users". Headers are pairs of name and value.
func (p Provider) Try(request, body string, headers ...string) (Reply, error) {
	method, path, _ := strings.Cut(expand(request), " ")
	prepared, err := http.NewRequestWithContext(p.T.Context(), method, p.URL+path, strings.NewReader(expand(body)))
	if err != nil {
		return Reply{}, err
	}
	prepared.Header.Set("Authorization", "Bearer "+p.Token)
	prepared.Header.Set("Content-Type", "application/scim+json")
	for ; len(headers) > 0; headers = headers[2:] {
		prepared.Header.Set(headers[0], headers[1])
	}
	response, err := p.Client.Do(prepared)
	if err != nil {
		return Reply{}, err
	}
	defer func() { _ = response.Body.Close() }()
	content, err := io.ReadAll(response.Body)
	return Reply{Status: response.StatusCode, Header: response.Header, Body: string(content)}, err
}

// Do makes a request and checks its status.
func (p Provider) Do(status int, request, body string, headers ...string) Reply {
	p.T.Helper()
	answer, err := p.Try(request, body, headers...)
	testbed.Must(p.T, err)
	if answer.Status != status {
		p.T.Fatalf("%.200s %.500s gave %d, not %d: %.1000s", request, body, answer.Status, status, answer.Body)
	}
	return answer
}

// Create returns the new resource's path, and its id.
func (p Provider) Create(endpoint, body string) (path, id string) {
	p.T.Helper()
	id = p.Do(http.StatusCreated, "POST /"+endpoint, body).At("id")
	return "/" + endpoint + "/" + id, id
}

func PatchBody(operations ...string) string {
	return `{"schemas":["urn:ietf:params:scim:api:messages:2.0:PatchOp"],"Operations":[` + strings.Join(operations, ",") + `]}`
}

func (p Provider) Patch(path string, operations ...string) Reply {
	p.T.Helper()
	status := http.StatusOK
	if strings.HasPrefix(path, "/Groups") {
		status = http.StatusNoContent
	}
	return p.Do(status, "PATCH "+path, PatchBody(operations...))
}

func (p Provider) Get(path string) Reply {
	p.T.Helper()
	return p.Do(http.StatusOK, "GET "+path, "")
}

// WantFound checks the ids that a filter gives.
func (p Provider) WantFound(endpoint, filter string, ids ...string) {
	p.T.Helper()
	found := p.Get("/" + endpoint + "?filter=" + url.QueryEscape(strings.ReplaceAll(filter, "$E", EnterpriseURN)))
	testbed.Equal(p.T, filter, []string{found.At("Resources/*/id"), found.At("totalResults")}, []string{strings.Join(ids, " "), strconv.Itoa(len(ids))})
}

func (p Provider) WantMembers(group string, ids ...string) {
	p.T.Helper()
	testbed.Equal(p.T, "members", p.Get(group).At("members/*/value"), strings.Join(ids, " "))
}

// At returns the values at a path such as "emails/*/value", with spaces between them.
func (r Reply) At(path string) string {
	nodes := []json.RawMessage{[]byte(r.Body)}
	for name := range strings.SplitSeq(strings.ReplaceAll(path, "$E", EnterpriseURN), "/") {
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

// AwaitUser waits until a pool user is as described by "external id|status|full name|email|department".
func (s *Site) AwaitUser(name, want string) {
	s.T.Helper()
	testbed.Eventually(s.T, name+" is "+want, func() bool {
		user := s.User(name)
		return fmt.Sprintf("%s|%s|%s|%s|%s", user.GetExternalId(), user.GetStatus(), user.GetFullName(), user.GetEmail(), user.GetDepartment()) == want
	})
}

func (s *Site) AwaitGone(name string) {
	s.T.Helper()
	s.AwaitStatus(idp.User_STATUS_UNSPECIFIED, name)
}

func (p Provider) CreateUsers(count int) (ids []string) {
	p.T.Helper()
	for _, name := range Crowd(count) {
		_, id := p.Create("Users", fmt.Sprintf(`{"schemas":["$U"],"userName":%q}`, name))
		ids = append(ids, id)
	}
	return ids
}

func MemberList(ids ...string) string {
	items := make([]string, len(ids))
	for index, id := range ids {
		items[index] = fmt.Sprintf(`{"value":%q}`, id)
	}
	return "[" + strings.Join(items, ",") + "]"
}

func (s *Site) CutCloud() {
	s.Hub.Fault(func(emulator.Call) error { return status.Error(codes.Unavailable, "down") })
}

func (s *Site) AwaitFullRun() {
	s.T.Helper()
	testbed.Eventually(s.T, "a full run ends", func() bool { return strings.Contains(s.Log.String(), FullRunLine) })
}

// OpenStore opens the site's store beside the product, until the test ends. Redis must have no settings of its own.
func (s *Site) OpenStore() store.Store {
	s.T.Helper()
	opened := s.openStore()
	s.T.Cleanup(func() { _ = opened.Close() })
	return opened
}

func (s *Site) openStore() (opened store.Store) {
	s.T.Helper()
	var err error
	if path, isFile := strings.CutPrefix(s.Store.URL, "sqlite:"); isFile {
		opened, err = sqlite.Open(s.T.Context(), path)
	} else {
		opened, err = redis.Open(redis.Options{URL: secret.NewText(s.Store.URL), Prefix: "idbridge:"})
	}
	testbed.Must(s.T, err)
	return opened
}

func (s *Site) AwaitEmptyQueue() {
	s.T.Helper()
	opened := s.openStore()
	defer func() { _ = opened.Close() }() // while it is open, no daemon is alone on the store
	testbed.Eventually(s.T, "the queue is empty", func() bool {
		left, err := opened.Backlog(s.T.Context(), testbed.Patience)
		return err == nil && left == 0
	})
}

// RunDaemon runs a daemon in the test's process, until the provider's Stop is called or the test ends.
func (p Provider) RunDaemon(serve func(ctx context.Context, started func()) error) Provider {
	p.T.Helper()
	ctx, cancel := context.WithCancel(p.T.Context())
	started, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- serve(ctx, func() { close(started) }) }()
	select {
	case <-started:
	case err := <-ended:
		p.T.Fatal(err)
	}
	p.Stop = sync.OnceFunc(func() {
		p.Client.CloseIdleConnections()
		cancel()
		if err := <-ended; err != nil {
			p.T.Error(err)
		}
	})
	p.T.Cleanup(p.Stop)
	return p
}
