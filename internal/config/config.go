// Package config reads and validates the configuration file. A Config that
// Load returns has its defaults filled in, its paths resolved and its mappings
// compiled. Every mistake is reported with its line, and never with a value
// that could be a secret.
package config

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// Config is the whole file.
type Config struct {
	Hub     Hub      `yaml:"hub"`
	Store   Store    `yaml:"store"`
	SCIM    SCIM     `yaml:"scim"`
	Admin   Admin    `yaml:"admin"`
	Sources []Source `yaml:"sources"`
	Join    Join     `yaml:"join"`
	Log     Log      `yaml:"log"`
	Webhook Webhook  `yaml:"webhook"`

	// SecretFiles are those that others should not be able to read: by its key,
	// each that the configuration names, and the file itself if it spells a secret out.
	SecretFiles map[string]string
}

// Join says how one person is recognised in several sources.
type Join struct {
	// By is empty when sources are not joined.
	By     mapping.Field              `yaml:"by"`
	Prefer map[mapping.Field][]string `yaml:"prefer"`
}

// Hub says which user pool to keep, and how to reach it.
type Hub struct {
	UserpoolID  string      `yaml:"userpool_id"`
	Region      string      `yaml:"region"`
	KeyFile     Path        `yaml:"key_file"`
	Token       secret.Text `yaml:"token"`
	Metadata    bool        `yaml:"metadata"`
	MetadataURL string      `yaml:"metadata_url"`
	Endpoint    string      `yaml:"endpoint"`
	CAFile      Path        `yaml:"ca_file"`
	Plaintext   bool        `yaml:"plaintext"`
	Rate        float64     `yaml:"rate"`
	Concurrency int         `yaml:"concurrency"`
	Timeout     Duration    `yaml:"timeout"`
	Patience    Duration    `yaml:"patience"`
	Hashes      Hashes      `yaml:"hashes"`
}

// Hashes says how password hashes are spelled for the pool.
type Hashes struct {
	HexCase string `yaml:"hex_case"`
	Tag     bool   `yaml:"tag"`
	Date    bool   `yaml:"date"`
}

// Store says where state is kept.
type Store struct {
	// URL is secret because a Redis URL can hold a password.
	URL     secret.Text `yaml:"url"`
	KeyFile Path        `yaml:"key_file"`

	Prefix       string   `yaml:"prefix"`
	TLS          StoreTLS `yaml:"tls"`
	Sentinel     Sentinel `yaml:"sentinel"`
	WaitReplicas int      `yaml:"wait_replicas"`

	// SQLitePath is the database file, or empty for Redis.
	SQLitePath string
}

// StoreTLS is whom to trust for rediss://, and the certificate to present.
type StoreTLS struct {
	CAFile   Path `yaml:"ca_file"`
	CertFile Path `yaml:"cert_file"`
	KeyFile  Path `yaml:"key_file"`
}

// Sentinel finds the Redis master.
type Sentinel struct {
	Master    string      `yaml:"master"`
	Addresses []string    `yaml:"addresses"`
	User      string      `yaml:"user"`
	Password  secret.Text `yaml:"password"`
}

// SCIM configures the daemon's SCIM endpoint.
type SCIM struct {
	Listen    string  `yaml:"listen"`
	CertFile  Path    `yaml:"cert_file"`
	KeyFile   Path    `yaml:"key_file"`
	Plaintext bool    `yaml:"plaintext"`
	BaseURL   string  `yaml:"base_url"`
	Rate      float64 `yaml:"rate"`
}

// Admin configures the daemon's HTTP listener.
type Admin struct {
	Listen   string      `yaml:"listen"`
	Token    secret.Text `yaml:"token"`
	CertFile Path        `yaml:"cert_file"`
	KeyFile  Path        `yaml:"key_file"`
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

// The types of source.
const (
	TypeLDAP = "ldap"
	TypeAD   = "ad"
	TypeSCIM = "scim"
)

// Source is one directory, or one identity provider.
type Source struct {
	Name      string   `yaml:"name"`
	Type      string   `yaml:"type"`
	URL       []string `yaml:"url"`
	Dialect   string   `yaml:"dialect"`
	CAFile    Path     `yaml:"ca_file"`
	Plaintext bool     `yaml:"plaintext"`
	Timeout   Duration `yaml:"timeout"`
	PageSize  int      `yaml:"page_size"`
	Bind      Bind     `yaml:"bind"`
	BaseDN    string   `yaml:"base_dn"`
	Users     Users    `yaml:"users"`
	Groups    Groups   `yaml:"groups"`
	Domain    string   `yaml:"domain"`

	Token      []secret.Text                `yaml:"token"`
	Extensions map[string]map[string]string `yaml:"extensions"`
	Revive     bool                         `yaml:"revive"`

	Passwords           bool `yaml:"passwords"`
	PrivilegedPasswords bool `yaml:"privileged_passwords"`

	Schedule      string   `yaml:"schedule"`
	Watch         bool     `yaml:"watch"`
	WatchInterval Duration `yaml:"watch_interval"`

	Adopt       bool                      `yaml:"adopt"`
	OnRemove    string                    `yaml:"on_remove"`
	DeleteAfter Duration                  `yaml:"delete_after"`
	Guard       Guard                     `yaml:"guard"`
	Mapping     map[mapping.Field]*string `yaml:"mapping"`

	// File is the export that a file: URL names.
	File string
	// IDAttribute is what mapping.external_id names.
	IDAttribute string
	Mapper      *mapping.Mapper
	Cron        cron.Schedule
}

// Bind is the directory account. With neither a user nor a certificate, the bind is anonymous.
type Bind struct {
	User         string      `yaml:"user"`
	Password     secret.Text `yaml:"password"`
	PasswordFile Path        `yaml:"password_file"`
	Keytab       Path        `yaml:"keytab"`
	Krb5Conf     Path        `yaml:"krb5_conf"`
	CertFile     Path        `yaml:"cert_file"`
	KeyFile      Path        `yaml:"key_file"`
}

// Users narrows which entries are synced.
type Users struct {
	Bases       []string `yaml:"bases"`
	Filter      string   `yaml:"filter"`
	ObjectClass []string `yaml:"object_class"`
	MemberOf    []string `yaml:"member_of"`

	DisabledAttribute string `yaml:"disabled_attribute"`
	DisabledValue     string `yaml:"disabled_value"`
}

// Groups says which groups are synced, and how.
type Groups struct {
	// Enabled is the default for a provider, and for a directory that has the key groups.
	Enabled     bool                      `yaml:"enabled"`
	Adopt       bool                      `yaml:"adopt"`
	Bases       []string                  `yaml:"bases"`
	Filter      string                    `yaml:"filter"`
	ObjectClass []string                  `yaml:"object_class"`
	Mapping     map[mapping.Field]*string `yaml:"mapping"`

	// IDAttribute is what mapping.external_id names.
	IDAttribute string
	Mapper      *mapping.GroupMapper `json:"-"`
}

// Guard limits how many risky changes go ahead without approval.
type Guard struct {
	MaxRemovals int     `yaml:"max_removals"`
	MaxPercent  float64 `yaml:"max_percent"`
	// Allow lists the kinds that are never held.
	Allow []plan.Risk `yaml:"allow"`
}

// Path is a file name. A relative one is resolved against the configuration's folder.
type Path string

// Duration is a length of time such as 30s, 12h or 30d.
type Duration time.Duration

func defaultConfig(folder string) Config {
	return Config{
		Hub: Hub{
			Region: "ru", Rate: 100, Concurrency: 32,
			Timeout: Duration(30 * time.Second), Patience: Duration(time.Minute),
			Hashes: Hashes{HexCase: "upper", Tag: true, Date: true},
		},
		Log:   Log{Format: "text", Level: "info"},
		SCIM:  SCIM{Rate: 20_000},
		Store: Store{URL: secret.NewText("sqlite:idbridge.db"), KeyFile: Path(filepath.Join(folder, "idbridge.key")), Prefix: "idbridge:"},
	}
}

func defaultSource() Source {
	return Source{
		Timeout: Duration(30 * time.Second), PageSize: 500,
		Schedule: "@hourly", Watch: true, WatchInterval: Duration(500 * time.Millisecond),
		Guard: Guard{MaxRemovals: 100, MaxPercent: 10},
	}
}

// Error lists what is wrong with a configuration.
type Error struct {
	Mistakes []string
}

func (e *Error) Error() string { return strings.Join(e.Mistakes, "\n") }

// Errorf returns an Error with one mistake.
func Errorf(format string, args ...any) error {
	return &Error{Mistakes: []string{fmt.Sprintf(format, args...)}}
}

// Load reads a configuration file. Its error is an *Error.
func Load(path string, lookupEnv func(string) (string, bool)) (*Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, Errorf("cannot read the configuration: %v (\"idbridge init\" prints one to start from)", err)
	}
	return parse(path, text, lookupEnv)
}

func parse(path, text string, lookupEnv func(string) (string, bool)) (*Config, error) {
	file := &document{path: path, lines: map[string]int{}, secretFiles: map[string]string{}}
	config := defaultConfig(filepath.Dir(path))
	config.SecretFiles = file.secretFiles
	file.decode(text, &config, lookupEnv)
	if len(file.mistakes) == 0 {
		file.validate(&config)
	}
	if len(file.mistakes) > 0 {
		return nil, &Error{Mistakes: file.mistakes}
	}
	return &config, nil
}

// document is the file being read: where each key stands, and what is wrong.
type document struct {
	path        string
	lines       map[string]int
	mistakes    []string
	secretFiles map[string]string
}

// reject records a mistake at a key, or at its nearest parent that the file has.
func (d *document) reject(key, format string, args ...any) {
	line := 1
	for at := key; at != ""; at = at[:max(strings.LastIndexAny(at, ".["), 0)] {
		if found, ok := d.lines[at]; ok {
			line = found
			break
		}
	}
	message := fmt.Sprintf(format, args...)
	if key != "" {
		message = key + ": " + message
	}
	d.rejectLine(line, message)
}

func (d *document) rejectLine(line int, message string) {
	d.mistakes = append(d.mistakes, fmt.Sprintf("%s: line %d: %s", d.path, line, message))
}

func (d *document) resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(d.path), path)
}
