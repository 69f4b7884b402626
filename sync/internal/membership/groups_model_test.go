package membership_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

func runOnly(w *enginetest.World, source string) error {
	opened := w.Open(false)
	defer opened.Close()
	_, err := opened.Sync(w.T.Context(), runner.RunOptions{Sources: []string{source}})
	return err
}

func TestRandomChangesToGroupsEndAsTheSourceSays(t *testing.T) {
	t.Parallel()
	for seed := range uint64(16) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			playGroups(t, seed)
		})
	}
}

func playGroups(t *testing.T, seed uint64) {
	t.Helper()
	w := &enginetest.World{Export: &site.Export{Site: site.New(t, "sqlite"), People: map[string]site.Entry{}, Groups: map[string]*site.Group{}}}
	w.Hub.SetBehaviour(emulator.Behaviour{HideSuspendedMembers: seed&2 != 0, StrictMembers: seed&4 != 0})
	w.Configure(site.WithGroups + ", guard: {max_removals: 2}, on_remove: " + []string{"suspend", "delete"}[seed&1])
	random, names, keys := rand.New(rand.NewPCG(seed, 0)), site.Crowd(6), []string{"a", "b", "c", "d"}
	w.Add("stays")
	for _, name := range names {
		w.Add(name)
	}
	for _, key := range keys {
		w.AddGroup(key, names[random.IntN(3):3+random.IntN(3)]...)
	}
	var story []string
	for round := range 12 {
		for range 1 + random.IntN(5) {
			name, key, kind := names[random.IntN(len(names))], keys[random.IntN(len(keys))], random.IntN(9)
			if kind == 2 {
				name = "@" + keys[random.IntN(len(keys))]
			}
			story = append(story, fmt.Sprint(round, ":", kind, name, key))
			switch found, person := w.Groups[key], w.Person(name); {
			case kind <= 2 && found != nil && slices.Contains(found.Members, name):
				found.Members = slices.DeleteFunc(slices.Clone(found.Members), func(other string) bool { return other == name })
			case kind <= 2 && found != nil:
				found.Members = append(slices.Clone(found.Members), name)
			case kind <= 2, kind == 3 && found == nil:
				w.AddGroup(key, name)
			case kind == 3:
				delete(w.Groups, key)
			case kind == 4 && found != nil:
				found.OU = map[string]string{"Groups": "Elsewhere", "Elsewhere": "Groups"}[found.OU]
			case person == nil:
				w.Add(name)
			case kind == 5:
				w.Remove(name)
			case kind == 6:
				person["nsAccountLock"] = map[string]string{"": "TRUE", "FALSE": "TRUE", "TRUE": "FALSE"}[person["nsAccountLock"]]
			default:
				person["ou"] = map[string]string{"People": "Leavers", "Leavers": "People"}[person["ou"]]
			}
		}
		result := w.Sync()
		if len(result.Holds) > 0 && random.IntN(2) == 0 {
			story = append(story, "held")
			continue
		}
		for tries := 0; len(result.Holds) > 0 && tries < 4; tries++ {
			for _, hold := range result.Holds {
				w.Approve(hold.ID)
			}
			result = w.Sync()
		}
		got := w.PoolGroups()
		want := flatGroups(w)
		maps.DeleteFunc(got, func(name, members string) bool {
			_, wanted := want[name]
			return !wanted && members == "" && seed&1 == 0
		})
		testbed.Equal(t, fmt.Sprint("groups after ", story), got, want)
		w.Writes()
		w.Settle()
	}
}

func flatGroups(w *enginetest.World) map[string]string {
	flat := map[string]string{}
	for key, top := range w.Groups {
		if top.OU != "Groups" {
			continue
		}
		seen := map[string]bool{"@" + key: true}
		var people []string
		for rest := slices.Clone(top.Members); len(rest) > 0; rest = rest[1:] {
			if member := rest[0]; !seen[member] {
				seen[member] = true
				if nested := w.Groups[strings.TrimPrefix(member, "@")]; nested != nil {
					rest = append(rest, nested.Members...)
				} else if w.Person(member)["ou"] == "People" {
					people = append(people, member)
				}
			}
		}
		flat[key] = strings.Join(slices.Sorted(slices.Values(people)), " ")
	}
	return flat
}
