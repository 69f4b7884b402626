//go:build e2e && packages

package packages

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// startDebiansSlapd starts a server with the settings that Debian's package gives it, and with TLS.
func startDebiansSlapd(t *testing.T, m machine) (address string) {
	t.Helper()
	files, address := testbed.NewCertificates(t), testbed.FreeAddress(t)
	shell(t, fmt.Sprintf("cp %s %s %s; cp %s %[3]s/corp-ca.pem", files.CertFile, files.KeyFile, m.home, files.CAFile))
	entries := "dn: dc=corp,dc=example\nobjectClass: domain\n\ndn: ou=People,dc=corp,dc=example\nobjectClass: organizationalUnit\n\n"
	for _, name := range []string{"Ann", "Bob"} {
		entries += fmt.Sprintf("dn: uid=%s,ou=People,dc=corp,dc=example\nobjectClass: inetOrgPerson\ncn: %s Sample\ngivenName: %[2]s\nsn: Sample\nmail: %[1]s@corp.example\n\n", strings.ToLower(name), name)
	}
	m.put("entries.ldif", entries)
	m.run(`rm -rf /etc/ldap/slapd.d; mkdir -p /etc/ldap/slapd.d /var/lib/ldap /run/slapd
		sed 's/@SUFFIX@/dc=corp,dc=example/; s/@PASSWORD@/made-up/; /^cn: config/a olcTLSCertificateFile: /root/server.pem\nolcTLSCertificateKeyFile: /root/server.key' \
			/usr/share/slapd/slapd.init.ldif | slapadd -n 0 -F /etc/ldap/slapd.d
		slapadd -l entries.ldif; slapd -h 'ldapi:/// ldaps://` + address + `'`)
	return address
}

func TestTheGuide(t *testing.T) {
	m, s := boot(t), site.New(t, "sqlite")
	cloud, inspector := testbed.FreeAddress(t), site.Provider{Site: s, URL: "http://" + testbed.FreeAddress(t), Client: http.DefaultClient}
	s.Start("emulator", "--listen", cloud, "--inspect", strings.TrimPrefix(inspector.URL, "http://"), "--domain", "example.com", "--key-file", filepath.Join(m.home, "sa-key.json"))
	m.await("test -s sa-key.json")
	// These are all that differs from what a reader types.
	own := strings.NewReplacer("ldap.corp.example", startDebiansSlapd(t, m), " -W ", " -w made-up ",
		"  key_file: sa-key.json\n", "  key_file: sa-key.json\n  plaintext: true\n  endpoint: "+cloud+"\n")

	var printed string
	blocks := regexp.MustCompile("(?s)```(sh|text)\n(.*?)```").FindAllStringSubmatch(shell(t, "cat ../../docs/getting-started.md"), -1)
	for _, block := range blocks {
		switch text := own.Replace(block[2]); {
		case block[1] == "text":
			testbed.Contains(t, printed, strings.Split(text, "\n")...)
		case !strings.HasPrefix(text, "yc "): // those need the real cloud
			printed = m.run(text)
		}
	}
	password := strings.TrimSpace(m.run("tail -1 first-password.csv | cut -d, -f4"))
	form := url.Values{"login": {"ann@example.com"}, "password": {password}}
	testbed.Contains(t, inspector.Do(http.StatusOK, "POST /sign-in", form.Encode(), "Content-Type", "application/x-www-form-urlencoded").Body, "must")
	m.run("systemctl is-enabled idbridge && systemctl is-active idbridge")
}
