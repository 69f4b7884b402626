package daemon

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/console"
)

// drainTime is how long the requests that are under way may take after a stop.
const drainTime = 10 * time.Second

var listenerNames = []string{"scim", "admin"}

// listener outlives every reload. It hands each request to the present generation.
type listener struct {
	name   string
	socket net.Listener
	server *http.Server
}

// bind takes the addresses that are configured. It returns those that it has taken, even with an error.
func (d *Daemon) bind(ctx context.Context, first *generation) (bound []listener, err error) {
	for _, name := range listenerNames {
		wanted := first.endpoints[name]
		if wanted.address == "" {
			continue
		}
		socket, err := (&net.ListenConfig{}).Listen(ctx, "tcp", wanted.address)
		if err != nil {
			return bound, fmt.Errorf("%s.listen: %w", name, err)
		}
		server := &http.Server{
			Handler: http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
				d.use(func(g *generation) { g.endpoints[name].handler.ServeHTTP(writer, request) })
			}),
			MaxHeaderBytes:    128 << 10,
			ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: 2 * time.Minute, IdleTimeout: 5 * time.Minute,
			ErrorLog: slog.NewLogLogger(first.log.Handler(), slog.LevelDebug), // anybody can cause a failed handshake
		}
		if wanted.tls != nil {
			server.TLSConfig = wanted.tls.Clone()
			server.TLSConfig.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
				return d.current.Load().endpoints[name].tls.GetCertificate(hello)
			}
		}
		bound = append(bound, listener{name, socket, server})
	}
	return bound, nil
}

func (l listener) start(log *slog.Logger) {
	secure := l.server.TLSConfig != nil
	go func() {
		if secure {
			_ = l.server.ServeTLS(l.socket, "", "")
		} else {
			_ = l.server.Serve(l.socket)
		}
	}()
	log.Info(l.name+" listener is up", "address", l.socket.Addr().String())
}

// stop lets the requests that are under way end.
func (l listener) stop(ctx context.Context) {
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
	defer cancel()
	if l.server.Shutdown(draining) != nil {
		_ = l.server.Close()
	}
	_ = l.socket.Close() // in case it was never served
}

func (d *Daemon) adminHandler(g *generation) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(writer http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(writer, "ok\n")
	})
	mux.HandleFunc("GET /readyz", func(writer http.ResponseWriter, _ *http.Request) {
		if !g.engine.Ready() || d.stopping.Load() {
			http.Error(writer, "the store does not answer or cannot be written, or the daemon is stopping", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(writer, "ok\n")
	})
	mux.Handle("GET /metrics", d.telemetry.Prometheus)
	if g.config.Admin.HasConsole() {
		mux.Handle("/", console.NewHandler(g.engine, g.config, g.log, d.Reload))
	}
	if g.config.Admin.Exposed() {
		g.log.Warn("the admin token crosses the network unencrypted, unless a proxy has TLS; set admin.cert_file and admin.key_file")
	}
	return mux
}
