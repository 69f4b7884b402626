package joins_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestWithoutJoinTheHolderKeepsTheAccount(t *testing.T) {
	enginetest.HybridScenario(t, "", "", func(_ *testing.T, h enginetest.Hybrid) {
		h.Settle(site.Repeat(4, "Create")...)
		h.Hire("ann")
		h.WantConflict("set join if they are the same person")
		h.WantWrites()
	})
}

func TestJoinedFieldsFollowTheConfiguration(t *testing.T) {
	enginetest.HybridScenario(t, "passwords: true", "join: {by: username, prefer: {full_name: [hr]}}", func(t *testing.T, h enginetest.Hybrid) {
		h.Hire("ann")["mail"], h.Person("ann")["mail"] = "hr@example.com", "corp@example.com"
		h.Settle(site.Repeat(4, "Create")...)
		ann := h.User("ann")
		testbed.Equal(t, "ann", []string{ann.GetExternalId(), ann.GetFullName(), ann.GetEmail(), ann.GetJobTitle()},
			[]string{"id-ann", "Employee ann", "corp@example.com", "Title in HR"})
		testbed.Equal(t, "the first source's password", h.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)

		delete(h.Person("ann"), "mail")
		h.Settle("Update(email)")
		testbed.Equal(t, "email", h.User("ann").GetEmail(), "hr@example.com")

		h.Add("zed") // the first source comes second in time
		h.Settle("SetPasswordHash")
		testbed.Equal(t, "zed", h.User("zed").GetExternalId(), "id-hr-zed")
		testbed.Equal(t, "the first source's password", h.SignIn("zed", site.PasswordOf("zed")), emulator.SignedIn)

		h.ConfigureBoth("passwords: true", "join: {by: username, prefer: {full_name: [hr], password: [hr]}}")
		h.Settle("SetPasswordHash", "SetPasswordHash")
		testbed.Equal(t, "the preferred password", h.SignIn("ann", site.PasswordOf("hr-ann")), emulator.SignedIn)

		h.LoseStore()
		h.Settle(site.Repeat(4, "SetPasswordHash")...)
	})
}

func TestOnlyTheFirstSourceGivesThePassword(t *testing.T) {
	enginetest.HybridScenario(t, "passwords: true", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Hire("ann")
		delete(h.Person("ann"), "sambaNTPassword")
		h.Settle(site.Repeat(4, "Create")...)
		testbed.Equal(t, "the later source's password", h.SignIn("ann", site.PasswordOf("hr-ann")), emulator.WrongPassword)
	})
}

func TestAnySourceLocksOutAndOnlyAllDelete(t *testing.T) {
	enginetest.HybridScenario(t, "on_remove: delete", enginetest.ByLogin, func(_ *testing.T, h enginetest.Hybrid) {
		h.Sources = strings.Replace(h.Sources, "passwords: true", "passwords: true, on_remove: delete", 1)
		h.Hire("ann")
		h.Settle(site.Repeat(4, "Create")...)
		for _, person := range []site.Entry{h.Person("ann"), h.HR.Person("hr-ann")} {
			person["nsAccountLock"] = "TRUE"
			h.Settle("Suspend")
			delete(person, "nsAccountLock")
			h.Settle("Reactivate")
		}
		h.HR.Remove("hr-ann")
		h.Settle("Suspend", "Update(job_title)")
		h.Hire("ann")
		h.Settle("Update(job_title)", "Reactivate")
		h.Remove("ann")
		h.Settle("Suspend", "Update(full_name)")
		h.HR.Remove("hr-ann")
		h.Settle("Delete")
	})
}

func TestKeepDropsValuesButNotADisable(t *testing.T) {
	enginetest.HybridScenario(t, "on_remove: keep", enginetest.ByLogin, func(_ *testing.T, h enginetest.Hybrid) {
		h.Hire("ann")
		h.Hire("bob")["nsAccountLock"] = "TRUE"
		h.Settle(site.Repeat(4, "Create")...)
		h.HR.Remove("hr-ann", "hr-bob")
		h.Settle("Update(job_title)", "Update(job_title)")
		h.WantStatus(idp.User_ACTIVE, "ann")
		h.WantStatus(idp.User_SUSPENDED, "bob")
	})
}

func TestAnAccountIsBoundToOneIDForEachSource(t *testing.T) {
	enginetest.HybridScenario(t, "", "join: {by: employee_id}", func(t *testing.T, h enginetest.Hybrid) {
		first := h.Hire("ann.hr")
		first["employeeNumber"], h.Person("ann")["employeeNumber"], h.Person("bob")["employeeNumber"] = "1", "1", "2"
		h.Settle(site.Repeat(4, "Create")...)

		first["employeeNumber"] = "2" // hands nothing over to bob
		h.Sync()
		testbed.Equal(t, "titles", []string{h.User("ann").GetJobTitle(), h.User("bob").GetJobTitle()}, []string{"Title in HR", ""})
		h.WantWrites()

		h.HR.Remove("hr-ann.hr")
		h.Settle("Suspend", "Update(job_title)")
		h.Hire("newcomer")["employeeNumber"] = "1"
		h.WantConflict("takes no second id", "idbridge unbind")
		h.WantWrites()

		opened := h.Open(false)
		forgotten, err := opened.Unbind(t.Context(), "a test", "ann@example.com")
		opened.Close()
		testbed.Must(t, err)
		testbed.Equal(t, "forgotten", forgotten[0].ExternalID, "id-hr-ann.hr")
		h.Settle("Update(job_title)", "Reactivate")
	})
}

func TestANewcomerNeverJoinsALeaver(t *testing.T) {
	enginetest.HybridScenario(t, "", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Settle(site.Repeat(4, "Create")...)
		leaver := h.User("ann").GetId()
		h.Remove("ann")
		h.Settle("Suspend")
		h.Hire("ann")
		h.Settle("Update(username)", "Create")
		if h.User("ann").GetId() == leaver {
			t.Fatal("the newcomer has the leaver's account")
		}
	})
}

func TestADoubtfulMatchIsAConflict(t *testing.T) {
	t.Parallel()
	t.Run("ambiguous", func(t *testing.T) {
		enginetest.HybridScenario(t, "", "join: {by: email}", func(t *testing.T, h enginetest.Hybrid) {
			h.Person("ann")["mail"], h.Person("bob")["mail"] = "shared@example.com", "Shared@example.com"
			h.Hire("who")["mail"] = "shared@example.com"
			h.WantConflict("ambiguous")
			h.WantWrites(site.Repeat(4, "Create")...)
			testbed.Equal(t, "titles", h.User("ann").GetJobTitle()+h.User("bob").GetJobTitle(), "")
			delete(h.Person("bob"), "mail")
			h.Settle("Update(email)", "Update(job_title)")
		})
	})
	t.Run("altered", func(t *testing.T) {
		enginetest.HybridScenario(t, "", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
			h.Hire("анн")
			h.WantConflict("had to be altered")
			testbed.Equal(t, "title", h.User("ann").GetJobTitle(), "")
		})
	})
}

func TestOneSourceNeverTouchesWhatAnotherSays(t *testing.T) {
	enginetest.HybridScenario(t, "", enginetest.ByLogin, func(t *testing.T, h enginetest.Hybrid) {
		h.Hire("ann")
		h.Hire("bob")["nsAccountLock"] = "TRUE"
		h.Settle(site.Repeat(4, "Create")...)

		h.HR.People, h.HR.Trailer = nil, "this is no LDIF\n"
		h.Person("ann")["mail"] = "ann@example.com"
		testbed.Fails(t, h.Sync().ReadError(), "source hr is incomplete")
		h.WantWrites("Update(email)")

		h.Configure("")
		h.Sync()
		h.WantStatus(idp.User_ACTIVE, "ann", "zed")
		h.WantStatus(idp.User_SUSPENDED, "bob")
	})
}

func TestAJoinedPersonIsInTheGroupsOfEachSource(t *testing.T) {
	enginetest.HybridScenario(t, site.WithGroups, enginetest.ByLogin, func(_ *testing.T, h enginetest.Hybrid) {
		h.Hire("ann")
		h.HR.Groups = map[string]*site.Group{}
		h.HR.AddGroup("staff", "hr-ann", "hr-zed")
		h.Converge(map[string]string{"staff": "ann zed"})
		h.HR.Groups["staff"].Members = []string{"hr-zed"}
		h.Settle("REMOVE 1")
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
	h := enginetest.NewHybrid(enginetest.NewWorld(t, "sqlite", nil), "passwords: true", "join: {by: username, prefer: {job_title: [hr]}}")
	h.Add("yan")
	h.Hire("zed")
	choices, shuffle := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, order+1))
	var queues [][]func()
	for _, name := range site.Trio {
		for _, arrive := range []func(string) site.Entry{h.Add, h.Hire} {
			var person site.Entry
			queue := []func(){func() { person = arrive(name) }}
			for range choices.IntN(4) {
				attribute := []string{"title", "mail", "nsAccountLock", "sambaNTPassword"}[choices.IntN(4)]
				value := map[string][]string{
					"title": {"A", "B", ""}, "mail": {"a@example.com", "b@example.com", ""}, "nsAccountLock": {"TRUE", "FALSE", "TRUE"},
					"sambaNTPassword": {site.NTHash("1"), site.NTHash("2"), site.NTHash("3")},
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
			testbed.Equal(t, "failures", enginetest.Causes(h.Run(false)), nil)
		}
	}
	for _, user := range h.Hub.Users() {
		line := fmt.Sprintln(user.GetUsername(), user.GetStatus(), user.GetFullName(), user.GetJobTitle(), user.GetEmail())
		for _, password := range []string{"1", "2", "3", site.PasswordOf(strings.TrimSuffix(user.GetUsername(), "@example.com"))} {
			line += string(h.Hub.SignIn(user.GetUsername(), password)) + ";"
		}
		pool = append(pool, line)
	}
	slices.Sort(pool)
	return pool
}

func TestALostStoreAndASourceThatIsDownCreateNobodyTwice(t *testing.T) {
	enginetest.HybridScenario(t, "", "join: {by: email}", func(t *testing.T, h enginetest.Hybrid) {
		h.Hire("ann.hr")["mail"], h.Person("ann")["mail"] = "a@example.com", "a@example.com"
		h.Settle(site.Repeat(4, "Create")...)
		h.LoseStore()
		people := h.People
		h.People, h.Trailer = nil, "this is no LDIF\n"
		testbed.Contains(t, strings.Join(enginetest.Causes(h.Sync()), ""), "source corp has never been read")
		h.People, h.Trailer = people, ""
		testbed.Equal(t, "failures", enginetest.Causes(h.Sync()), nil)
		testbed.Equal(t, "users", len(h.Hub.Users()), 4)
	})
}
