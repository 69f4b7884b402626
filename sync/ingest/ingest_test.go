package ingest

import (
	"context"
	"testing"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// racingDirectory lets a read and a lookup disagree, as they do when a
// directory changes during a read.
type racingDirectory struct {
	Directory
	read    func() []connectors.Entry
	current connectors.Entry
}

func (d *racingDirectory) Read(_ context.Context, visit func([]connectors.Entry) error) ([]string, error) {
	return nil, visit(d.read())
}

func (d *racingDirectory) Lookup(_ context.Context, _ []connectors.Ref, visit func(connectors.Entry)) error {
	visit(d.current)
	return nil
}

type fixture struct {
	*racingDirectory
	t      *testing.T
	source Reader
	rows   store.Store
}

var ann = connectors.Entry{Ref: connectors.Ref{ID: "id", DN: "uid=ann"}, Attributes: map[string][]string{"uid": {"ann@x"}}}

func newFixture(t *testing.T) fixture {
	t.Helper()
	rows, err := sqlite.OpenScratch(t.Context())
	testbed.Must(t, err)
	t.Cleanup(func() { testbed.Must(t, rows.Close()) })
	mapper, err := mapping.Compile(mapping.Options{})
	testbed.Must(t, err)
	f := fixture{racingDirectory: &racingDirectory{current: ann}, t: t, rows: rows}
	f.source = Reader{Source: Source{Name: "corp", Mapper: mapper, Key: secret.NewKey(), Policies: plan.Policies{"corp": {}}}, Directory: f.racingDirectory}
	f.readAll(ann)
	return f
}

// readAll reads entries, and returns what is then stored about ann.
func (f fixture) readAll(entries ...connectors.Entry) (Report, plan.Entry) {
	f.t.Helper()
	if f.read == nil {
		f.read = func() []connectors.Entry { return entries }
	}
	report, err := f.source.ReadAll(f.t.Context(), f.rows, func(int) {})
	testbed.Must(f.t, err)
	f.read = nil
	people, err := ledger.People.Get(f.t.Context(), f.rows, ann.ID)
	testbed.Must(f.t, err)
	return report, people[0].Value.Entries[0]
}

func TestASlowReadNeverUndoesALiveChange(t *testing.T) {
	f := newFixture(t)
	f.read = func() []connectors.Entry {
		f.current.Disabled = true
		if err := f.source.Refresh(t.Context(), f.rows, []string{ann.ID}); err != nil {
			t.Error(err)
		}
		return []connectors.Entry{ann} // the page was fetched before the disable
	}
	_, stored := f.readAll()
	testbed.Equal(t, "disabled", stored.Disabled, true)
}

func TestSomebodyWhomPagingMissedIsNotRemoved(t *testing.T) {
	_, stored := newFixture(t).readAll()
	testbed.Equal(t, "removal", stored.Removal, nil)
}

func TestAnUnreadableStateIsNotEnabled(t *testing.T) {
	f, disabled, unreadable := newFixture(t), ann, ann
	disabled.Disabled, unreadable.StateUnknown = true, "garbled"
	f.readAll(disabled)
	_, stored := f.readAll(unreadable)
	testbed.Equal(t, "disabled", stored.Disabled, true)
	testbed.Contains(t, stored.Problems[0].Cause, "garbled")
}

func TestRepeatsAreDroppedAndTwinsReported(t *testing.T) {
	twin := ann
	twin.DN = "uid=twin"
	report, stored := newFixture(t).readAll(ann, ann, twin)
	testbed.Equal(t, "counts", report.Counts, ledger.Counts{People: 1})
	testbed.Equal(t, "kept and reported", []string{stored.DN, report.Failures[0].DN}, []string{"uid=ann", "uid=twin"})
}
