//go:build e2e

package replicas

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

// writeback is one password that was changed in the cloud.
type writeback struct {
	*emulator.PasswordChange
	name, password string
	// kind is "change" or "reset".
	kind string
}

// changeInCloud changes and resets the passwords of a few people whom no other edit touches.
func (m *model) changeInCloud(ctx context.Context, random *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(time.Duration(random.IntN(800)) * time.Millisecond) {
		name, password, old, kind := fmt.Sprint("dsteady", 10+random.IntN(30)), m.newPassword(), "", "reset"
		m.mu.Lock()
		waits := slices.ContainsFunc(m.writebacks, func(earlier writeback) bool { return earlier.name == name && len(earlier.Commits()) == 0 })
		if m.applyCommits(); !waits && random.IntN(2) == 0 {
			old, kind = m.people[name].password, "change"
		}
		if change := m.rig.Hub.ChangePassword(name+"@"+testbed.Domain, old, password, false); change != nil {
			m.writebacks = append(m.writebacks, writeback{change, name, password, kind})
		}
		m.mu.Unlock()
	}
}

// applyCommits gives each person the last password that was committed as made.
func (m *model) applyCommits() {
	for _, change := range m.writebacks {
		if commits := change.Commits(); len(commits) > 0 && commits[0].Result == emulator.Changed {
			m.people[change.name].password = change.password
		}
	}
}

func (m *model) compareWritebacks() (differences []string) {
	m.applyCommits()
	checked := map[string]bool{}
	for _, change := range m.writebacks {
		if results := slices.Compact(change.Commits()); len(results) != 1 {
			differences = append(differences, fmt.Sprintf("%s has a change with the commits %v", change.name, results))
		}
		if !checked[change.name] && !m.rig.slapd.Accepts("cn="+change.name+","+testbed.PeopleOU, m.people[change.name].password) {
			differences = append(differences, change.name+" has another password in the directory than was last committed")
		}
		checked[change.name] = true
	}
	for _, kind := range []string{"change", "reset"} {
		if m.writebackResults()[kind+" "+emulator.Changed] == 0 {
			differences = append(differences, "no "+kind+" of a password has been written, so none has been tested")
		}
	}
	return differences
}

func (m *model) writebackResults() map[string]int {
	counts := map[string]int{}
	for _, change := range m.writebacks {
		for _, commit := range slices.Compact(change.Commits()) {
			counts[strings.TrimSpace(fmt.Sprintf("%s %s %.100s", change.kind, commit.Result, commit.Message))]++
		}
	}
	return counts
}
