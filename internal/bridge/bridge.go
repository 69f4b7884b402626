// Package bridge assembles the product from a configuration, and runs its
// jobs: a full run, a rehearsal of one, approvals and retries.
package bridge

import (
	"context"
	"log/slog"
	"time"

	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/joins"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Options say how to assemble a Bridge.
type Options struct {
	Config    *config.Config
	Log       *slog.Logger
	UserAgent string
	// Rehearse runs everything on a scratch copy of the store, and sends no change.
	Rehearse bool
}

// Bridge is the assembled product.
type Bridge struct {
	Options
	Store    store.Store
	Sources  []*Source
	cloud    *hub.Client
	policies plan.Policies
	// key is zero if there is none.
	key            secret.Key
	passwordPolicy passwordPolicy
}

// Open assembles a bridge. It needs no server to be up, unless it rehearses.
func Open(ctx context.Context, options Options) (*Bridge, error) {
	bridge := &Bridge{Options: options, policies: plan.Policies{}, passwordPolicy: passwordPolicy{minLength: assumedMinLength}}
	if err := bridge.assemble(ctx); err != nil {
		bridge.Close()
		return nil, err
	}
	return bridge, nil
}

func (b *Bridge) assemble(ctx context.Context) (err error) {
	settings := b.Config.Hub
	share := b.shareRate
	if b.Rehearse {
		share = nil
	}
	b.cloud, err = hub.New(hub.Options{
		PoolID: settings.UserpoolID, Region: settings.Region,
		Endpoint: settings.Endpoint, Plaintext: settings.Plaintext, CAFile: string(settings.CAFile),
		KeyFile: string(settings.KeyFile), Token: settings.Token, Metadata: settings.Metadata, MetadataURL: settings.MetadataURL,
		Rate: settings.Rate, Share: share, Concurrency: settings.Concurrency,
		Timeout: time.Duration(settings.Timeout), Patience: time.Duration(settings.Patience),
		UserAgent: b.UserAgent, Log: b.Log,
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
	b.Store = store.Coalesce(backend)
	if err := b.loadKey(ctx); err != nil {
		return err
	}
	for rank, settings := range b.Config.Sources {
		b.policies[settings.Name] = policyOf(settings, rank, b.Config.Join)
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
	for _, source := range b.Sources {
		source.close()
	}
	if b.cloud != nil {
		_ = b.cloud.Close()
	}
	if b.Store != nil {
		if err := b.Store.Close(); err != nil {
			b.Log.Warn("the store did not close cleanly", "error", err)
		}
	}
}

// Holds returns the keeper of the guard's holds.
func (b *Bridge) Holds() holds.Keeper { return holds.Keeper{Rows: b.Store, Policies: b.policies} }

// Binder returns what undoes the bonds between sources.
func (b *Bridge) Binder() joins.Binder { return joins.Binder{Rows: b.Store, Policies: b.policies} }

// Scheduler returns a scheduler for the bridge's queue.
func (b *Bridge) Scheduler(stopGrace time.Duration, onChange func(scheduler.Event), onFailure func(ledger.Failure)) *scheduler.Scheduler {
	settings := b.Config.Hub
	passwords := map[string]scheduler.PasswordSource{}
	for _, source := range b.Sources {
		passwords[source.Name] = source.reader
	}
	// Several workers for each call in flight keep the store's batches large,
	// but never more than the rate limit serves in a quarter of a second.
	workers := 8 * settings.Concurrency
	if settings.Rate > 0 && !b.Rehearse {
		workers = int(min(float64(workers), max(settings.Rate/4, 2)))
	}
	return scheduler.New(scheduler.Options{
		Store: b.Store, Cloud: b.cloud, PoolID: settings.UserpoolID, Policies: b.policies, Passwords: passwords,
		Hashes: b.hashFormat(), Workers: workers, Rehearse: b.Rehearse, StopGrace: stopGrace, OnChange: onChange, OnFailure: onFailure,
		OnHold: func(id string) {
			if !b.Rehearse {
				b.Log.Warn(holds.Announcement, "hold", id)
			}
		},
	})
}
