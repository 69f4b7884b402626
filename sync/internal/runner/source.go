package runner

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors/drs"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/connectors/scim"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/kerberos"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/settings"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// reader is what a full run and the workers need of any source.
type reader interface {
	ReadAll(ctx context.Context, rows store.Data, progress func(people int)) (ingest.Report, error)
	scheduler.PasswordSource
}

// Source is a configured source with its connector.
type Source struct {
	settings.Source
	// Digest changes with any setting that a full run has to catch up with.
	Digest string
	// Directory and Connector are set for a directory, and SCIM for an identity provider.
	Directory *ingest.Reader
	Connector *ldap.Source
	SCIM      *scim.Source
	// Writer is set for a directory that passwords are written back to.
	Writer *ldap.Writer

	// sharedDigest is of the settings that processes on one store must agree on. Unlike Digest,
	// it leaves out how the source is reached, which may differ between machines.
	sharedDigest string
	reader       reader
	replicator   *drs.Client
	options      ldap.Options
}

// PoliciesOf returns the policy of each source of a configuration.
func PoliciesOf(config settings.Config) plan.Policies {
	policies := plan.Policies{}
	for rank, configured := range config.Sources {
		policies[configured.Name] = policyOf(configured, rank, config.Join)
	}
	return policies
}

func policyOf(configured settings.Source, rank int, join settings.Join) plan.Policy {
	prefer := map[mapping.Field]int{}
	for field, sources := range join.Prefer {
		if place := slices.Index(sources, configured.Name); place >= 0 {
			prefer[field] = place
		}
	}
	return plan.Policy{
		Adopt: configured.Adopt, AdoptGroups: configured.Groups.Adopt, OnRemove: plan.OnRemove(configured.OnRemove), DeleteAfter: time.Duration(configured.DeleteAfter),
		Guard: plan.Guard{MaxRemovals: configured.Guard.MaxRemovals, MaxPercent: configured.Guard.MaxPercent},
		Allow: configured.Guard.Allow, UniqueIDs: configured.Type != settings.TypeSCIM && serverMade(configured.IDAttribute),
		Pushes: configured.Type == settings.TypeSCIM, Groups: configured.Groups.Enabled, Rank: rank, Prefer: prefer,
	}
}

// serverMade reports whether an attribute holds ids that a server makes. Without one, the server's own is used.
func serverMade(attribute string) bool {
	return slices.Contains([]string{"", "objectguid", "objectsid", "entryuuid", "nsuniqueid", "ipauniqueid"}, strings.ToLower(attribute))
}

func (r *Runner) newSource(configured settings.Source) (*Source, error) {
	outcome := []any{
		configured.BaseDN, configured.Users, configured.Domain, configured.Passwords, configured.PrivilegedPasswords, configured.Mapping,
		configured.Extensions, r.Policies[configured.Name], r.Config.Hub.Hashes, configured.Groups, r.Config.Join.By,
	}
	if configured.Writeback.Enabled {
		outcome = append(outcome, "writeback") // which changes what is stored of each password
	}
	described, err := json.Marshal(append([]any{configured.Type, configured.File, configured.Dialect, configured.Bind.User}, outcome...))
	shared, sharedErr := json.Marshal(append([]any{configured.Type, filepath.Base(configured.File), configured.Dialect}, outcome...))
	if err = cmp.Or(err, sharedErr); err != nil {
		return nil, err
	}
	source := &Source{Source: configured, Digest: fmt.Sprintf("%.8x", sha256.Sum256(described)), sharedDigest: fmt.Sprintf("%.8x", sha256.Sum256(shared))}
	common := ingest.Source{Name: configured.Name, Mapper: configured.Mapper, Key: r.key, Hashes: r.HashFormat(), Policies: r.Policies, JoinBy: r.Config.Join.By}
	if users := configured.Users; users.DisabledAttribute != "" {
		common.Rule = users.DisabledAttribute + "=" + users.DisabledValue
	}
	common.Settings, common.Uses = ingest.SettingsOf(configured.Mapper, common.Rule, configured.Users.Filter+configured.Users.LocalFilter), attributeUses(configured)
	if configured.Groups.Enabled || configured.Type == settings.TypeSCIM {
		common.GroupMapper = configured.Groups.Mapper
	}
	if configured.Type == settings.TypeSCIM {
		r.connectProvider(source, common)
		return source, nil
	}
	return source, r.connectDirectory(source, common)
}

func (r *Runner) connectProvider(source *Source, common ingest.Source) {
	log := r.Log.With("source", source.Name)
	inbox := &ingest.Inbox{Source: common, Rows: r.unfenced, Digest: source.sharedDigest, Passwords: source.Passwords, MinPasswordLength: r.minPasswordLength, Log: log}
	source.SCIM = scim.NewSource(scim.Options{
		Name: source.Name, Tokens: source.Token, Extensions: source.Extensions, Passwords: source.Passwords, Revive: source.Revive,
		Store: r.unfenced, Pool: inbox, Log: log,
	})
	source.reader, inbox.EachUser, inbox.EachGroup = inbox, source.SCIM.EachUser, source.SCIM.EachGroup
}

func (r *Runner) connectDirectory(source *Source, common ingest.Source) (err error) {
	options := ldap.Options{
		URLs: source.URL, Discover: source.Discover, Site: source.Site, File: source.File, Dialect: ldap.Dialect(source.Dialect), Plaintext: source.Plaintext,
		Timeout: time.Duration(source.Timeout), PageSize: source.PageSize,
		BaseDN: source.BaseDN, Bases: source.Users.Bases, Filter: source.Users.Filter, LocalFilter: source.Users.LocalFilter,
		ObjectClasses: source.Users.ObjectClass, MemberOf: source.Users.MemberOf,
		DisabledAttribute: source.Users.DisabledAttribute, DisabledValue: source.Users.DisabledValue,
		IDAttribute: source.IDAttribute, Attributes: source.Mapper.Attributes(),
		Passwords: source.Passwords, PrivilegedPasswords: source.PrivilegedPasswords, Markers: source.Writeback.Enabled,
		WatchInterval: time.Duration(source.WatchInterval), Log: r.Log.With("source", source.Name),
	}
	if groups := source.Groups; groups.Enabled {
		options.Groups = &ldap.GroupOptions{
			Bases: groups.Bases, Filter: groups.Filter, LocalFilter: groups.LocalFilter, ObjectClasses: groups.ObjectClass,
			IDAttribute: groups.IDAttribute, Attributes: groups.Mapper.Attributes(),
		}
	}
	if options, err = r.withBind(options, source, source.Bind); err != nil {
		return err
	}
	if source.Type == settings.TypeAD {
		source.replicator = drs.New(drs.Options{Password: source.Bind.Password, Kerberos: options.Kerberos, Timeout: options.Timeout})
		source.replicator.SetAccountCheck(func(ctx context.Context) error { return source.Connector.CheckAccount(ctx) })
		options.Dialect, options.Replicator = ldap.ActiveDirectory, source.replicator
	}
	source.Connector, source.options = ldap.New(options), options
	source.Directory = &ingest.Reader{Source: common, Directory: source.Connector, Groups: source.Connector}
	source.reader = source.Directory
	source.Directory.InForest = source.Type == settings.TypeAD &&
		slices.ContainsFunc(r.Config.Sources, func(other settings.Source) bool { return other.Type == settings.TypeAD && other.Name != source.Name })
	return nil
}

func (r *Runner) connectWriter(source *Source) error {
	if !source.Writeback.Enabled {
		return nil
	}
	options, err := r.withBind(source.options, source, source.Writeback.Bind)
	options.Passwords = true // so that it finds out which account it is
	source.Writer = source.Connector.NewWriter(options)
	return err
}

// WritesBack reports whether any source has password writeback.
func (r *Runner) WritesBack() bool {
	return slices.ContainsFunc(r.Sources, func(source *Source) bool { return source.Writer != nil })
}

// withBind returns a directory's options with the account to sign in as.
func (r *Runner) withBind(options ldap.Options, source *Source, bind settings.Bind) (_ ldap.Options, err error) {
	options.BindUser, options.BindPassword, options.Seal, options.Kerberos = bind.User, bind.Password, bind.Seal, nil
	if source.File != "" || r.Config.StoreOnly {
		return options, nil
	}
	options.External = bind.CertFile != "" && bind.User == ""
	if options.TLS, err = certs.MutualConfig(string(source.CAFile), string(bind.CertFile), string(bind.KeyFile)); err != nil {
		return options, err
	}
	if bind.Keytab != "" {
		options.Kerberos, err = kerberos.NewAccount(bind.User, string(bind.Keytab), string(bind.Krb5Conf))
	} else if name, realm := principalOf(bind.User, source); bind.Seal && realm != "" {
		options.Kerberos = &kerberos.Account{Name: name, Realm: strings.ToUpper(realm), Password: bind.Password, ConfigFile: string(bind.Krb5Conf)}
		_, _, err = options.Kerberos.Load("")
	}
	return options, err
}

// principalOf returns the Kerberos name of an account that has a password. Its realm is empty if nothing tells it.
func principalOf(user string, source *Source) (name, realm string) {
	name, realm, _ = strings.Cut(user[strings.IndexByte(user, '\\')+1:], "@")
	realm = cmp.Or(realm, strings.TrimSuffix(source.Discover, "."), ldap.DomainOf(source.BaseDN))
	if address, err := url.Parse(cmp.Or(source.URL...)); realm == "" && err == nil && net.ParseIP(address.Hostname()) == nil {
		_, realm, _ = strings.Cut(address.Hostname(), ".")
	}
	return name, realm
}

// meet makes directories known to each other.
func (s *Source) meet(others []*Source) {
	for _, other := range others {
		if s.Directory != nil && other.Directory != nil {
			s.Connector.Meet(other.Connector)
			s.Directory.Neighbours = append(s.Directory.Neighbours, *other.Directory)
			other.Directory.Neighbours = append(other.Directory.Neighbours, *s.Directory)
		}
	}
}

func (s *Source) close() {
	if s.Connector != nil {
		s.Connector.Close()
	}
	if s.replicator != nil {
		s.replicator.Close()
	}
}

// NextRun goes by the last run that completed, so one that was missed, failed or
// was cut short is made up for. It is never before now.
func (s *Source) NextRun(history ledger.History, cursor ledger.Cursor, now time.Time) time.Time {
	last := history.LastComplete
	next := s.Cron.Next(last.Started.Local()) // a schedule with no zone is in the machine's
	if last.Settings != s.Digest || last.Started.Before(history.Begun) || last.Started.Before(cursor.ResetAt) || next.Before(now) {
		return now
	}
	return next
}
