package test

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// hybrid is a world with a second export, whose source is named hr.
type hybrid struct {
	*world
	hr *world
}

func newHybrid(w *world, hrSettings, join string) hybrid {
	h := hybrid{world: w, hr: &world{site: &site{t: w.t, folder: w.t.TempDir()}, people: map[string]entry{}}}
	h.configureBoth(hrSettings, join)
	return h
}

func (h hybrid) configureBoth(hrSettings, join string) {
	h.configure("")
	h.sources += fmt.Sprintf("\n  - {name: hr, type: ldap, url: %q, domain: example.com, %s}\n%s", "file:"+filepath.Join(h.hr.folder, "people.ldif"), hrSettings, join)
	h.beforeOpen = h.hr.writeExport
}

// hire gives somebody an entry in hr, with an id and a password of its own.
func (h hybrid) hire(name string) entry {
	person := h.hr.add("hr-" + name)
	person["uid"], person["cn"], person["title"] = name, "Employee "+name, "Title in HR"
	return person
}

func hybridScenario(t *testing.T, hrSettings, join string, body func(t *testing.T, h hybrid)) {
	t.Helper()
	scenario(t, trio, func(t *testing.T, w *world) {
		h := newHybrid(w, hrSettings, join)
		h.hire("zed")
		body(t, h)
	})
}

const byLogin = "join: {by: username}"

func (h hybrid) wantConflict(parts ...string) {
	h.t.Helper()
	failures := h.sync().Failures
	testbed.Equal(h.t, "count of failures", len(failures), 1)
	testbed.Contains(h.t, fmt.Sprint(failures[0].Kind, failures[0].Cause, failures[0].Cure), append(parts, "conflict")...)
}

func TestWithoutJoinTheHolderKeepsTheAccount(t *testing.T) {
	hybridScenario(t, "", "", func(_ *testing.T, h hybrid) {
		h.settle(repeat(4, "Create")...)
		h.hire("ann")
		h.wantConflict("set join if they are the same person")
		h.wantWrites()
	})
}

func TestJoinedFieldsFollowTheConfiguration(t *testing.T) {
	hybridScenario(t, "passwords: true", "join: {by: username, prefer: {full_name: [hr]}}", func(t *testing.T, h hybrid) {
		h.hire("ann")["mail"], h.person("ann")["mail"] = "hr@example.com", "corp@example.com"
		h.settle(repeat(4, "Create")...)
		ann := h.user("ann")
		testbed.Equal(t, "ann", []string{ann.GetExternalId(), ann.GetFullName(), ann.GetEmail(), ann.GetJobTitle()},
			[]string{"id-ann", "Employee ann", "corp@example.com", "Title in HR"})
		testbed.Equal(t, "the first source's password", h.signIn("ann", passwordOf("ann")), emulator.SignedIn)

		delete(h.person("ann"), "mail")
		h.settle("Update(email)")
		testbed.Equal(t, "email", h.user("ann").GetEmail(), "hr@example.com")

		h.add("zed") // the first source comes second in time
		h.settle("SetPasswordHash")
		testbed.Equal(t, "zed", h.user("zed").GetExternalId(), "id-hr-zed")
		testbed.Equal(t, "the first source's password", h.signIn("zed", passwordOf("zed")), emulator.SignedIn)

		h.configureBoth("passwords: true", "join: {by: username, prefer: {full_name: [hr], password: [hr]}}")
		h.settle("SetPasswordHash", "SetPasswordHash")
		testbed.Equal(t, "the preferred password", h.signIn("ann", passwordOf("hr-ann")), emulator.SignedIn)

		h.loseStore()
		h.settle(repeat(4, "SetPasswordHash")...)
	})
}

func TestOnlyTheFirstSourceGivesThePassword(t *testing.T) {
	hybridScenario(t, "passwords: true", byLogin, func(t *testing.T, h hybrid) {
		h.hire("ann")
		delete(h.person("ann"), "sambaNTPassword")
		h.settle(repeat(4, "Create")...)
		testbed.Equal(t, "the later source's password", h.signIn("ann", passwordOf("hr-ann")), emulator.WrongPassword)
	})
}

func TestAnySourceLocksOutAndOnlyAllDelete(t *testing.T) {
	hybridScenario(t, "on_remove: delete", byLogin, func(_ *testing.T, h hybrid) {
		h.sources = strings.Replace(h.sources, "passwords: true", "passwords: true, on_remove: delete", 1)
		h.hire("ann")
		h.settle(repeat(4, "Create")...)
		for _, person := range []entry{h.person("ann"), h.hr.person("hr-ann")} {
			person["nsAccountLock"] = "TRUE"
			h.settle("Suspend")
			delete(person, "nsAccountLock")
			h.settle("Reactivate")
		}
		h.hr.remove("hr-ann")
		h.settle("Suspend", "Update(job_title)")
		h.hire("ann")
		h.settle("Update(job_title)", "Reactivate")
		h.remove("ann")
		h.settle("Suspend", "Update(full_name)")
		h.hr.remove("hr-ann")
		h.settle("Delete")
	})
}

func TestKeepDropsValuesButNotADisable(t *testing.T) {
	hybridScenario(t, "on_remove: keep", byLogin, func(_ *testing.T, h hybrid) {
		h.hire("ann")
		h.hire("bob")["nsAccountLock"] = "TRUE"
		h.settle(repeat(4, "Create")...)
		h.hr.remove("hr-ann", "hr-bob")
		h.settle("Update(job_title)", "Update(job_title)")
		h.wantStatus(idp.User_ACTIVE, "ann")
		h.wantStatus(idp.User_SUSPENDED, "bob")
	})
}

func TestAnAccountIsBoundToOneIDForEachSource(t *testing.T) {
	hybridScenario(t, "", "join: {by: employee_id}", func(t *testing.T, h hybrid) {
		first := h.hire("ann.hr")
		first["employeeNumber"], h.person("ann")["employeeNumber"], h.person("bob")["employeeNumber"] = "1", "1", "2"
		h.settle(repeat(4, "Create")...)

		first["employeeNumber"] = "2" // hands nothing over to bob
		h.sync()
		testbed.Equal(t, "titles", []string{h.user("ann").GetJobTitle(), h.user("bob").GetJobTitle()}, []string{"Title in HR", ""})
		h.wantWrites()

		h.hr.remove("hr-ann.hr")
		h.settle("Suspend", "Update(job_title)")
		h.hire("newcomer")["employeeNumber"] = "1"
		h.wantConflict("takes no second id", "idbridge unbind")
		h.wantWrites()

		opened := h.open(false)
		forgotten, err := opened.Unbind(t.Context(), "a test", "ann@example.com")
		opened.Close()
		testbed.Must(t, err)
		testbed.Equal(t, "forgotten", forgotten[0].ExternalID, "id-hr-ann.hr")
		h.settle("Update(job_title)", "Reactivate")
	})
}

func TestANewcomerNeverJoinsALeaver(t *testing.T) {
	hybridScenario(t, "", byLogin, func(t *testing.T, h hybrid) {
		h.settle(repeat(4, "Create")...)
		leaver := h.user("ann").GetId()
		h.remove("ann")
		h.settle("Suspend")
		h.hire("ann")
		h.settle("Update(username)", "Create")
		if h.user("ann").GetId() == leaver {
			t.Fatal("the newcomer has the leaver's account")
		}
	})
}

func TestADoubtfulMatchIsAConflict(t *testing.T) {
	t.Parallel()
	t.Run("ambiguous", func(t *testing.T) {
		hybridScenario(t, "", "join: {by: email}", func(t *testing.T, h hybrid) {
			h.person("ann")["mail"], h.person("bob")["mail"] = "shared@example.com", "Shared@example.com"
			h.hire("who")["mail"] = "shared@example.com"
			h.wantConflict("ambiguous")
			h.wantWrites(repeat(4, "Create")...)
			testbed.Equal(t, "titles", h.user("ann").GetJobTitle()+h.user("bob").GetJobTitle(), "")
			delete(h.person("bob"), "mail")
			h.settle("Update(email)", "Update(job_title)")
		})
	})
	t.Run("altered", func(t *testing.T) {
		hybridScenario(t, "", byLogin, func(t *testing.T, h hybrid) {
			h.hire("анн")
			h.wantConflict("had to be altered")
			testbed.Equal(t, "title", h.user("ann").GetJobTitle(), "")
		})
	})
}

func TestOneSourceNeverTouchesWhatAnotherSays(t *testing.T) {
	hybridScenario(t, "", byLogin, func(t *testing.T, h hybrid) {
		h.hire("ann")
		h.hire("bob")["nsAccountLock"] = "TRUE"
		h.settle(repeat(4, "Create")...)

		h.hr.people, h.hr.trailer = nil, "this is no LDIF\n"
		h.person("ann")["mail"] = "ann@example.com"
		testbed.Fails(t, h.sync().ReadError(), "source hr is incomplete")
		h.wantWrites("Update(email)")

		h.configure("")
		h.sync()
		h.wantStatus(idp.User_ACTIVE, "ann", "zed")
		h.wantStatus(idp.User_SUSPENDED, "bob")
	})
}

func TestAJoinedPersonIsInTheGroupsOfEachSource(t *testing.T) {
	hybridScenario(t, withGroups, byLogin, func(_ *testing.T, h hybrid) {
		h.hire("ann")
		h.hr.groups = map[string]*group{}
		h.hr.addGroup("staff", "hr-ann", "hr-zed")
		h.converge(map[string]string{"staff": "ann zed"})
		h.hr.groups["staff"].members = []string{"hr-zed"}
		h.settle("REMOVE 1")
	})
}

// Each source's own events keep their order, and are interleaved at random with runs in between.
func TestAnyOrderOfEventsEndsInTheSamePool(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			var first []string
			for order := range uint64(4) {
				if pool := playEvents(t, seed, order); order == 0 {
					first = pool
				} else {
					testbed.Equal(t, fmt.Sprint("the pool after order ", order), pool, first)
				}
			}
		})
	}
}

func playEvents(t *testing.T, seed, order uint64) (pool []string) {
	t.Helper()
	h := newHybrid(newWorld(t, "sqlite", nil), "passwords: true", "join: {by: username, prefer: {job_title: [hr]}}")
	h.add("yan")
	h.hire("zed")
	choices, shuffle := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, order+1))
	var queues [][]func()
	for _, name := range trio {
		for _, arrive := range []func(string) entry{h.add, h.hire} {
			var person entry
			queue := []func(){func() { person = arrive(name) }}
			for range choices.IntN(4) {
				attribute := []string{"title", "mail", "nsAccountLock", "sambaNTPassword"}[choices.IntN(4)]
				value := map[string][]string{
					"title": {"A", "B", ""}, "mail": {"a@example.com", "b@example.com", ""}, "nsAccountLock": {"TRUE", "FALSE", "TRUE"},
					"sambaNTPassword": {ntHash("1"), ntHash("2"), ntHash("3")},
				}[attribute][choices.IntN(3)]
				queue = append(queue, func() { person[attribute] = value })
			}
			queues = append(queues, queue)
		}
	}
	for len(queues) > 0 {
		index := shuffle.IntN(len(queues))
		queues[index][0]()
		if queues[index] = queues[index][1:]; len(queues[index]) == 0 {
			queues = slices.Delete(queues, index, index+1)
		}
		if shuffle.IntN(3) == 0 || len(queues) == 0 {
			testbed.Equal(t, "failures", causes(h.run(false)), nil)
		}
	}
	for _, user := range h.hub.Users() {
		line := fmt.Sprintln(user.GetUsername(), user.GetStatus(), user.GetFullName(), user.GetJobTitle(), user.GetEmail())
		for _, password := range []string{"1", "2", "3", passwordOf(strings.TrimSuffix(user.GetUsername(), "@example.com"))} {
			line += string(h.hub.SignIn(user.GetUsername(), password)) + ";"
		}
		pool = append(pool, line)
	}
	slices.Sort(pool)
	return pool
}

func TestALostStoreAndASourceThatIsDownCreateNobodyTwice(t *testing.T) {
	hybridScenario(t, "", "join: {by: email}", func(t *testing.T, h hybrid) {
		h.hire("ann.hr")["mail"], h.person("ann")["mail"] = "a@example.com", "a@example.com"
		h.settle(repeat(4, "Create")...)
		h.loseStore()
		people := h.people
		h.people, h.trailer = nil, "this is no LDIF\n"
		testbed.Contains(t, strings.Join(causes(h.sync()), ""), "source corp has never been read")
		h.people, h.trailer = people, ""
		testbed.Equal(t, "failures", causes(h.sync()), nil)
		testbed.Equal(t, "users", len(h.hub.Users()), 4)
	})
}
