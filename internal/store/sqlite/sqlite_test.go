package sqlite

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/storetest"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		t.Helper()
		path := filepath.Join(t.TempDir(), "odd name?#%.db")
		return func() store.Store {
			opened, err := Open(t.Context(), path)
			testbed.Must(t, err)
			return opened
		}
	})
}

func TestTheFileIsPrivateAndReadOnlyMeansIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "store.db")
	opened, err := Open(t.Context(), path)
	testbed.Must(t, err)
	testbed.Must(t, opened.Close())
	info, err := os.Stat(path)
	testbed.Must(t, err)
	testbed.Equal(t, "mode", info.Mode().Perm(), 0o600)

	readOnly, err := OpenReadOnly(t.Context(), path)
	testbed.Must(t, err)
	_, err = store.Apply(t.Context(), readOnly, store.Step{})
	testbed.Fails(t, err, "readonly")
	testbed.Must(t, readOnly.Close())
}

func TestAnotherKindOfFileIsRefused(t *testing.T) {
	_, err := Open(t.Context(), testbed.WriteFile(t, t.TempDir(), "notes.txt", "These are not the pages of a database."))
	testbed.Fails(t, err, "notes.txt", "not a database")
}

func TestLeasesEndWithTheLastProcess(t *testing.T) {
	path, lock := filepath.Join(t.TempDir(), "store.db"), store.Key{Table: "locks", ID: "run"}
	open := func() (opened *Store, leases int, locked bool) {
		opened, err := Open(t.Context(), path, lock.Table)
		testbed.Must(t, err)
		claimed, err := opened.Claim(t.Context(), false, 1, time.Hour)
		testbed.Must(t, err)
		rows, err := opened.Get(t.Context(), []store.Key{lock})
		testbed.Must(t, err)
		return opened, len(claimed), rows[0].Version != 0
	}
	first, _, _ := open()
	_, err := store.Apply(t.Context(), first, store.Step{Enqueue: []store.Work{{ID: "ann"}}, Writes: []store.Write{{Key: lock, Value: []byte("1")}}})
	testbed.Must(t, err)
	second, leases, _ := open()
	testbed.Equal(t, "claimed by the second", leases, 1)
	testbed.Must(t, first.Close())
	third, leases, locked := open()
	testbed.Equal(t, "beside the second, the lease and the lock stand", leases == 0 && locked, true)
	testbed.Must(t, errors.Join(second.Close(), third.Close()))
	last, leases, locked := open()
	testbed.Equal(t, "alone, both have ended", leases == 1 && !locked, true)
	testbed.Must(t, last.Close())
}
