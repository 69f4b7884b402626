//go:build e2e

package replicas

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// modelled is what a source has acknowledged about one person.
type modelled struct {
	name, login, title, password string
	// id is the provider's.
	id                                  string
	disabled, outside, deleted, inGroup bool
	// These are set before such an edit is made.
	everLocked, everUnlocked, everDeleted bool
	history                               []string
}

// model knows nothing of the product's code. It edits each person a few times
// in quick succession and then never again, so that nothing lost is covered up.
type model struct {
	rig     *rig
	groupID string
	// editingDirectory is held during each edit of slapd.
	editingDirectory sync.Mutex

	mu      sync.Mutex
	people  map[string]*modelled
	secrets []string
	wrongs  []string
	edits   int
	// writebacks are in the order in which they were made.
	writebacks []writeback
}

const modelGroupDN = "cn=d-team," + testbed.Suffix

func newModel(r *rig) *model {
	m := &model{rig: r, people: map[string]*modelled{}}
	r.slapd.Add(modelGroupDN, testbed.Attributes{"objectClass": {"groupOfNames"}, "member": {testbed.ReaderDN}})
	for number := range 40 {
		person := m.newPerson(fmt.Sprint("dsteady", number))
		person.disabled, person.everLocked = number < 3, number < 3
		m.people[person.name] = new(m.editDirectory(person, "create"))
		r.slapd.Set("cn="+person.name+","+testbed.PeopleOU, "userPassword", person.password)
	}
	return m
}

func (m *model) newPerson(name string) modelled {
	person := modelled{name: name, login: name, title: "first", password: m.newPassword()}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.people[name] = new(person)
	return person
}

func (m *model) newPassword() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	password := fmt.Sprintf("Made-up-%d-pass", len(m.secrets))
	m.secrets = append(m.secrets, password, site.NTHash(password))
	return password
}

var editKinds = []string{"title", "title", "title", "title", "state", "state", "state", "password", "password", "password", "group", "group", "group", "login", "move", "delete"}

func (m *model) edit(ctx context.Context, random *rand.Rand, prefix string, apply func(modelled, string) modelled) {
	var active [3]modelled
	for number := 0; ctx.Err() == nil; number++ {
		person, kind := &active[random.IntN(len(active))], editKinds[random.IntN(len(editKinds))]
		switch {
		case person.name == "" || person.deleted || len(person.history) > 5:
			*person, kind = m.newPerson(fmt.Sprint(prefix, number)), "create"
		case kind == "title":
			person.title = fmt.Sprint("title ", number)
		case kind == "password":
			person.password = m.newPassword()
		case kind == "login":
			person.login = fmt.Sprint(person.name, ".", number)
		case kind == "group":
			person.inGroup = !person.inGroup
		case kind == "move" && prefix == "d":
			person.everUnlocked = person.everUnlocked || person.outside
			person.outside, person.everLocked = !person.outside, true
		case kind == "delete":
			person.deleted, person.everLocked, person.everDeleted = true, true, prefix == "s"
		default:
			person.everUnlocked = person.everUnlocked || person.disabled
			person.disabled, person.everLocked, kind = !person.disabled, true, "state"
		}
		person.history = append(person.history, time.Now().Format("15:04:05.000 ")+kind)
		m.mu.Lock()
		m.people[person.name] = new(*person)
		m.edits++
		m.mu.Unlock()
		*person = apply(*person, kind)
		time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
	}
}

func (m *model) editDirectory(person modelled, kind string) modelled {
	m.editingDirectory.Lock()
	defer m.editingDirectory.Unlock()
	parents, rdn := map[bool]string{false: testbed.PeopleOU, true: testbed.LeaversOU}, "cn="+person.name
	dn := rdn + "," + parents[person.outside]
	attributes := testbed.Attributes{
		"uid": {person.login}, "title": {person.title}, "sambaNTPassword": {site.NTHash(person.password)}, "nsAccountLock": {strings.ToUpper(strconv.FormatBool(person.disabled))},
	}
	switch slapd := m.rig.slapd; {
	case kind == "create":
		attributes["objectClass"], attributes["sn"] = []string{"inetOrgPerson", "extensibleObject"}, []string{"Made-up"}
		slapd.Add(dn, attributes)
	case kind == "delete":
		slapd.Delete(dn)
	case kind == "move":
		slapd.Move(rdn+","+parents[!person.outside], rdn, parents[person.outside])
	case kind == "group" && person.inGroup:
		slapd.AddValues(modelGroupDN, "member", rdn+","+testbed.PeopleOU)
	case kind == "group":
		slapd.RemoveValues(modelGroupDN, "member", rdn+","+testbed.PeopleOU)
	default:
		slapd.SetAll(dn, attributes)
	}
	return person
}

// create finds the resource again if an earlier try was applied but not answered.
func (m *model) create(endpoint, attribute, name, more string) string {
	if answer := m.rig.push("POST /"+endpoint, fmt.Sprintf(`{%q:%q,"externalId":%[2]q%s}`, attribute, name, more)); answer.Status != http.StatusConflict {
		return answer.At("id")
	}
	return m.rig.push("GET /"+endpoint+"?filter="+url.QueryEscape(fmt.Sprintf("%s eq %q", attribute, name)), "").At("Resources/*/id")
}

func (m *model) editProvider(person modelled, kind string) modelled {
	if m.groupID == "" {
		m.groupID = m.create("Groups", "displayName", "s-team", "")
	}
	request, body := "PATCH /Users/"+person.id, ""
	switch kind {
	case "create":
		person.id = m.create("Users", "userName", person.name, fmt.Sprintf(`,"title":%q,"password":%q`, person.title, person.password))
		return person
	case "delete":
		request = "DELETE /Users/" + person.id
	case "group":
		verb := map[bool]string{true: "add", false: "remove"}[person.inGroup]
		request, body = "PATCH /Groups/"+m.groupID, site.PatchBody(fmt.Sprintf(`{"op":%q,"path":"members","value":%s}`, verb, site.MemberList(person.id)))
	default:
		body = site.PatchBody(`{"op":"replace","value":{` + map[string]string{
			"title": `"title":` + strconv.Quote(person.title), "password": `"password":` + strconv.Quote(person.password),
			"login": `"userName":` + strconv.Quote(person.login), "state": `"active":` + strconv.FormatBool(!person.disabled),
		}[kind] + "}}")
	}
	if answer := m.rig.push(request, body); answer.Status >= http.StatusBadRequest && kind != "delete" {
		m.wrong("%s was refused %s: %s", person.name, kind, answer.Body)
	}
	return person
}

func (m *model) wrong(format string, args ...any) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.wrongs = append(m.wrongs, fmt.Sprintf(format, args...))
}

func nameOf(login string) string { return login[:strings.IndexAny(login, ".@")] }

// watch notes a suspension, a deletion or a reactivation that no edit has asked for, even one that is later undone.
func (m *model) watch(call emulator.Call) {
	unasked := map[string]func(*modelled) bool{
		"UserService.Suspend":    func(person *modelled) bool { return !person.everLocked },
		"UserService.Delete":     func(person *modelled) bool { return !person.everDeleted },
		"UserService.Reactivate": func(person *modelled) bool { return !person.everUnlocked },
	}[call.Method]
	if unasked == nil {
		return
	}
	for _, user := range m.rig.Hub.Users() {
		if user.GetId() != call.Request.(interface{ GetUserId() string }).GetUserId() {
			continue
		}
		m.mu.Lock()
		person := m.people[nameOf(user.GetUsername())]
		m.mu.Unlock()
		if unasked(person) {
			m.wrong("%s wrongly got %s, after %v", person.name, call.Method, person.history)
		}
	}
}

// compare returns each way in which the pool is not what was acknowledged.
func (m *model) compare(steadyDepartment string) []string {
	users, inGroup := map[string][]*idp.User{}, map[string]bool{}
	for _, user := range m.rig.Hub.Users() {
		users[nameOf(user.GetUsername())] = append(users[nameOf(user.GetUsername())], user)
	}
	for _, group := range m.rig.Hub.Groups() {
		for _, member := range group.Members {
			inGroup[nameOf(member)] = true
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	differences := slices.Concat(m.wrongs, m.compareWritebacks())
	for name, person := range m.people {
		var got []string
		for _, user := range users[name] {
			if strings.Contains(name, "steady") && user.GetDepartment() != steadyDepartment {
				differences = append(differences, fmt.Sprintf("%s has %q, not %q", name, user.GetDepartment(), steadyDepartment))
			}
			got = append(got, fmt.Sprint(user.GetUsername(), "|", user.GetJobTitle(), "|", inGroup[name], "|", m.rig.Hub.SignIn(user.GetUsername(), person.password)))
		}
		signIn := map[bool]emulator.SignInResult{false: emulator.SignedIn, true: emulator.NotActive}[person.disabled]
		want := []string{fmt.Sprint(person.login+"@"+testbed.Domain, "|", person.title, "|", person.inGroup, "|", signIn)}
		switch {
		case person.everDeleted:
			want = nil
		// A directory's leaver is frozen as they were last seen, if they ever were.
		case person.deleted || person.outside:
			if want = []string{"suspended and in no group"}; len(got) == 0 || len(got) == 1 && strings.HasSuffix(got[0], "|false|"+string(emulator.NotActive)) {
				continue
			}
		}
		if !slices.Equal(got, want) {
			differences = append(differences, fmt.Sprintf("%s is %q, not %q, after %v", name, got, want, person.history))
		}
	}
	slices.Sort(differences)
	return differences
}
