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

// requestTimeout leaves room for a search of a large store, and exportTimeout for the whole audit log.
const requestTimeout, exportTimeout = time.Minute, 15 * time.Minute

type server struct {
	authenticator
	throttle    throttle
	engine      *engine.Engine
	poolID      string
	sourceNames []string
	reload      func(ctx context.Context, actor string) error
	log         *slog.Logger
}

// NewHandler returns the console and the API. The configuration must have a way to sign in.
func NewHandler(opened *engine.Engine, settings *config.Config, log *slog.Logger, reload func(ctx context.Context, actor string) error) http.Handler {
	s := &server{authenticator: authenticator{admin: settings.Admin, now: opened.Now}, engine: opened, poolID: settings.Hub.UserpoolID, log: log, reload: reload}
	for _, source := range settings.Sources {
		s.sourceNames = append(s.sourceNames, source.Name)
	}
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
		timeout := requestTimeout
		if request.URL.Query().Has("format") {
			timeout = exportTimeout
			_ = http.NewResponseController(writer).SetWriteDeadline(time.Now().Add(timeout)) // a test's writer has none
		}
		ctx, cancel := context.WithTimeout(request.Context(), timeout)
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

// actor names the caller for the audit log. For admin.token, the address is all there is.
func actor(request *http.Request) string {
	who, _, _ := net.SplitHostPort(request.RemoteAddr)
	if name := callerOf(request).Name; name != "" {
		who = name + " at " + who
	}
	if strings.HasPrefix(request.URL.Path, "/api/") {
		return who + " by the API"
	}
	return who + " in the console"
}
