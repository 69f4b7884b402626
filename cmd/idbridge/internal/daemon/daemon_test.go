package daemon_test

import (
	"context"
	"log/slog"
	"os"
	"testing"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/cmd/idbridge/internal/daemon"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/engine"
)

// open assembles the daemon that a site's configuration describes.
func open(s *site.Site) (parts daemon.Daemon, closeAll func()) {
	s.T.Helper()
	loaded, err := config.Load(s.WriteConfig(), os.LookupEnv)
	testbed.Must(s.T, err)
	parts, closeAll, err = daemon.Open(s.T.Context(), loaded, engine.Options{Log: slog.New(slog.NewTextHandler(&s.Log, nil))})
	testbed.Must(s.T, err)
	return parts, closeAll
}

// serveProvider gives the site a SCIM source, and runs the daemon.
func serveProvider(s *site.Site, settings, moreSources, endpointSettings string) site.Provider {
	s.T.Helper()
	p := s.ConfigureProvider(settings, moreSources, endpointSettings)
	parts, closeAll := open(s)
	return p.RunDaemon(func(ctx context.Context, started func()) error {
		defer closeAll()
		return parts.Serve(ctx, started)
	})
}

// syncOnce makes a full run of an export.
func syncOnce(w *site.Export) {
	w.T.Helper()
	w.WriteExport()
	parts, closeAll := open(w.Site)
	defer closeAll()
	_, err := parts.Engine.Sync(w.T.Context(), engine.SyncOptions{})
	testbed.Must(w.T, err)
}

// scenario runs a test on every store, with an export of the given people.
func scenario(t *testing.T, names []string, body func(*testing.T, *site.Export)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, site.NewExport(t, kind, names)) })
}

// pushScenario runs a test on every store, with a daemon whose one source has the given settings.
func pushScenario(t *testing.T, settings string, body func(*testing.T, site.Provider)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, serveProvider(site.New(t, kind), settings, "", "")) })
}
