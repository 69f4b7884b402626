// Package check has the tests of "idbridge check" that need no connection.
package check

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/private"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// Files tests the files that the configuration names, and the settings of the listeners.
func Files(settings *config.Config, report func(engine.Finding)) {
	warn := func(subject, message, cure string) {
		report(engine.Finding{Level: engine.Warning, Subject: subject, Message: message, Cure: cure})
	}
	report(engine.Finding{Level: engine.Pass, Subject: "configuration", Message: "is valid, with " + words.Count(len(settings.Sources), "source", "sources")})
	for _, key := range slices.Sorted(maps.Keys(settings.SecretFiles)) {
		path := settings.SecretFiles[key]
		switch exposure, err := private.Inspect(path); {
		case err != nil: // whoever needs a missing file says so
		case exposure != nil:
			warn(key, fmt.Sprintf("%s holds a secret, and %s", path, exposure.How), exposure.Cure)
		default:
			report(engine.Finding{Level: engine.Pass, Subject: key, Message: path + " is private"})
		}
	}
	for name, files := range map[string][2]yamlconfig.Path{"scim": {settings.SCIM.CertFile, settings.SCIM.KeyFile}, "admin": {settings.Admin.CertFile, settings.Admin.KeyFile}} {
		if files[0] == "" {
			continue
		}
		if _, err := certs.ServerConfig(string(files[0]), string(files[1]), slog.New(slog.DiscardHandler)); err != nil {
			report(engine.Failed(name, err, "name a certificate and its key, both as PEM"))
		}
	}
	const shortToken = 16
	if token := settings.Admin.Token.Reveal(); token != "" && len(token) < shortToken {
		warn("admin.token", "is short enough to guess", `make one with "openssl rand -hex 32"`)
	}
	for _, token := range settings.Admin.Tokens {
		if len(token.Token.Reveal()) < shortToken {
			report(engine.Finding{Level: engine.Warning, Subject: "admin.tokens", Message: "that of " + token.Name + " is short enough to guess", Cure: `make one with "openssl rand -hex 32"`})
		}
	}
	if settings.Admin.Exposed() {
		warn("admin.listen", "takes the admin token without TLS", "set admin.cert_file and admin.key_file, or keep it behind a proxy that has TLS")
	}
}
