package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// The layout of every slapd.
const (
	Suffix       = "dc=corp,dc=example"
	PeopleOU     = "ou=People," + Suffix
	LeaversOU    = "ou=Leavers," + Suffix
	BindPassword = "Bind-pass-1"
	// ReaderDN has no limits. LimitedDN is an ordinary account, which stops at 500 entries.
	ReaderDN  = "cn=reader," + Suffix
	LimitedDN = "cn=limited," + Suffix
)

// SlapdOptions describe a server.
type SlapdOptions struct {
	// Entries is LDIF to load besides the layout.
	Entries string
	// Settings are more lines for the database's section, ahead of the default access rule.
	Settings string
	// Subordinate, if set, is the suffix of a second database that is glued beneath the first.
	Subordinate string
	// Sibling, if set, is a server whose certificate this one shares, and whose entries it starts with.
	Sibling *Slapd
}

// WriterDN may set passwords under the setting PasswordPolicy, which also wants 10 characters, no reuse, and locks after two failures.
const (
	WriterDN       = LimitedDN
	PasswordPolicy = `overlay ppolicy
ppolicy_default "cn=policy,` + Suffix + `"
ppolicy_use_lockout
access to attrs=userPassword by self write by dn.exact="` + WriterDN + `" write by * break
access to attrs=pwdReset by dn.exact="` + WriterDN + `" write by * break
`
	// PolicyEntry goes with that setting.
	PolicyEntry = "dn: cn=policy," + Suffix + `
objectClass: device
objectClass: pwdPolicy
cn: policy
pwdAttribute: 2.5.4.35
pwdCheckQuality: 1
pwdMinLength: 10
pwdInHistory: 3
pwdLockout: TRUE
pwdMaxFailure: 2
pwdMustChange: TRUE

`
)

// SyncProvider is the setting that turns syncrepl on.
const SyncProvider = "overlay syncprov\n"

// Slapd is a running OpenLDAP server.
type Slapd struct {
	*Server
	*Editor
	Certificates
	// Address takes plain LDAP and StartTLS, and TLSAddress takes LDAPS.
	Address, TLSAddress string
	// ConfigFile is what slapcat needs.
	ConfigFile string
	folder     string
}

// The attributes of other servers that tests need, under their real identifiers, and a class of the company's own.
const extraSchema = `
objectclass ( 1.3.6.1.4.1.32473.1 NAME 'staffMember' SUP inetOrgPerson STRUCTURAL )
attributetype ( 1.3.6.1.4.1.7165.2.1.25 NAME 'sambaNTPassword' SYNTAX 1.3.6.1.4.1.1466.115.121.1.26 SINGLE-VALUE )
attributetype ( 1.3.6.1.4.1.7165.2.1.27 NAME 'sambaPwdLastSet' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27 SINGLE-VALUE )
attributetype ( 1.3.6.1.4.1.7165.2.1.26 NAME 'sambaAcctFlags' SYNTAX 1.3.6.1.4.1.1466.115.121.1.26 SINGLE-VALUE )
attributetype ( 2.16.840.1.113730.3.1.610 NAME 'nsAccountLock' SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 SINGLE-VALUE )
`

// StartSlapd starts a server.
func StartSlapd(t testing.TB, options SlapdOptions) Slapd {
	t.Helper()
	folder := t.TempDir()
	slapd := Slapd{Certificates: NewCertificates(t), Address: FreeAddress(t), TLSAddress: FreeAddress(t), folder: folder}
	if options.Sibling != nil {
		slapd.Certificates = options.Sibling.Certificates
	}
	var subordinate string
	if options.Subordinate != "" {
		subordinate = fmt.Sprintf("database mdb\ndirectory %s\nsuffix %q\nsubordinate\nrootdn %q", t.TempDir(), options.Subordinate, "cn=admin,"+Suffix)
	}
	slapd.ConfigFile = WriteFile(t, folder, "slapd.conf", fmt.Sprintf(`
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/nis.schema
include /etc/ldap/schema/dyngroup.schema
%s
modulepath /usr/lib/ldap
moduleload back_mdb
moduleload syncprov
moduleload ppolicy
moduleload dynlist
TLSCertificateFile %s
TLSCertificateKeyFile %s
TLSCACertificateFile %[9]s
TLSVerifyClient try
authz-regexp "^cn=Test server$" %[7]q
%[10]s
database mdb
maxsize 8589934592
dbnosync
directory %[4]s
suffix %[5]q
rootdn "cn=admin,%[5]s"
rootpw %s
index objectClass,entryUUID,entryCSN eq
limits dn.exact=%q size=unlimited time=unlimited
%s
# more access rules
access to * by users read by anonymous auth
`, extraSchema, slapd.CertFile, slapd.KeyFile, folder, Suffix, BindPassword, ReaderDN, options.Settings, slapd.CAFile, subordinate))

	layout := fmt.Sprintf("dn: %s\nobjectClass: domain\ndc: corp\n\n", Suffix)
	for _, name := range []string{"People", "Leavers"} {
		layout += fmt.Sprintf("dn: ou=%s,%s\nobjectClass: organizationalUnit\nou: %[1]s\n\n", name, Suffix)
	}
	for _, name := range []string{"reader", "limited"} {
		layout += fmt.Sprintf("dn: cn=%s,%s\nobjectClass: person\ncn: %[1]s\nsn: %[1]s\nuserPassword: %[3]s\n\n", name, Suffix, BindPassword)
	}
	load := WriteFile(t, folder, "load.ldif", layout+options.Entries)
	if options.Sibling != nil {
		options.Sibling.Export(load)
	}
	// Without -g, slapadd crashes on a glued database.
	RunTool(t, "slapadd", "-q", "-w", "-g", "-b", Suffix, "-f", slapd.ConfigFile, "-l", load)

	slapd.Server = startServer(t, []string{slapd.Address, slapd.TLSAddress},
		"slapd", "-d", "0", "-f", slapd.ConfigFile, "-h", "ldap://"+slapd.Address+" ldaps://"+slapd.TLSAddress)
	slapd.Editor = &Editor{t: t, url: "ldaps://" + slapd.TLSAddress, caFile: slapd.CAFile, user: "cn=admin," + Suffix, password: BindPassword}
	return slapd
}

// Export writes the whole directory as LDIF, as slapcat does.
func (s Slapd) Export(path string) {
	s.Server.t.Helper()
	RunTool(s.Server.t, "slapcat", "-f", s.ConfigFile, "-l", path)
}

// Restore restarts the server with the entries of an export in place of its own.
func (s Slapd) Restore(path string) {
	s.Server.t.Helper()
	s.Stop()
	Must(s.Server.t, os.Remove(filepath.Join(s.folder, "data.mdb")))
	RunTool(s.Server.t, "slapadd", "-q", "-f", s.ConfigFile, "-l", path)
	s.Start()
	s.reconnect()
}

// Hide restarts the server with some attributes, and no others, hidden from all but its administrator.
func (s Slapd) Hide(attributes ...string) {
	s.Server.t.Helper()
	config, err := os.ReadFile(s.ConfigFile)
	Must(s.Server.t, err)
	rules := "# more access rules\n"
	if len(attributes) > 0 {
		rules += "access to attrs=" + strings.Join(attributes, ",") + " by * none\n"
	}
	s.Stop()
	WriteFile(s.Server.t, s.folder, "slapd.conf", regexp.MustCompile(`# more access rules\n(.* by \* none\n)?`).ReplaceAllString(string(config), rules))
	s.Start()
	s.reconnect()
}

// ReplicaOf is the setting that has a server follow the one at an address.
func ReplicaOf(address string) string {
	return fmt.Sprintf(`syncrepl rid=1 provider=ldap://%s type=refreshAndPersist retry="1 +" searchbase=%q bindmethod=simple binddn="cn=admin,%s" credentials=%s
%s`, address, Suffix, Suffix, BindPassword, SyncProvider)
}
