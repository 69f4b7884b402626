package backup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

const rows table.Of[string] = "rows"

func newStore(t testing.TB) store.Store {
	t.Helper()
	opened, err := sqlite.OpenScratch(t.Context())
	testbed.Must(t, err)
	t.Cleanup(func() { _ = opened.Close() })
	return opened
}

func export(t testing.TB, from store.Store) string {
	t.Helper()
	var text strings.Builder
	_, err := Export(t.Context(), from, &text)
	testbed.Must(t, err)
	return text.String()
}

func sample(t testing.TB, size int) string {
	t.Helper()
	source := newStore(t)
	testbed.Must(t, ledger.Own(t.Context(), source, "pool", "key"))
	step := store.Step{Links: []store.Link{{Set: "set", Member: "\tя"}}, Enqueue: []store.Work{{ID: "a", Urgent: true}, {ID: "b"}}}
	for number := range size {
		rows.Put(&step, strconv.Itoa(number), "Анна <\n>")
	}
	_, err := store.Apply(t.Context(), source, step)
	testbed.Must(t, err)
	return export(t, source)
}

func changes(backup string) []string {
	lines := strings.Split(backup, "\n")
	return lines[1 : len(lines)-2]
}

func TestABackupComesBackWholeHoweverItWasSaved(t *testing.T) {
	original := sample(t, 3)
	for name, saved := range testbed.Savings(original) {
		target := newStore(t)
		summary, err := Import(t.Context(), strings.NewReader(saved), target, "pool", "key", nil)
		testbed.Must(t, err)
		testbed.Equal(t, "records", summary.Records, 6)
		testbed.Equal(t, name, changes(export(t, target)), changes(original))
		testbed.Must(t, ledger.Own(t.Context(), target, "pool", "key"))
	}
}

func TestABadBackupWritesNothing(t *testing.T) {
	good := sample(t, 3)
	edited := func(from, to string) string { return strings.Replace(good, from, to, 1) }
	resealed := func(from, to string) string {
		lines := strings.Split(edited(from, to), "\n")
		lines = lines[:len(lines)-2]
		return fmt.Sprintf("%s\n{\"sha256\":\"%x\"}\n", strings.Join(lines, "\n"), sha256.Sum256([]byte(strings.Join(lines, ""))))
	}
	for want, text := range map[string]string{
		"cut short": good[:strings.LastIndex(good, "{")], "fails its checksum": edited("Анна", "Иван"), "line 2 is damaged": edited(`{"table"`, "table"),
		"not written by": "hub: {}\n", "version 2": edited(`backup":1`, `backup":2`), "line 9 is damaged": good + good,
		"format 3": resealed(`"format":2`, `"format":3`), "user pool other": resealed(`:"pool"`, `:"other"`), "another key": resealed(`:"key"`, `:"other"`),
	} {
		target := newStore(t)
		_, err := Import(t.Context(), strings.NewReader(text), target, "pool", "key", nil)
		testbed.Fails(t, err, want)
		identity, err := ledger.ReadIdentity(t.Context(), target)
		testbed.Must(t, err)
		testbed.Equal(t, "the store is marked", identity.Exists(), false)
	}
}

// failing is a store that takes only so many commits.
type failing struct {
	store.Store
	left int
}

func (f *failing) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	if f.left--; f.left < 0 {
		return nil, errors.New("the disk is full")
	}
	return f.Store.Commit(ctx, steps)
}

func TestAnInterruptedImportIsRefusedUntilItIsRepeated(t *testing.T) {
	original, target := sample(t, 2500), newStore(t)
	_, err := Import(t.Context(), strings.NewReader(original), &failing{target, 2}, "pool", "key", nil)
	testbed.Fails(t, err, "the disk is full")
	testbed.Fails(t, ledger.Own(t.Context(), target, "pool", "key"), "an import into it has not finished")
	_, err = Import(t.Context(), strings.NewReader(original), target, "pool", "key", nil)
	testbed.Must(t, err)
	testbed.Equal(t, "changes", changes(export(t, target)), changes(original))
}

func FuzzRead(f *testing.F) {
	f.Add(sample(f, 2))
	f.Fuzz(func(t *testing.T, text string) {
		var step store.Step
		found, err := read(strings.NewReader(text), func(next line) error {
			next.addTo(&step)
			return nil
		})
		if err == nil && found.Records != len(step.Writes)+len(step.Links)+len(step.Enqueue) {
			t.Fatalf("%d records gave %+v", found.Records, step)
		}
	})
}
