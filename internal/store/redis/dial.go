package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

const dialTimeout = 5 * time.Second

// dialer makes the connections to data servers and Sentinels, and keeps dead ones out of the library's pool.
type dialer struct {
	// Either is nil for no TLS.
	dataTLS, sentinelTLS *tls.Config
	// sentinelPorts also tells the Sentinels that the library learns of from the configured ones.
	sentinelPorts map[string]bool
	// open holds each *connection.
	open sync.Map
}

func newDialer(parsed *redis.Options, options Options) *dialer {
	d := &dialer{dataTLS: parsed.TLSConfig, sentinelPorts: map[string]bool{}}
	if !options.SentinelPlaintext {
		d.sentinelTLS = cmp.Or(options.SentinelTLS, parsed.TLSConfig)
	}
	for _, address := range append([]string{parsed.Addr}, options.Sentinels...) {
		_, port, _ := net.SplitHostPort(address)
		d.sentinelPorts[port] = options.Master != ""
	}
	return d
}

func (d *dialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	opened := &connection{Conn: socket, socket: socket, dialer: d}
	host, port, _ := net.SplitHostPort(address)
	config := d.dataTLS
	if opened.toSentinel = d.sentinelPorts[port]; opened.toSentinel {
		config = d.sentinelTLS
	}
	if config != nil {
		config = config.Clone()
		config.ServerName = host
		secured := tls.Client(socket, config)
		if err := secured.HandshakeContext(ctx); err != nil {
			return nil, errors.Join(err, socket.Close())
		}
		opened.Conn = secured
	}
	d.open.Store(opened, nil)
	return opened, nil
}

// connection is one socket, with its TLS if it has any.
type connection struct {
	net.Conn
	socket     net.Conn
	dialer     *dialer
	toSentinel bool
	// answered is set once anything has been read.
	answered atomic.Bool
}

// SyscallConn lets the pool see that the server has closed an idle connection,
// which by itself it sees only without TLS. Until the first answer, TLS has
// messages of its own waiting, which the pool would take for the server's.
func (c *connection) SyscallConn() (syscall.RawConn, error) {
	if !c.answered.Load() {
		return unchecked{}, nil
	}
	return c.socket.(syscall.Conn).SyscallConn()
}

// unchecked is a socket that passes the pool's check.
type unchecked struct{ syscall.RawConn }

func (unchecked) Read(func(uintptr) bool) error { return nil }

// Read takes one connection's silence for that of all to the data server. Each
// idle one would otherwise cost a whole timeout of its own.
func (c *connection) Read(into []byte) (int, error) {
	began := time.Now()
	count, err := c.Conn.Read(into)
	if count > 0 {
		c.answered.Store(true)
	}
	// The library also reads with a tiny deadline, only to see whether anything has come.
	if errors.Is(err, os.ErrDeadlineExceeded) && !c.toSentinel && time.Since(began) > time.Second {
		for other := range c.dialer.open.Range {
			if other := other.(*connection); !other.toSentinel {
				_ = other.socket.Close()
			}
		}
	}
	return count, err
}

// Close reports nothing, since the only error is that of saying goodbye to a server that has gone.
func (c *connection) Close() error {
	c.dialer.open.Delete(c)
	_ = c.Conn.Close()
	return nil
}
