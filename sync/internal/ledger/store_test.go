package ledger_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/backup"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

var updateFixture = flag.Bool("update", false, "write the fixture of a store format that has not been released")

// fixtureFiles has a store of each format. Only the last is ever written again, and only until it is released.
var fixtureFiles = []string{"testdata/store-format-1.jsonl", "testdata/store-format-2.jsonl"}

// fixtureWorld has the sources and the key of the fixture.
func fixtureWorld(t *testing.T, kind string) (*enginetest.World, func() site.Provider) {
	t.Helper()
	w := enginetest.NewWorld(t, kind, []string{"ann", "bob", "cat", "dan"})
	testbed.WriteFile(t, w.Folder, "idbridge.key", base64.StdEncoding.EncodeToString([]byte("a made-up key for the fixture...")))
	w.AddGroup("sales", "ann", "@inner")
	w.AddGroup("inner", "bob")
	return w, func() site.Provider {
		w.Configure(site.WithGroups + ", guard: {max_removals: 0}")
		w.WriteExport()
		return enginetest.Serve(w.Site, "passwords: true", w.Sources+"\njoin: {by: username, prefer: {password: [corp]}}")
	}
}

func writeFixture(t *testing.T) {
	t.Helper()
	w, serve := fixtureWorld(t, "sqlite")
	w.Hub.AddUser("dan@example.com", "")
	p := serve()
	w.AwaitMembers("sales", "ann bob")
	_, ann := p.Create("Users", `{"userName":"ann","externalId":"hr-ann","title":"Joined"}`)
	p.Create("Groups", `{"displayName":"Отдел кадров","members":`+site.MemberList(ann)+`}`)
	w.AwaitMembers("Otdel-kadrov", "ann")
	p.Stop()
	w.Remove("cat")
	w.Run(false)
	w.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Hour})
	p = serve()
	p.Create("Users", `{"userName":"eve","password":"Sealed-pass-1"}`)
	w.AwaitStatus(idp.User_CREATING, "eve")
	p.Stop()
	opened := w.Open(false)
	defer opened.Close()
	var text strings.Builder
	_, err := backup.Export(t.Context(), opened.Store, &text)
	testbed.Must(t, err)
	testbed.WriteFile(t, ".", fixtureFiles[len(fixtureFiles)-1], text.String())
}

// sameRows checks that today's type keeps all that a stored row says.
func sameRows[T any](t *testing.T, rows store.Rows, of table.Of[T]) {
	t.Helper()
	count := 0
	testbed.Must(t, rows.Scan(t.Context(), string(of), func(batch []store.Row) error {
		for _, row := range batch {
			decoder := json.NewDecoder(bytes.NewReader(row.Value))
			decoder.DisallowUnknownFields()
			testbed.Must(t, decoder.Decode(new(T)))
			count++
		}
		return nil
	}))
	testbed.Equal(t, string(of)+" has rows", count > 0, true)
}

func TestAStoreOfEachFormatOpens(t *testing.T) {
	if *updateFixture {
		writeFixture(t)
	}
	t.Parallel()
	for _, fixtureFile := range fixtureFiles {
		for kind := range site.Backends {
			t.Run(filepath.Base(fixtureFile)+"/"+kind, func(t *testing.T) {
				t.Parallel()
				openFixture(t, fixtureFile, kind)
			})
		}
	}
}

func openFixture(t *testing.T, fixtureFile, kind string) {
	t.Helper()
	w, serve := fixtureWorld(t, kind)
	w.ConfigureProvider("", fmt.Sprintf("  - {name: corp, type: ldap, url: 'file:people.ldif', %s}", site.WithGroups), "")
	w.HubSettings = "rate: 0, patience: 1s" // the fixture's operation is unknown to this emulator
	opened := w.Open(false)
	defer opened.Close()
	fixture, err := os.ReadFile(fixtureFile)
	testbed.Must(t, err)
	key, err := secret.ReadKey(filepath.Join(w.Folder, "idbridge.key"))
	testbed.Must(t, err)
	_, err = backup.Import(t.Context(), bytes.NewReader(fixture), opened.Store, testbed.PoolID, key.ID(), nil)
	testbed.Must(t, err)
	sameRows(t, opened.Store, ledger.People)
	sameRows(t, opened.Store, ledger.Accounts)
	sameRows(t, opened.Store, ledger.Groups)
	sameRows(t, opened.Store, ledger.GroupAccounts)
	sameRows(t, opened.Store, ledger.Failures)
	sameRows(t, opened.Store, ledger.Histories)
	sameRows(t, opened.Store, ledger.Sealed)
	if fixtureFile != fixtureFiles[0] {
		sameRows(t, opened.Store, ledger.Watermarks)
	}
	held, err := opened.Holds().List(t.Context())
	testbed.Must(t, err)
	testbed.Equal(t, "held", held[0].Subjects[0].Login, "cat@example.com")

	w.Remove("cat")
	p := serve()
	w.AwaitSignIn("eve", "Sealed-pass-1", emulator.SignedIn)
	p.Stop()
	w.Run(false)
	w.Run(false)
	testbed.Equal(t, "the joined title", w.User("ann").GetJobTitle(), "Joined")
	w.WantGroups(map[string]string{"sales": "ann bob", "inner": "bob", "Otdel-kadrov": "ann"})
	p = serve()
	testbed.Equal(t, "the pushed member", p.Get("/Users/"+p.Get("/Groups").At("Resources/*/members/*/value")).At("externalId"), "hr-ann")
}

func TestTheStoreDoesNotGrowWithThoseWhoHaveLeft(t *testing.T) {
	enginetest.PushScenario(t, "passwords: true", func(t *testing.T, p site.Provider) {
		observer := enginetest.Open(p.Site, false)
		defer observer.Close()
		round := func(prefix string) (contents []string) {
			var paths, ids []string
			for _, name := range site.Crowd(5) {
				path, id := p.Create("Users", fmt.Sprintf(`{"userName":"%s%s","externalId":"%[1]s%[2]s","password":"Pushed-pass-1"}`, prefix, name))
				paths, ids = append(paths, path), append(ids, id)
			}
			group, _ := p.Create("Groups", fmt.Sprintf(`{"displayName":%q,"members":%s}`, prefix, site.MemberList(ids...)))
			p.AwaitEmptyQueue()
			for _, path := range append(paths, group) {
				p.Do(http.StatusNoContent, "DELETE "+path, "")
			}
			p.AwaitEmptyQueue()
			testbed.Must(t, ledger.Prune(t.Context(), observer.Store, observer.Policies))
			testbed.Must(t, observer.Store.Dump(t.Context(), func(name string) bool { return !ledger.IsTransient(name) && !strings.HasPrefix(name, "audit/") }, func(step store.Step) error {
				for _, write := range step.Writes {
					contents = append(contents, write.Table+" "+write.ID)
				}
				for _, link := range step.Links {
					contents = append(contents, link.Set+" "+link.Member)
				}
				return nil
			}))
			return slices.Sorted(slices.Values(contents))
		}
		first := round("a")
		testbed.Equal(t, "what is stored after another round", round("b"), first)
	})
}
