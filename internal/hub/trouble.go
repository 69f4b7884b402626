package hub

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/connectivity"
)

const (
	// troubleLasts is how long the cloud must fail before that is more than a hiccup.
	troubleLasts = 5 * time.Second
	// troubleMemory is how long failed calls count when no more are made.
	troubleMemory = time.Minute
)

func (c *Client) routeCure() string {
	return fmt.Sprintf("check the route to %s, and whether it speaks TLS; queued work is kept", c.options.address("organization-manager"))
}

// Trouble returns why a call that was made now would probably fail, or nil. It
// makes no call: it keeps a connection open, and goes by that and by recent calls.
func (c *Client) Trouble() error {
	connection := c.connections[0]
	connection.Connect()
	if state := connection.GetState(); state == connectivity.Ready {
		c.unreachableSince.Store(nil)
	} else if state != connectivity.Idle {
		c.unreachableSince.CompareAndSwap(nil, new(time.Now()))
	}
	if since := c.unreachableSince.Load(); since != nil && time.Since(*since) > troubleLasts {
		return errors.New("the cloud cannot be reached; " + c.routeCure())
	}
	p := c.pace
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.streak >= troubleAfter && time.Since(p.failingSince) > troubleLasts && time.Since(p.pausedUntil) < troubleMemory {
		return fmt.Errorf("the cloud fails every call: %s; %s", strings.ReplaceAll(p.lastFailure, "; ", ", "), c.routeCure())
	}
	return nil
}
