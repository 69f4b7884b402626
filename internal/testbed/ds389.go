package testbed

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// ManagerDN is the administrator of every 389 Directory Server.
const ManagerDN = "cn=Directory Manager"

// DS389 is a running 389 Directory Server, without TLS.
type DS389 struct {
	*Server
	*Editor
	URL string
	// instance is the folder of its configuration.
	instance string
}

// StartDS389 makes an instance that has only its suffix, and starts it. It needs root.
func StartDS389(t testing.TB) DS389 {
	t.Helper()
	folder, address := shortTempDir(t), FreeAddress(t)
	// The package's paths are moved under the folder, and systemd is left out.
	defaults, err := os.ReadFile("/usr/share/dirsrv/inf/defaults.inf")
	Must(t, err)
	moved := regexp.MustCompile(`= /(etc|var|run|dev/shm)\b`).ReplaceAllString(string(defaults), "= "+folder+"/$1")
	moved = strings.NewReplacer("with_systemd = 1", "with_systemd = 0", "= dirsrv\n", "= root\n").Replace(moved)
	for _, path := range []string{"share/dirsrv/inf", "etc/dirsrv", "etc/tmpfiles.d", "run"} {
		Must(t, os.MkdirAll(filepath.Join(folder, path), 0o700))
	}
	WriteFile(t, folder, "share/dirsrv/inf/defaults.inf", moved)
	RunTool(t, "cp", "-r", "/etc/dirsrv/schema", "/etc/dirsrv/config", filepath.Join(folder, "etc/dirsrv"))
	_, port, _ := net.SplitHostPort(address)
	RunTool(t, "env", "PREFIX="+folder, "/usr/sbin/dscreate", "from-file", WriteFile(t, folder, "instance.inf", fmt.Sprintf(`[general]
full_machine_name = localhost
strict_host_checking = False
selinux = False
systemd = False
start = False
[slapd]
instance_name = test
port = %s
self_sign_cert = False
root_password = %s
[backend-userroot]
suffix = %s
create_suffix_entry = True
`, port, BindPassword, Suffix)))
	instance := filepath.Join(folder, "etc/dirsrv/slapd-test")
	server := startServer(t, []string{address}, "ns-slapd", "-D", instance, "-d", "0")
	return DS389{Server: server, instance: instance, URL: "ldap://" + address, Editor: &Editor{t: t, url: "ldap://" + address, user: ManagerDN, password: BindPassword}}
}

// Restart stops the server and starts it again, as a change of its plug-ins needs.
func (d DS389) Restart() {
	d.Stop()
	d.Start()
	d.reconnect()
}

// Dsidm runs the server's tool for accounts and roles.
func (d DS389) Dsidm(args ...string) {
	d.Server.t.Helper()
	RunTool(d.Server.t, "dsidm", append([]string{"-D", ManagerDN, "-w", BindPassword, "-b", Suffix, d.URL}, args...)...)
}

// Export stops the server, and writes its entries as they are stored.
func (d DS389) Export(path string) {
	d.Server.t.Helper()
	d.Stop()
	RunTool(d.Server.t, "ns-slapd", "db2ldif", "-D", d.instance, "-n", "userroot", "-a", path)
}
