package daemon

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// serveAdmin starts the HTTP listener, if one is configured.
func (d *daemon) serveAdmin(ctx context.Context) (stop func(), err error) {
	if d.Config.Admin.Listen == "" {
		return func() {}, nil
	}
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", d.Config.Admin.Listen)
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(writer http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(writer, "ok\n")
	})
	mux.HandleFunc("GET /readyz", func(writer http.ResponseWriter, _ *http.Request) {
		if !d.ready.Load() {
			http.Error(writer, "the store does not answer, or the daemon is stopping", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(writer, "ok\n")
	})
	const limit = 10 * time.Second
	server := &http.Server{Handler: mux, ReadTimeout: limit, WriteTimeout: limit, IdleTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	d.Log.Info("admin listener is up", "address", listener.Addr().String())
	return func() { _ = server.Close() }, nil
}
