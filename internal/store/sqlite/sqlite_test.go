package sqlite

import (
	"os"
	"path/filepath"
	"testing"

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
