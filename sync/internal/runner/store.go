package runner

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/redis"
	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/settings"
)

// OpenStore opens the configured store alone. Unless it is to be written, a SQLite file must exist.
func OpenStore(ctx context.Context, configured settings.Store, writable bool) (store.Store, error) {
	switch path := configured.SQLitePath; {
	case path != "" && writable:
		return sqlite.Open(ctx, path, ledger.LockTable)
	case path != "":
		return sqlite.OpenReadOnly(ctx, path)
	}
	secure, err := tlsOf("store.tls", configured.TLS)
	var sentinelTLS *tls.Config
	if err == nil && configured.Sentinel.TLS != (settings.StoreTLS{}) {
		sentinelTLS, err = tlsOf("store.sentinel.tls", configured.Sentinel.TLS)
	}
	if err != nil {
		return nil, err
	}
	sentinel := configured.Sentinel
	return redis.Open(redis.Options{
		URL: configured.URL, Password: configured.Password, TLS: secure, Prefix: configured.Prefix, WaitReplicas: configured.WaitReplicas,
		Master: sentinel.Master, Sentinels: sentinel.Addresses, SentinelUser: sentinel.User, SentinelPassword: sentinel.Password,
		SentinelTLS: sentinelTLS, SentinelPlaintext: sentinel.Plaintext,
	})
}

func tlsOf(key string, files settings.StoreTLS) (*tls.Config, error) {
	secure, err := certs.MutualConfig(string(files.CAFile), string(files.CertFile), string(files.KeyFile))
	if err != nil {
		return nil, yamlconfig.Errorf("%s: %v", key, err)
	}
	return secure, nil
}

func (r *Runner) openStore(ctx context.Context) (store.Store, error) {
	writable := r.Access == ReadWrite
	if path := r.Config.Store.SQLitePath; path != "" && !writable {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return sqlite.OpenScratch(ctx)
		}
	}
	return OpenStore(ctx, r.Config.Store, writable)
}

func (r *Runner) loadKey(ctx context.Context) error {
	path := string(r.Config.Store.KeyFile)
	key, err := secret.ReadKey(path)
	if err != nil && r.Config.StoreOnly {
		return nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		if r.Config.Store.SQLitePath == "" {
			return r.checkKeyless(path)
		}
		key, err = r.newKey(ctx, path)
	} else if err != nil {
		err = yamlconfig.Errorf("store.key_file: %v", err)
	}
	r.key = key
	return err
}

// checkKeyless makes no key for Redis, where each process would make its own.
func (r *Runner) checkKeyless(path string) error {
	for _, source := range r.Config.Sources {
		if source.Passwords {
			return yamlconfig.Errorf("store.key_file: %s does not exist, and passwords need a key; "+
				"make one with \"openssl rand -base64 32\", and give every process the same", path)
		}
	}
	return nil
}

func (r *Runner) newKey(ctx context.Context, path string) (secret.Key, error) {
	identity, err := ledger.ReadIdentity(ctx, r.Store)
	switch {
	case err != nil:
		return secret.Key{}, err
	case identity.Value.KeyID != "":
		if key, err := secret.ReadKey(path); err == nil {
			return key, nil // another process has only just made it
		}
		return secret.Key{}, fmt.Errorf("%w: its key, %s, is missing; restore that file, or start with an empty store", ledger.ErrWrongStore, path)
	case r.Access != ReadWrite:
		return secret.NewKey(), nil
	}
	return secret.CreateKey(path)
}

// OwnStore checks that the store answers and is this pool's. It must succeed
// before the store is used.
func (r *Runner) OwnStore(ctx context.Context) error {
	err := r.ownStore(ctx)
	if err == nil {
		return nil
	}
	// What a server says when it is wrongly set up does not name the cure.
	fitness := r.Store.Writable(ctx)
	if _, isUnfit := errors.AsType[*store.UnfitError](fitness); isUnfit {
		return fitness
	}
	return err
}

func (r *Runner) ownStore(ctx context.Context) error {
	if _, err := r.Store.Now(ctx); err != nil { // this also sets the store's Clock
		return err
	}
	if r.Access == ReadOnly {
		_, err := ledger.Check(ctx, r.Store, r.Config.Hub.UserpoolID, r.key.ID())
		return err
	}
	return ledger.Own(ctx, r.Store, r.Config.Hub.UserpoolID, r.key.ID())
}
