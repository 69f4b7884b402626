package ledger

import (
	"context"
	"slices"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

// traces holds the trace that last queued an id, by that id.
const traces table.Of[propagation.MapCarrier] = "traces"

// CarryTraces returns a store that keeps the current trace with whatever it queues.
func CarryTraces(backend store.Store) store.Store { return tracedStore{backend} }

type tracedStore struct {
	store.Store
}

func (s tracedStore) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	if trace.SpanContextFromContext(ctx).IsSampled() {
		carrier := propagation.MapCarrier{}
		propagation.TraceContext{}.Inject(ctx, carrier)
		steps = slices.Clone(steps)
		for index := range steps {
			steps[index].Writes = slices.Clip(steps[index].Writes)
			for _, work := range steps[index].Enqueue {
				traces.Put(&steps[index], work.ID, carrier)
			}
		}
	}
	return s.Store.Commit(ctx, steps)
}

// ResumeTrace returns a context in the trace that queued an id, and what forgets
// that once the work is done. A fault of the store costs only the trace.
func ResumeTrace(ctx context.Context, rows store.Rows, id string) (_ context.Context, forget func()) {
	var kept table.Record[propagation.MapCarrier]
	if table.Load(ctx, rows, traces.Into(&kept, id)) != nil || !kept.Exists() {
		return ctx, func() {}
	}
	return propagation.TraceContext{}.Extract(ctx, kept.Value), func() {
		var step store.Step
		traces.Expect(&step, kept)
		traces.Delete(&step, id)
		_, _ = store.Apply(ctx, rows, step)
	}
}
