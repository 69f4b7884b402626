package bridge

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"time"

	"github.com/idbridge/idbridge/connectors/drs"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/certs"
	"github.com/idbridge/idbridge/internal/config"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/plan"
)

// Source is a configured source with its connector.
type Source struct {
	ingest.Source
	Settings  config.Source
	Connector *ldap.Source
	// Digest changes with any setting that a full run has to catch up with.
	Digest     string
	replicator *drs.Client
}

// newSource also adds the source's policy to the bridge's.
func (b *Bridge) newSource(settings config.Source) (*Source, error) {
	policy := plan.Policy{
		Adopt: settings.Adopt, OnRemove: plan.OnRemove(settings.OnRemove), DeleteAfter: time.Duration(settings.DeleteAfter),
		Guard: plan.Guard{MaxRemovals: settings.Guard.MaxRemovals, MaxPercent: settings.Guard.MaxPercent},
	}
	b.policies[settings.Name] = policy

	described, err := json.Marshal([]any{
		settings.Type, settings.File, settings.Dialect, settings.Bind.User, settings.BaseDN, settings.Users, settings.Domain,
		settings.Passwords, settings.PrivilegedPasswords, settings.Mapping, policy, b.Config.Hub.Hashes,
	})
	if err != nil {
		return nil, err
	}
	source := &Source{Settings: settings, Digest: fmt.Sprintf("%.8x", sha256.Sum256(described))}

	options := ldap.Options{
		URLs: settings.URL, File: settings.File, Dialect: ldap.Dialect(settings.Dialect), Plaintext: settings.Plaintext,
		Timeout: time.Duration(settings.Timeout), PageSize: settings.PageSize,
		BindUser: settings.Bind.User, BindPassword: settings.Bind.Password,
		BaseDN: settings.BaseDN, Bases: settings.Users.Bases, Filter: settings.Users.Filter,
		ObjectClasses: settings.Users.ObjectClass, MemberOf: settings.Users.MemberOf,
		IDAttribute: settings.IDAttribute, Attributes: settings.Mapper.Attributes(),
		Passwords: settings.Passwords, PrivilegedPasswords: settings.PrivilegedPasswords,
		WatchInterval: time.Duration(settings.WatchInterval), Log: b.Log.With("source", settings.Name),
	}
	if settings.File == "" {
		if options.TLS, err = certs.ClientConfig(string(settings.CAFile)); err != nil {
			return nil, err
		}
	}
	if settings.Type == config.TypeAD {
		source.replicator = drs.New(settings.Bind.Password, options.Timeout)
		options.Dialect, options.Replicator = ldap.ActiveDirectory, source.replicator
	}
	source.Connector = ldap.New(options)
	source.Source = ingest.Source{Name: settings.Name, Directory: source.Connector, Mapper: settings.Mapper, Hashes: b.hashFormat(), Policies: b.policies}
	return source, nil
}

func (s *Source) close() {
	s.Connector.Close()
	if s.replicator != nil {
		s.replicator.Close()
	}
}
