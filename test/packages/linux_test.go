//go:build e2e && packages

package packages

import (
	"os"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// configure points an installed idbridge at a new directory and pool.
func configure(t *testing.T, m machine) (*site.Site, testbed.Slapd) {
	t.Helper()
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	s.UseSlapd(slapd, site.Yearly)
	s.Store.URL, s.StoreSettings = "sqlite:/var/lib/idbridge/idbridge.db", "key_file: /var/lib/idbridge/idbridge.key"
	text := strings.NewReplacer(slapd.CAFile, "ca.pem", testbed.BindPassword, `"${LDAP_PASSWORD}"`).Replace(shell(t, "cat "+s.WriteConfig()))
	m.put("idbridge.new", text)
	m.put("ca.pem", shell(t, "cat "+slapd.CAFile))
	m.run(`install -m 0640 -g idbridge ca.pem environment /etc/idbridge; cat idbridge.new >/etc/idbridge/idbridge.yaml
		echo LDAP_PASSWORD=` + testbed.BindPassword + ` >>/etc/idbridge/environment`)
	return s, slapd
}

func TestTheUnitUnderSystemd(t *testing.T) {
	for name, commands := range map[string][2]string{
		"deb": {"dpkg -i dist/*.deb", "dpkg -r idbridge"},
		"rpm": {"rpm --force-debian --nodeps -i dist/*.rpm", "rpm --force-debian -e idbridge"},
	} {
		t.Run(name, func(t *testing.T) {
			m := boot(t)
			m.run(commands[0])
			s, slapd := configure(t, m)
			m.run("idbridge retry; systemctl start idbridge") // root has now made the store
			s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
			pid := func() string { return strings.TrimSpace(m.run("systemctl show -P MainPID idbridge")) }
			first := pid()

			sample, err := os.ReadFile("testdata/environment")
			testbed.Must(t, err)
			ours, err := yamlconfig.ParseEnvironment("", string(sample))
			testbed.Must(t, err)
			systemds := map[string]string{}
			for variable := range strings.SplitSeq(m.run("grep -z ^T_ /proc/"+first+"/environ"), "\x00") {
				if name, value, found := strings.Cut(variable, "="); found {
					systemds[name] = value
				}
			}
			testbed.Equal(t, "the environment file, as we and as systemd read it", ours, systemds)

			m.run("echo 'log: {format: json}' >>/etc/idbridge/idbridge.yaml; systemctl reload idbridge")
			m.await(`journalctl -u idbridge | grep -q '"msg":"reloaded the configuration"' && systemctl is-active idbridge`)
			testbed.Equal(t, "the process after a reload", pid(), first)
			stamp := m.run("systemctl show -P WatchdogTimestampMonotonic idbridge")
			m.await("[ $(systemctl show -P WatchdogTimestampMonotonic idbridge) != " + strings.TrimSpace(stamp) + " ]")

			m.run("kill -KILL " + first)
			slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
			s.AwaitStatus(idp.User_SUSPENDED, "ann")
			m.run("mkdir /run/systemd/system/idbridge.service.d; printf '[Service]\\nWatchdogSec=8' >/run/systemd/system/idbridge.service.d/soon.conf; systemctl daemon-reload; systemctl restart idbridge")
			m.run("kill -STOP " + pid())
			m.await("journalctl -u idbridge | grep -q 'Watchdog timeout'")
			m.await("systemctl is-active idbridge && idbridge status --check")

			m.run(commands[1])
			m.run("! systemctl is-active idbridge && test -s /var/lib/idbridge/idbridge.db")
		})
	}
}

func TestAnUpgradeFromTheFirstRelease(t *testing.T) {
	m := boot(t)
	shell(t, "cp ../../bin/first-release.deb "+m.home+"/old.deb")
	m.run("dpkg -i old.deb")
	s, slapd := configure(t, m)
	m.run("systemctl start idbridge")
	s.AwaitStatus(idp.User_ACTIVE, site.Trio...)
	m.await("journalctl -u idbridge | grep -q 'following changes'")
	m.run("systemctl restart idbridge")
	s.Writes()

	m.run("dpkg -i dist/*.deb </dev/null")
	testbed.Contains(t, m.run("idbridge version; systemctl show -p Type -p ActiveState idbridge"), *version, "Type=notify", "ActiveState=active")
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	m.await("idbridge status --check && idbridge audit --who ann | grep -q suspend")
	testbed.Contains(t, m.run("idbridge audit --who ann"), "create")
	s.WantWrites("Suspend")
}
