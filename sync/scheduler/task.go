package scheduler

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	otelcodes "go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxSteps is far more than the longest plan needs. It ends a fight with
// something that keeps changing the same user or group.
const maxSteps = 40

// task is the work on one queued id under one lease, as far as it is the same
// for a person and for a group.
type task struct {
	Options
	scheduler *Scheduler
	subject   subject
	lease     store.Lease
	sureUntil atomic.Pointer[time.Time]
	failure   table.Record[ledger.Failure]
	lateCalls table.Record[[]ledger.LateCall]
	pause     table.Record[ledger.Pause]
	// steps counts those since the last that is known to have brought the end nearer.
	steps int

	// fresh is set once the cloud has been asked about the subject, or has changed it.
	fresh bool
	// replayed is the key of the intent that was sent again because its operation was lost.
	replayed string
	// suspect is a change that was refused, perhaps only because our knowledge
	// was stale. It is a failure if it is planned again on fresh knowledge.
	suspect *refusal
	refused []refusal
	// cause is what the changes are put down to, and records are those that the next commit adds to the audit log.
	cause   string
	records []audit.Entry
}

// subject is a job for a person or for a group.
type subject interface {
	changeable
	load(ctx context.Context) error
	// step does the next thing that is needed.
	step(ctx context.Context) (done bool, err error)
	who() ledger.Who
	poolFields() mapping.Fields
	// release commits a step that ends the lease on unfinished work.
	release(ctx context.Context, step store.Step) error
}

// refusal is a change that could not be made.
type refusal struct {
	change plan.Change
	reason ledger.Reason
}

func newRefusal(change plan.Change, failure *hub.Error) refusal {
	return refusal{change, ledger.Reason{
		Kind: ledger.FailureRefused, Problem: mapping.Problem{Cause: failure.Cause(), Cure: failure.Cure}, RequestID: failure.RequestID,
		LockOut: change.Action == plan.Suspend || change.Action == plan.RevokePassword,
	}}
}

// setback is a fault that may pass, and concerns only this job.
type setback struct {
	mapping.Problem
}

func (s *setback) Error() string { return s.Cause }

const retriedCure = "it stays queued, and is tried again"

// start returns an error only for a fault that must stop every worker.
func (t *task) start(ctx context.Context) error {
	if t.lease.Urgent {
		ctx = hub.WithUrgency(ctx)
	}
	ctx, endTrace := t.continueTrace(ctx)
	finished := false
	defer func() { endTrace(finished) }()
	t.subject = &personJob{task: t}
	if key, isGroup := ledger.GroupOfWork(t.lease.ID); isGroup {
		t.subject = &groupJob{task: t, key: key, memberWork: memberWork{batch: maxDeltas, skipped: map[string]bool{}}}
	}
	err := t.subject.load(ctx)
	for done := false; err == nil && !done; t.steps++ {
		if t.steps == maxSteps {
			err = &setback{mapping.Problem{Cause: "it keeps changing while it is being synced", Cure: retriedCure}}
			break
		}
		done, err = t.subject.step(ctx)
		if errors.Is(err, store.ErrConflict) {
			done, err = false, t.subject.load(ctx)
		}
	}
	finished = err == nil
	if finished || errors.Is(err, store.ErrLeaseLost) {
		return nil
	}
	t.awaitLockouts(ctx, err)
	return t.putBack(ctx, err)
}

// idle runs something that only waits, without taking up a worker.
func (t *task) idle(wait func() error) error {
	t.scheduler.occupy(t.lease, -1)
	defer t.scheduler.occupy(t.lease, +1)
	return wait()
}

// refusedAgain turns the suspect into a failure if that is the change.
func (t *task) refusedAgain(change plan.Change) bool {
	if t.suspect == nil || !reflect.DeepEqual(change, t.suspect.change) {
		return false
	}
	t.refused, t.suspect = append(t.refused, *t.suspect), nil
	return true
}

// reasons returns all that keeps the subject from being in step.
func (t *task) reasons(problems, conflicts []mapping.Problem) (reasons []ledger.Reason) {
	for _, problem := range problems {
		reasons = append(reasons, ledger.Reason{Kind: ledger.FailureInvalid, Problem: problem})
	}
	for _, conflict := range conflicts {
		reasons = append(reasons, ledger.Reason{Kind: ledger.FailureConflict, Problem: conflict})
	}
	for _, refused := range t.refused {
		if !slices.Contains(reasons, refused.reason) {
			reasons = append(reasons, refused.reason)
		}
	}
	return reasons
}

func (t *task) recordFailure(ctx context.Context, step *store.Step, who ledger.Who, reasons []ledger.Reason) {
	failure := ledger.Failure{Who: who, Reasons: reasons, At: t.Store.Clock()}
	switch old := t.failure.Value; {
	case len(reasons) == 0 && t.failure.Exists():
		ledger.Failures.Delete(step, t.lease.ID)
	case len(reasons) > 0 && (old.Who != failure.Who || !slices.EqualFunc(old.Reasons, reasons, sameCause)):
		ledger.Failures.Put(step, t.lease.ID, failure)
		t.OnFailure(ctx, failure)
	}
}

func sameCause(a, b ledger.Reason) bool { return a.General() == b.General() }

// continueTrace starts the work's span, under that of whatever queued it last.
func (t *task) continueTrace(ctx context.Context) (_ context.Context, end func(finished bool)) {
	if t.Tracer == nil {
		return ctx, func(bool) {}
	}
	ctx, forget := ledger.ResumeTrace(ctx, t.Store, t.lease.ID)
	ctx, span := t.Tracer.Start(ctx, "work", trace.WithSpanKind(trace.SpanKindConsumer),
		trace.WithAttributes(attribute.Bool("idbridge.urgent", t.lease.Urgent), attribute.Int("idbridge.attempts", t.lease.Attempts)))
	return ctx, func(finished bool) {
		if !finished || len(t.refused) > 0 {
			span.SetStatus(otelcodes.Error, "unfinished or refused")
		} else {
			forget()
		}
		span.End()
	}
}
