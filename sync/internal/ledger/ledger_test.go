package ledger

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/testbed"
)

func scratch(t *testing.T) store.Store {
	t.Helper()
	opened, err := sqlite.OpenScratch(t.Context())
	testbed.Must(t, err)
	t.Cleanup(func() { testbed.Must(t, opened.Close()) })
	return opened
}

func TestAStoreHasOneOwner(t *testing.T) {
	ctx, rows := t.Context(), scratch(t)
	for _, keyID := range []string{"", "key", "", "key"} {
		testbed.Must(t, Own(ctx, rows, "pool", keyID))
	}
	testbed.Fails(t, Own(ctx, rows, "other", "key"), "belongs to user pool pool, not other")
	testbed.Fails(t, Own(ctx, rows, "pool", "other"), "another key")
	testbed.Must(t, meta.Update(ctx, rows, identityID, func(identity *Identity) { identity.Format++ }))
	testbed.Fails(t, Own(ctx, rows, "pool", "key"), "has format 3", "upgrade")
}

// skewed is a store whose clock runs ahead.
type skewed struct {
	store.Store
	by time.Duration
}

func (s skewed) Now(context.Context) (time.Time, error) { return time.Now().Add(s.by), nil }

func TestALockExcludesOthersUntilItRunsOut(t *testing.T) {
	backend := scratch(t)
	nothing := func(context.Context, store.Store) error { return nil }
	err := WithLock(t.Context(), backend, "name", func() {}, func(ctx context.Context, locked store.Store) error {
		impatient, giveUp := context.WithCancel(ctx)
		defer giveUp()
		if err := WithLock(impatient, backend, "name", giveUp, nothing); !errors.Is(err, context.Canceled) {
			t.Errorf("a second holder got %v", err)
		}
		testbed.Must(t, WithLock(ctx, skewed{backend, 2 * LeaseTerm}, "name", func() { t.Error("waited for a lock that had run out") }, nothing))
		return Cursors.Update(ctx, locked, "source", func(*Cursor) {})
	})
	testbed.Equal(t, "the first holder is fenced off", errors.Is(err, ErrLockLost), true)
	cursors, err := Cursors.All(t.Context(), backend)
	testbed.Must(t, err)
	testbed.Equal(t, "rows written without the lock", len(cursors), 0)
}

func TestHistoryIsBounded(t *testing.T) {
	ctx, rows := t.Context(), scratch(t)
	testbed.Must(t, RecordRun(ctx, rows, "corp", Run{Counts: Counts{People: 7}}))
	for range keptRuns {
		testbed.Must(t, RecordRun(ctx, rows, "corp", Run{Error: "down"}))
	}
	histories, err := Histories.Get(ctx, rows, "corp")
	testbed.Must(t, err)
	history := histories[0].Value
	testbed.Equal(t, "runs kept, and people in the last complete one", []int{len(history.Runs), history.LastComplete.People}, []int{keptRuns, 7})
}
