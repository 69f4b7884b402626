package test

import (
	"fmt"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func (w *world) wantOwners(owners map[string]string) {
	w.t.Helper()
	for login, name := range owners {
		testbed.Equal(w.t, "owner of "+login, w.user(login).GetExternalId(), "id-"+name)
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
			scenario(t, crowd(6), func(_ *testing.T, w *world) {
				w.seed()
				owners := map[string]string{}
				for name, login := range test.renames {
					w.person(name)["uid"], owners[login] = login, name
				}
				w.settle(repeat(test.updates, "Update(username)")...)
				w.wantOwners(owners)
				w.settle()
			})
		})
	}
}

func TestALoginHeldBySomeoneElseIsAConflict(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.person("bob")["uid"], w.person("bob")["title"] = "ANN", "Promoted"
		testbed.Contains(t, causes(w.sync())[0], "conflict", "cn=id-bob", "ANN@example.com", "cn=id-ann")
		w.wantWrites("Update(job_title)")
		w.wantOwners(map[string]string{"ann": "ann", "bob": "bob"})

		w.person("ann")["uid"] = "anna"
		w.settle("Update(username)", "Update(username)")
		w.wantOwners(map[string]string{"ann": "bob", "anna": "ann"})
	})
}

func TestTheBestClaimGetsAFreeLogin(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.person("ann")["uid"] = "o'brien"
		w.person("bob")["uid"], w.person("bob")["nsAccountLock"] = "obrien", "TRUE"
		w.person("cat")["uid"] = "obrien"
		testbed.Equal(t, "conflicts", len(w.sync().Failures), 2)
		w.wantWrites("Create")
		w.wantOwners(map[string]string{"obrien": "cat"})
	})
}

func TestANewcomerTakesALeaversLogin(t *testing.T) {
	t.Parallel()
	for settings, writes := range map[string][]string{
		"on_remove: delete": {"Delete", "Create"},
		"on_remove: keep":   nil,
	} {
		t.Run(settings, func(t *testing.T) {
			scenario(t, trio, func(t *testing.T, w *world) {
				w.configure(settings)
				w.seed()
				w.remove("ann")
				w.add("newcomer")["uid"] = "ann"
				testbed.Equal(t, "is a conflict", len(w.sync().Failures) == 1, writes == nil)
				w.wantWrites(writes...)
			})
		})
	}
}

func TestAdoption(t *testing.T) {
	scenario(t, []string{"ann", "o'brien", "cat"}, func(t *testing.T, w *world) {
		ann := w.hub.AddUser("ann@example.com", "")
		w.hub.AddUser("obrien@example.com", "")
		w.hub.AddUser("cat@example.com", "somebody-else")
		testbed.Contains(t, fmt.Sprint(causes(w.sync())), "cn=id-ann", "unmanaged pool user "+ann.GetId())
		w.wantWrites()

		w.configure("adopt: true")
		testbed.Equal(t, "conflicts left", len(w.sync().Failures), 2)
		w.wantWrites("ConvertToExternal", "SetPasswordHash", "Update(full_name)")
		testbed.Equal(t, "the adopted user", w.user("ann").GetId(), ann.GetId())
		testbed.Equal(t, "sign-in", w.signIn("ann", passwordOf("ann")), emulator.SignedIn)
		testbed.Equal(t, "the user with the altered login", w.user("obrien").GetExternalId(), "")
		w.sync()
		w.wantWrites()
	})
}

func TestTwoSourcesWithOneID(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.sources += "\n" + `  - {name: other, type: ldap, url: "file:people.ldif", domain: example.com, users: {filter: "(title=Moved)"}}`
		w.seed()
		w.person("ann")["title"] = "Moved"
		testbed.Contains(t, causes(w.sync())[0], "in source other has the same id")
		w.wantWrites("Update(job_title)")

		w.person("ann")["ou"] = "Leavers"
		w.settle()
		w.wantStatus(idp.User_ACTIVE, "ann")
	})
}

func TestAMoveBetweenSourcesKeepsTheAccount(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.sources += "\n" + `  - {name: other, type: ldap, url: "file:people.ldif", domain: example.com, users: {filter: "(ou=Branch)"}}`
		w.seed()
		w.person("ann")["ou"] = "Branch"
		opened := w.open(false)
		defer opened.Close()
		_, err := opened.Sync(t.Context(), bridge.RunOptions{Sources: opened.Sources[:1], Progress: func(string, int, int) {}})
		testbed.Must(t, err)
		w.wantWrites()

		w.person("bob")["ou"] = "Branch"
		w.person("ann")["uid"] = "anna"
		w.settle("Update(username)")
	})
}

func TestACopiedIDHandsNoAccountOver(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.add("a-copy")["entryUUID"] = "id-bob"
		w.person("bob")["sambaNTPassword"] = ntHash("Changed-1")
		testbed.Contains(t, causes(w.sync())[0], "another entry has the same id")
		w.wantWrites("SetPasswordHash")
		testbed.Equal(t, "sign-in", w.signIn("bob", "Changed-1"), emulator.SignedIn)

		// Nor does a namesake that is out of scope stand for somebody who has moved within it.
		w.person("a-copy")["ou"], w.person("a-copy")["nsAccountLock"] = "Leavers", "TRUE"
		w.person("bob")["ou"] = "Team,ou=People"
		w.settle()
	})
}
