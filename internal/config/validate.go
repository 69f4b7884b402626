package config

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

const maxConcurrency = 1024

func (d *document) validate(config *Config) {
	d.validateHub(&config.Hub)
	d.validateStore(&config.Store)
	d.validateObserving(config)
	d.secretFiles["store.key_file"] = string(config.Store.KeyFile)
	if len(config.Sources) == 0 {
		d.reject("sources", "at least one source is required")
	}
	for index := range config.Sources {
		source, key := &config.Sources[index], fmt.Sprintf("sources[%d]", index)
		if slices.ContainsFunc(config.Sources[:index], func(earlier Source) bool { return earlier.Name == source.Name }) {
			d.reject(key+".name", "another source is also named %q", source.Name)
		}
		d.validateSource(key, source)
	}
	d.validateSCIM(config)
	d.validateJoin(config)
}

func (d *document) validateObserving(config *Config) {
	if config.Admin.Listen != "" {
		d.hostOf("admin.listen", config.Admin.Listen)
	}
	if (config.Admin.CertFile == "") != (config.Admin.KeyFile == "") {
		d.reject("admin", "set both cert_file and key_file, or neither")
	}
	d.oneOf("log.format", config.Log.Format)
	d.oneOf("log.level", config.Log.Level)
	if address := config.Webhook.URL; !address.IsZero() {
		if parsed, err := url.Parse(address.Reveal()); err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http" {
			d.reject("webhook.url", "must be an https:// or http:// URL")
		}
	}
}

func (d *document) validateJoin(config *Config) {
	if !d.has("join") {
		return
	}
	if !d.has("join.by") {
		config.Join.By = mapping.Username
	}
	d.oneOf("join.by", string(config.Join.By))
	fields := append(mapping.AllFields(), mapping.Password)
	for _, field := range slices.Sorted(maps.Keys(config.Join.Prefer)) {
		key := "join.prefer." + string(field)
		if !slices.Contains(fields, field) {
			d.reject(key, "there is no such field; the fields are %v", fields)
		}
		for _, name := range config.Join.Prefer[field] {
			if !slices.ContainsFunc(config.Sources, func(source Source) bool { return source.Name == name }) {
				d.reject(key, "there is no source named %q", name)
			}
		}
	}
}

// has reports whether the file gives a key, even with no value.
func (d *document) has(key string) bool {
	_, given := d.lines[key]
	return given
}

func (d *document) validateHub(hub *Hub) {
	if hub.UserpoolID == "" {
		d.reject("hub.userpool_id", "is required")
	}
	d.oneOf("hub.region", hub.Region)
	d.oneOf("hub.hashes.hex_case", hub.Hashes.HexCase)
	d.within("hub.concurrency", hub.Concurrency, 1, maxConcurrency)

	credentials := 0
	for _, set := range []bool{hub.KeyFile != "", !hub.Token.IsZero(), hub.Metadata} {
		if set {
			credentials++
		}
	}
	if credentials != 1 {
		d.reject("hub", "set exactly one of key_file, token and metadata")
	}
	if hub.MetadataURL != "" {
		if parsed, err := url.Parse(hub.MetadataURL); err != nil || parsed.Scheme != "http" || !isLoopback(parsed.Hostname()) {
			d.reject("hub.metadata_url", "must be an http:// URL on loopback; leave it out on a cloud VM")
		}
	}
	var host string
	if hub.Endpoint != "" {
		host = d.hostOf("hub.endpoint", hub.Endpoint)
	}
	if hub.Plaintext && !isLoopback(host) {
		d.reject("hub.plaintext", "is allowed only with a loopback endpoint, since tokens and password hashes would travel unencrypted")
	}
}

func (d *document) validateStore(store *Store) {
	address := store.URL.Reveal()
	scheme, rest, _ := strings.Cut(address, ":")
	switch scheme {
	case "sqlite":
		if store.SQLitePath = d.resolve(strings.TrimPrefix(rest, "//")); store.SQLitePath == "" {
			d.reject("store.url", "names no file; write sqlite:idbridge.db")
		}
		for _, key := range []string{"store.prefix", "store.tls", "store.sentinel", "store.wait_replicas"} {
			if d.has(key) {
				d.reject(key, "applies only to Redis")
			}
		}
	case "redis", "rediss":
		if _, err := redis.ParseURL(address); err != nil {
			// The library's message can quote the URL, password and all.
			d.reject("store.url", "is not of the form redis://[user:password@]host:port[/database]; percent-encode special characters in the password")
		}
		d.validateRedis(store, scheme)
	default:
		d.reject("store.url", "must start with sqlite:, redis:// or rediss://")
	}
}

// keyPrefix has nothing that a pattern of SCAN or of an ACL would take for a wildcard.
var keyPrefix = regexp.MustCompile(`^[\w.:/{}-]{1,64}$`)

func (d *document) validateRedis(store *Store, scheme string) {
	if !keyPrefix.MatchString(store.Prefix) {
		d.reject("store.prefix", "must be 1 to 64 Latin letters, digits and _.:/{}-")
	}
	if d.has("store.tls") && scheme != "rediss" {
		d.reject("store.tls", "needs a URL that starts with rediss://")
	}
	if (store.TLS.CertFile == "") != (store.TLS.KeyFile == "") {
		d.reject("store.tls", "set both cert_file and key_file, or neither")
	}
	if d.has("store.sentinel") && store.Sentinel.Master == "" {
		d.reject("store.sentinel.master", "is required")
	}
	for _, address := range store.Sentinel.Addresses {
		d.hostOf("store.sentinel.addresses", address)
	}
}

// choices holds the values of each key that has a fixed set, by the key's last part.
var choices = map[string][]string{
	"region": {"ru", "kz"}, "hex_case": {"upper", "lower"}, "format": {"text", "json"}, "level": {"debug", "info", "warn", "error"},
	"type": {TypeLDAP, TypeAD, TypeSCIM}, "on_remove": {"suspend", "delete", "keep"}, "dialect": {"openldap", "389ds", "freeipa", "generic"},
	"by":    {string(mapping.Username), string(mapping.Email), string(mapping.EmployeeID)},
	"allow": kindsOfHold(),
}

func kindsOfHold() (kinds []string) {
	for _, risk := range plan.Risks() {
		kinds = append(kinds, string(risk))
	}
	return kinds
}

// oneOf checks a value against the allowed ones, which default to the key's choices.
func (d *document) oneOf(key, value string, allowed ...string) {
	if allowed == nil {
		allowed = choices[key[strings.LastIndexByte(key, '.')+1:]]
	}
	if !slices.Contains(allowed, value) {
		d.reject(key, "is %q, and must be one of %s", value, strings.Join(allowed, ", "))
	}
}

func (d *document) within(key string, value, low, high int) {
	if value < low || value > high {
		d.reject(key, "is %d, and must be from %d to %d", value, low, high)
	}
}

// hostOf checks a host:port address and returns its host.
func (d *document) hostOf(key, address string) string {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		d.reject(key, "expected host:port, such as 127.0.0.1:8080")
	}
	return host
}

// Exposed reports whether the admin token would cross a network unencrypted.
func (a Admin) Exposed() bool {
	host, _, _ := net.SplitHostPort(a.Listen)
	return a.Listen != "" && !a.Token.IsZero() && a.CertFile == "" && !isLoopback(host)
}

func isLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
