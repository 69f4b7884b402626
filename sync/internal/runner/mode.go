package runner

import (
	"context"
	"errors"

	"github.com/idbridge/idbridge/connectors/scim"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// mode is all that differs between a real run and a rehearsal.
type mode struct {
	openStore func(context.Context) (store.Store, error)
	// scheduler has the options of the workers that depend on the mode.
	scheduler scheduler.Options
	// record is told each change that has been made.
	record func(context.Context, *audit.Counter, scheduler.Event)
	// workPhase is what the progress calls the work of the queue.
	workPhase string
	// listsChanges is set when a result has each change, and not only the totals.
	listsChanges bool
}

func (r *Runner) chooseMode() mode {
	// Several workers for each call in flight keep the store's batches large.
	workers := 8 * r.Config.Hub.Concurrency
	if r.Access == Rehearsal {
		return mode{
			openStore: r.copyStore, scheduler: scheduler.Options{Rehearse: true, Workers: workers, OnHold: func(string) {}},
			record: func(context.Context, *audit.Counter, scheduler.Event) {}, workPhase: "planning", listsChanges: true,
		}
	}
	// More workers than the rate limit serves in a quarter of a second would only hold leases.
	if rate := r.Config.Hub.Rate; rate > 0 {
		workers = int(min(float64(workers), max(rate/4, 2)))
	}
	announce := func(id string) { r.Log.Warn(holds.Announcement, "hold", id) }
	return mode{openStore: r.openStore, scheduler: scheduler.Options{Workers: workers, Tracer: r.Tracer, OnHold: announce}, record: r.countChange, workPhase: "applying"}
}

// copyStore returns a scratch store with all that a plan depends on.
func (r *Runner) copyStore(ctx context.Context) (store.Store, error) {
	scratch, err := sqlite.OpenScratch(ctx)
	if err != nil {
		return nil, err
	}
	var pushed []string
	for _, source := range r.Config.Sources {
		pushed = append(pushed, scim.ResourceTables(source.Name)...)
	}
	original, err := r.openStore(ctx)
	if err == nil {
		err = errors.Join(ledger.Copy(ctx, original, scratch, scim.TablePrefix, pushed...), original.Close())
	}
	if err != nil {
		return nil, errors.Join(err, scratch.Close())
	}
	return scratch, nil
}
