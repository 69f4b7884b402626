//go:build e2e && packages

package packages

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

// startWine returns drive C, with idbridge.exe on it, and a function that runs a Windows command and checks its exit code.
func startWine(t *testing.T) (drive string, run func(code int, args ...string) string) {
	t.Helper()
	prefix := t.TempDir()
	drive = filepath.Join(prefix, "drive_c")
	settings := "export WINEPREFIX=" + prefix + " WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml='; "
	t.Cleanup(func() {
		_ = exec.CommandContext(context.Background(), "sh", "-c", settings+"wineserver -k; wineserver -w").Run()
	})
	shell(t, "GOOS=windows go build -buildvcs=false -ldflags=-w -o "+drive+"/idbridge.exe "+site.MainPackage)
	// Wine 8 lacks one library that Go's runtime loads, so this makes it as a forwarder.
	shell(t, settings+`exec >$WINEPREFIX/boot.log 2>&1; wine wineboot -i; wineserver -k || true; wineserver -w
		cd $WINEPREFIX; printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >shim.def
		x86_64-w64-mingw32-as -o empty.o </dev/null
		x86_64-w64-mingw32-ld --dll -e 0 -o drive_c/windows/system32/bcryptprimitives.dll empty.o shim.def
		wineserver -p; wine cmd /c exit`)
	return drive, func(code int, args ...string) string {
		t.Helper()
		command := exec.CommandContext(t.Context(), "sh", append([]string{"-c", settings + `exec wine "$@" >$WINEPREFIX/out 2>&1`, "sh"}, args...)...)
		_ = command.Run()
		text := shell(t, "cat "+prefix+"/out")
		testbed.Equal(t, fmt.Sprintf("the exit code of %q, which printed %s", args, text), command.ProcessState.ExitCode(), code)
		return text
	}
}

func TestTheServiceUnderWine(t *testing.T) {
	t.Parallel()
	const binary = `C:\idbridge.exe`
	drive, run := startWine(t)
	s, slapd := site.New(t, "sqlite"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Trio), Settings: testbed.SyncProvider})
	s.Folder = filepath.Join(drive, "ProgramData", "idbridge")
	shell(t, fmt.Sprintf("mkdir -p -m 0755 %q %q", s.Folder, filepath.Join(drive, "My data")))
	s.UseSlapd(slapd, site.Yearly)
	testbed.WriteFile(t, drive, "My data/hr.ldif", "dn: uid=dan,dc=hr\nobjectClass: inetOrgPerson\nentryUUID: id-dan\nuid: dan\ncn: Dan Sample\nsn: Sample\n\n")
	s.Sources = strings.Replace(s.Sources, slapd.CAFile, "Z:"+slapd.CAFile, 1) + "\n" + `  - {name: hr, type: ldap, url: 'file:C:\My data\hr.ldif', domain: example.com}`
	s.Store.URL = `sqlite:C:\My data\idbridge.db`
	testbed.Must(t, os.Chmod(s.WriteConfig(), 0o644)) // Wine shows that as open to Everyone
	testbed.Contains(t, run(0, binary, "check", "--offline"), "its access list lets Everyone in")

	testbed.Contains(t, run(1, binary, "service", "start"), "is not installed")
	testbed.Contains(t, run(0, binary, "service", "install", "--config", `C:\ProgramData\idbridge\idbridge.yaml`), `Closed C:\ProgramData\idbridge\idbridge.yaml`)
	testbed.Contains(t, run(0, binary, "check", "--offline"), `idbridge.yaml is private`)
	run(0, binary, "service", "start")
	s.AwaitStatus(idp.User_ACTIVE, append(site.Trio, "dan")...)
	testbed.Contains(t, run(0, binary, "check", "--offline"), `idbridge.key is private`)
	log := func() string { return shell(t, "cat "+s.Folder+"/logs/idbridge.log") }

	s.Sources = strings.Replace(s.Sources, `'file:C:\My data\hr.ldif'`, `'file:///C:/My data/hr.ldif'`, 1) + "\nlog: {format: json}"
	s.WriteConfig()
	run(0, binary, "service", "reload")
	testbed.Eventually(t, "a reload", func() bool { return strings.Contains(log(), `"msg":"reloaded the configuration"`) })
	slapd.Set(site.PersonDN("ann"), "nsAccountLock", "TRUE")
	s.AwaitStatus(idp.User_SUSPENDED, "ann")
	run(0, binary, "service", "stop")
	testbed.Contains(t, log(), `"msg":"stopped"`)
	run(0, binary, "sync")

	s.Sources += "\ntypo: 1"
	s.WriteConfig()
	run(1, binary, "service", "start")
	testbed.Contains(t, log(), "typo")
	run(0, binary, "service", "uninstall")
	testbed.Contains(t, run(1, binary, "service", "stop"), "is not installed")
}
