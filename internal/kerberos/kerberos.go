// Package kerberos signs an account in with a keytab, for LDAP and for replication.
package kerberos

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/keytab"

	"github.com/idbridge/idbridge/internal/textfile"
)

// systemConfig may be named on a machine that has none.
const systemConfig = "/etc/krb5.conf"

// Account is a principal with its keytab.
type Account struct {
	Name, Realm string
	KeytabFile  string
	// ConfigFile is a krb5.conf. Without one, each server is its own KDC.
	ConfigFile string
}

// NewAccount takes a principal such as name@REALM.
func NewAccount(principal, keytabFile, configFile string) (*Account, error) {
	name, realm, _ := strings.Cut(principal, "@")
	account := &Account{Name: name, Realm: strings.ToUpper(realm), KeytabFile: keytabFile, ConfigFile: configFile}
	_, _, err := account.Load("")
	return account, err
}

// Load reads the files anew, so that a new key needs no restart, and returns the settings for a server.
func (a *Account) Load(host string) (*keytab.Keytab, *config.Config, error) {
	content, err := os.ReadFile(a.KeytabFile)
	if err != nil {
		return nil, nil, fmt.Errorf("bind.keytab: %w", err)
	}
	keys := keytab.New()
	if keys.Unmarshal(content) != nil { // the cause can quote the keys
		return nil, nil, fmt.Errorf("bind.keytab: %s is not a keytab", a.KeytabFile)
	}
	var others []string
	var types []int32
	for _, entry := range keys.Entries {
		if principal := strings.Join(entry.Principal.Components, "/") + "@" + entry.Principal.Realm; principal != a.Name+"@"+a.Realm {
			others = append(others, principal)
		} else {
			types = append(types, entry.Key.KeyType)
		}
	}
	if len(types) == 0 {
		return nil, nil, fmt.Errorf("bind.keytab: %s has no key of %s@%s, only of %q", a.KeytabFile, a.Name, a.Realm, slices.Compact(others))
	}
	settings, err := a.settings(host)
	if err != nil {
		return nil, nil, err
	}
	// The KDC answers under the first type that is asked for, whether or not we have its key.
	defaults := &settings.LibDefaults
	defaults.DefaultTktEnctypeIDs = slices.DeleteFunc(defaults.DefaultTktEnctypeIDs, func(id int32) bool { return !slices.Contains(types, id) })
	return keys, settings, nil
}

func (a *Account) settings(host string) (*config.Config, error) {
	own := config.Realm{Realm: a.Realm, KDC: []string{net.JoinHostPort(host, "88")}}
	_, err := os.Stat(a.ConfigFile)
	if a.ConfigFile == "" || a.ConfigFile == systemConfig && errors.Is(err, fs.ErrNotExist) {
		settings := config.New()
		settings.LibDefaults.DefaultRealm, settings.LibDefaults.UDPPreferenceLimit = a.Realm, 1
		settings.Realms = []config.Realm{own}
		return settings, nil
	}
	text, err := textfile.Read(a.ConfigFile)
	if err != nil {
		return nil, fmt.Errorf("bind.krb5_conf: %w", err)
	}
	settings, err := config.NewFromString(text)
	if _, harmless := errors.AsType[config.UnsupportedDirective](err); err != nil && !harmless {
		return nil, fmt.Errorf("bind.krb5_conf: %w", err)
	}
	listsKDC := slices.ContainsFunc(settings.Realms, func(realm config.Realm) bool { return realm.Realm == a.Realm && len(realm.KDC) > 0 })
	if !listsKDC && !settings.LibDefaults.DNSLookupKDC {
		settings.Realms = append(settings.Realms, own)
	}
	return settings, nil
}

// RefusesKey reports whether an error means that trying again could lock the account out.
func RefusesKey(err error) bool {
	return slices.ContainsFunc([]string{"KDC_ERR_PREAUTH_FAILED", "KDC_ERR_CLIENT_REVOKED", "KDC_ERR_C_PRINCIPAL_UNKNOWN", "KDC_ERR_KEY_EXPIRED", "Decrypting_Error"},
		func(code string) bool { return strings.Contains(err.Error(), code) }) // the library flattens its errors to text
}
