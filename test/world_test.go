package test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/plan"
)

// entry is a person's attributes, with "ou" for the container.
type entry map[string]string

func passwordOf(name string) string { return "Pass-of-" + strings.ToUpper(fmt.Sprintf("%x", name)) }
func ntHash(password string) string { return secret.NTHash(password).Reveal() }

// world is a site whose source is an export, and whose bridge runs in the test's process.
type world struct {
	*site
	// people are keyed by id.
	people map[string]entry
	groups map[string]*group
	// edits counts the changes that have moved a stamp.
	edits int
	// trailer is appended to the export.
	trailer string
	// beforeOpen, if set, writes the files of other sources.
	beforeOpen func()
}

// scenario runs a test on every store, in a world with the given people. A
// person's id is "id-" and their first login.
func scenario(t *testing.T, names []string, body func(t *testing.T, w *world)) {
	t.Helper()
	t.Parallel()
	for kind := range backends {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			body(t, newWorld(t, kind, names))
		})
	}
}

func newWorld(t testing.TB, storeKind string, names []string) *world {
	t.Helper()
	w := &world{site: newSite(t, storeKind), people: map[string]entry{}, groups: map[string]*group{}}
	w.configure("")
	for _, name := range names {
		w.add(name)
	}
	return w
}

var trio = []string{"ann", "bob", "cat"}

func crowd(size int) []string {
	names := make([]string, size)
	for index := range names {
		names[index] = fmt.Sprintf("u%02d", index)
	}
	return names
}

// configure gives the source more settings.
func (w *world) configure(settings string) {
	w.sources = fmt.Sprintf(`  - {name: corp, type: ldap, url: "file:people.ldif", domain: example.com, passwords: true, users: {bases: [%q]}, %s}`,
		testbed.PeopleOU, settings)
}

func (w *world) add(name string) entry {
	w.people["id-"+name] = entry{
		"ou": "People", "entryUUID": "id-" + name, "uid": name, "cn": "Person " + name, "sambaNTPassword": ntHash(passwordOf(name)),
	}
	return w.person(name)
}

func (w *world) person(name string) entry { return w.people["id-"+name] }

func (w *world) remove(names ...string) {
	for _, name := range names {
		delete(w.people, "id-"+name)
	}
}

func (w *world) writeExport() {
	export := fmt.Sprintf("dn: %s\nobjectClass: organizationalUnit\n\n", testbed.PeopleOU)
	for _, id := range slices.Sorted(maps.Keys(w.people)) {
		export += fmt.Sprintf("dn: cn=%s,ou=%s,%s\nobjectClass: inetOrgPerson\n", id, w.people[id]["ou"], testbed.Suffix)
		for name, value := range w.people[id] {
			export += name + ": " + value + "\n"
		}
		export += "\n"
	}
	testbed.WriteFile(w.t, w.folder, "people.ldif", export+w.groupsLDIF()+w.trailer)
}

func (w *world) open(rehearse bool) *bridge.Bridge {
	w.t.Helper()
	if w.writeExport(); w.beforeOpen != nil {
		w.beforeOpen()
	}
	return w.openBridge(rehearse)
}

func fullRun(ctx context.Context, opened *bridge.Bridge, claimOrphans string) (*bridge.Result, error) {
	defer opened.Close()
	return opened.Sync(ctx, bridge.RunOptions{Sources: opened.Sources, ClaimOrphans: claimOrphans, Progress: func(string, int, int) {}})
}

func (w *world) run(rehearse bool) *bridge.Result {
	w.t.Helper()
	result, err := fullRun(w.t.Context(), w.open(rehearse), "")
	testbed.Must(w.t, err)
	return result
}

// sync makes a plan and then a run, and checks that the plan foretold the run.
func (w *world) sync() *bridge.Result {
	w.t.Helper()
	planned, done := w.run(true), w.run(false)
	testbed.Equal(w.t, "totals of the run, against the plan's", done.Totals, planned.Totals)
	testbed.Equal(w.t, "failures of the run, against the plan's", causes(done), causes(planned))
	testbed.Equal(w.t, "holds of the run, against the plan's", describeHolds(done), describeHolds(planned))
	return done
}

// settle makes a run that must leave nothing for a person, and checks its writes.
func (w *world) settle(writes ...string) *bridge.Result {
	w.t.Helper()
	result := w.sync()
	testbed.Must(w.t, result.ReadError())
	testbed.Equal(w.t, "failures", causes(result), nil)
	testbed.Equal(w.t, "holds", result.Holds, nil)
	w.wantWrites(writes...)
	return result
}

// seed creates everybody.
func (w *world) seed() {
	w.t.Helper()
	w.settle(repeat(len(w.people), "Create")...)
}

// describeHolds leaves out when each was made, which a plan cannot foretell.
func describeHolds(result *bridge.Result) (texts []string) {
	for _, hold := range result.Holds {
		text := hold.ID + " " + hold.Reason
		for _, held := range hold.Subjects {
			text += fmt.Sprint("\n", held.Who, held.Change)
		}
		texts = append(texts, text)
	}
	return texts
}

func causes(result *bridge.Result) []string {
	var texts []string
	for _, group := range result.Failures {
		texts = append(texts, fmt.Sprintf("%s, %d: %s", group.Kind, len(group.Subjects), group.Cause))
	}
	return texts
}

// answer approves or rejects a hold, for some people if any are named.
func (w *world) answer(approve bool, id string, only ...string) {
	w.t.Helper()
	opened := w.open(false)
	defer opened.Close()
	subjects, err := inspect.Subjects(w.t.Context(), opened, only)
	testbed.Must(w.t, err)
	_, err = opened.Answer(w.t.Context(), "test", bridge.Answer{Approve: approve, Holds: []string{id}, Only: subjects})
	testbed.Must(w.t, err)
}

// held makes a run that must leave one hold, and checks that hold's kind, size and reason.
func (w *world) held(kind plan.Risk, size int, reason string) holds.Hold {
	w.t.Helper()
	result := w.sync()
	if len(result.Holds) != 1 {
		w.t.Fatalf("there is not one hold: %q", describeHolds(result))
	}
	hold := result.Holds[0]
	testbed.Equal(w.t, "kind and size of the hold", fmt.Sprint(hold.Risk, " ", len(hold.Subjects)), fmt.Sprint(kind, " ", size))
	testbed.Contains(w.t, hold.Reason, reason)
	return hold
}

func (w *world) approve(id string, only ...string) {
	w.t.Helper()
	w.answer(true, id, only...)
}
