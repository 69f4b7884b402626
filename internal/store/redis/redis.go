// Package redis is the store for production. Each table is one hash, each set is
// a sorted set, the queue has a few of both, and every change is one Lua script, which
// Redis runs atomically. Time is read from the server's clock.
package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/idbridge/idbridge/internal/secret"
)

const (
	// commandTimeout leaves room for a large batch and its fsync.
	commandTimeout = 10 * time.Second
	// replicaTimeout is how long a commit waits for replicas.
	replicaTimeout = 2 * time.Second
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
	//go:embed lua/depth.lua
	depthSource string

	commitScript  = redis.NewScript(commonSource + commitSource)
	claimScript   = redis.NewScript(commonSource + claimSource)
	extendScript  = redis.NewScript(commonSource + extendSource)
	backlogScript = redis.NewScript(commonSource + backlogSource)
	depthScript   = redis.NewScript(commonSource + depthSource)
)

// The library logs each failed dial to stderr; our callers report it once.
func init() { logging.Disable() }

// Options say how to reach Redis.
type Options struct {
	// URL names a Sentinel if Master is set. Its user and password are always the data servers'.
	URL secret.Text
	// Password takes the place of the URL's.
	Password secret.Text
	// TLS is used for rediss://.
	TLS    *tls.Config
	Prefix string
	// WaitReplicas is how many of Redis's replicas must have a commit before it counts.
	WaitReplicas int

	Master           string
	Sentinels        []string
	SentinelUser     string
	SentinelPassword secret.Text
	// SentinelTLS replaces TLS for the Sentinels, and SentinelPlaintext has them reached without.
	SentinelTLS       *tls.Config
	SentinelPlaintext bool
}

// Store implements store.Store.
type Store struct {
	client       *redis.Client
	name, prefix string
	waitReplicas int
	bySentinel   bool
	// ahead is how far the server's clock is ahead of ours.
	ahead atomic.Int64
	// process is the run_id of the server that was last connected to.
	process atomic.Pointer[string]
}

// Open prepares a client. It connects on first use.
func Open(options Options) (*Store, error) {
	parsed, err := redis.ParseURL(options.URL.Reveal())
	if err != nil {
		return nil, errors.New("the Redis URL is not valid") // the cause can quote the password
	}
	parsed.Password = cmp.Or(options.Password.Reveal(), parsed.Password)
	parsed.ReadTimeout = cmp.Or(parsed.ReadTimeout, commandTimeout)
	// A commit whose reply was lost must not be repeated blindly.
	parsed.MaxRetries = -1
	parsed.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if parsed.TLSConfig != nil && options.TLS != nil {
		parsed.TLSConfig = options.TLS
	}
	opened := &Store{name: "at " + parsed.Addr, prefix: options.Prefix, waitReplicas: options.WaitReplicas, bySentinel: options.Master != ""}
	parsed.OnConnect, parsed.Dialer = opened.noteProcess, newDialer(parsed, options).dial
	if options.Master == "" {
		opened.client = redis.NewClient(parsed)
		return opened, nil
	}
	opened.name = options.Master + ", by the Sentinel " + opened.name
	opened.client = redis.NewFailoverClient(&redis.FailoverOptions{
		MasterName: options.Master, SentinelAddrs: append([]string{parsed.Addr}, options.Sentinels...),
		SentinelUsername: options.SentinelUser, SentinelPassword: options.SentinelPassword.Reveal(),
		Username: parsed.Username, Password: parsed.Password, DB: parsed.DB, TLSConfig: parsed.TLSConfig,
		ReadTimeout: parsed.ReadTimeout, MaxRetries: parsed.MaxRetries, OnConnect: parsed.OnConnect, Dialer: parsed.Dialer,
	})
	return opened, nil
}

func (s *Store) noteProcess(ctx context.Context, conn *redis.Conn) error {
	// Warnings tells of a user who may not ask this.
	if info := conn.InfoMap(ctx, "server"); info.Err() == nil && modeOf(info) != "sentinel" {
		s.process.Store(new(info.Item("Server", "run_id")))
	}
	return nil
}

// scanGuard returns what to call after each page of a scan. A cursor means nothing
// to a server that has restarted or taken over, which would skip rows and say nothing.
func (s *Store) scanGuard() func(pageErr error) error {
	var first *string
	return func(pageErr error) error {
		now := s.process.Load()
		if first = cmp.Or(first, now); pageErr == nil && now != nil && *now != *first {
			pageErr = errors.New("it restarted or failed over during a scan")
		}
		return s.wrap(pageErr)
	}
}

func (s *Store) wrap(err error) error {
	if err == nil {
		return nil
	}
	if isFull(err) {
		err = errFull
	}
	return fmt.Errorf("the Redis store %s: %w", s.name, err)
}

// together sends some commands as one transaction. A full Redis refuses every transaction, even
// one that only reads. It takes no commit either, so they can then be sent one by one.
func together(ctx context.Context, client redis.Cmdable, queue func(redis.Pipeliner) error) error {
	commands, err := client.TxPipelined(ctx, queue)
	if redis.HasErrorPrefix(err, "EXECABORT") || isFull(err) || slices.ContainsFunc(commands, func(command redis.Cmder) bool { return isFull(command.Err()) }) {
		_, err = client.Pipelined(ctx, queue)
	}
	return err
}

// run calls a script, whose first argument is always the key prefix.
func (s *Store) run(ctx context.Context, script *redis.Script, args ...any) *redis.Cmd {
	return script.Run(ctx, s.client, nil, append([]any{s.prefix}, args...)...)
}

// runReplicated is run, followed on the same connection by the wait for replicas.
func (s *Store) runReplicated(ctx context.Context, script *redis.Script, args ...any) *redis.Cmd {
	if s.waitReplicas == 0 {
		return s.run(ctx, script, args...)
	}
	var result, reached *redis.Cmd
	for _, evaluate := range []func(context.Context, redis.Scripter, []string, ...any) *redis.Cmd{script.EvalSha, script.Eval} {
		_, err := s.client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			result = evaluate(ctx, pipe, nil, append([]any{s.prefix}, args...)...)
			reached = pipe.Do(ctx, "WAIT", s.waitReplicas, replicaTimeout.Milliseconds())
			return nil
		})
		if result.SetErr(err); !errors.Is(err, redis.ErrNoScript) && !redis.HasErrorPrefix(err, "NOSCRIPT") {
			break
		}
	}
	if count, _ := reached.Int(); result.Err() == nil && count < s.waitReplicas {
		result.SetErr(fmt.Errorf("a change reached %d of its replicas within %s, and store.wait_replicas asks for %d", count, replicaTimeout, s.waitReplicas))
	}
	return result
}

// Now implements store.Store.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	asked := time.Now()
	now, err := s.client.Time(ctx).Result()
	// A slow answer, as after a pause, says little about when the server gave it.
	if took := time.Since(asked); err == nil && took < time.Second {
		s.ahead.Store(int64(now.Sub(asked.Add(took / 2))))
	}
	return now, s.wrap(err)
}

// Clock implements store.Rows.
func (s *Store) Clock() time.Time { return time.Now().Add(time.Duration(s.ahead.Load())).UTC() }

// Close implements store.Store.
func (s *Store) Close() error { return s.client.Close() }
