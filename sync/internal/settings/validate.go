package settings

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

const maxConcurrency = 1024

// validator checks the engine's keys, and fills in what follows from them.
type validator struct {
	*yamlconfig.Document
}

// Complete is Validate for a configuration that was made in code.
func (c *Config) Complete() error {
	document := yamlconfig.NewDocument("")
	c.Validate(document)
	return document.Err()
}

// Validate reports each mistake to the document that the configuration was read
// from. It also resolves paths and compiles the mappings, and does all that only once.
func (c *Config) Validate(document *yamlconfig.Document) {
	if c.validated {
		return
	}
	d := validator{document}
	d.validateHub(&c.Hub)
	d.validateStore(&c.Store)
	d.SecretFiles["store.key_file"] = string(c.Store.KeyFile)
	if len(c.Sources) == 0 {
		d.Reject("sources", "at least one source is required")
	}
	c.Sources = slices.Clone(c.Sources)
	for index := range c.Sources {
		source, key := &c.Sources[index], fmt.Sprintf("sources[%d]", index)
		if slices.ContainsFunc(c.Sources[:index], func(earlier Source) bool { return earlier.Name == source.Name }) {
			d.Reject(key+".name", "another source is also named %q", source.Name)
		}
		d.validateSource(key, source)
	}
	d.validateTokens(c)
	d.validateJoin(c)
	d.Within("audit.max_records", c.Audit.MaxRecords, 1, math.MaxInt32)
	if c.Audit.Keep <= 0 {
		d.Reject("audit.keep", "must be a length of time, such as 400d")
	}
	c.validated = d.Err() == nil
}

func (d validator) validateJoin(config *Config) {
	if !d.Has("join") && config.Join.By == "" {
		return
	}
	if !d.Has("join.by") {
		config.Join.By = cmp.Or(config.Join.By, mapping.Username)
	}
	d.OneOf("join.by", string(config.Join.By), string(mapping.Username), string(mapping.Email), string(mapping.EmployeeID))
	fields := append(mapping.AllFields(), mapping.Password)
	for _, field := range slices.Sorted(maps.Keys(config.Join.Prefer)) {
		key := "join.prefer." + string(field)
		if !slices.Contains(fields, field) {
			d.Reject(key, "there is no such field; the fields are %v", fields)
		}
		for _, name := range config.Join.Prefer[field] {
			if !slices.ContainsFunc(config.Sources, func(source Source) bool { return source.Name == name }) {
				d.Reject(key, "there is no source named %q", name)
			}
		}
	}
}

func (d validator) validateHub(hub *Hub) {
	if hub.UserpoolID == "" {
		d.Reject("hub.userpool_id", "is required")
	}
	d.OneOf("hub.region", hub.Region, "ru", "kz")
	d.OneOf("hub.hashes.hex_case", hub.Hashes.HexCase, "upper", "lower")
	d.Within("hub.concurrency", hub.Concurrency, 1, maxConcurrency)

	credentials := 0
	for _, set := range []bool{hub.KeyFile != "", !hub.Token.IsZero(), hub.Metadata} {
		if set {
			credentials++
		}
	}
	if credentials != 1 {
		d.Reject("hub", "set exactly one of key_file, token and metadata")
	}
	if hub.MetadataURL != "" {
		if parsed, err := url.Parse(hub.MetadataURL); err != nil || parsed.Scheme != "http" || !yamlconfig.IsLoopback(parsed.Hostname()) {
			d.Reject("hub.metadata_url", "must be an http:// URL on loopback; leave it out on a cloud VM")
		}
	}
	var host string
	if hub.Endpoint != "" {
		host = d.HostOf("hub.endpoint", hub.Endpoint)
	}
	if hub.Plaintext && !yamlconfig.IsLoopback(host) {
		d.Reject("hub.plaintext", "is allowed only with a loopback endpoint, since tokens and password hashes would travel unencrypted")
	}
}

func (d validator) validateStore(store *Store) {
	address := store.URL.Reveal()
	scheme, rest, _ := strings.Cut(address, ":")
	switch scheme {
	case "sqlite":
		store.SQLitePath = d.Resolve(strings.TrimPrefix(rest, "//"))
		if store.SQLitePath == "" {
			d.Reject("store.url", "names no file; write sqlite:idbridge.db")
		}
		for _, key := range []string{"store.password", "store.password_file", "store.prefix", "store.tls", "store.sentinel", "store.wait_replicas"} {
			if d.Has(key) {
				d.Reject(key, "applies only to Redis")
			}
		}
	case "redis", "rediss":
		if _, err := redis.ParseURL(address); err != nil {
			// The library's message can quote the URL, password and all.
			d.Reject("store.url", "is not of the form redis://[user:password@]host:port[/database]; put a password with special characters into store.password")
		}
		d.validateRedis(store, scheme)
	default:
		d.Reject("store.url", "must start with sqlite:, redis:// or rediss://")
	}
}

// keyPrefix has nothing that a pattern of SCAN or of an ACL would take for a wildcard.
var keyPrefix = regexp.MustCompile(`^[\w.:/{}-]{1,64}$`)

func (d validator) validateRedis(store *Store, scheme string) {
	if store.PasswordFile != "" {
		text, err := textfile.Read(string(store.PasswordFile))
		if err != nil {
			d.Reject("store.password_file", "%v", err)
		} else if !store.Password.IsZero() {
			d.Reject("store", "set password or password_file, not both")
		}
		store.Password = secret.NewText(strings.TrimRight(text, "\n"))
	}
	if !keyPrefix.MatchString(store.Prefix) {
		d.Reject("store.prefix", "must be 1 to 64 Latin letters, digits and _.:/{}-")
	}
	if d.Has("store.tls") && scheme != "rediss" {
		d.Reject("store.tls", "needs a URL that starts with rediss://")
	}
	d.KeyPair("store.tls", store.TLS.CertFile, store.TLS.KeyFile)
	if d.Has("store.sentinel") && store.Sentinel.Master == "" {
		d.Reject("store.sentinel.master", "is required")
	}
	d.KeyPair("store.sentinel.tls", store.Sentinel.TLS.CertFile, store.Sentinel.TLS.KeyFile)
	if store.Sentinel.Plaintext && store.Sentinel.TLS != (StoreTLS{}) {
		d.Reject("store.sentinel", "set tls or plaintext, not both")
	}
	for _, address := range store.Sentinel.Addresses {
		d.HostOf("store.sentinel.addresses", address)
	}
}

func kindsOfHold() (kinds []string) {
	for _, risk := range plan.Risks() {
		kinds = append(kinds, string(risk))
	}
	return kinds
}
