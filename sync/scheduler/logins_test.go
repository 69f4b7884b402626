package scheduler_test

import (
	"fmt"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

func wantOwners(w *enginetest.World, owners map[string]string) {
	w.T.Helper()
	for login, name := range owners {
		testbed.Equal(w.T, "owner of "+login, w.User(login).GetExternalId(), "id-"+name)
	}
}

func TestLoginsSettleInOneRun(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		renames map[string]string
		updates int
	}{
		"rename":     {map[string]string{"u00": "new"}, 1},
		"case alone": {map[string]string{"u00": "U00"}, 0},
		"swap":       {map[string]string{"u00": "u01", "u01": "u00"}, 3},
		"ring":       {map[string]string{"u00": "u01", "u01": "u02", "u02": "u03", "u03": "u00"}, 5},
		"chain":      {map[string]string{"u00": "u01", "u01": "u02", "u02": "new"}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(6), func(_ *testing.T, w *enginetest.World) {
				w.Seed()
				owners := map[string]string{}
				for name, login := range test.renames {
					w.Person(name)["uid"], owners[login] = login, name
				}
				w.Settle(site.Repeat(test.updates, "Update(username)")...)
				wantOwners(w, owners)
				w.Settle()
			})
		})
	}
}

func TestALoginHeldBySomeoneElseIsAConflict(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Person("bob")["uid"], w.Person("bob")["title"] = "ANN", "Promoted"
		testbed.Contains(t, enginetest.Causes(w.Sync())[0], "conflict", "cn=id-bob", "ANN@example.com", "cn=id-ann")
		w.WantWrites("Update(job_title)")
		wantOwners(w, map[string]string{"ann": "ann", "bob": "bob"})

		w.Person("ann")["uid"] = "anna"
		w.Settle("Update(username)", "Update(username)")
		wantOwners(w, map[string]string{"ann": "bob", "anna": "ann"})
	})
}

func TestTheBestClaimGetsAFreeLogin(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Person("ann")["uid"] = "o'brien"
		w.Person("bob")["uid"], w.Person("bob")["nsAccountLock"] = "obrien", "TRUE"
		w.Person("cat")["uid"] = "obrien"
		testbed.Equal(t, "conflicts", len(w.Sync().Failures), 2)
		w.WantWrites("Create")
		wantOwners(w, map[string]string{"obrien": "cat"})
	})
}

func TestANewcomerTakesALeaversLogin(t *testing.T) {
	t.Parallel()
	for settings, writes := range map[string][]string{
		"on_remove: delete": {"Delete", "Create"},
		"on_remove: keep":   nil,
	} {
		t.Run(settings, func(t *testing.T) {
			enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
				w.Configure(settings)
				w.Seed()
				w.Remove("ann")
				w.Add("newcomer")["uid"] = "ann"
				testbed.Equal(t, "is a conflict", len(w.Sync().Failures) == 1, writes == nil)
				w.WantWrites(writes...)
			})
		})
	}
}

func TestAdoption(t *testing.T) {
	enginetest.Scenario(t, []string{"ann", "o'brien", "cat"}, func(t *testing.T, w *enginetest.World) {
		ann := w.Hub.AddUser("ann@example.com", "")
		w.Hub.AddUser("obrien@example.com", "")
		w.Hub.AddUser("cat@example.com", "somebody-else")
		testbed.Contains(t, fmt.Sprint(enginetest.Causes(w.Sync())), "cn=id-ann", "unmanaged pool user "+ann.GetId())
		w.WantWrites()

		w.Configure("adopt: true")
		testbed.Equal(t, "conflicts left", len(w.Sync().Failures), 2)
		w.WantWrites("ConvertToExternal", "SetPasswordHash", "Update(full_name)")
		testbed.Equal(t, "the adopted user", w.User("ann").GetId(), ann.GetId())
		testbed.Equal(t, "sign-in", w.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)
		testbed.Equal(t, "the user with the altered login", w.User("obrien").GetExternalId(), "")
		w.Sync()
		w.WantWrites()
	})
}

func TestTwoSourcesWithOneID(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Sources += "\n" + `  - {name: other, type: ldap, url: "file:people.ldif", domain: example.com, users: {filter: "(title=Moved)"}}`
		w.Seed()
		w.Person("ann")["title"] = "Moved"
		testbed.Contains(t, enginetest.Causes(w.Sync())[0], "in source other has the same id")
		w.WantWrites("Update(job_title)")

		w.Person("ann")["ou"] = "Leavers"
		w.Settle()
		w.WantStatus(idp.User_ACTIVE, "ann")
	})
}

func TestAMoveBetweenSourcesKeepsTheAccount(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Sources += "\n" + `  - {name: other, type: ldap, url: "file:people.ldif", domain: example.com, users: {filter: "(ou=Branch)"}}`
		w.Seed()
		w.Person("ann")["ou"] = "Branch"
		opened := w.Open(false)
		defer opened.Close()
		_, err := opened.Sync(t.Context(), runner.RunOptions{Sources: []string{opened.Sources[0].Name}})
		testbed.Must(t, err)
		w.WantWrites()

		w.Person("bob")["ou"] = "Branch"
		w.Person("ann")["uid"] = "anna"
		w.Settle("Update(username)")
	})
}

func TestACopiedIDHandsNoAccountOver(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Add("a-copy")["entryUUID"] = "id-bob"
		w.Person("bob")["sambaNTPassword"] = site.NTHash("Changed-1")
		testbed.Contains(t, enginetest.Causes(w.Sync())[0], "another entry has the same id")
		w.WantWrites("SetPasswordHash")
		testbed.Equal(t, "sign-in", w.SignIn("bob", "Changed-1"), emulator.SignedIn)

		// Nor does a namesake that is out of scope stand for somebody who has moved within it.
		w.Person("a-copy")["ou"], w.Person("a-copy")["nsAccountLock"] = "Leavers", "TRUE"
		w.Person("bob")["ou"] = "Team,ou=People"
		w.Settle()
	})
}
