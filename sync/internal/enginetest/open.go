// Package enginetest runs the whole engine in a test's process, from an export or from
// SCIM pushes to the emulator. The tag e2e runs each scenario on Redis too.
package enginetest

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/internal/service"
	"github.com/idbridge/idbridge/sync/internal/settings"
)

// PushScenario runs a test on every store, with a daemon whose one source has the given settings.
func PushScenario(t *testing.T, settings string, body func(t *testing.T, p site.Provider)) {
	t.Helper()
	site.InParallel(t, func(t *testing.T, kind string) { body(t, Serve(site.New(t, kind), settings, "")) })
}

// Serve gives the site a SCIM source, and runs the engine with its endpoint.
func Serve(s *site.Site, sourceSettings, moreSources string) site.Provider {
	s.T.Helper()
	p := s.ConfigureProvider(sourceSettings, moreSources, "")
	opened := Open(s, false)
	running := service.New(opened)
	address, err := url.Parse(p.URL)
	testbed.Must(s.T, errors.Join(err, running.Prepare(s.T.Context())))
	listener, err := new(net.ListenConfig).Listen(s.T.Context(), "tcp", address.Host)
	testbed.Must(s.T, err)
	return p.RunDaemon(func(ctx context.Context, started func()) error {
		defer opened.Close()
		server := &http.Server{Handler: running.SCIMHandler(service.SCIMOptions{}), ReadHeaderTimeout: time.Minute}
		go func() { _ = server.Serve(listener) }()
		return errors.Join(running.Run(ctx, service.RunOptions{Started: started}), server.Close())
	})
}

// Open assembles the engine from the site's configuration.
func Open(s *site.Site, rehearse bool) *runner.Runner {
	s.T.Helper()
	path := s.WriteConfig()
	text, err := textfile.Read(path)
	testbed.Must(s.T, err)
	file := struct {
		settings.Config
		SCIM map[string]string `yaml:"scim"`
	}{Config: settings.Defaults(s.Folder)}
	document := yamlconfig.NewDocument(path)
	document.Decode(text, &file, os.LookupEnv)
	file.Validate(document)
	testbed.Must(s.T, document.Err())
	options := runner.Options{Config: file.Config, Log: slog.New(slog.NewTextHandler(&s.Log, nil))}
	if rehearse {
		options.Access = runner.Rehearsal
	}
	opened, err := runner.Open(s.T.Context(), options)
	testbed.Must(s.T, err)
	return opened
}
