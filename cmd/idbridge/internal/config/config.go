// Package config reads the configuration file: the engine's keys, and those of
// the listeners, the log and the notices.
package config

import (
	"crypto/sha256"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/engine"
)

// Config is the whole file.
type Config struct {
	engine.Config
	SCIM    SCIM    `yaml:"scim"`
	Admin   Admin   `yaml:"admin"`
	Log     Log     `yaml:"log"`
	Webhook Webhook `yaml:"webhook"`
	Email   Email   `yaml:"email"`

	// Checksum is that of the file.
	Checksum [sha256.Size]byte
	// SecretFiles is as in yamlconfig.Document.
	SecretFiles map[string]string
}

// SCIM configures the daemon's SCIM endpoint.
type SCIM struct {
	Listen    string          `yaml:"listen"`
	CertFile  yamlconfig.Path `yaml:"cert_file"`
	KeyFile   yamlconfig.Path `yaml:"key_file"`
	Plaintext bool            `yaml:"plaintext"`
	BaseURL   string          `yaml:"base_url"`
	Rate      float64         `yaml:"rate"`
}

// Log configures what goes to stderr.
type Log struct {
	Format string `yaml:"format"`
	Level  string `yaml:"level"`
}

// Webhook says where holds and failing sources are announced.
type Webhook struct {
	// URL is secret because it is often the only credential.
	URL secret.Text `yaml:"url"`
}

// Load reads a configuration file. Its error is a *yamlconfig.Error.
func Load(path string, lookupEnv func(string) (string, bool)) (*Config, error) {
	return load(yamlconfig.NewDocument(path), path, lookupEnv)
}

// LoadForStore is Load for a command that opens only the store, and so needs no other secret.
func LoadForStore(path string, lookupEnv func(string) (string, bool)) (*Config, error) {
	d := yamlconfig.NewDocument(path)
	d.NeedsOnly = "store"
	return load(d, path, lookupEnv)
}

func load(d *yamlconfig.Document, path string, lookupEnv func(string) (string, bool)) (*Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, yamlconfig.Errorf("cannot read the configuration: %v (\"idbridge init\" prints one to start from)", err)
	}
	return parse(d, path, text, lookupEnv)
}

func parse(d *yamlconfig.Document, path, text string, lookupEnv func(string) (string, bool)) (*Config, error) {
	config := &Config{
		Config: engine.DefaultConfig(filepath.Dir(path)), SCIM: SCIM{Rate: 20_000}, Log: Log{Format: "text", Level: "info"}, SecretFiles: d.SecretFiles,
		Checksum: sha256.Sum256([]byte(text)),
	}
	config.StoreOnly = d.NeedsOnly != ""
	d.Decode(text, config, lookupEnv)
	if d.Err() == nil {
		config.placeStore(d, lookupEnv)
		config.Validate(d)
		config.validateObserving(d)
		config.validateSCIM(d)
	}
	if err := d.Err(); err != nil {
		return nil, err
	}
	if !d.Has("store.url") {
		config.ImpliesStoreOf = filepath.Base(path)
	}
	return config, nil
}

// placeStore moves the default store into the folder that a container's image names, unless there already is one beside the configuration.
func (c *Config) placeStore(d *yamlconfig.Document, lookupEnv func(string) (string, bool)) {
	missing := func(name string) bool {
		_, err := os.Stat(d.Resolve(name))
		return errors.Is(err, fs.ErrNotExist)
	}
	folder, _ := lookupEnv("IDBRIDGE_STATE_DIR")
	if folder == "" || d.Has("store.url") || !missing("idbridge.db") {
		return
	}
	c.Store.URL = secret.NewText("sqlite:" + filepath.Join(folder, "idbridge.db"))
	if !d.Has("store.key_file") && missing("idbridge.key") {
		c.Store.KeyFile = yamlconfig.Path(filepath.Join(folder, "idbridge.key"))
	}
}

func (c *Config) validateObserving(d *yamlconfig.Document) {
	c.Admin.validate(d)
	c.Email.validate(d)
	d.OneOf("log.format", c.Log.Format, "text", "json")
	d.OneOf("log.level", c.Log.Level, "debug", "info", "warn", "error")
	if address := c.Webhook.URL; !address.IsZero() && parseHTTP(address.Reveal()) == nil {
		d.Reject("webhook.url", "must be an https:// or http:// URL")
	}
}

// parseHTTP returns nil for anything but an http:// or https:// URL.
func parseHTTP(address string) *url.URL {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http" {
		return nil
	}
	return parsed
}

func (c *Config) validateSCIM(d *yamlconfig.Document) {
	settings := &c.SCIM
	d.KeyPair("scim", settings.CertFile, settings.KeyFile)
	settings.BaseURL = strings.TrimSuffix(settings.BaseURL, "/")
	if settings.BaseURL != "" {
		if parsed := parseHTTP(settings.BaseURL); parsed == nil {
			d.Reject("scim.base_url", "expected the endpoint as clients see it, such as https://scim.example.com/scim/v2")
		} else if parsed.Path == "" {
			settings.BaseURL += "/scim/v2"
		}
	}
	if settings.Listen == "" {
		if slices.ContainsFunc(c.Sources, func(source engine.Source) bool { return len(source.Token) > 0 }) {
			d.Reject("scim.listen", "is required by a source of type scim")
		}
		return
	}
	if host := d.HostOf("scim.listen", settings.Listen); !yamlconfig.IsLoopback(host) && settings.CertFile == "" && !settings.Plaintext {
		d.Reject("scim.listen", "is not on loopback, so it needs TLS: set cert_file and key_file, or plaintext: true behind a proxy that has it")
	}
}
