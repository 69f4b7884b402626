package test

import (
	"context"
	"encoding/base64"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

// backend is a store that a test can use.
type backend struct {
	url string
	// server is nil for SQLite.
	server *testbed.Server
	// folder holds every file that it writes.
	folder string
}

// backends makes an empty store of each kind. The tag e2e adds Redis.
var backends = map[string]func(t testing.TB) backend{
	"sqlite": func(t testing.TB) backend {
		t.Helper()
		folder := t.TempDir()
		return backend{url: "sqlite:" + filepath.Join(folder, "idbridge.db"), folder: folder}
	},
}

// site is a configuration with its store and its emulator.
type site struct {
	t        testing.TB
	folder   string
	hub      *testbed.Hub
	newStore func(t testing.TB) backend
	store    backend
	// hubSettings and sources are parts of the configuration.
	hubSettings, sources string
	log                  testbed.Buffer
}

func newSite(t testing.TB, storeKind string) *site {
	t.Helper()
	s := &site{t: t, folder: t.TempDir(), hub: testbed.StartHub(t, emulator.Behaviour{}), newStore: backends[storeKind], hubSettings: "rate: 0"}
	s.loseStore()
	_, err := secret.CreateKey(filepath.Join(s.folder, "idbridge.key"))
	testbed.Must(t, err)
	return s
}

func (s *site) loseStore() { s.store = s.newStore(s.t) }

func (s *site) writeConfig() string {
	return testbed.WriteFile(s.t, s.folder, "idbridge.yaml", fmt.Sprintf(
		"hub: {userpool_id: %s, token: %s, endpoint: %q, plaintext: true, %s}\nstore: {url: %q}\nsources:\n%s\n",
		testbed.PoolID, testbed.Token, s.hub.Address, s.hubSettings, s.store.url, s.sources))
}

// writes returns the changes sent since it was last called, as "Update(job_title)".
func (s *site) writes() []string {
	var described []string
	for _, call := range s.hub.TakeWrites() {
		text := strings.TrimPrefix(call.Method, "UserService.")
		if update, ok := call.Request.(*idp.UpdateUserRequest); ok {
			text += "(" + strings.Join(update.GetUpdateMask().GetPaths(), ",") + ")"
		}
		described = append(described, text)
	}
	return described
}

// wantWrites checks the changes sent since the last check, in any order.
func (s *site) wantWrites(want ...string) {
	s.t.Helper()
	testbed.Equal(s.t, "writes", slices.Sorted(slices.Values(s.writes())), slices.Sorted(slices.Values(want)))
}

func (s *site) user(name string) *idp.User { return s.hub.User(name + "@" + testbed.Domain) }

func (s *site) signIn(name, password string) emulator.SignInResult {
	return s.hub.SignIn(name+"@"+testbed.Domain, password)
}

func (s *site) wantStatus(want idp.User_Status, names ...string) {
	s.t.Helper()
	for _, name := range names {
		testbed.Equal(s.t, "status of "+name, s.user(name).GetStatus(), want)
	}
}

func (s *site) count(status idp.User_Status) (count int) {
	for _, user := range s.hub.Users() {
		if user.GetStatus() == status {
			count++
		}
	}
	return count
}

// wantNoSecrets looks for secrets, as text of either case and as raw bytes, in
// the store's files, the log and any further output.
func (s *site) wantNoSecrets(hashes []string, outputs ...string) {
	s.t.Helper()
	stored := 0
	testbed.Must(s.t, filepath.WalkDir(s.store.folder, func(path string, entry os.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		stored, outputs = stored+len(content), append(outputs, string(content))
		return err
	}))
	if stored == 0 {
		s.t.Error("the store has no files to search")
	}
	for _, text := range append(outputs, s.log.String()) {
		for _, hash := range hashes {
			var raw []byte
			_, _ = fmt.Sscanf(hash, "%x", &raw)
			forms := []string{hash, strings.ToLower(hash), strings.ToUpper(hash)}
			if len(raw) == 16 {
				forms = append(forms, string(raw), base64.RawStdEncoding.EncodeToString(raw)[:20])
			}
			if slices.ContainsFunc(forms, func(form string) bool { return strings.Contains(text, form) }) {
				s.t.Fatalf("the secret %s was stored or printed", hash)
			}
		}
	}
}

func repeat(count int, text string) []string { return slices.Repeat([]string{text}, count) }

// entry is a person's attributes, with "ou" for the container.
type entry map[string]string

func passwordOf(name string) string { return "Pass-of-" + strings.ToUpper(fmt.Sprintf("%x", name)) }
func ntHash(password string) string { return secret.NTHash(password).Reveal() }

// world is a site whose source is an export, and whose bridge runs in the test's process.
type world struct {
	*site
	// people are keyed by id.
	people map[string]entry
	// trailer is appended to the export.
	trailer string
}

// scenario runs a test on every store, in a world with the given people. A
// person's id is "id-" and their first login.
func scenario(t *testing.T, names []string, body func(t *testing.T, w *world)) {
	t.Helper()
	t.Parallel()
	for kind := range backends {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			w := &world{site: newSite(t, kind), people: map[string]entry{}}
			w.configure("")
			for _, name := range names {
				w.add(name)
			}
			body(t, w)
		})
	}
}

var trio = []string{"ann", "bob", "cat"}

func crowd(size int) []string {
	names := make([]string, size)
	for index := range names {
		names[index] = fmt.Sprintf("u%02d", index)
	}
	return names
}

// configure gives the source more settings.
func (w *world) configure(settings string) {
	w.sources = fmt.Sprintf(`  - {name: corp, type: ldap, url: "file:people.ldif", domain: example.com, passwords: true, users: {bases: [%q]}, %s}`,
		testbed.PeopleOU, settings)
}

func (w *world) add(name string) entry {
	w.people["id-"+name] = entry{
		"ou": "People", "entryUUID": "id-" + name, "uid": name, "cn": "Person " + name, "sambaNTPassword": ntHash(passwordOf(name)),
	}
	return w.person(name)
}

func (w *world) person(name string) entry { return w.people["id-"+name] }

func (w *world) remove(names ...string) {
	for _, name := range names {
		delete(w.people, "id-"+name)
	}
}

func (w *world) writeExport() {
	export := fmt.Sprintf("dn: %s\nobjectClass: organizationalUnit\n\n", testbed.PeopleOU)
	for _, id := range slices.Sorted(maps.Keys(w.people)) {
		export += fmt.Sprintf("dn: cn=%s,ou=%s,%s\nobjectClass: inetOrgPerson\n", id, w.people[id]["ou"], testbed.Suffix)
		for name, value := range w.people[id] {
			export += name + ": " + value + "\n"
		}
		export += "\n"
	}
	testbed.WriteFile(w.t, w.folder, "people.ldif", export+w.trailer)
}

func (w *world) open(rehearse bool) *bridge.Bridge {
	w.t.Helper()
	w.writeExport()
	loaded, err := config.Load(w.writeConfig(), os.LookupEnv)
	testbed.Must(w.t, err)
	opened, err := bridge.Open(w.t.Context(), bridge.Options{Config: loaded, Log: slog.New(slog.NewTextHandler(&w.log, nil)), Rehearse: rehearse})
	testbed.Must(w.t, err)
	return opened
}

func fullRun(ctx context.Context, opened *bridge.Bridge, claimOrphans string) (*bridge.Result, error) {
	defer opened.Close()
	return opened.Sync(ctx, bridge.RunOptions{Sources: opened.Sources, ClaimOrphans: claimOrphans, Progress: func(string, int, int) {}})
}

func (w *world) run(rehearse bool) *bridge.Result {
	w.t.Helper()
	result, err := fullRun(w.t.Context(), w.open(rehearse), "")
	testbed.Must(w.t, err)
	return result
}

// sync makes a plan and then a run, and checks that the plan foretold the run.
func (w *world) sync() *bridge.Result {
	w.t.Helper()
	planned, done := w.run(true), w.run(false)
	testbed.Equal(w.t, "totals of the run, against the plan's", done.Totals, planned.Totals)
	testbed.Equal(w.t, "failures of the run, against the plan's", causes(done), causes(planned))
	testbed.Equal(w.t, "holds of the run, against the plan's", done.Holds, planned.Holds)
	return done
}

// settle makes a run that must leave nothing for a person, and checks its writes.
func (w *world) settle(writes ...string) *bridge.Result {
	w.t.Helper()
	result := w.sync()
	testbed.Must(w.t, result.ReadError())
	testbed.Equal(w.t, "failures", causes(result), nil)
	testbed.Equal(w.t, "holds", result.Holds, nil)
	w.wantWrites(writes...)
	return result
}

// seed creates everybody.
func (w *world) seed() {
	w.t.Helper()
	w.settle(repeat(len(w.people), "Create")...)
}

func causes(result *bridge.Result) []string {
	var texts []string
	for _, group := range result.Failures {
		texts = append(texts, fmt.Sprintf("%s, %d: %s", group.Kind, len(group.People), group.Cause))
	}
	return texts
}

func (w *world) approve(id string) {
	w.t.Helper()
	opened := w.open(false)
	defer opened.Close()
	all, err := opened.Holds().List(w.t.Context())
	testbed.Must(w.t, err)
	for _, hold := range all {
		if hold.ID == id {
			testbed.Must(w.t, opened.Holds().Approve(w.t.Context(), hold))
			return
		}
	}
	w.t.Fatalf("there is no hold %s", id)
}
