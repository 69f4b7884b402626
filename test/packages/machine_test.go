//go:build e2e && packages

package packages

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

// machine is a container that has booted systemd. It shares the test's network, and sees the host's programs through an overlay.
// Only one can run at a time, as it also shares the test's control group.
type machine struct {
	t *testing.T
	// home is /root, as the host sees it.
	home, leader string
}

func boot(t *testing.T) machine {
	t.Helper()
	folder := t.TempDir()
	root := filepath.Join(folder, "root")
	shell(t, fmt.Sprintf(`umask 022; mkdir -p %[1]s/{etc/systemd/system,usr/lib,root/dist,var/lib/dpkg/{updates,info},var/log/apt,var/cache/apt/archives/partial}
		cp ../../dist/idbridge[-_]%[2]s[-_]*.{deb,rpm} %[1]s/root/dist; cp testdata/environment %[1]s/root
		cd %[1]s; for name in bin sbin lib lib64; do ln -s usr/$name $name; done
		cp /etc/os-release etc; cp /etc/os-release usr/lib; cp -a /etc/{alternatives,ldap,login.defs,nsswitch.conf,pam.d,security,sudoers} etc
		grep ^root: /etc/passwd >etc/passwd; grep ^root: /etc/group >etc/group; echo 'root:*:1::::::' >etc/shadow; echo 127.0.0.1 localhost root >etc/hosts
		dpkg-query -s passwd | grep -E '^(Package|Status|Version|Architecture|Maintainer|Description):' >var/lib/dpkg/status; touch var/lib/dpkg/info/passwd.list`, root, *version))
	var console testbed.Buffer
	// What is installed into /usr goes into memory.
	nspawn := exec.CommandContext(context.Background(), "unshare", "--mount", "sh", "-ec", `mkdir "$1/layer"; mount -t tmpfs tmpfs "$1/layer"; mkdir "$1/layer/upper" "$1/layer/work"
		mount -t overlay overlay -o "lowerdir=/usr,upperdir=$1/layer/upper,workdir=$1/layer/work" "$1/root/usr"
		exec systemd-nspawn --register=no --keep-unit --resolv-conf=off --link-journal=no --quiet -D "$1/root" -b -- --unit=basic.target systemd.firstboot=off systemd.show_status=no`, "sh", folder)
	nspawn.Stdout, nspawn.Stderr = &console, &console
	testbed.Must(t, nspawn.Start())
	m := machine{t: t, home: filepath.Join(root, "root")}
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.command(context.Background(), "idbridge status || true; journalctl -u idbridge | grep 'systemd\\|level'").CombinedOutput()
			t.Logf("%s\n%s", console.String(), journal)
		}
		if leader, err := strconv.Atoi(m.leader); err == nil {
			_ = syscall.Kill(leader, syscall.SIGKILL)
		}
		_ = nspawn.Wait()
	})
	testbed.Eventually(t, "systemd has booted", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Process.Pid))
		m.leader = strings.TrimSpace(string(children))
		name, _ := os.ReadFile("/proc/" + m.leader + "/comm")
		return string(name) == "systemd\n" && m.succeeds("systemctl is-active basic.target")
	})
	return m
}

func (m machine) command(ctx context.Context, script string) *exec.Cmd {
	return exec.CommandContext(ctx, "nsenter", "--target", m.leader, "--mount", "--pid", "--uts", "--ipc", "--root",
		"env", "-i", "--chdir=/root", "PATH=/usr/sbin:/usr/bin", "HOME=/root", "bash", "-euc", script)
}

func (m machine) run(script string) string {
	m.t.Helper()
	return output(m.t, m.command(m.t.Context(), script))
}

func (m machine) succeeds(script string) bool { return m.command(m.t.Context(), script).Run() == nil }

func (m machine) await(script string) {
	m.t.Helper()
	testbed.Eventually(m.t, script, func() bool { return m.succeeds(script) })
}

func (m machine) put(name, content string) { testbed.WriteFile(m.t, m.home, name, content) }
