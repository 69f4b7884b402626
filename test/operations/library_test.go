//go:build e2e

package operations

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestTheExampleRunsInAnotherModule(t *testing.T) {
	t.Parallel()
	const module = "github.com/idbridge/idbridge"
	root, err := filepath.Abs("../..")
	testbed.Must(t, err)
	read := func(name string) string {
		content, err := os.ReadFile(filepath.Join(root, name))
		testbed.Must(t, err)
		return string(content)
	}
	folder, hub := t.TempDir(), testbed.StartHub(t, emulator.Behaviour{})
	testbed.WriteFile(t, folder, "go.sum", read("go.sum"))
	testbed.WriteFile(t, folder, "go.mod", strings.Replace(read("go.mod"), module, "example.com/other", 1)+fmt.Sprintf("require %s v0.0.0\nreplace %[1]s => %q\n", module, root))
	testbed.WriteFile(t, folder, "example_test.go", strings.NewReplacer(`"ek0example"`, strconv.Quote(testbed.PoolID), `"emulator"`, strconv.Quote(testbed.Token)).Replace(read("sync/engine/example_test.go")))
	testbed.WriteFile(t, folder, "site_test.go", fmt.Sprintf("package engine_test\nfunc exampleSite() (string, string, func()) { return %q, %q, func() {} }", folder, hub.Address))
	command := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-ldflags=-w", ".")
	command.Dir = folder
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	testbed.Equal(t, "the name in the pool", hub.User("sam@example.com").GetFullName(), "Sam Sample")
}
