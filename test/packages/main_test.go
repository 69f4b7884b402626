//go:build e2e && packages

// Package packages tests what is shipped: the packages under systemd, and the Windows service under Wine.
package packages

import (
	"flag"
	"os/exec"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

var version = flag.String("packages.version", "", "the version of the packages in dist")

func TestMain(m *testing.M) { site.Main(m) }

// output returns what a command prints, and ends the test if it fails.
func output(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	text, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, text)
	}
	return string(text)
}

func shell(t *testing.T, script string) string {
	t.Helper()
	return output(t, exec.CommandContext(t.Context(), "bash", "-euc", script))
}
