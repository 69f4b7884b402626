package config

import (
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

// The test of the package has systemd itself read the same file.
func TestAnEnvironmentFileIsReadAsSystemdReadsIt(t *testing.T) {
	variables, err := yamlconfig.ParseEnvironment("environment", repositoryFile(t, "test/packages/testdata/environment"))
	testbed.Must(t, err)
	testbed.Equal(t, "variables", variables, map[string]string{
		"T_PLAIN": "Pa$w0rd!", "T_SPACED": "two  words", "T_HASH": "a #b", "T_SINGLE": `a\b $c "d"`, "T_DOUBLE": `a"b\c$d\n`, "T_INNER": `it's "so"`,
		"T_BACKSLASH": `CORPsvc\`, "T_JOINED": "onetwo", "T_LINES": "one\ntwo", "T_PARTS": "abc", "T_EMPTY": "", "T_TWICE": "second=2",
	})
	for text, want := range map[string]string{"A=1\nexport B=hidden": "environment:2: expected NAME=value", "\n\nA='hidden\nB=2": "environment:3: the quote in the value of A"} {
		_, err := yamlconfig.ParseEnvironment("environment", text)
		testbed.Fails(t, err, want)
		testbed.Equal(t, "the error has the value", strings.Contains(err.Error(), "hidden"), false)
	}
}

func FuzzEnvironment(f *testing.F) {
	f.Add("a \\\"b\"\n$c\\")
	f.Fuzz(func(t *testing.T, value string) {
		_, _ = yamlconfig.ParseEnvironment("", value)
		variables, err := yamlconfig.ParseEnvironment("", `A="`+strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value)+`"`)
		testbed.Must(t, err)
		testbed.Equal(t, "a quoted value", variables, map[string]string{"A": value})
	})
}

func TestTheImageKeepsANewStoreOnItsVolume(t *testing.T) {
	folder := t.TempDir()
	path := testbed.WriteFile(t, folder, "idbridge.yaml", minimal)
	store := func() []string {
		loaded, err := Load(path, func(name string) (string, bool) { return "/volume", name == "IDBRIDGE_STATE_DIR" })
		testbed.Must(t, err)
		return []string{loaded.Store.SQLitePath, string(loaded.Store.KeyFile)}
	}
	testbed.Equal(t, "a new store", store(), []string{"/volume/idbridge.db", "/volume/idbridge.key"})
	testbed.WriteFile(t, folder, "idbridge.db", "")
	testbed.Equal(t, "an old store", store(), []string{folder + "/idbridge.db", folder + "/idbridge.key"})
}
