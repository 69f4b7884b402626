package engine_test

import (
	"fmt"
	"maps"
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

// TestRandomEditsSettleInOneRun keeps logins scarce, so that chains, rings and
// leavers' logins get tangled together.
func TestRandomEditsSettleInOneRun(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(10), func(t *testing.T, w *enginetest.World) {
				random := rand.New(rand.NewPCG(seed, 0))
				w.Configure("guard: {max_percent: 100}, on_remove: " + []string{"suspend", "delete"}[seed%2])
				w.Hub.SetBehaviour(emulator.Behaviour{LoseReplyEvery: int(seed%3) * 7, RepeatIsError: true})
				w.Add("steady") // so that no change is everybody's
				for round := range 8 {
					editAtRandom(w, random, round)
					result := w.Run(false)
					testbed.Equal(t, "failures", enginetest.Causes(result), nil)
					testbed.Equal(t, "holds", result.Holds, nil)
					testbed.Equal(t, "active users", activeInPool(w), activeInDirectory(w))
					w.Writes()
					w.Settle()
				}
			})
		})
	}
}

func editAtRandom(w *enginetest.World, random *rand.Rand, round int) {
	logins := site.Crowd(16)
	random.Shuffle(len(logins), func(i, j int) { logins[i], logins[j] = logins[j], logins[i] })
	w.Add(fmt.Sprint("hired", round))
	for _, id := range slices.Sorted(maps.Keys(w.People)) {
		switch person := w.People[id]; {
		case id == "id-steady":
		case random.IntN(8) == 0 || len(logins) == 0:
			delete(w.People, id)
		default:
			person["uid"], logins = logins[0], logins[1:]
			person["nsAccountLock"] = strings.ToUpper(fmt.Sprint(random.IntN(4) == 0))
			person["title"] = fmt.Sprint("Grade ", random.IntN(2))
		}
	}
}

func activeInPool(w *enginetest.World) map[string]string {
	active := map[string]string{}
	for _, user := range w.Hub.Users() {
		if user.GetStatus() == idp.User_ACTIVE {
			active[user.GetExternalId()] += user.GetUsername() + " " + user.GetJobTitle()
		}
	}
	return active
}

func activeInDirectory(w *enginetest.World) map[string]string {
	active := map[string]string{}
	for id, person := range w.People {
		if person["nsAccountLock"] != "TRUE" {
			active[id] = person["uid"] + "@example.com " + person["title"]
		}
	}
	return active
}
