// Package runner assembles the sources, the store and the cloud from the settings,
// and runs the engine's jobs: a full run, the sync of one person, and an administrator's actions.
package runner

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/metric"
	metricnoop "go.opentelemetry.io/otel/metric/noop"
	"go.opentelemetry.io/otel/trace"
	tracenoop "go.opentelemetry.io/otel/trace/noop"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/settings"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Access is what may be done to the store and the pool.
type Access int

// The kinds of access.
const (
	ReadWrite Access = iota
	// ReadOnly changes neither the store nor its key, and creates neither.
	ReadOnly
	// Rehearsal runs everything on a scratch copy of the store, and sends no change.
	Rehearsal
)

// Options say how to assemble a Runner. Only Config is required.
type Options struct {
	Config settings.Config
	Access Access
	Log    *slog.Logger
	Tracer trace.Tracer
	Meter  metric.Meter
	// Defer is for a process that another has superseded. It leaves the newest settings in force, and if its
	// own differ, it stands back: it makes nothing but suspensions. Without it, Sync and Serve bring their own into force.
	Defer bool
	// Version goes into the User-Agent of calls to the cloud.
	Version string
}

// Runner is the assembled engine.
type Runner struct {
	Options
	Store    store.Store
	Sources  []*Source
	Cloud    *hub.Client
	Policies plan.Policies
	// key is zero if there is none.
	key            secret.Key
	passwordPolicy passwordPolicy
	mode           mode
	// fence is Store. Pushes go past it, since they are accepted under any settings.
	fence    *ledger.Fence
	unfenced store.Store
	writes   *writeWatch
	// workers is nil unless they run.
	workers atomic.Pointer[scheduler.Scheduler]
	// standsBack is set when another configuration is in force.
	standsBack     bool
	calls, changes metric.Int64Counter
	// Writebacks counts the passwords that came from the cloud.
	Writebacks metric.Int64Counter
}

// Open assembles a runner. It needs no server to be up, unless it rehearses.
func Open(ctx context.Context, options Options) (*Runner, error) {
	if err := options.Config.Complete(); err != nil {
		return nil, err
	}
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	r := &Runner{Options: options, Policies: PoliciesOf(options.Config), passwordPolicy: passwordPolicy{minLength: assumedMinLength}}
	r.mode = r.chooseMode()
	if err := r.assemble(ctx); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Runner) assemble(ctx context.Context) error {
	if err := r.connectCloud(); err != nil {
		return yamlconfig.Errorf("%v", err)
	}
	backend, err := r.mode.openStore(ctx)
	if err != nil {
		return err
	}
	r.writes = &writeWatch{Store: backend}
	r.unfenced = store.Coalesce(wakingStore{r.writes, &r.workers})
	if r.Tracer == nil {
		r.Tracer = tracenoop.Tracer{}
	} else {
		r.unfenced = ledger.CarryTraces(r.unfenced)
	}
	r.fence = &ledger.Fence{Store: r.unfenced}
	r.Store = r.fence
	if err := r.loadKey(ctx); err != nil {
		return err
	}
	for _, configured := range r.Config.Sources {
		source, err := r.newSource(configured)
		if err != nil {
			return yamlconfig.Errorf("source %s: %v", configured.Name, err)
		}
		source.meet(r.Sources)
		if err := r.connectWriter(source); err != nil {
			return yamlconfig.Errorf("source %s: writeback: %v", configured.Name, err)
		}
		r.Sources = append(r.Sources, source)
	}
	if r.Defer {
		return r.deferToNewest(ctx)
	}
	return nil
}

func (r *Runner) connectCloud() (err error) {
	meter := cmp.Or[metric.Meter](r.Meter, metricnoop.Meter{})
	if r.calls, err = meter.Int64Counter("idbridge.hub.calls", metric.WithDescription("Calls to the cloud, by their gRPC code.")); err != nil {
		return err
	}
	if r.changes, err = meter.Int64Counter("idbridge.changes", metric.WithDescription("Changes made in the pool.")); err != nil {
		return err
	}
	if r.Writebacks, err = meter.Int64Counter("idbridge.writebacks", metric.WithDescription("Passwords that were changed in the cloud, by their outcome.")); err != nil {
		return err
	}
	for _, source := range r.Config.Sources { // so that a rate sees the first one too
		if source.Type != "scim" {
			r.Writebacks.Add(context.Background(), 0, telemetry.Labels("source", source.Name, "outcome", "written"))
		}
	}
	configured := r.Config.Hub
	options := hub.Options{
		PoolID: configured.UserpoolID, Region: configured.Region,
		Endpoint: configured.Endpoint, Plaintext: configured.Plaintext, CAFile: string(configured.CAFile),
		KeyFile: string(configured.KeyFile), Token: configured.Token, Metadata: configured.Metadata, MetadataURL: configured.MetadataURL,
		Rate: configured.Rate, Concurrency: configured.Concurrency,
		Timeout: time.Duration(configured.Timeout), Patience: time.Duration(configured.Patience),
		UserAgent: "idbridge/" + r.Version, Log: r.Log, Spellings: mapping.Spellings, Offline: r.Config.StoreOnly,
		OnCall: func(ctx context.Context, name string, code codes.Code) {
			r.calls.Add(ctx, 1, telemetry.Labels("call", name, "code", code.String()))
		},
	}
	if r.Access == ReadWrite {
		// Every process on the store shares one rate.
		options.Share = func(ctx context.Context, span time.Duration) (time.Duration, error) {
			return ledger.Reserve(ctx, r.Store, span)
		}
	}
	r.Cloud, err = hub.New(options)
	return err
}

// HashFormat is how hashes are spelled for the pool.
func (r *Runner) HashFormat() mapping.HashFormat {
	configured := r.Config.Hub.Hashes
	return mapping.HashFormat{LowerCaseHex: configured.HexCase == "lower", WithoutTag: !configured.Tag, WithoutDate: !configured.Date}
}

// Close releases every connection.
func (r *Runner) Close() {
	for _, source := range r.Sources {
		source.close()
	}
	if r.Cloud != nil {
		_ = r.Cloud.Close()
	}
	if r.Store != nil {
		if err := r.Store.Close(); err != nil {
			r.Log.Warn("the store did not close cleanly", "error", err)
		}
	}
}

// Holds returns the keeper of the guard's holds.
func (r *Runner) Holds() holds.Keeper { return holds.Keeper{Rows: r.Store, Policies: r.Policies} }
