package testbed

import (
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// The layout of every Samba domain.
const (
	DomainDN = "DC=corp,DC=example"
	Realm    = "corp.example"
	// SambaURL is fixed, as are a controller's other ports, so the caller needs
	// a network namespace of its own and can run one domain at a time.
	SambaURL = "ldaps://127.0.0.1"
)

// The extended rights that replication needs.
const (
	ReplicateChanges    = "1131f6aa-9c07-11d1-f79f-00c04fc2dcd2"
	ReplicateChangesAll = "1131f6ad-9c07-11d1-f79f-00c04fc2dcd2"
)

// Samba is a running domain controller.
type Samba struct {
	*Server
	*Editor
	Certificates
	folder, host, realm string
}

// StartSamba provisions a domain and starts its controller. It needs root.
func StartSamba(t testing.TB) Samba {
	t.Helper()
	samba := StartOtherDomain(t, Realm, "127.0.0.1")
	// A service that is not running would register the names.
	samba.Set("CN=DC1,OU=Domain Controllers,"+DomainDN, "servicePrincipalName", "host/127.0.0.1", "ldap/127.0.0.1", "host/dc1."+Realm, "ldap/dc1."+Realm)
	return samba
}

// StartOtherDomain is StartSamba for any domain, on a loopback address.
func StartOtherDomain(t testing.TB, realm, host string) Samba {
	t.Helper()
	folder := shortTempDir(t)
	samba := Samba{Certificates: NewCertificates(t), folder: folder, host: host, realm: realm}
	short, _, _ := strings.Cut(strings.ToUpper(realm), ".")
	args := []string{
		"domain", "provision", "--targetdir=" + folder, "--configfile=" + WriteFile(t, folder, "smb.conf", ""),
		"--server-role=dc", "--dns-backend=NONE", "--realm=" + realm, "--domain=" + short, "--host-name=dc1", "--adminpass=" + BindPassword,
	}
	RunTool(t, "samba-tool", append(args, samba.options()...)...)
	return samba.start(t)
}

func (s Samba) options() (args []string) {
	for _, option := range []string{
		"server services = rpc, ldap, kdc", "interfaces = " + s.host + "/8", "bind interfaces only = yes",
		"pid directory = " + s.folder, "ncalrpc dir = " + s.folder + "/ncalrpc", "log file = " + s.folder + "/log",
		"winbindd socket directory = " + s.folder + "/winbindd", "ntp signd socket directory = " + s.folder + "/ntp",
		"old password allowed period = 0", "ldap server require strong auth = allow_sasl_over_tls",
		"tls cafile = " + s.CAFile, "tls certfile = " + s.CertFile, "tls keyfile = " + s.KeyFile,
	} {
		args = append(args, "--option="+option)
	}
	return args
}

func (s Samba) start(t testing.TB) Samba {
	t.Helper()
	args := append([]string{"-i", "-M", "single", "-s", s.configFile()}, s.options()...)
	s.Server = startServer(t, []string{s.host + ":636", s.host + ":135"}, "samba", args...)
	return s.For(t)
}

// asAdministrator are the arguments with which samba-tool signs in to another controller.
var asAdministrator = []string{"--use-kerberos=off", `--username=CORP\Administrator%` + BindPassword}

// Join adds a second controller to the domain, on 127.0.0.2. It replicates only when it is told to.
func (s Samba) Join() Samba { return s.join("DC", "DC2", "127.0.0.2") }

// JoinReadOnly is Join for a read-only controller on 127.0.0.4, which can check the password of one account.
func (s Samba) JoinReadOnly(account string) Samba {
	s.AddValues("CN=Allowed RODC Password Replication Group,CN=Users,"+DomainDN, "member", account)
	branch := s.join("RODC", "DC4", "127.0.0.4")
	RunTool(s.Server.t, "samba-tool", "rodc", "preload", account, "--server="+s.host, "--configfile="+branch.configFile(), "--use-kerberos=off")
	return branch
}

func (s Samba) join(role, name, host string) Samba {
	t := s.Server.t
	t.Helper()
	second := Samba{Certificates: s.Certificates, folder: shortTempDir(t), host: host, realm: s.realm}
	RunTool(t, "samba-tool", slices.Concat([]string{
		"domain", "join", Realm, role, "--server=" + s.host, "--site=Default-First-Site-Name", "--dns-backend=NONE", "--option=netbios name = " + name,
		"--targetdir=" + second.folder, "--configfile=" + WriteFile(t, second.folder, "smb.conf", ""),
	}, asAdministrator, second.options())...)
	return second.start(t)
}

// ReplicateFrom has the controller fetch another's changes.
func (s Samba) ReplicateFrom(other Samba) {
	s.Server.t.Helper()
	RunTool(s.Server.t, "samba-tool", append([]string{"drs", "replicate", "DC2", other.host, DomainDN, "--local", "--configfile=" + s.configFile()}, asAdministrator...)...)
}

// Backup copies the controller's files, and returns a function that puts them back, as a snapshot of its machine would.
func (s Samba) Backup() (restore func()) {
	t := s.Server.t
	t.Helper()
	saved, files := shortTempDir(t), filepath.Join(s.folder, "private")
	s.Stop()
	RunTool(t, "cp", "-a", files+"/.", saved)
	s.Start()
	s.reconnect()
	return func() {
		s.Stop()
		RunTool(t, "cp", "-a", "--remove-destination", saved+"/.", files)
		s.Start()
		s.reconnect()
	}
}

// For returns the controller as a subtest uses it.
func (s Samba) For(t testing.TB) Samba {
	s.Server.t = t
	s.Editor = &Editor{t: t, url: "ldaps://" + s.host, caFile: s.CAFile, user: "Administrator@" + s.realm, password: BindPassword}
	return s
}

func (s Samba) configFile() string { return filepath.Join(s.folder, "etc", "smb.conf") }

// AddUser creates an enabled user in a container, and returns its DN.
func (s Samba) AddUser(parent, name, password string) string {
	s.Server.t.Helper()
	dn := fmt.Sprintf("CN=%s,%s", name, parent)
	s.Add(dn, Attributes{
		"objectClass": {"user"}, "sAMAccountName": {name}, "userPrincipalName": {name + "@" + s.realm},
		"userAccountControl": {"512"}, "unicodePwd": {quotedUTF16(password)},
	})
	return dn
}

// SetPassword resets a user's password.
func (s Samba) SetPassword(dn, password string, mustChange bool) {
	s.Server.t.Helper()
	attributes := Attributes{"unicodePwd": {quotedUTF16(password)}}
	if mustChange {
		attributes["pwdLastSet"] = []string{"0"}
	}
	s.SetAll(dn, attributes)
}

func quotedUTF16(password string) string { return encodeUTF16(binary.LittleEndian, `"`+password+`"`) }

// Grant gives an account extended rights on the domain.
func (s Samba) Grant(dn string, rights ...string) {
	s.Server.t.Helper()
	s.addAccessRules(DomainDN, "OA;;CR", dn, rights)
}

// AccountExpiresID is the schema's id of accountExpires.
const AccountExpiresID = "bf967915-0de6-11d0-a285-00aa003049e2"

// Hide keeps an account from reading some attributes of an entry.
func (s Samba) Hide(entry, account string, attributeIDs ...string) {
	s.Server.t.Helper()
	s.addAccessRules(entry, "OD;;RP", account, attributeIDs)
}

func (s Samba) addAccessRules(entry, kind, account string, ids []string) {
	s.Server.t.Helper()
	text := s.SID(account)
	var entries strings.Builder
	for _, id := range ids {
		fmt.Fprintf(&entries, "(%s;%s;;%s)", kind, id, text)
	}
	RunTool(s.Server.t, "samba-tool", "dsacl", "set", "--configfile="+s.configFile(), "-H", filepath.Join(s.folder, "private", "sam.ldb"),
		"--objectdn="+entry, "--sddl="+entries.String())
}

// Keytab exports an account's keys.
func (s Samba) Keytab(name string) string {
	s.Server.t.Helper()
	path := filepath.Join(s.Server.t.TempDir(), name+".keytab")
	RunTool(s.Server.t, "samba-tool", "domain", "exportkeytab", path, "--configfile="+s.configFile(), "--principal="+name)
	return path
}

// SID returns an entry's objectSid as text.
func (s Samba) SID(dn string) string {
	s.Server.t.Helper()
	text := "S-1-5"
	for part := range slices.Chunk([]byte(s.Get(dn, "objectSid"))[8:], 4) {
		text += fmt.Sprintf("-%d", binary.LittleEndian.Uint32(part))
	}
	return text
}

// RestartWith restarts the controller with one more setting, until the test ends.
func (s Samba) RestartWith(option string) {
	s.Server.t.Helper()
	restart := func(args []string) {
		s.Stop()
		s.args = args
		s.Start()
		s.reconnect()
	}
	before := s.args
	s.Server.t.Cleanup(func() { restart(before) })
	restart(append(slices.Clone(before), "--option="+option))
}

// AllowWriteback gives an account the least rights for writing the passwords of the users in an OU, as the guide does.
func (s Samba) AllowWriteback(ou, account string) {
	s.Server.t.Helper()
	const resetPassword, pwdLastSet, user = "00299570-246d-11d0-a768-00aa006e0529", "bf967a0a-0de6-11d0-a285-00aa003049e2", "bf967aba-0de6-11d0-a285-00aa003049e2"
	RunTool(s.Server.t, "samba-tool", "dsacl", "set", "--configfile="+s.configFile(), "-H", filepath.Join(s.folder, "private", "sam.ldb"), "--objectdn="+ou,
		fmt.Sprintf("--sddl=(OA;CIIO;CR;%s;%s;%s)(OA;CIIO;WP;%s;%[2]s;%[3]s)", resetPassword, user, s.SID(account), pwdLastSet))
}
