// Package console serves the console and the JSON API. Both show the same views and
// take the same actions. The console is rendered here, and has no script.
package console

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/sync/engine"
)

// requestTimeout leaves room for a search of a large store.
const requestTimeout = time.Minute

type server struct {
	authenticator
	engine *engine.Engine
	poolID string
	reload func(ctx context.Context, actor string) error
	log    *slog.Logger
}

// NewHandler returns the console and the API. The configuration must have an admin token.
func NewHandler(opened *engine.Engine, settings *config.Config, log *slog.Logger, reload func(ctx context.Context, actor string) error) http.Handler {
	s := &server{authenticator: authenticator{token: settings.Admin.Token, now: opened.Now}, engine: opened, poolID: settings.Hub.UserpoolID, log: log, reload: reload}
	mux := http.NewServeMux()
	mux.Handle("/api/", s.api())
	s.addPages(mux)
	protected := http.NewCrossOriginProtection().Handler(mux)
	return http.HandlerFunc(func(writer http.ResponseWriter, request *http.Request) {
		header := writer.Header()
		header.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		ctx, cancel := context.WithTimeout(request.Context(), requestTimeout)
		defer cancel()
		request.Body = http.MaxBytesReader(writer, request.Body, 64<<10)
		protected.ServeHTTP(writer, request.WithContext(ctx))
	})
}

// statusOf sorts an error into the caller's fault or ours.
func statusOf(err error) int {
	_, badInput := errors.AsType[*engine.InputError](err)
	switch {
	case errors.Is(err, engine.ErrNoHold), errors.Is(err, engine.ErrNotOnePerson):
		return http.StatusNotFound
	case badInput:
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

// actor names the caller for the audit log. With one token for all, the address is all there is.
func actor(request *http.Request) string {
	host, _, _ := net.SplitHostPort(request.RemoteAddr)
	if strings.HasPrefix(request.URL.Path, "/api/") {
		return host + " by the API"
	}
	return host + " in the console"
}
