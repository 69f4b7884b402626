package ledger

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// ErrSuperseded reports that another process has brought newer settings into force.
var ErrSuperseded = errors.New("another process has brought a different configuration into force")

// Fence is a store that refuses to write once other settings are in force, so that a
// process cannot undo another's work even in the moment before it notices.
type Fence struct {
	store.Store
	// version is that of the row Newest under which this process works, or 0 while nothing is fenced.
	version atomic.Int64
}

// Raise makes every later step depend on a configuration still being the newest.
func (f *Fence) Raise(version int64) { f.version.Store(version) }

// Raised reports whether Raise has been called.
func (f *Fence) Raised() bool { return f.version.Load() != 0 }

// Check returns ErrSuperseded if the configuration is no longer the newest.
func (f *Fence) Check(ctx context.Context) error {
	version := f.version.Load()
	newest, err := Configurations.One(ctx, f.Store, Newest)
	if err == nil && version != 0 && newest.Version != version {
		return ErrSuperseded
	}
	return err
}

// passesFence is true of a step that only hands work back, or renews or frees a lock.
func passesFence(step store.Step) bool {
	if step.Release != nil {
		return step.Release.Retry
	}
	return len(step.Links) == 0 && !slices.ContainsFunc(step.Writes, func(write store.Write) bool {
		return !IsTransient(write.Table) && write.Table != string(LateCalls) && !strings.HasPrefix(write.Table, "audit/")
	})
}

// Commit implements store.Rows.
func (f *Fence) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	newest := table.Record[Configuration]{ID: Newest, Version: f.version.Load()}
	fenced := slices.Clone(steps)
	for index := range fenced {
		if step := &fenced[index]; newest.Exists() && !passesFence(*step) {
			step.Expect = slices.Clip(step.Expect)
			Configurations.Expect(step, newest)
		}
	}
	outcomes, err := f.Store.Commit(ctx, fenced)
	for index, outcome := range outcomes {
		if errors.Is(outcome.Err, store.ErrConflict) && newest.Exists() && !passesFence(steps[index]) {
			return outcomes, f.Check(ctx)
		}
	}
	return outcomes, err
}
