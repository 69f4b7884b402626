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
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// drainTime is how long the requests that are under way may take after a stop.
const drainTime = 10 * time.Second

// listen serves HTTP on an address, if one is configured. Its stop lets the
// requests that are under way end.
func (d Daemon) listen(ctx context.Context, name, address string, certFile, keyFile yamlconfig.Path, handler http.Handler) (stop func(), err error) {
	if address == "" {
		return func() {}, nil
	}
	var secure *tls.Config
	if certFile != "" {
		if secure, err = certs.ServerConfig(string(certFile), string(keyFile), d.Log); err != nil {
			return nil, yamlconfig.Errorf("%s: %v", name, err)
		}
	}
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s.listen: %w", name, err)
	}
	server := &http.Server{
		Handler: handler, TLSConfig: secure, MaxHeaderBytes: 128 << 10,
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: 2 * time.Minute, IdleTimeout: 5 * time.Minute,
		ErrorLog: slog.NewLogLogger(d.Log.Handler(), slog.LevelDebug), // anybody can cause a failed handshake
	}
	go func() {
		if secure != nil {
			_ = server.ServeTLS(listener, "", "")
		} else {
			_ = server.Serve(listener)
		}
	}()
	d.Log.Info(name+" listener is up", "address", listener.Addr().String())
	return func() {
		draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
		defer cancel()
		if server.Shutdown(draining) != nil {
			_ = server.Close()
		}
	}, nil
}

func (d Daemon) serveAdmin(ctx context.Context) (stop func(), err error) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(writer http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(writer, "ok\n")
	})
	mux.HandleFunc("GET /readyz", func(writer http.ResponseWriter, _ *http.Request) {
		if !d.Engine.Ready() || ctx.Err() != nil {
			http.Error(writer, "the store does not answer, or the daemon is stopping", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(writer, "ok\n")
	})
	mux.Handle("GET /metrics", d.Telemetry.Prometheus)
	settings := d.Config.Admin
	if !settings.Token.IsZero() {
		mux.Handle("/", console.NewHandler(d.Engine, d.Config, d.Log))
	}
	if settings.Exposed() {
		d.Log.Warn("the admin token crosses the network unencrypted, unless a proxy has TLS; set admin.cert_file and admin.key_file")
	}
	return d.listen(ctx, "admin", settings.Listen, settings.CertFile, settings.KeyFile, mux)
}

func (d Daemon) serveSCIM(ctx context.Context) (stop func(), err error) {
	settings := d.Config.SCIM
	handler := d.Engine.SCIMHandler(engine.SCIMOptions{BaseURL: settings.BaseURL, Rate: settings.Rate})
	return d.listen(ctx, "scim", settings.Listen, settings.CertFile, settings.KeyFile, d.Telemetry.ObserveSCIM(handler))
}
