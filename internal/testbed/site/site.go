// Package site is an installation of idbridge for a test: a configuration, a store
// and the emulator, with a source to edit and the means to check the pool.
package site

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

const FullRunLine = `msg="full run"`

// Backend is a store that a test can use.
type Backend struct {
	URL string
	// Server is nil for SQLite.
	Server *testbed.Server
	// Folder holds every file that it writes.
	Folder string
}

// Backends makes an empty store of each kind. The tag e2e adds Redis.
var Backends = map[string]func(t testing.TB) Backend{
	"sqlite": func(t testing.TB) Backend {
		t.Helper()
		folder := t.TempDir()
		return Backend{URL: "sqlite:" + filepath.Join(folder, "idbridge.db"), Folder: folder}
	},
}

// Site is a configuration with its store and its emulator.
type Site struct {
	T        testing.TB
	Folder   string
	Hub      *testbed.Hub
	newStore func(t testing.TB) Backend
	Store    Backend
	// HubSettings, StoreSettings and Sources are parts of the configuration.
	HubSettings, StoreSettings, Sources string
	// Credentials replace the static token.
	Credentials string
	Log         testbed.Buffer
	// ConfigName and Endpoint, if set, replace the name of the file and the emulator's address.
	ConfigName, Endpoint string
	// BeforeStart, if set, may change each command.
	BeforeStart func(*exec.Cmd)
}

func New(t testing.TB, storeKind string) *Site {
	t.Helper()
	s := &Site{T: t, Folder: t.TempDir(), Hub: testbed.StartHub(t, emulator.Behaviour{}), newStore: Backends[storeKind], HubSettings: "rate: 0"}
	s.LoseStore()
	_, err := secret.CreateKey(filepath.Join(s.Folder, "idbridge.key"))
	testbed.Must(t, err)
	return s
}

func (s *Site) LoseStore() { s.Store = s.newStore(s.T) }

func (s *Site) WriteConfig() string {
	path := filepath.Join(s.Folder, cmp.Or(s.ConfigName, "idbridge.yaml"))
	text := fmt.Sprintf("hub: {userpool_id: %s, %s, endpoint: %q, plaintext: true, %s}\nstore: {url: %q, %s}\nsources:\n%s\n",
		testbed.PoolID, cmp.Or(s.Credentials, "token: "+testbed.Token), cmp.Or(s.Endpoint, s.Hub.Address), s.HubSettings, s.Store.URL, s.StoreSettings, s.Sources)
	// A process that is just starting may be reading the old one.
	testbed.Must(s.T, os.Rename(testbed.WriteFile(s.T, s.Folder, "draft.yaml", text), path))
	return path
}

// Writes returns the changes sent since it was last called, as "Update(job_title)",
// "Group.Delete", or "ADD 3" for members.
func (s *Site) Writes() []string {
	var described []string
	for _, call := range s.Hub.TakeWrites() {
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

// WantWrites checks the changes sent since the last check, in any order.
func (s *Site) WantWrites(want ...string) {
	s.T.Helper()
	testbed.Equal(s.T, "writes", slices.Sorted(slices.Values(s.Writes())), slices.Sorted(slices.Values(want)))
}

func (s *Site) User(name string) *idp.User { return s.Hub.User(name + "@" + testbed.Domain) }

func (s *Site) SignIn(name, password string) emulator.SignInResult {
	return s.Hub.SignIn(name+"@"+testbed.Domain, password)
}

func (s *Site) WantStatus(want idp.User_Status, names ...string) {
	s.T.Helper()
	for _, name := range names {
		testbed.Equal(s.T, "status of "+name, s.User(name).GetStatus(), want)
	}
}

func (s *Site) AwaitStatus(want idp.User_Status, names ...string) {
	s.T.Helper()
	for _, name := range names {
		testbed.Eventually(s.T, fmt.Sprintf("%s is %s", name, want), func() bool { return s.User(name).GetStatus() == want })
	}
}

func (s *Site) AwaitSignIn(name, password string, want emulator.SignInResult) {
	s.T.Helper()
	testbed.Eventually(s.T, fmt.Sprintf("%s gets %q", name, want), func() bool { return s.SignIn(name, password) == want })
}

func (s *Site) Count(status idp.User_Status) (count int) {
	for _, user := range s.Hub.Users() {
		if user.GetStatus() == status {
			count++
		}
	}
	return count
}

// WantNoSecrets looks for secrets, as text of either case and as raw bytes, in
// the store's files, the log and any further output.
func (s *Site) WantNoSecrets(hashes []string, outputs ...string) {
	s.T.Helper()
	stored := 0
	testbed.Must(s.T, filepath.WalkDir(s.Store.Folder, func(path string, entry os.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		content, err := os.ReadFile(path)
		stored, outputs = stored+len(content), append(outputs, string(content))
		return err
	}))
	if stored == 0 {
		s.T.Error("the store has no files to search")
	}
	// One pass over the text, however many secrets there are.
	var forms []string
	for _, hash := range hashes {
		forms = append(forms, hash, "", strings.ToLower(hash), "", strings.ToUpper(hash), "")
		if raw, err := hex.DecodeString(hash); err == nil && len(raw) == 16 {
			forms = append(forms, string(raw), "", base64.RawStdEncoding.EncodeToString(raw)[:20], "")
		}
	}
	for _, text := range append(outputs, s.Log.String()) {
		if len(strings.NewReplacer(forms...).Replace(text)) != len(text) {
			s.T.Fatalf("a secret was stored or printed in:\n%.2000q", text)
		}
	}
}

func Repeat(count int, text string) []string { return slices.Repeat([]string{text}, count) }

func (s *Site) SuspendInCloud(name string) {
	s.T.Helper()
	_, err := s.Hub.Admin().Suspend(s.T.Context(), &idp.SuspendUserRequest{UserId: s.User(name).GetId()})
	testbed.Must(s.T, err)
}

// Refuse fails every call of one method.
func (s *Site) Refuse(method string, code codes.Code) {
	s.Hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserService."+method {
			return status.Error(code, "refused")
		}
		return nil
	})
}

// Stamp returns a time as a directory writes it, some minutes into a day that is long past.
func Stamp(minute int) string {
	return time.Date(2020, 1, 1, 0, minute, 0, 0, time.UTC).Format("20060102150405Z")
}

// InParallel runs a test for every kind of store at once.
func InParallel(t *testing.T, body func(t *testing.T, storeKind string)) {
	t.Helper()
	t.Parallel()
	for kind := range Backends {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			body(t, kind)
		})
	}
}

// StoreMiB is the size of the SQLite file, or the memory that Redis uses.
func (s *Site) StoreMiB() float64 {
	s.T.Helper()
	if s.Store.Server == nil {
		info, err := os.Stat(strings.TrimPrefix(s.Store.URL, "sqlite:"))
		testbed.Must(s.T, err)
		return float64(info.Size()) / (1 << 20)
	}
	info := testbed.Redis{Server: s.Store.Server, Address: strings.TrimPrefix(s.Store.URL, "redis://")}.Do("INFO", "memory")
	bytes, err := strconv.Atoi(regexp.MustCompile(`used_memory:(\d+)`).FindStringSubmatch(info)[1])
	testbed.Must(s.T, err)
	return float64(bytes) / (1 << 20)
}
