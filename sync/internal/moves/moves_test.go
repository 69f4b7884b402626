package moves_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// company is a world in which everybody has an email, and ann and bob are in sales.
type company struct {
	*enginetest.World
	// accounts has the ids of the pool's first users and groups.
	accounts map[string]string
}

var staff = []string{"ann", "bob", "cat", "dan"}

func scenario(t *testing.T, settings string, body func(t *testing.T, c company)) {
	t.Helper()
	enginetest.Scenario(t, staff, func(t *testing.T, w *enginetest.World) {
		for _, name := range staff {
			w.Edit(name, "mail", name+"@mail.example")
		}
		w.AddGroup("sales", "ann", "bob")
		w.Configure(site.WithGroups + ", " + settings)
		w.Converge(map[string]string{"sales": "ann bob"})
		c := company{World: w}
		c.accounts = c.poolIDs()
		body(t, c)
	})
}

func (c company) poolIDs() map[string]string {
	ids := map[string]string{}
	for _, user := range c.Hub.Users() {
		ids[user.GetId()] = user.GetExternalId()
	}
	for _, group := range c.Hub.Groups() {
		ids[group.ID] = group.Name
	}
	return ids
}

func (c company) wantSameAccounts() {
	c.T.Helper()
	testbed.Equal(c.T, "the pool's users and groups", c.poolIDs(), c.accounts)
}

// rebuild gives every person and group of an export a new id, with an earlier stamp.
func rebuild(export *site.Export, prefix string) {
	for id, person := range export.People {
		person["entryUUID"], person["modifyTimestamp"] = prefix+id, site.Stamp(0)
	}
	for _, key := range slices.Collect(maps.Keys(export.Groups)) {
		export.Groups[prefix+key] = export.Groups[key]
		delete(export.Groups, key)
	}
}

// rematch rehearses and then applies, and returns the rows as "outcome old>new".
func (c company) rematch(request moves.Request) string {
	c.T.Helper()
	var shown [2][]string
	for index, rehearse := range []bool{true, false} {
		request.Visit = func(row moves.Row) error {
			shown[index] = append(shown[index], strings.ReplaceAll(fmt.Sprintf("%s %s>%s", row.Outcome, row.Account.Name, row.Entry.Name), "@example.com", ""))
			return nil
		}
		opened := c.Open(rehearse)
		_, err := opened.Rematch(c.T.Context(), "test", request, nil)
		opened.Close()
		testbed.Must(c.T, err)
	}
	testbed.Equal(c.T, "the rows, against the rehearsal's", shown[1], shown[0])
	c.WantWrites()
	return strings.Join(shown[1], ", ")
}

var byEmail = moves.Request{Source: "corp", By: mapping.Email}

const everybody = "paired ann>ann, paired bob>bob, paired cat>cat, paired dan>dan, paired sales>sales"

func (c company) wantHalt() {
	c.T.Helper()
	result := c.Sync()
	testbed.Contains(c.T, strings.Join(result.Warnings, ""), "creates and removes nobody", "idbridge rematch")
	testbed.Equal(c.T, "needs attention", result.NeedsAttention(), true)
	c.WantWrites()
}

func TestNewIDsHaltASourceWhateverItsGuard(t *testing.T) {
	for _, settings := range []string{"", "on_remove: keep", "on_remove: delete, guard: {max_percent: 100, allow: [removal, group]}"} {
		t.Run(settings, func(t *testing.T) {
			scenario(t, settings, func(t *testing.T, c company) {
				rebuild(c.Export, "new-")
				c.Edit("dan", "uid", "daniel", "title", "Moved")
				c.Add("eve")
				c.wantHalt()
				c.wantHalt()
				testbed.Equal(t, "rows", c.rematch(byEmail), strings.Replace(everybody, ">dan", ">daniel", 1)+", unmatched >eve")
				c.Settle("Create", "Update(username,job_title)", "SetPasswordHash", "SetPasswordHash", "SetPasswordHash", "SetPasswordHash")
				c.accounts[c.User("eve").GetId()] = "id-eve"
				c.wantSameAccounts()
				testbed.Equal(t, "a second rematch", c.rematch(byEmail), "")

				c.Edit("ann", "nsAccountLock", "TRUE")
				c.Groups["new-sales"].Members = []string{"ann", "cat"}
				c.Converge(map[string]string{"sales": "ann cat"})
				c.WantStatus(idp.User_SUSPENDED, "ann")
			})
		})
	}
}

func TestOtherPeopleGetAccountsOfTheirOwnOnceApproved(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		rebuild(c.Export, "new-")
		for _, hold := range c.Sync().Holds {
			c.Approve(hold.ID)
		}
		c.Run(false)
		c.Writes()
		c.Settle()
		testbed.Equal(t, "ann's account", c.User("ann").GetExternalId(), "new-id-ann")
		testbed.Equal(t, "suspended", c.Count(idp.User_SUSPENDED), 4)
	})
}

func TestNothingAmbiguousAndNoLeaverIsPaired(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		c.Edit("dan", "nsAccountLock", "TRUE")
		c.Settle("Suspend")
		rebuild(c.Export, "new-")
		delete(c.Person("dan"), "nsAccountLock")
		c.Add("twin")["mail"] = "CAT@mail.example"
		testbed.Equal(t, "rows", c.rematch(byEmail),
			"paired ann>ann, paired bob>bob, paired sales>sales, leaver dan>dan, ambiguous cat>, ambiguous >twin, ambiguous >cat")
		named := byEmail
		named.Only = []string{"dan", "cat"}
		testbed.Equal(t, "rows", c.rematch(named), "paired dan>dan, ambiguous cat>, ambiguous >twin, ambiguous >cat")
		testbed.Equal(t, "rows", c.rematch(moves.Request{Source: "corp", By: mapping.Username}), "paired cat>cat, unmatched >twin")
		c.Converge(map[string]string{"sales": "ann bob"})
		c.WantStatus(idp.User_ACTIVE, "dan", "twin")
		testbed.Equal(t, "users", len(c.Hub.Users()), 5)
	})
}

func TestAnAmbiguousAccountOutlastsTheRematch(t *testing.T) {
	scenario(t, "on_remove: delete", func(t *testing.T, c company) {
		rebuild(c.Export, "new-")
		c.Person("dan")["mail"] = "cat@mail.example"
		c.Run(false)
		c.rematch(byEmail)
		for range 2 {
			testbed.Equal(t, "holds", len(c.Run(false).Holds), 2)
			c.wantSameAccounts()
		}
		c.Writes()
		c.rematch(moves.Request{Source: "corp", By: mapping.Username})
		c.Converge(map[string]string{"sales": "ann bob"})
		c.wantSameAccounts()
	})
}

func TestAPasswordStandsUntilTheNewDirectoryHasOne(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		rebuild(c.Export, "new-")
		for _, name := range staff {
			delete(c.Person(name), "sambaNTPassword")
			c.Person(name)["userPassword"] = "{CRYPT}$6$made$up"
		}
		c.rematch(byEmail)
		c.Settle()
		testbed.Equal(t, "the old password", c.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)
		c.Edit("ann", "userPassword", "", "sambaNTPassword", site.NTHash("Another-password"))
		c.Settle("SetPasswordHash")
		testbed.Equal(t, "the old password", c.SignIn("ann", site.PasswordOf("ann")), emulator.WrongPassword)
	})
}

func TestALaterWaveFindsItsAccounts(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		rebuild(c.Export, "new-")
		later := c.Person("bob")
		c.Remove("bob")
		c.rematch(byEmail)
		c.Run(false)
		c.WantStatus(idp.User_SUSPENDED, "bob")
		c.Writes()

		later["uid"], c.People["id-bob"] = "robert", later
		c.Add("eve")
		c.Held(plan.RiskCreation, 1, "has not been rematched yet")
		c.WantWrites("Create")
		testbed.Equal(t, "rows", c.rematch(byEmail), "paired bob>robert")
		c.Converge(map[string]string{"sales": "ann robert"})
		c.WantStatus(idp.User_ACTIVE, "robert")
		testbed.Equal(t, "his account", c.User("robert").GetExternalId(), "id-bob")
	})
}

func TestAMoveCanBeUndone(t *testing.T) {
	scenario(t, "on_remove: delete", func(t *testing.T, c company) {
		rebuild(c.Export, "new-")
		c.rematch(byEmail)
		c.Converge(map[string]string{"sales": "ann bob"})
		rebuild(c.Export, "")
		c.Groups = map[string]*site.Group{}
		c.AddGroup("sales", "ann")
		c.wantHalt()
		testbed.Equal(t, "rows", c.rematch(byEmail), everybody)
		c.Converge(map[string]string{"sales": "ann"})
		c.wantSameAccounts()
	})
}

// addNewDirectory configures the source ipa beside corp. Its people have the same names under other ids.
func (c company) addNewDirectory(more string) (ipa *site.Export, hire func(names ...string)) {
	ipa = &site.Export{Site: &site.Site{T: c.T, Folder: c.T.TempDir()}, People: map[string]site.Entry{}, Groups: map[string]*site.Group{}}
	c.Sources += fmt.Sprintf("\n  - {name: ipa, type: ldap, url: %q, domain: example.com, %s, %s}", "file:"+filepath.Join(ipa.Folder, "people.ldif"), site.WithGroups, more)
	c.BeforeOpen = ipa.WriteExport
	ipa.Groups["ipa-sales"] = &site.Group{Name: "Sales", OU: "Groups", Members: []string{"ann"}}
	return ipa, func(names ...string) {
		for _, name := range names {
			person := ipa.Add(name)
			person["entryUUID"], person["mail"] = "ipa-"+name, name+"@mail.example"
		}
	}
}

func TestASourceIsRetiredInWaves(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		c.AddGroup("legacy", "ann", "dan")
		c.Converge(map[string]string{"sales": "ann bob", "legacy": "ann dan"})
		ipa, hire := c.addNewDirectory("on_remove: delete")
		request := moves.Request{Source: "ipa", From: "corp", By: mapping.Email}
		hire("ann", "cat")
		c.wantHalt()
		testbed.Equal(t, "rows", c.rematch(request),
			"paired ann>ann, paired cat>cat, paired sales>Sales, unmatched bob>, unmatched dan>, unmatched legacy>")
		c.Converge(map[string]string{"Sales": "ann bob", "legacy": "ann dan"})

		// Each source governs its own people.
		c.Edit("ann", "nsAccountLock", "TRUE")
		c.Edit("dan", "nsAccountLock", "TRUE")
		ipa.Groups["ipa-sales"].Members = []string{"bob", "cat"}
		c.Converge(map[string]string{"Sales": "bob cat", "legacy": "ann dan"})
		c.WantStatus(idp.User_ACTIVE, "ann")
		c.WantStatus(idp.User_SUSPENDED, "dan")
		ipa.Remove("cat")
		c.Converge(map[string]string{"Sales": "bob", "legacy": "ann dan"})
		testbed.Equal(t, "cat, whom only the old source has", c.User("cat") == nil, true)

		hire("bob")
		testbed.Equal(t, "rows", c.rematch(request), "paired bob>bob, unmatched legacy>")
		c.Remove("ann", "bob", "cat")
		delete(c.Groups, "sales")
		c.Converge(map[string]string{"Sales": "bob", "legacy": "dan"})
		_, c.Sources, _ = strings.Cut(c.Sources, "\n")
		ipa.Person("bob")["nsAccountLock"] = "TRUE"
		c.Settle("Suspend")
	})
}

func TestAReplacedSourceAndALostStoreAreCuredAlike(t *testing.T) {
	scenario(t, "", func(t *testing.T, c company) {
		ipa, hire := c.addNewDirectory("")
		_, c.Sources, _ = strings.Cut(c.Sources, "\n")
		hire(staff...)
		for _, name := range []string{"ann", "bob"} {
			_, err := enginetest.FullRun(t.Context(), c.Open(false), "")
			testbed.Fails(t, err, "idbridge rematch")
			ipa.Person(name)["nsAccountLock"] = "TRUE"
			testbed.Contains(t, c.rematch(moves.Request{Source: "ipa", By: mapping.Username, Only: append([]string{"sales"}, staff...)}), "paired dan>dan, paired ")
			c.Converge(map[string]string{"Sales": "ann"})
			c.WantStatus(idp.User_SUSPENDED, name)
			c.LoseStore()
		}
		c.accounts[c.PoolGroup("Sales").ID] = "Sales"
		c.wantSameAccounts()
	})
}

func TestAJoinedAccountWhoseFirstIDHasGoneIsFoundAfterALostStore(t *testing.T) {
	enginetest.HybridScenario(t, "", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Converge(map[string]string{})
		h.Add("zed")
		h.Hire("ann")
		h.Converge(map[string]string{})
		h.HR.Remove("hr-zed")
		h.LoseStore()
		h.Person("zed")["nsAccountLock"] = "TRUE"
		h.WantConflict("idbridge rematch")
		h.Writes()
		testbed.Equal(t, "rows", company{World: h.World}.rematch(moves.Request{Source: "corp", By: mapping.Username}), "paired zed>zed")
		h.Converge(map[string]string{})
		h.WantStatus(idp.User_SUSPENDED, "zed")
	})
}

func TestAJoinedAccountKeepsItsOtherSource(t *testing.T) {
	enginetest.HybridScenario(t, "", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		employee := h.Hire("ann")
		h.Converge(map[string]string{})
		rebuild(h.Export, "new-")
		company{World: h.World}.rematch(moves.Request{Source: "corp", By: mapping.Username})
		h.Converge(map[string]string{})
		employee["nsAccountLock"] = "TRUE"
		h.Settle("Suspend")
		testbed.Equal(t, "users", len(h.Hub.Users()), 4)
	})
}

func TestTheSameIDKeepsItsAccountUnderAnotherDomain(t *testing.T) {
	for name, idRule := range map[string]string{"the server's ids": "", "mapped ids": ", mapping: {external_id: uid}"} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, staff, func(t *testing.T, w *enginetest.World) {
				w.Configure("delete_after: 1ms" + idRule)
				w.Trailer = "dn: " + testbed.LeaversOU + "\nobjectClass: organizationalUnit\n"
				w.Sources += fmt.Sprintf("\n  - {name: branch, type: ldap, url: 'file:people.ldif', domain: branch.example, users: {bases: [%q]}%s}", testbed.LeaversOU, idRule)
				w.Edit("dan", "ou", "Leavers")
				w.Seed()
				before := w.User("ann").GetId()
				w.Edit("ann", "ou", "Leavers")
				w.Settle("Update(username)")
				w.Settle()
				testbed.Equal(t, "her account", w.Hub.User("ann@branch.example").GetId(), before)
			})
		})
	}
}

func TestARenamedSourceIsNotStoppedByOneLeaversLogin(t *testing.T) {
	enginetest.Scenario(t, staff, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove("dan")
		w.Settle("Suspend")
		w.Add("newcomer")["uid"] = "dan"
		w.Edit("ann", "nsAccountLock", "TRUE")
		w.Sources = strings.Replace(w.Sources, "name: corp", "name: main", 1)
		testbed.Contains(t, strings.Join(enginetest.Causes(w.Sync()), ""), "conflict, 1", "wants the login dan@")
		w.WantWrites("Suspend")
	})
}

func TestSuspensionsAreReclaimedThroughTheGuard(t *testing.T) {
	enginetest.Scenario(t, staff, func(t *testing.T, w *enginetest.World) {
		w.Edit("ann", "nsAccountLock", "TRUE")
		w.Seed()
		w.SuspendInCloud("bob")
		w.LoseStore()
		w.Edit("ann", "nsAccountLock", "")
		w.Converge(map[string]string{})
		opened := w.Open(false)
		result, err := opened.Sync(t.Context(), runner.RunOptions{ReclaimSuspensions: true})
		opened.Close()
		testbed.Must(t, err)
		testbed.Equal(t, "the hold that stays", w.Held(plan.RiskReactivation, 2, "an administrator's").ID, result.Holds[0].ID)
		w.Answer(true, result.Holds[0].ID, "ann")
		w.Answer(false, result.Holds[0].ID)
		w.Settle("Reactivate")
		w.SuspendInCloud("ann")
		w.Writes()
		w.Settle()
	})
}

func TestRenamesOfDisabledPeopleAreNeitherCountedNorHeld(t *testing.T) {
	enginetest.Scenario(t, staff, func(_ *testing.T, w *enginetest.World) {
		w.Configure("guard: {max_removals: 1}")
		w.Seed()
		for _, name := range staff[1:] {
			w.Edit(name, "uid", "former-"+name, "nsAccountLock", "TRUE")
		}
		w.Settle(slices.Concat(site.Repeat(3, "Suspend"), site.Repeat(3, "Update(username)"))...)
		// They do not hide that a mistake concerns everybody else.
		w.Sources = strings.Replace(w.Sources, "example.com", testbed.SecondDomain, 1)
		w.Held(plan.RiskLogin, 1, "all that the source has")
	})
}
