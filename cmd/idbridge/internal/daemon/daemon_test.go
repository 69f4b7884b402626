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
func open(s *site.Site) *daemon.Daemon {
	s.T.Helper()
	path := s.WriteConfig()
	opened, err := daemon.Open(s.T.Context(), daemon.Options{Load: func() (*config.Config, *slog.Logger, error) {
		loaded, err := config.Load(path, os.LookupEnv)
		return loaded, slog.New(slog.NewTextHandler(&s.Log, nil)), err
	}})
	testbed.Must(s.T, err)
	return opened
}

// serveProvider gives the site a SCIM source, and runs the daemon.
func serveProvider(s *site.Site, settings, moreSources, endpointSettings string) site.Provider {
	s.T.Helper()
	p := s.ConfigureProvider(settings, moreSources, endpointSettings)
	opened := open(s)
	return p.RunDaemon(func(ctx context.Context, started func()) error {
		defer opened.Close()
		return opened.Serve(ctx, started)
	})
}

// syncOnce makes a full run of an export.
func syncOnce(w *site.Export) {
	w.T.Helper()
	w.WriteExport()
	opened := open(w.Site)
	defer opened.Close()
	_, err := opened.Engine().Sync(w.T.Context(), engine.SyncOptions{})
	testbed.Must(w.T, err)
}

// scenario runs a test on every store, with an export of the given people.
func scenario(t *testing.T, names []string, body func(*testing.T, *site.Export)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, site.NewExport(t, kind, names)) })
}

// pushScenario runs a test on every store, with a daemon that has one SCIM source.
func pushScenario(t *testing.T, body func(*testing.T, site.Provider)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, serveProvider(site.New(t, kind), "", "", "")) })
}
