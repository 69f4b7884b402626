//go:build e2e

package operations

import (
	"os"
	"os/exec"
	"strings"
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
