// Package engine is the one way into idbridge's sync engine, for the idbridge
// command and for any other program. Open it with a Config, and then Sync once, or
// Serve to keep the pool in step. Everything that goes in or comes out is a plain value.
//
// A method with an actor records in the audit log, under that name, what is being done.
package engine

import (
	"context"
	"net/http"
	"time"

	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/diagnose"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/internal/service"
)

// Engine keeps one user pool in step with its sources. It is safe for concurrent use.
type Engine struct {
	runner  *runner.Runner
	service *service.Service
}

// Open checks the configuration and assembles an engine. It needs no server to be up, unless it rehearses.
func Open(ctx context.Context, options Options) (*Engine, error) {
	opened, err := runner.Open(ctx, options)
	if err != nil {
		return nil, err
	}
	return &Engine{runner: opened, service: service.New(opened)}, nil
}

// Close releases every connection.
func (e *Engine) Close() { e.runner.Close() }

// CheckStore makes sure that the store answers, and is this pool's. Either it or Prepare
// must have succeeded before any method but Check, Sync and Serve is used.
func (e *Engine) CheckStore(ctx context.Context) error { return e.runner.OwnStore(ctx) }

// Prepare is CheckStore, and also brings this engine's settings into force for every
// process on the store, unless it was opened with Defer. Sync and Serve do that themselves.
func (e *Engine) Prepare(ctx context.Context) error { return e.service.Prepare(ctx) }

// StandsBack reports whether the engine was opened with Defer, and found other settings in force.
func (e *Engine) StandsBack() bool { return e.runner.StandsBack() }

// Check tests the store, the cloud and every source, and changes nothing.
func (e *Engine) Check(ctx context.Context, report func(Finding)) {
	diagnose.Run(ctx, e.runner, report)
}

// Sync makes one full run, and waits for every operation. On an engine that was opened for
// a Rehearsal, its result is the plan. The result is nil only if the options were refused.
func (e *Engine) Sync(ctx context.Context, options SyncOptions) (*Result, error) {
	return e.runner.Sync(ctx, options)
}

// Serve makes the scheduled runs and follows each directory's changes, until the context ends.
// It returns ErrSuperseded when another process brings other settings into force; open the engine again with Defer then.
func (e *Engine) Serve(ctx context.Context, options ServeOptions) error {
	return e.service.Run(ctx, options)
}

// Ready reports whether the store answers and takes changes, as far as Prepare and Serve have seen.
func (e *Engine) Ready() bool { return e.service.Ready() }

// Stuck returns an error if the workers of Serve have stopped for a reason that only a restart cures.
func (e *Engine) Stuck() error { return e.service.Stuck() }

// SCIMHandler returns the endpoint of the sources of type scim. Serve delivers what it stores.
func (e *Engine) SCIMHandler(options SCIMOptions) http.Handler { return e.service.SCIMHandler(options) }

// Now returns the time by the store's clock, which every replica shares.
func (e *Engine) Now() time.Time { return e.runner.Store.Clock() }

// Status returns the state of everything, with its health. It needs only the store.
// With an error, the status has nothing but that as its problem.
func (e *Engine) Status(ctx context.Context) (Status, error) {
	status, err := inspect.ReadStatus(ctx, e.runner)
	if err != nil {
		return inspect.Unreadable(e.runner, err), err
	}
	return status, nil
}

// Sources returns each source's runs and lag, without counting its failures and holds.
func (e *Engine) Sources(ctx context.Context) ([]SourceStatus, error) {
	return inspect.ReadSources(ctx, e.runner)
}

// Holds returns the changes that wait for approval.
func (e *Engine) Holds(ctx context.Context) ([]Hold, error) { return e.runner.Holds().List(ctx) }

// List returns people with their status, as the store has them.
func (e *Engine) List(ctx context.Context, query ListQuery) (List, error) {
	return inspect.ReadList(ctx, e.runner, query)
}

// Explain tells of whoever has a login, an email, an id or a group's name.
func (e *Engine) Explain(ctx context.Context, who string) (Explanation, error) {
	return inspect.Explain(ctx, e.runner, who)
}

// Audit returns a page of the audit log.
func (e *Engine) Audit(ctx context.Context, query AuditQuery) (AuditPage, error) {
	return inspect.Audit(ctx, e.runner, query)
}

// Activity counts the changes of each recent hour.
func (e *Engine) Activity(ctx context.Context) ([]AuditHour, error) {
	return audit.Activity(ctx, e.runner.Store)
}
