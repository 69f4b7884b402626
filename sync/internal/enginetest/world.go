package enginetest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// World is a site whose source is an export, and whose engine runs in the test's process.
type World struct {
	*site.Export
	// Edits counts the changes that have moved a stamp.
	Edits int
	// BeforeOpen, if set, writes the files of other sources.
	BeforeOpen func()
}

// Scenario runs a test on every store, in a world with the given people. A
// person's id is "id-" and their first login.
func Scenario(t *testing.T, names []string, body func(t *testing.T, w *World)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, NewWorld(t, kind, names)) })
}

func NewWorld(t testing.TB, storeKind string, names []string) *World {
	t.Helper()
	return &World{Export: site.NewExport(t, storeKind, names)}
}

func (w *World) Open(rehearse bool) *runner.Runner {
	w.T.Helper()
	w.WriteExport()
	if w.BeforeOpen != nil {
		w.BeforeOpen()
	}
	return Open(w.Site, rehearse)
}

func FullRun(ctx context.Context, opened *runner.Runner, claimOrphans string) (*runner.Result, error) {
	defer opened.Close()
	return opened.Sync(ctx, runner.RunOptions{ClaimOrphans: claimOrphans})
}

func (w *World) Run(rehearse bool) *runner.Result {
	w.T.Helper()
	result, err := FullRun(w.T.Context(), w.Open(rehearse), "")
	testbed.Must(w.T, err)
	return result
}

// Sync makes a plan and then a run, and checks that the plan foretold the run.
func (w *World) Sync() *runner.Result {
	w.T.Helper()
	planned, done := w.Run(true), w.Run(false)
	testbed.Equal(w.T, "totals of the run, against the plan's", done.Totals, planned.Totals)
	testbed.Equal(w.T, "failures of the run, against the plan's", Causes(done), Causes(planned))
	testbed.Equal(w.T, "holds of the run, against the plan's", describeHolds(done), describeHolds(planned))
	return done
}

// Settle makes a run that must leave nothing for a person, and checks its writes.
func (w *World) Settle(writes ...string) *runner.Result {
	w.T.Helper()
	result := w.Sync()
	testbed.Must(w.T, result.ReadError())
	testbed.Equal(w.T, "failures", Causes(result), nil)
	testbed.Equal(w.T, "holds", result.Holds, nil)
	w.WantWrites(writes...)
	return result
}

// Seed creates everybody.
func (w *World) Seed() {
	w.T.Helper()
	w.Settle(site.Repeat(len(w.People), "Create")...)
}

// describeHolds leaves out when each was made, which a plan cannot foretell.
func describeHolds(result *runner.Result) (texts []string) {
	for _, hold := range result.Holds {
		text := hold.ID + " " + hold.Reason
		for _, held := range hold.Subjects {
			text += fmt.Sprint("\n", held.Who, held.Change)
		}
		texts = append(texts, text)
	}
	return texts
}

func Causes(result *runner.Result) []string {
	var texts []string
	for _, group := range result.Failures {
		texts = append(texts, fmt.Sprintf("%s, %d: %s", group.Kind, len(group.Subjects), group.Cause))
	}
	return texts
}

// Answer approves or rejects a hold, for some people if any are named.
func (w *World) Answer(approve bool, id string, only ...string) {
	w.T.Helper()
	opened := w.Open(false)
	defer opened.Close()
	subjects, err := inspect.Subjects(w.T.Context(), opened, only)
	testbed.Must(w.T, err)
	_, err = opened.Answer(w.T.Context(), "test", runner.Answer{Approve: approve, Holds: []string{id}, Only: subjects})
	testbed.Must(w.T, err)
}

// Held makes a run that must leave one hold, and checks that hold's kind, size and reason.
func (w *World) Held(kind plan.Risk, size int, reason string) holds.Hold {
	w.T.Helper()
	result := w.Sync()
	if len(result.Holds) != 1 {
		w.T.Fatalf("there is not one hold: %q", describeHolds(result))
	}
	hold := result.Holds[0]
	testbed.Equal(w.T, "kind and size of the hold", fmt.Sprint(hold.Risk, " ", len(hold.Subjects)), fmt.Sprint(kind, " ", size))
	testbed.Contains(w.T, hold.Reason, reason)
	return hold
}

func (w *World) Approve(id string, only ...string) {
	w.T.Helper()
	w.Answer(true, id, only...)
}

// Edit changes a person as a directory does, which moves their stamp. An empty value removes its attribute.
func (w *World) Edit(name string, pairs ...string) {
	w.Edits++
	w.Person(name)["modifyTimestamp"] = site.Stamp(w.Edits)
	for pair := range slices.Chunk(pairs, 2) {
		w.Person(name)[pair[0]] = pair[1]
		if pair[1] == "" {
			delete(w.Person(name), pair[0])
		}
	}
}

func (w *World) EditAll(pairs ...string) {
	for _, id := range slices.Sorted(maps.Keys(w.People)) {
		w.Edit(strings.TrimPrefix(id, "id-"), pairs...)
	}
}

// Converge makes a run that must leave nothing for a person, and then one that must write nothing.
func (w *World) Converge(want map[string]string) {
	w.T.Helper()
	result := w.Sync()
	testbed.Must(w.T, result.ReadError())
	testbed.Equal(w.T, "failures", Causes(result), nil)
	testbed.Equal(w.T, "holds", result.Holds, nil)
	w.WantGroups(want)
	w.Writes()
	w.Settle()
}
