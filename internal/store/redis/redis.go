// Package redis is the store for production. Each table is one hash, each set is
// a sorted set, the queue has a few of both, and every change is one Lua script, which
// Redis runs atomically. Time is read from the server's clock.
package redis

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/idbridge/idbridge/internal/secret"
)

const (
	keyPrefix = "idbridge:"
	// commandTimeout leaves room for a large batch and its fsync.
	commandTimeout = 10 * time.Second
)

var (
	//go:embed lua/common.lua
	commonSource string
	//go:embed lua/commit.lua
	commitSource string
	//go:embed lua/claim.lua
	claimSource string
	//go:embed lua/extend.lua
	extendSource string
	//go:embed lua/backlog.lua
	backlogSource string

	commitScript  = redis.NewScript(commonSource + commitSource)
	claimScript   = redis.NewScript(commonSource + claimSource)
	extendScript  = redis.NewScript(commonSource + extendSource)
	backlogScript = redis.NewScript(commonSource + backlogSource)
)

// The library logs each failed dial to stderr; our callers report it once.
func init() { logging.Disable() }

// Store implements store.Store.
type Store struct {
	client *redis.Client
}

// Open prepares a client for a redis:// or rediss:// URL. It connects on first use.
func Open(url secret.Text) (*Store, error) {
	options, err := redis.ParseURL(url.Reveal())
	if err != nil {
		return nil, errors.New("the Redis URL is not valid") // the cause can quote the password
	}
	if options.ReadTimeout == 0 {
		options.ReadTimeout = commandTimeout
	}
	options.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return &Store{client: redis.NewClient(options)}, nil
}

func (s *Store) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("the Redis store at %s: %w", s.client.Options().Addr, err)
}

// run calls a script, whose first argument is always the key prefix.
func (s *Store) run(ctx context.Context, script *redis.Script, args ...any) *redis.Cmd {
	return script.Run(ctx, s.client, nil, append([]any{keyPrefix}, args...)...)
}

// Now implements store.Store.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	now, err := s.client.Time(ctx).Result()
	return now, s.wrap(err)
}

// Close implements store.Store.
func (s *Store) Close() error { return s.client.Close() }
