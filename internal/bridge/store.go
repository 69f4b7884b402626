package bridge

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/idbridge/idbridge/connectors/scim"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/redis"
	"github.com/idbridge/idbridge/internal/store/sqlite"
)

// OpenStore opens the configured store alone. Unless it is to be written, a SQLite file must exist.
func OpenStore(ctx context.Context, settings config.Store, writable bool) (store.Store, error) {
	switch path := settings.SQLitePath; {
	case path != "" && writable:
		return sqlite.Open(ctx, path)
	case path != "":
		return sqlite.OpenReadOnly(ctx, path)
	}
	secure, err := certs.MutualConfig(string(settings.TLS.CAFile), string(settings.TLS.CertFile), string(settings.TLS.KeyFile))
	if err != nil {
		return nil, config.Errorf("store.tls: %v", err)
	}
	sentinel := settings.Sentinel
	return redis.Open(redis.Options{
		URL: settings.URL, TLS: secure, Prefix: settings.Prefix, WaitReplicas: settings.WaitReplicas,
		Master: sentinel.Master, Sentinels: sentinel.Addresses, SentinelUser: sentinel.User, SentinelPassword: sentinel.Password,
	})
}

func (b *Bridge) openStore(ctx context.Context) (store.Store, error) {
	writable := !b.Rehearse && !b.ReadOnly
	if path := b.Config.Store.SQLitePath; path != "" && !writable {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return sqlite.OpenScratch(ctx)
		}
	}
	return OpenStore(ctx, b.Config.Store, writable)
}

func (b *Bridge) copyStore(ctx context.Context) (store.Store, error) {
	scratch, err := sqlite.OpenScratch(ctx)
	if err != nil {
		return nil, err
	}
	var pushed []string
	for _, source := range b.Config.Sources {
		pushed = append(pushed, scim.ResourceTables(source.Name)...)
	}
	original, err := b.openStore(ctx)
	if err == nil {
		err = errors.Join(ledger.Copy(ctx, original, scratch, scim.TablePrefix, pushed...), original.Close())
	}
	if err != nil {
		return nil, errors.Join(err, scratch.Close())
	}
	return scratch, nil
}

func (b *Bridge) loadKey(ctx context.Context) error {
	path := string(b.Config.Store.KeyFile)
	key, err := secret.ReadKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		if b.Config.Store.SQLitePath == "" {
			return b.checkKeyless(path)
		}
		key, err = b.newKey(ctx, path)
	} else if err != nil {
		err = config.Errorf("store.key_file: %v", err)
	}
	b.key = key
	return err
}

// checkKeyless makes no key for Redis, where each process would make its own.
func (b *Bridge) checkKeyless(path string) error {
	for _, source := range b.Config.Sources {
		if source.Passwords {
			return config.Errorf("store.key_file: %s does not exist, and passwords need a key; "+
				"make one with \"openssl rand -base64 32\", and give every process the same", path)
		}
	}
	return nil
}

func (b *Bridge) newKey(ctx context.Context, path string) (secret.Key, error) {
	identity, err := ledger.ReadIdentity(ctx, b.Store)
	switch {
	case err != nil:
		return secret.Key{}, err
	case identity.Value.KeyID != "":
		if key, err := secret.ReadKey(path); err == nil {
			return key, nil // another process has only just made it
		}
		return secret.Key{}, fmt.Errorf("%w: its key, %s, is missing; restore that file, or start with an empty store", ledger.ErrWrongStore, path)
	case b.Rehearse, b.ReadOnly:
		return secret.NewKey(), nil
	}
	return secret.CreateKey(path)
}

// OwnStore checks that the store answers and is this pool's. It must succeed
// before the store is used.
func (b *Bridge) OwnStore(ctx context.Context) error {
	if _, err := b.Store.Now(ctx); err != nil { // this also sets the store's Clock
		return err
	}
	if b.ReadOnly {
		_, err := ledger.Check(ctx, b.Store, b.Config.Hub.UserpoolID, b.key.ID())
		return err
	}
	return ledger.Own(ctx, b.Store, b.Config.Hub.UserpoolID, b.key.ID())
}

// shareRate reserves calls from the rate that every process on the store shares.
func (b *Bridge) shareRate(ctx context.Context, span time.Duration) (time.Duration, error) {
	return ledger.Reserve(ctx, b.Store, span)
}
