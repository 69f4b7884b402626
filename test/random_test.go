package test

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
)

// TestRandomEditsSettleInOneRun keeps logins scarce, so that chains, rings and
// leavers' logins get tangled together.
func TestRandomEditsSettleInOneRun(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			scenario(t, crowd(10), func(t *testing.T, w *world) {
				random := rand.New(rand.NewPCG(seed, 0))
				w.configure("guard: {max_percent: 100}, on_remove: " + []string{"suspend", "delete"}[seed%2])
				w.hub.SetBehaviour(emulator.Behaviour{LoseReplyEvery: int(seed%3) * 7, RepeatIsError: true})
				w.add("steady") // so that no change is everybody's
				for round := range 8 {
					w.editAtRandom(random, round)
					result := w.run(false)
					testbed.Equal(t, "failures", causes(result), nil)
					testbed.Equal(t, "holds", result.Holds, nil)
					testbed.Equal(t, "active users", w.activeInPool(), w.activeInDirectory())
					w.writes()
					w.settle()
				}
			})
		})
	}
}

func (w *world) editAtRandom(random *rand.Rand, round int) {
	logins := crowd(16)
	random.Shuffle(len(logins), func(i, j int) { logins[i], logins[j] = logins[j], logins[i] })
	w.add(fmt.Sprint("hired", round))
	for _, id := range slices.Sorted(maps.Keys(w.people)) {
		switch person := w.people[id]; {
		case id == "id-steady":
		case random.IntN(8) == 0 || len(logins) == 0:
			delete(w.people, id)
		default:
			person["uid"], logins = logins[0], logins[1:]
			person["nsAccountLock"] = strings.ToUpper(fmt.Sprint(random.IntN(4) == 0))
			person["title"] = fmt.Sprint("Grade ", random.IntN(2))
		}
	}
}

func (w *world) activeInPool() map[string]string {
	active := map[string]string{}
	for _, user := range w.hub.Users() {
		if user.GetStatus() == idp.User_ACTIVE {
			active[user.GetExternalId()] += user.GetUsername() + " " + user.GetJobTitle()
		}
	}
	return active
}

func (w *world) activeInDirectory() map[string]string {
	active := map[string]string{}
	for id, person := range w.people {
		if person["nsAccountLock"] != "TRUE" {
			active[id] = person["uid"] + "@example.com " + person["title"]
		}
	}
	return active
}
