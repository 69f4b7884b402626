// Package hub is the gRPC client for Yandex Identity Hub. It keeps a token
// fresh, paces calls, repeats those that fail in passing under their
// idempotency key, tracks operations, and sorts every failure into a Class that
// tells the caller what to do next.
package hub

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"

	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/secret"
)

// Options configure a Client. Exactly one of KeyFile, Token and Metadata is set.
type Options struct {
	// Spellings returns each way in which another tool may have written an external id.
	Spellings func(id string) []string
	PoolID    string
	Region    string
	// Endpoint, if set, is the one address of every service.
	Endpoint  string
	Plaintext bool
	CAFile    string

	KeyFile  string
	Token    secret.Text
	Metadata bool
	// MetadataURL replaces the address of the VM's metadata service.
	MetadataURL string

	// Offline reads no file and no credentials, and has every call refused.
	Offline bool

	// Rate is in calls a second; 0 is unlimited.
	Rate float64
	// Share, if set, reserves a span of the time that other processes also
	// spend at that rate, and tells how long it is until the span begins.
	Share       func(ctx context.Context, span time.Duration) (time.Duration, error)
	Concurrency int
	// Timeout limits one call.
	Timeout time.Duration
	// Patience is how long every call may fail before that counts as an outage.
	Patience time.Duration

	UserAgent string
	Log       *slog.Logger
	// OnCall, if set, is told how each attempt has ended.
	OnCall func(ctx context.Context, name string, code codes.Code)
}

// Client talks to one user pool. It is safe for concurrent use.
type Client struct {
	options      Options
	connections  []*grpc.ClientConn
	users        idp.UserServiceClient
	pools        idp.UserpoolServiceClient
	groups       organizationmanager.GroupServiceClient
	operations   operation.OperationServiceClient
	tokens       *tokenCache
	pace         *pace
	firstPoll    pollEstimate
	organization atomic.Pointer[string]
	// unreachableSince is when Trouble first found no connection, or nil.
	unreachableSince atomic.Pointer[time.Time]
}

// address returns where a service listens.
func (o Options) address(service string) string {
	switch {
	case o.Endpoint != "":
		return o.Endpoint
	case o.Region == "kz":
		return service + ".api.yandexcloud.kz:443"
	default:
		return service + ".api.cloud.yandex.net:443"
	}
}

// New prepares a client. It reads the key and the CA, and connects on first use.
func New(options Options) (*Client, error) {
	if options.Offline {
		options.CAFile = ""
	}
	tlsConfig, err := certs.ClientConfig(options.CAFile)
	if err != nil {
		return nil, err
	}
	transport := credentials.NewTLS(tlsConfig)
	if options.Plaintext {
		transport = insecure.NewCredentials()
	}
	// The default waits up to two minutes to reconnect, which a leaver's suspension would too.
	reconnect := grpcbackoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 2 * time.Second}

	client := &Client{options: options, pace: newPace(options)}
	for _, service := range []string{"organization-manager", "operation", "iam"} {
		connection, err := grpc.NewClient("passthrough:///"+options.address(service),
			grpc.WithTransportCredentials(transport), grpc.WithUserAgent(options.UserAgent),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: firstContactPatience}),
			grpc.WithKeepaliveParams(keepAlive), grpc.WithUnaryInterceptor(keepRequestID),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)))
		if err != nil {
			return nil, errors.Join(err, client.Close())
		}
		client.connections = append(client.connections, connection)
	}
	client.users = idp.NewUserServiceClient(client.connections[0])
	client.pools = idp.NewUserpoolServiceClient(client.connections[0])
	client.groups = organizationmanager.NewGroupServiceClient(client.connections[0])
	client.operations = operation.NewOperationServiceClient(client.connections[1])
	if client.tokens, err = newTokenCache(options, iam.NewIamTokenServiceClient(client.connections[2])); err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return client, nil
}

// keepAlive has the figures of the vendor's SDK, which the cloud is known to accept.
// A connection that goes silent is replaced within their sum.
var keepAlive = keepalive.ClientParameters{Time: 30 * time.Second, Timeout: 10 * time.Second, PermitWithoutStream: true}

// maxReplyBytes holds a page of 1,000 users with every field full.
const maxReplyBytes = 32 << 20

// Close ends the connections.
func (c *Client) Close() error {
	var errs []error
	for _, connection := range c.connections {
		errs = append(errs, connection.Close())
	}
	return errors.Join(errs...)
}

type urgencyKey struct{}

// WithUrgency makes the calls under a context overtake the others.
func WithUrgency(ctx context.Context) context.Context {
	return context.WithValue(ctx, urgencyKey{}, true)
}

type permitKey struct{}

// WithPermit has each attempt under a context ask first whether it may still be made.
func WithPermit(ctx context.Context, permit func() error) context.Context {
	return context.WithValue(ctx, permitKey{}, permit)
}

const (
	// Past these, a failure goes back to the caller, who can get on with other work.
	maxUnknownTries = 2
	maxUnluckyTries = 5
	maxRenewals     = 2
)

// tries counts a call's failures: those with an unknown outcome, and those while other calls succeed.
type tries struct {
	unknown, unlucky int
}

func (t *tries) exhaustedBy(code codes.Code, othersSucceed bool) bool {
	if othersSucceed {
		t.unlucky++
	}
	if code != codes.Unavailable && code != codes.ResourceExhausted {
		t.unknown++
	}
	return t.unknown >= maxUnknownTries || t.unlucky >= maxUnluckyTries
}

// AskPermit asks whatever WithPermit has put into a context.
func AskPermit(ctx context.Context) error {
	if permit, asks := ctx.Value(permitKey{}).(func() error); asks {
		return permit()
	}
	return nil
}

// call makes one logical call, repeating it while that can help. The secret,
// if any, is kept out of the error.
func (c *Client) call(ctx context.Context, name string, hidden secret.Text, invoke func(context.Context) error) error {
	var failed tries
	var renewals int
	for {
		ticket, err := c.pace.enter(ctx, ctx.Value(urgencyKey{}) != nil)
		if err != nil {
			return err
		}
		token, err := c.tokens.get(ctx)
		if err == nil {
			if err := AskPermit(ctx); err != nil {
				c.pace.abandon()
				return err
			}
			err = c.attempt(ctx, name, token, invoke)
		}
		if err != nil && ctx.Err() != nil {
			c.pace.abandon()
			return ctx.Err()
		}
		failure := classify(name, err, hidden, token)
		if failure == nil {
			c.pace.succeed()
			return nil
		}
		if failure.Class != Transient {
			c.pace.succeed()
			if renewals++; failure.Code == codes.Unauthenticated && renewals <= maxRenewals && c.tokens.discard(token) {
				continue
			}
			return failure
		}

		verdict := c.pace.fail(ticket, failure)
		if verdict.outage {
			failure.Class = Outage
			failure.Cure = c.routeCure()
			return failure
		}
		if failed.exhaustedBy(failure.Code, verdict.othersSucceed) {
			return failure
		}
	}
}

// attempt lets a call that is under way run a little past a stop, so that its
// operation id can still be recorded.
func (c *Client) attempt(ctx context.Context, name string, token secret.Text, invoke func(context.Context) error) error {
	const stopGrace = 2 * time.Second
	ctx, span := startSpan(ctx, name)
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.options.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, cancel) })()
	err := invoke(metadata.AppendToOutgoingContext(limited, "authorization", "Bearer "+token.Reveal()))
	if endSpan(span, err); c.options.OnCall != nil {
		c.options.OnCall(ctx, name, status.Code(err))
	}
	return err
}

// insist makes a call on which a whole run depends, so that there is no other
// work to get on with.
func (c *Client) insist(ctx context.Context, name string, invoke func(context.Context) error) error {
	const maxRounds = 4
	for round := 1; ; round++ {
		err := c.call(ctx, name, secret.Text{}, invoke)
		if ClassOf(err) != Transient || round == maxRounds {
			return err
		}
	}
}
