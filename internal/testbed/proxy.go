package testbed

import (
	"io"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Proxy passes connections on to a server, and can cut them short.
type Proxy struct {
	Address string
	target  atomic.Pointer[string]
	limit   atomic.Int64
	// open holds the clients' connections.
	open sync.Map
}

// StartProxy starts a proxy that passes everything.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	listener := Listen(t)
	proxy := &Proxy{Address: listener.Addr().String()}
	proxy.target.Store(&target)
	proxy.CutAfter(math.MaxInt64)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				proxy.open.Store(client, nil)
				defer proxy.open.Delete(client)
				defer func() { _ = client.Close() }()
				server, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", *proxy.target.Load())
				if err != nil {
					return
				}
				go func() {
					_, _ = io.Copy(server, client)
					_ = server.Close()
				}()
				_, _ = io.CopyN(client, server, proxy.limit.Load())
			}()
		}
	}()
	return proxy
}

// CutAfter ends each later connection once the server has sent so many bytes.
func (p *Proxy) CutAfter(bytes int64) { p.limit.Store(bytes) }

// CutAll ends the connections that are open now.
func (p *Proxy) CutAll() {
	for client := range p.open.Range {
		_ = client.(net.Conn).Close()
	}
}

// Redirect ends the connections that are open now, and passes later ones on to another server.
func (p *Proxy) Redirect(target string) {
	p.target.Store(&target)
	p.CutAll()
}
