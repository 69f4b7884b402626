// Package drs fetches NT hashes from a domain controller over MS-DRSR, as a
// replicating controller would. It asks for one attribute of one account at a
// time, over a sealed connection, and keeps nothing.
package drs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/kerberos"
	"github.com/idbridge/idbridge/internal/secret"
)

const (
	// Accounts below firstOrdinaryRID are built in. One is krbtgt, whose hash
	// is the key to the whole domain.
	firstOrdinaryRID = 1000
	// A failure is repeated to later callers for a while, so that a queue of
	// workers does not each wait out a time-out, or each be refused.
	faultMemory = 200 * time.Millisecond
	// A fault that took long is remembered for longer still, since the workers
	// that wait here are those that also send suspensions.
	faultMemoryFactor = 10
	// connectTimeout is short for the same reason: a firewall often drops the RPC ports in silence.
	connectTimeout = 5 * time.Second
	refusalMemory  = 10 * time.Second
)

// Options say how to sign in: by Kerberos if that is set and serves the controller, or else by NTLM.
type Options struct {
	Password secret.Text
	Kerberos *kerberos.Account
	Timeout  time.Duration
}

// Client holds one connection. It is safe for concurrent use, and makes one
// request at a time.
type Client struct {
	options Options

	mu          sync.Mutex
	connection  *connection
	failure     error
	failedUntil time.Time
	// controllers has, by host, what SetController was told. The pointers keep Client comparable, as it was released.
	controllers  *sync.Map
	checkAccount *func(context.Context) error
}

// SetAccountCheck names a function that is called before each sign-in, and stops it by an error. It must come before the first use.
// RPC does not say why it refuses somebody, so a wrong password would be tried until the account is locked.
func (c *Client) SetAccountCheck(check func(context.Context) error) { c.checkAccount = &check }

// SetController gives the objectGUID of a controller's NTDS Settings. A request must name
// an object of the configuration as its destination (MS-DRSR 4.1.10.5.12), and that is one.
func (c *Client) SetController(host string, settings uuid.UUID) { c.controllers.Store(host, settings) }

// New returns a client. It connects on first use.
func New(options Options) *Client { return &Client{options: options, controllers: &sync.Map{}} }

// NTHash returns an account's hash in hex, or nothing if it has none. A missing
// right is a *connectors.RefusedError.
func (c *Client) NTHash(ctx context.Context, host, bindName string, guid uuid.UUID, rid uint32) (secret.Text, error) {
	if rid < firstOrdinaryRID {
		return secret.Text{}, errors.New("the hash of a built-in account is never fetched")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return secret.Text{}, err
	}
	if time.Now().Before(c.failedUntil) {
		return secret.Text{}, c.failure
	}
	reused, began := c.connection != nil, time.Now()
	hash, err := c.fetch(ctx, host, bindName, guid, rid)
	if err != nil && reused && c.connection == nil && ctx.Err() == nil {
		hash, err = c.fetch(ctx, host, bindName, guid, rid) // the controller may have dropped an idle connection
	}
	switch {
	case errors.Is(err, errAccessDenied):
		err = &connectors.RefusedError{
			Cause: fmt.Sprintf("%s refuses to replicate passwords to %s", host, bindName),
			Cure:  `grant that account "Replicating Directory Changes" and "Replicating Directory Changes All" on the domain`,
		}
		c.failure, c.failedUntil = err, time.Now().Add(refusalMemory)
	case err != nil && c.connection == nil && ctx.Err() == nil:
		memory := max(faultMemory, min(faultMemoryFactor*time.Since(began), time.Minute))
		if errors.Is(err, errSignIn) {
			memory = max(memory, refusalMemory)
		}
		err = fmt.Errorf("replication from %s: %w", host, err)
		c.failure, c.failedUntil = err, time.Now().Add(memory)
	}
	return hash, err
}

// fetch drops the connection after any error but those that concern one account.
func (c *Client) fetch(ctx context.Context, host, bindName string, guid uuid.UUID, rid uint32) (hash secret.Text, err error) {
	ctx, cancel := context.WithTimeout(ctx, c.options.Timeout)
	defer cancel()
	if c.connection != nil && c.connection.host != host {
		c.disconnect()
	}
	if c.connection == nil && c.checkAccount != nil {
		if err := (*c.checkAccount)(ctx); err != nil {
			return hash, err
		}
	}
	if c.connection == nil {
		connecting, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		if c.connection, err = connect(connecting, host, bindName, c.options); err != nil {
			return hash, err
		}
	}
	if settings, known := c.controllers.Load(host); known {
		c.connection.destination = settings.(uuid.UUID)
	}
	if hash, err = c.connection.ntHash(ctx, guid, rid); err != nil && !errors.Is(err, errNotReplicated) {
		c.disconnect()
	}
	return hash, err
}

func (c *Client) disconnect() {
	if c.connection != nil {
		c.connection.close()
		c.connection = nil
	}
}

// Close ends the connection.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.disconnect()
}
