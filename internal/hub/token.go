package hub

import (
	"context"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/secret"
)

const (
	// maxTokenAge follows the vendor's advice to renew hourly.
	maxTokenAge = time.Hour
	// renewalRetry spaces out attempts while the old token still works, and
	// while the key is being refused.
	renewalRetry = 5 * time.Second
)

// issueToken gets a new token, and tells how long it will last.
type issueToken func(context.Context) (secret.Text, time.Duration, error)

// tokenCache renews the token at half of its life, so that a fault during
// renewal is ridden out on the old one.
type tokenCache struct {
	// issue is nil for a static token.
	issue   issueToken
	timeout time.Duration

	mu               sync.Mutex
	token            secret.Text
	renewAt, expires time.Time
	refusal          error
}

func newTokenCache(options Options, service iam.IamTokenServiceClient) (*tokenCache, error) {
	cache := &tokenCache{timeout: options.Timeout}
	switch {
	case options.Offline:
		cache.refusal = &Error{Call: "get an IAM token", Class: Denied, Code: codes.Unauthenticated, Message: "no credentials were read"}
	case options.KeyFile != "":
		key, err := readServiceKey(options.KeyFile)
		if err != nil {
			return nil, err
		}
		cache.issue = key.issuer(service, options.Region)
	case options.Metadata:
		cache.issue = metadataIssuer(options.MetadataURL)
	default:
		token, err := cleanToken(options.Token)
		if err != nil {
			return nil, err
		}
		cache.token = token
	}
	return cache, nil
}

func (c *tokenCache) get(ctx context.Context) (secret.Text, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if c.issue == nil || now.Before(c.renewAt) {
		return c.token, c.refusal
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()

	token, life, err := c.issue(ctx)
	switch {
	case err == nil:
		c.token, c.refusal = token, nil
		c.renewAt, c.expires = now.Add(min(life/2, maxTokenAge)), now.Add(life)
	case time.Now().Before(c.expires):
		c.renewAt = time.Now().Add(min(renewalRetry, time.Until(c.expires)/2))
	case ClassOf(err) == Denied:
		c.token, c.refusal, c.renewAt = secret.Text{}, err, now.Add(renewalRetry)
	default:
		return secret.Text{}, err
	}
	return c.token, c.refusal
}

// discard forgets a token that the cloud has refused, and reports whether
// another can be had.
func (c *tokenCache) discard(token secret.Text) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.issue == nil || token.IsZero() {
		return false
	}
	if c.token == token {
		c.renewAt, c.expires = time.Time{}, time.Time{}
	}
	return true
}
