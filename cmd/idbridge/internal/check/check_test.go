package check

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/idbridge/idbridge/cmd/idbridge/internal/config"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/engine"
)

func TestASecretFileAndAWeakTokenAreWarnedOf(t *testing.T) {
	folder := t.TempDir()
	private, open := testbed.WriteFile(t, folder, "private", ""), testbed.WriteFile(t, folder, "open", "")
	testbed.Must(t, errors.Join(os.Chmod(private, 0o600), os.Chmod(open, 0o644)))
	settings := &config.Config{
		SecretFiles: map[string]string{"hub.key_file": open, "store.key_file": private, "missing": filepath.Join(folder, "missing")},
		Admin:       config.Admin{Listen: "192.0.2.1:8080", Token: engine.NewSecret("short")},
		SCIM:        config.SCIM{CertFile: engine.Path(open), KeyFile: engine.Path(private)},
	}
	var found []string
	Files(settings, func(finding engine.Finding) { found = append(found, string(finding.Level)+" "+finding.Subject) })
	testbed.Equal(t, "findings", found, []string{
		"pass configuration", "warning hub.key_file", "pass store.key_file", "failure scim", "warning admin.token", "warning admin.listen",
	})
}
