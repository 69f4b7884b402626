// Package settings has the engine's part of the configuration, with its defaults
// and its rules. docs/configuration.md describes each key.
package settings

import (
	"path/filepath"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// Config is what the engine needs to know.
type Config struct {
	Hub     Hub      `yaml:"hub"`
	Store   Store    `yaml:"store"`
	Sources []Source `yaml:"sources"`
	Join    Join     `yaml:"join"`
	Audit   Audit    `yaml:"audit"`

	// ImpliesStoreOf is the name of the configuration's file, if that leaves store.url to the default.
	ImpliesStoreOf string
	// StoreOnly is for what concerns only the store, such as the status. No other secret is read then, and nothing can be synced.
	StoreOnly bool

	validated bool
}

// Path is a file name.
type Path = yamlconfig.Path

// Duration is a length of time.
type Duration = yamlconfig.Duration

// Audit says how much of the audit log is kept.
type Audit struct {
	Keep       Duration `yaml:"keep"`
	MaxRecords int      `yaml:"max_records"`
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

	// Password is Redis's, and takes the place of one in the URL.
	Password     secret.Text `yaml:"password"`
	PasswordFile Path        `yaml:"password_file"`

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
	// TLS and Plaintext are for Sentinels that differ from the data servers.
	TLS       StoreTLS `yaml:"tls"`
	Plaintext bool     `yaml:"plaintext"`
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
	Discover  string   `yaml:"discover"`
	Site      string   `yaml:"site"`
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

	Passwords           bool      `yaml:"passwords"`
	PrivilegedPasswords bool      `yaml:"privileged_passwords"`
	Writeback           Writeback `yaml:"writeback"`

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
	// Seal has SASL encrypt an ldap:// connection, in place of TLS.
	Seal bool `yaml:"seal"`
}

// Writeback has passwords that are changed in the cloud written to the directory.
type Writeback struct {
	// Bind is the source's own if it is empty.
	Bind Bind `yaml:"bind"`
	// Enabled is set by the key writeback, or by a Bind. An export ignores both.
	Enabled bool
}

// Users narrows which entries are synced.
type Users struct {
	Bases       []string `yaml:"bases"`
	Filter      string   `yaml:"filter"`
	LocalFilter string   `yaml:"local_filter" json:",omitempty"`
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
	LocalFilter string                    `yaml:"local_filter" json:",omitempty"`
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

// Defaults returns a configuration with no pool and no source, whose key file is in a folder.
func Defaults(folder string) Config {
	return Config{
		Hub: Hub{
			Region: "ru", Rate: 100, Concurrency: 32,
			Timeout: Duration(30 * time.Second), Patience: Duration(time.Minute),
			Hashes: Hashes{HexCase: "upper", Tag: true, Date: true},
		},
		Audit: Audit{Keep: Duration(400 * 24 * time.Hour), MaxRecords: 2_000_000},
		Store: Store{URL: secret.NewText("sqlite:idbridge.db"), KeyFile: Path(filepath.Join(folder, "idbridge.key")), Prefix: "idbridge:"},
	}
}

// SetDefaults replaces the source with one that has only the defaults.
func (s *Source) SetDefaults() {
	*s = Source{
		Timeout: Duration(30 * time.Second), PageSize: 500,
		Schedule: "@hourly", Watch: true, WatchInterval: Duration(500 * time.Millisecond),
		Guard: Guard{MaxRemovals: 100, MaxPercent: 10},
	}
}
