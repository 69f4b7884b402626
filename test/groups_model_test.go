package test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func (w *world) runOnly(source string) error {
	opened := w.open(false)
	defer opened.Close()
	sources, err := opened.Select([]string{source})
	if err == nil {
		_, err = opened.Sync(w.t.Context(), bridge.RunOptions{Sources: sources, Progress: func(string, int, int) {}})
	}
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
	w := &world{site: newSite(t, "sqlite"), people: map[string]entry{}, groups: map[string]*group{}}
	w.hub.SetBehaviour(emulator.Behaviour{HideSuspendedMembers: seed&2 != 0, StrictMembers: seed&4 != 0})
	w.configure(withGroups + ", guard: {max_removals: 2}, on_remove: " + []string{"suspend", "delete"}[seed&1])
	random, names, keys := rand.New(rand.NewPCG(seed, 0)), crowd(6), []string{"a", "b", "c", "d"}
	w.add("stays")
	for _, name := range names {
		w.add(name)
	}
	for _, key := range keys {
		w.addGroup(key, names[random.IntN(3):3+random.IntN(3)]...)
	}
	var story []string
	for round := range 12 {
		for range 1 + random.IntN(5) {
			name, key, kind := names[random.IntN(len(names))], keys[random.IntN(len(keys))], random.IntN(9)
			if kind == 2 {
				name = "@" + keys[random.IntN(len(keys))]
			}
			story = append(story, fmt.Sprint(round, ":", kind, name, key))
			switch found, person := w.groups[key], w.person(name); {
			case kind <= 2 && found != nil && slices.Contains(found.members, name):
				found.members = slices.DeleteFunc(slices.Clone(found.members), func(other string) bool { return other == name })
			case kind <= 2 && found != nil:
				found.members = append(slices.Clone(found.members), name)
			case kind <= 2, kind == 3 && found == nil:
				w.addGroup(key, name)
			case kind == 3:
				delete(w.groups, key)
			case kind == 4 && found != nil:
				found.ou = map[string]string{"Groups": "Elsewhere", "Elsewhere": "Groups"}[found.ou]
			case person == nil:
				w.add(name)
			case kind == 5:
				w.remove(name)
			case kind == 6:
				person["nsAccountLock"] = map[string]string{"": "TRUE", "FALSE": "TRUE", "TRUE": "FALSE"}[person["nsAccountLock"]]
			default:
				person["ou"] = map[string]string{"People": "Leavers", "Leavers": "People"}[person["ou"]]
			}
		}
		result := w.sync()
		if len(result.Holds) > 0 && random.IntN(2) == 0 {
			story = append(story, "held")
			continue
		}
		for tries := 0; len(result.Holds) > 0 && tries < 4; tries++ {
			for _, hold := range result.Holds {
				w.approve(hold.ID)
			}
			result = w.sync()
		}
		got := w.poolGroups()
		want := flatGroups(w)
		maps.DeleteFunc(got, func(name, members string) bool {
			_, wanted := want[name]
			return !wanted && members == "" && seed&1 == 0
		})
		testbed.Equal(t, fmt.Sprint("groups after ", story), got, want)
		w.writes()
		w.settle()
	}
}

func flatGroups(w *world) map[string]string {
	flat := map[string]string{}
	for key, top := range w.groups {
		if top.ou != "Groups" {
			continue
		}
		seen := map[string]bool{"@" + key: true}
		var people []string
		for rest := slices.Clone(top.members); len(rest) > 0; rest = rest[1:] {
			if member := rest[0]; !seen[member] {
				seen[member] = true
				if nested := w.groups[strings.TrimPrefix(member, "@")]; nested != nil {
					rest = append(rest, nested.members...)
				} else if w.person(member)["ou"] == "People" {
					people = append(people, member)
				}
			}
		}
		flat[key] = strings.Join(slices.Sorted(slices.Values(people)), " ")
	}
	return flat
}
