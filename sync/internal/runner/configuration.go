package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file keeps the processes on one store to one configuration at a time.

// ProcessName tells an operator which process is meant.
func ProcessName() string {
	host, _ := os.Hostname()
	return fmt.Sprintf("process %d on %s", os.Getpid(), cmp.Or(host, "an unknown machine"))
}

func (r *Runner) digests() map[string]string {
	digests := map[string]string{}
	for _, source := range r.Sources {
		digests[source.Name] = source.sharedDigest
	}
	return digests
}

// Differences names the sources whose settings differ between this process and a configuration.
func (r *Runner) Differences(other ledger.Configuration) (names []string) {
	own := r.digests()
	for _, digests := range []map[string]string{own, other.Sources} {
		for name := range digests {
			if own[name] != other.Sources[name] {
				names = append(names, name)
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// StandsBack reports whether another configuration is in force, so that this process makes only suspensions.
func (r *Runner) StandsBack() bool { return r.standsBack }

// CheckNewest returns ledger.ErrSuperseded once the configuration that is in force has changed.
func (r *Runner) CheckNewest(ctx context.Context) error { return r.fence.Check(ctx) }

// Prepare makes the store ready for work: it must be fit and this pool's, and this process's settings come into force.
func (r *Runner) Prepare(ctx context.Context) error {
	if r.Config.StoreOnly {
		return errors.New("the configuration was read without its secrets, so nothing can be synced")
	}
	if r.fence.Raised() {
		return r.OwnStore(ctx)
	}
	if err := r.awaitFitStore(ctx); err != nil {
		return err
	}
	if err := r.OwnStore(ctx); err != nil {
		return err
	}
	for {
		newest, err := r.VetSettings(ctx)
		if err != nil {
			return err
		}
		if !newest.Exists() || len(r.Differences(newest.Value)) > 0 {
			if err := r.requestRunsAfter(ctx, newest); err != nil {
				return err
			}
			var step store.Step
			ledger.Configurations.Replace(&step, newest, ledger.Configuration{
				Sources: r.digests(), Policies: r.Policies, File: r.Config.ImpliesStoreOf, By: ProcessName(), Since: r.Store.Clock().Truncate(time.Second),
			})
			newest.Version, err = store.Apply(ctx, r.unfenced, step)
		}
		if !errors.Is(err, store.ErrConflict) {
			if err == nil {
				r.fence.Raise(newest.Version)
			}
			return err
		}
	}
}

// requestRunsAfter is for going back to the settings of the last complete run. Those in between may have left their mark without one.
func (r *Runner) requestRunsAfter(ctx context.Context, replaced table.Record[ledger.Configuration]) (err error) {
	for _, source := range r.Sources {
		if replaced.Exists() && replaced.Value.Sources[source.Name] != source.sharedDigest {
			err = cmp.Or(err, ledger.RequestRun(ctx, r.unfenced, source.Name))
		}
	}
	return err
}

// awaitFitStore refuses a server that is wrongly set up, after a little patience with what may be a failover.
func (r *Runner) awaitFitStore(ctx context.Context) error {
	const patience = 8 * time.Second
	for began := time.Now(); ; {
		err := r.Store.Writable(ctx)
		unfit, isUnfit := errors.AsType[*store.UnfitError](err)
		switch {
		case !isUnfit:
			return nil // a store that is down or full says so when it is used
		case !unfit.MayPass || time.Since(began) > patience:
			return fmt.Errorf("%w: %w", ledger.ErrWrongStore, err)
		}
		if err := backoff.Sleep(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
}

// deferToNewest works under the configuration that is in force, whichever that is.
func (r *Runner) deferToNewest(ctx context.Context) error {
	if err := r.OwnStore(ctx); err != nil {
		return err
	}
	newest, err := ledger.Configurations.One(ctx, r.Store, ledger.Newest)
	r.fence.Raise(newest.Version)
	r.standsBack = newest.Exists() && len(r.Differences(newest.Value)) > 0
	if r.standsBack {
		// Every source shares this map.
		clear(r.Policies)
		maps.Copy(r.Policies, newest.Value.Policies)
	}
	return err
}

// VetSettings refuses settings that must not replace those in the store, which it returns.
func (r *Runner) VetSettings(ctx context.Context) (table.Record[ledger.Configuration], error) {
	newest, err := ledger.Configurations.One(ctx, r.Store, ledger.Newest)
	if err != nil || newest.Exists() && len(r.Differences(newest.Value)) == 0 {
		return newest, err
	}
	if own, other := r.Config.ImpliesStoreOf, newest.Value.File; own != "" && other != "" && own != other {
		if _, err := os.Stat(filepath.Join(filepath.Dir(r.Config.Store.SQLitePath), other)); err == nil {
			return newest, yamlconfig.Errorf("store.url: %s uses the same default store as %s, and each would remove the other's people; "+
				"give this one a store of its own, such as sqlite:second.db, or name sqlite:idbridge.db if it is to replace %[1]s", other, own)
		}
	}
	for _, source := range r.Sources {
		if policy, known := newest.Value.Policies[source.Name]; !known || policy.Pushes != (source.SCIM != nil) {
			if err := r.vetType(ctx, source); err != nil {
				return newest, err
			}
		}
	}
	return newest, nil
}

// vetType refuses to turn a directory into a SCIM source, or the reverse. Nothing would ever change its old entries again.
func (r *Runner) vetType(ctx context.Context, source *Source) error {
	var changed bool
	err := ledger.People.Scan(ctx, r.Store, nil, func(people []table.Record[plan.Person]) error {
		for _, person := range people {
			if entry := person.Value.Entry(source.Name); entry != nil && entry.Removal == nil {
				// A provider's own id for a user ends their DN.
				changed = strings.HasPrefix(entry.DN, "Users/") != (source.SCIM != nil)
				return table.ErrStop
			}
		}
		return nil
	})
	if changed {
		return yamlconfig.Errorf("source %s: its type is now %s, but the store has its people from another type, and nothing could disable them; "+
			"keep that source as it was, and add the new one under another name, with join", source.Name, source.Type)
	}
	return err
}
