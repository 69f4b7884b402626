//go:build e2e

package operations

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestWhatIsDeployedPassesItsOwnTools(t *testing.T) {
	t.Parallel()
	tool := func(name string, args ...string) string {
		t.Helper()
		output, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", name, err, output)
		}
		return string(output)
	}
	testbed.Contains(t, tool("promtool", "check", "rules", "../../deploy/alerts.yaml"), "SUCCESS")
	testbed.Contains(t, tool("promtool", "test", "rules", "testdata/alerts_test.yaml"), "SUCCESS")
	text, err := os.ReadFile("../../deploy/idbridge.service")
	testbed.Must(t, err)
	unit := testbed.WriteFile(t, t.TempDir(), "idbridge.service", strings.Replace(string(text), "/usr/bin/idbridge", os.Getenv(site.BinaryVariable), 1))
	testbed.Equal(t, "systemd's complaints", strings.Contains(tool("systemd-analyze", "verify", unit), "idbridge.service"), false)
	testbed.Contains(t, tool("systemd-analyze", "security", "--offline=true", "--threshold=20", unit), "Overall exposure level")
}

func TestAStoreThatAnotherUserOwnsIsNamed(t *testing.T) {
	t.Parallel()
	folder, err := os.MkdirTemp("/tmp", "owner") //nolint:usetesting // another user must be able to reach it
	testbed.Must(t, err)
	defer func() { _ = os.RemoveAll(folder) }()
	config := testbed.WriteFile(t, folder, "idbridge.yaml", "hub: {userpool_id: a, token: b, endpoint: '127.0.0.1:1'}\nsources: [{name: c, type: ldap, url: 'file:d'}]\n")
	binary := filepath.Join(folder, "idbridge")
	testbed.RunTool(t, "cp", os.Getenv(site.BinaryVariable), binary)
	testbed.RunTool(t, "chmod", "-R", "a+rX", folder)
	testbed.RunTool(t, binary, "retry", "-c", config)
	for _, name := range []string{"status", "retry"} {
		command := exec.CommandContext(t.Context(), binary, name, "-c", config)
		command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		output, _ := command.CombinedOutput()
		testbed.Contains(t, string(output), "idbridge.db is owned by the user root", "this runs as nobody")
	}
}

func TestARedisPasswordMayHaveAnyCharacters(t *testing.T) {
	t.Parallel()
	const password = "a/b#c?d@e%f$g"
	s, server := site.NewExport(t, "sqlite", site.Trio), testbed.StartRedis(t)
	server.Do("CONFIG", "SET", "requirepass", password)
	s.WriteExport()
	s.Store.URL = server.URL
	s.Run(1, "sync")
	s.StoreSettings = "password_file: " + testbed.WriteFile(t, s.Folder, "password", password+"\n")
	s.Run(0, "sync")
	s.StoreSettings = `password: "${REDIS_PASSWORD}"`
	testbed.Contains(t, s.Run(0, "list", "--env-file", testbed.WriteFile(t, s.Folder, "environment", "REDIS_PASSWORD="+password)), "ann@example.com")
}
