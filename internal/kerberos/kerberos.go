// Package kerberos signs an account in with a keytab or a password, for LDAP and for replication.
package kerberos

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/keytab"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/textfile"
)

// systemConfig may be named on a machine that has none.
const systemConfig = "/etc/krb5.conf"

// Account is a principal with its keytab, or else with its password.
type Account struct {
	Name, Realm string
	KeytabFile  string
	Password    secret.Text
	// ConfigFile is a krb5.conf. Without one, each server is its own KDC.
	ConfigFile string

	// keyVersion is what the KDC calls the account's key, once it has differed from the keytab.
	keyVersion atomic.Uint32
	// failed has, by host, when Kerberos with a password last turned out not to work there.
	failed sync.Map
}

type failure struct {
	at  time.Time
	err error
}

// NewAccount takes a principal such as name@REALM.
func NewAccount(principal, keytabFile, configFile string) (*Account, error) {
	name, realm, _ := strings.Cut(principal, "@")
	account := &Account{Name: name, Realm: strings.ToUpper(realm), KeytabFile: keytabFile, ConfigFile: configFile}
	_, _, err := account.Load("")
	return account, err
}

// retryKDCAfter spares each connection the wait for a KDC that a firewall hides.
const retryKDCAfter = 10 * time.Minute

// Serves reports whether Kerberos is to be used with a host. With a keytab it always is. With a
// password it is not for a while after it has failed there, for any cause but a refusal of the account.
func (a *Account) Serves(host string) bool { return a.WhyNot(host) == nil }

// WhyNot returns why Serves is false.
func (a *Account) WhyNot(host string) error {
	if a == nil {
		return errors.New("nothing names the realm; write bind.user as name@domain")
	}
	if last, failed := a.failed.Load(host); failed && time.Since(last.(failure).at) < retryKDCAfter {
		return last.(failure).err
	}
	return nil
}

// KeyChanged returns when the keytab was last written, or the zero time.
func (a *Account) KeyChanged() time.Time {
	if a != nil && a.KeytabFile != "" {
		if info, err := os.Stat(a.KeytabFile); err == nil {
			return info.ModTime()
		}
	}
	return time.Time{}
}

// Load reads the files anew, so that a new key needs no restart, and returns the
// settings for a server. There are no keys for an account with a password.
func (a *Account) Load(host string) (*keytab.Keytab, *config.Config, error) {
	if a.KeytabFile == "" {
		settings, err := a.settings(host)
		return nil, settings, err
	}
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
	a.keepLatest(keys)
	return keys, settings, nil
}

// keepLatest leaves the account's latest key of each type, as kinit would choose it, under the KDC's version.
func (a *Account) keepLatest(keys *keytab.Keytab) {
	latest := map[int32]int{}
	for index, entry := range keys.Entries {
		best, known := latest[entry.Key.KeyType]
		own := strings.Join(entry.Principal.Components, "/") == a.Name && entry.Principal.Realm == a.Realm
		if own && (!known || entry.KVNO >= keys.Entries[best].KVNO) {
			latest[entry.Key.KeyType] = index
		}
	}
	all := keys.Entries
	keys.Entries = nil
	for _, index := range latest {
		all[index].KVNO = cmp.Or(a.keyVersion.Load(), all[index].KVNO)
		keys.Entries = append(keys.Entries, all[index])
	}
}

// otherVersion matches the library's complaint when the KDC has accepted a key, but numbers it differently.
var otherVersion = regexp.MustCompile(`matching key not found in keytab.* kvno: (\d+) `)

// signIn gets the account's first ticket from a host's KDC. The caller destroys the client.
func (a *Account) signIn(host string) (*client.Client, error) {
	for retried := false; ; retried = true {
		keys, settings, err := a.Load(host)
		if err != nil {
			return nil, err
		}
		session := client.NewWithPassword(a.Name, a.Realm, a.Password.Reveal(), settings, client.DisablePAFXFAST(true))
		if keys != nil {
			session = client.NewWithKeytab(a.Name, a.Realm, keys, settings, client.DisablePAFXFAST(true))
		}
		if err = session.Login(); err == nil {
			return session, nil
		}
		session.Destroy()
		found := otherVersion.FindStringSubmatch(err.Error())
		if found == nil || retried {
			return nil, err
		}
		version, _ := strconv.ParseUint(found[1], 10, 32)
		a.keyVersion.Store(uint32(version))
	}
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

// Refusal says why the KDC has refused the account itself, or nothing if the error is of another kind.
// Counted is set if each such attempt brings the account closer to a lock-out.
func (a *Account) Refusal(err error) (reason string, counted bool) {
	has := func(code string) bool { return err != nil && strings.Contains(err.Error(), code) } // the library flattens its errors to text
	switch keytab := a.KeytabFile != ""; {
	case keytab && (has("KDC_ERR_PREAUTH_FAILED") || has("Decrypting_Error")):
		return "the keytab's key is wrong; check the account, and export a new keytab if its password has changed", true
	case has("KDC_ERR_PREAUTH_FAILED"):
		return "the user name or password is wrong; check the account, bind.user and bind.password", true
	case has("KDC_ERR_CLIENT_REVOKED"):
		return "the account is disabled, expired or locked out; check the account", false
	case has("KDC_ERR_KEY_EXPIRED"):
		return "the account's password has expired; set a new one that does not expire", false
	// With a password, the name may be one that only NTLM knows.
	case keytab && has("KDC_ERR_C_PRINCIPAL_UNKNOWN"):
		return "there is no such account; check the account and bind.user", false
	}
	return "", false
}
