package testbed

import (
	"bytes"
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
	// silent is set while new connections are accepted, and then never answered.
	silent atomic.Bool
	// open holds the clients' connections, each with a flag that silences it.
	open sync.Map
	// Traffic has all that was passed on, once Record has been called.
	Traffic   Buffer
	recording atomic.Bool
	lastWord  atomic.Pointer[string]
}

// LoseAnswersAfter has a connection go silent once its client has sent some text, which still arrives. Empty text ends that.
func (p *Proxy) LoseAnswersAfter(text string) { p.lastWord.Store(&text) }

// listening is a client's writer that watches for the last word.
type listening struct {
	muffled
	proxy *Proxy
}

func (l listening) Write(data []byte) (int, error) {
	if word := l.proxy.lastWord.Load(); word != nil && *word != "" && bytes.Contains(data, []byte(*word)) && !l.silent.Swap(true) {
		return l.Writer.Write(data)
	}
	return l.muffled.Write(data)
}

// Record starts to keep the traffic of new connections.
func (p *Proxy) Record() { p.recording.Store(true) }

func (p *Proxy) tapped(from io.Reader) io.Reader {
	if p.recording.Load() {
		return io.TeeReader(from, &p.Traffic)
	}
	return from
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
				silent := new(atomic.Bool)
				silent.Store(proxy.silent.Load())
				proxy.open.Store(client, silent)
				defer proxy.open.Delete(client)
				defer func() { _ = client.Close() }()
				server, err := (&net.Dialer{}).DialContext(t.Context(), "tcp", *proxy.target.Load())
				if err != nil {
					return
				}
				go func() {
					_, _ = io.Copy(listening{muffled{server, silent}, proxy}, proxy.tapped(client))
					_ = server.Close()
				}()
				_, _ = io.CopyN(muffled{client, silent}, proxy.tapped(server), proxy.limit.Load())
				if silent.Load() {
					_, _ = io.Copy(io.Discard, client) // not even the server's end gets through
				}
			}()
		}
	}()
	return proxy
}

// muffled is a writer that loses everything once its flag is set.
type muffled struct {
	io.Writer
	silent *atomic.Bool
}

func (m muffled) Write(data []byte) (int, error) {
	if m.silent.Load() {
		return len(data), nil
	}
	return m.Writer.Write(data)
}

// Silence has the connections that are open now lose everything for ever, as when a firewall has forgotten them.
func (p *Proxy) Silence() {
	for _, silent := range p.open.Range {
		silent.(*atomic.Bool).Store(true)
	}
}

// SetDown starts or ends a time in which every connection is silent. Those stay so afterwards.
func (p *Proxy) SetDown(down bool) {
	p.silent.Store(down)
	if down {
		p.Silence()
	}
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
