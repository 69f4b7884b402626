// Package bridge assembles the product from a configuration, and runs its
// jobs: a full run, a rehearsal of one, approvals and retries.
package bridge

import (
	"context"
	"log/slog"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/telemetry"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// Options say how to assemble a Bridge.
type Options struct {
	Config  *config.Config
	Log     *slog.Logger
	Version string
	// ReadOnly changes neither the store nor its key, and creates neither.
	ReadOnly bool
	// Rehearse runs everything on a scratch copy of the store, and sends no change.
	Rehearse bool
}

// Bridge is the assembled product.
type Bridge struct {
	Options
	Store     store.Store
	Sources   []*Source
	Cloud     *hub.Client
	Policies  plan.Policies
	Telemetry *telemetry.Telemetry
	// key is zero if there is none.
	key            secret.Key
	passwordPolicy passwordPolicy
}

// Open assembles a bridge. It needs no server to be up, unless it rehearses.
func Open(ctx context.Context, options Options) (*Bridge, error) {
	bridge := &Bridge{Options: options, Policies: plan.Policies{}, passwordPolicy: passwordPolicy{minLength: assumedMinLength}}
	if err := bridge.assemble(ctx); err != nil {
		bridge.Close()
		return nil, err
	}
	return bridge, nil
}

func (b *Bridge) assemble(ctx context.Context) (err error) {
	if b.Telemetry, err = telemetry.Start(ctx, b.Version, b.Log); err != nil {
		return config.Errorf("%v", err)
	}
	settings := b.Config.Hub
	share := b.shareRate
	if b.Rehearse || b.ReadOnly {
		share = nil
	}
	b.Cloud, err = hub.New(hub.Options{
		PoolID: settings.UserpoolID, Region: settings.Region,
		Endpoint: settings.Endpoint, Plaintext: settings.Plaintext, CAFile: string(settings.CAFile),
		KeyFile: string(settings.KeyFile), Token: settings.Token, Metadata: settings.Metadata, MetadataURL: settings.MetadataURL,
		Rate: settings.Rate, Share: share, Concurrency: settings.Concurrency,
		Timeout: time.Duration(settings.Timeout), Patience: time.Duration(settings.Patience),
		UserAgent: "idbridge/" + b.Version, Log: b.Log,
		OnCall: func(ctx context.Context, name string, code codes.Code) {
			b.Telemetry.Calls.Add(ctx, 1, telemetry.Labels("call", name, "code", code.String()))
		},
	})
	if err != nil {
		return config.Errorf("%v", err)
	}
	open := b.openStore
	if b.Rehearse {
		open = b.copyStore
	}
	backend, err := open(ctx)
	if err != nil {
		return err
	}
	if b.Store = store.Coalesce(backend); b.Telemetry.Tracing {
		b.Store = ledger.CarryTraces(b.Store)
	}
	if err := b.loadKey(ctx); err != nil {
		return err
	}
	for rank, settings := range b.Config.Sources {
		b.Policies[settings.Name] = policyOf(settings, rank, b.Config.Join)
		source, err := b.newSource(settings)
		if err != nil {
			return config.Errorf("source %s: %v", settings.Name, err)
		}
		source.meet(b.Sources)
		b.Sources = append(b.Sources, source)
	}
	return nil
}

func (b *Bridge) hashFormat() mapping.HashFormat {
	settings := b.Config.Hub.Hashes
	return mapping.HashFormat{LowerCaseHex: settings.HexCase == "lower", WithoutTag: !settings.Tag, WithoutDate: !settings.Date}
}

// Close releases every connection.
func (b *Bridge) Close() {
	if b.Telemetry != nil {
		b.Telemetry.Stop() // first, as its last export reads the store
	}
	for _, source := range b.Sources {
		source.close()
	}
	if b.Cloud != nil {
		_ = b.Cloud.Close()
	}
	if b.Store != nil {
		if err := b.Store.Close(); err != nil {
			b.Log.Warn("the store did not close cleanly", "error", err)
		}
	}
}

// Holds returns the keeper of the guard's holds.
func (b *Bridge) Holds() holds.Keeper { return holds.Keeper{Rows: b.Store, Policies: b.Policies} }
