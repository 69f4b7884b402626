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
	// a network namespace of its own and can run one controller at a time.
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
	folder string
}

// StartSamba provisions a domain and starts its controller. It needs root.
func StartSamba(t testing.TB) Samba {
	t.Helper()
	folder := shortTempDir(t)
	samba := Samba{Certificates: NewCertificates(t), folder: folder}

	args := []string{
		"domain", "provision", "--targetdir=" + folder, "--configfile=" + WriteFile(t, folder, "smb.conf", ""),
		"--server-role=dc", "--dns-backend=NONE", "--realm=" + Realm, "--domain=CORP", "--host-name=dc1", "--adminpass=" + BindPassword,
	}
	for _, option := range []string{
		"server services = rpc, ldap, kdc", "interfaces = 127.0.0.1", "bind interfaces only = yes",
		"pid directory = " + folder, "ncalrpc dir = " + folder + "/ncalrpc", "log file = " + folder + "/log",
		"winbindd socket directory = " + folder + "/winbindd", "ntp signd socket directory = " + folder + "/ntp",
		"ldap server require strong auth = allow_sasl_over_tls",
		"tls cafile = " + samba.CAFile, "tls certfile = " + samba.CertFile, "tls keyfile = " + samba.KeyFile,
	} {
		args = append(args, "--option="+option)
	}
	runTool(t, "samba-tool", args...)

	samba.Server = startServer(t, []string{"127.0.0.1:636", "127.0.0.1:135"}, "samba", "-i", "-M", "single", "-s", samba.configFile())
	return samba.For(t)
}

// For returns the controller as a subtest uses it.
func (s Samba) For(t testing.TB) Samba {
	s.Server.t = t
	s.Editor = &Editor{t: t, url: SambaURL, caFile: s.CAFile, user: "Administrator@" + Realm, password: BindPassword}
	return s
}

func (s Samba) configFile() string { return filepath.Join(s.folder, "etc", "smb.conf") }

// AddUser creates an enabled user in a container, and returns its DN.
func (s Samba) AddUser(parent, name, password string) string {
	s.Server.t.Helper()
	dn := fmt.Sprintf("CN=%s,%s", name, parent)
	s.Add(dn, Attributes{
		"objectClass": {"user"}, "sAMAccountName": {name}, "userPrincipalName": {name + "@" + Realm},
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
	sid := []byte(s.Get(dn, "objectSid"))
	text := "S-1-5"
	for part := range slices.Chunk(sid[8:], 4) {
		text += fmt.Sprintf("-%d", binary.LittleEndian.Uint32(part))
	}
	var entries strings.Builder
	for _, right := range rights {
		fmt.Fprintf(&entries, "(OA;;CR;%s;;%s)", right, text)
	}
	runTool(s.Server.t, "samba-tool", "dsacl", "set", "--configfile="+s.configFile(), "-H", filepath.Join(s.folder, "private", "sam.ldb"),
		"--objectdn="+DomainDN, "--sddl="+entries.String())
}

// Keytab exports an account's keys, and makes 127.0.0.1 one of the controller's names.
func (s Samba) Keytab(name string) string {
	s.Server.t.Helper()
	path := filepath.Join(s.Server.t.TempDir(), name+".keytab")
	if controller := "CN=DC1,OU=Domain Controllers," + DomainDN; s.Get(controller, "description") == "" {
		s.AddValues(controller, "servicePrincipalName", "ldap/127.0.0.1", "host/127.0.0.1")
		s.Set(controller, "description", "has its address as a name")
	}
	runTool(s.Server.t, "samba-tool", "domain", "exportkeytab", path, "--configfile="+s.configFile(), "--principal="+name)
	return path
}

// RefuseNTLM restarts the controller with NTLM switched off.
func (s Samba) RefuseNTLM() {
	s.Server.t.Helper()
	s.Stop()
	s.args = append(s.args, "--option=ntlm auth = disabled")
	s.Start()
}
