package test

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

const fullRunLine = `msg="full run"`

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
	hubSettings, storeSettings, sources string
	// credentials replace the static token.
	credentials string
	log         testbed.Buffer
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
	path := filepath.Join(s.folder, "idbridge.yaml")
	text := fmt.Sprintf("hub: {userpool_id: %s, %s, endpoint: %q, plaintext: true, %s}\nstore: {url: %q, %s}\nsources:\n%s\n",
		testbed.PoolID, cmp.Or(s.credentials, "token: "+testbed.Token), s.hub.Address, s.hubSettings, s.store.url, s.storeSettings, s.sources)
	// A process that is just starting may be reading the old one.
	testbed.Must(s.t, os.Rename(testbed.WriteFile(s.t, s.folder, "draft.yaml", text), path))
	return path
}

// openBridge assembles the product in the test's process.
func (s *site) openBridge(rehearse bool) *bridge.Bridge {
	s.t.Helper()
	loaded, err := config.Load(s.writeConfig(), os.LookupEnv)
	testbed.Must(s.t, err)
	opened, err := bridge.Open(s.t.Context(), bridge.Options{Config: loaded, Log: slog.New(slog.NewTextHandler(&s.log, nil)), Rehearse: rehearse})
	testbed.Must(s.t, err)
	return opened
}

// writes returns the changes sent since it was last called, as "Update(job_title)",
// "Group.Delete", or "ADD 3" for members.
func (s *site) writes() []string {
	var described []string
	for _, call := range s.hub.TakeWrites() {
		text := strings.NewReplacer("UserService.", "", "GroupService.", "Group.").Replace(call.Method)
		if members, ok := call.Request.(*organizationmanager.UpdateGroupMembersRequest); ok {
			text = fmt.Sprintf("%s %d", members.GetMemberDeltas()[0].GetAction(), len(members.GetMemberDeltas()))
		}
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

func (s *site) awaitStatus(want idp.User_Status, names ...string) {
	s.t.Helper()
	for _, name := range names {
		testbed.Eventually(s.t, fmt.Sprintf("%s is %s", name, want), func() bool { return s.user(name).GetStatus() == want })
	}
}

func (s *site) awaitSignIn(name, password string, want emulator.SignInResult) {
	s.t.Helper()
	testbed.Eventually(s.t, fmt.Sprintf("%s gets %q", name, want), func() bool { return s.signIn(name, password) == want })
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
	// One pass over the text, however many secrets there are.
	var forms []string
	for _, hash := range hashes {
		forms = append(forms, hash, "", strings.ToLower(hash), "", strings.ToUpper(hash), "")
		if raw, err := hex.DecodeString(hash); err == nil && len(raw) == 16 {
			forms = append(forms, string(raw), "", base64.RawStdEncoding.EncodeToString(raw)[:20], "")
		}
	}
	for _, text := range append(outputs, s.log.String()) {
		if len(strings.NewReplacer(forms...).Replace(text)) != len(text) {
			s.t.Fatalf("a secret was stored or printed in:\n%.2000q", text)
		}
	}
}

func repeat(count int, text string) []string { return slices.Repeat([]string{text}, count) }

func (s *site) suspendInCloud(name string) {
	s.t.Helper()
	_, err := s.hub.Admin().Suspend(s.t.Context(), &idp.SuspendUserRequest{UserId: s.user(name).GetId()})
	testbed.Must(s.t, err)
}
