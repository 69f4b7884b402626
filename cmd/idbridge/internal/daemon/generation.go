package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"runtime"
	"sync"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// generation is the engine and the handlers of one reading of the configuration.
type generation struct {
	config *config.Config
	log    *slog.Logger
	engine *engine.Engine
	// endpoints has one for each of listenerNames.
	endpoints map[string]endpoint

	// inUse is read-locked during each request, and closed is set under it.
	inUse  sync.RWMutex
	closed bool
}

// endpoint is what one listener serves.
type endpoint struct {
	// address is empty if there is no such listener, and tls is nil without TLS.
	address string
	tls     *tls.Config
	handler http.Handler
}

func (d *Daemon) openGeneration(ctx context.Context, loaded *config.Config, log *slog.Logger, deferring bool) (*generation, error) {
	opened, err := engine.Open(ctx, engine.Options{
		Config: loaded.Config, Access: d.options.Access, Defer: deferring,
		Log: log, Tracer: d.telemetry.Tracer, Meter: d.telemetry.Meter, Version: d.options.Version,
	})
	return &generation{config: loaded, log: log, engine: opened}, err
}

func (d *Daemon) addHandlers(g *generation) error {
	scim, admin := g.config.SCIM, g.config.Admin
	scimHandler := d.telemetry.ObserveSCIM(g.engine.SCIMHandler(engine.SCIMOptions{BaseURL: scim.BaseURL, Rate: scim.Rate}))
	g.endpoints = map[string]endpoint{}
	return cmp.Or(
		g.addEndpoint("scim", scim.Listen, scim.CertFile, scim.KeyFile, scimHandler),
		g.addEndpoint("admin", admin.Listen, admin.CertFile, admin.KeyFile, d.adminHandler(g)))
}

func (g *generation) addEndpoint(name, address string, certFile, keyFile engine.Path, handler http.Handler) (err error) {
	added := endpoint{address: address, handler: handler}
	if address != "" && certFile != "" {
		if added.tls, err = certs.ServerConfig(string(certFile), string(keyFile), g.log); err != nil {
			return yamlconfig.Errorf("%s: %v", name, err)
		}
	}
	g.endpoints[name] = added
	return nil
}

// use runs body on the present generation, which stays open until that has returned.
func (d *Daemon) use(body func(*generation)) {
	for !d.current.Load().tryUse(body) {
		runtime.Gosched() // it has just been replaced
	}
}

func (g *generation) tryUse(body func(*generation)) bool {
	if !g.inUse.TryRLock() {
		return false
	}
	defer g.inUse.RUnlock()
	if !g.closed {
		body(g)
	}
	return !g.closed
}

// close waits for the requests that are under way.
func (g *generation) close() {
	g.inUse.Lock()
	defer g.inUse.Unlock()
	g.closed = true
	g.engine.Close()
}
