package secret_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestTextIsNeverPrinted(t *testing.T) {
	text := secret.NewText("hunter2")
	holder := struct{ Public, private secret.Text }{text, text}
	var output strings.Builder
	fmt.Fprintf(&output, "%s %q %x %v %+v %#v", text, text, text, holder, holder, holder)
	slog.New(slog.NewJSONHandler(&output, nil)).Info("", "text", text, "holder", holder)
	testbed.Must(t, json.NewEncoder(&output).Encode(holder))
	if strings.Contains(output.String(), "hunter2") || strings.Contains(output.String(), fmt.Sprintf("%x", "hunter2")) {
		t.Errorf("the secret is in %s", &output)
	}
	testbed.Equal(t, "revealed", text.Reveal(), "hunter2")
}

func TestNTHash(t *testing.T) {
	testbed.Equal(t, "hash", secret.NTHash("password").Reveal(), "8846F7EAEE8FB117AD06BDD830B7586C")
}

func TestKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	first, err := secret.CreateKey(path)
	testbed.Must(t, err)
	second, err := secret.CreateKey(path)
	testbed.Must(t, err)
	testbed.Equal(t, "a key is never replaced", second.ID(), first.ID())
	info, err := os.Stat(path)
	testbed.Must(t, err)
	testbed.Equal(t, "mode", info.Mode().Perm(), 0o600)

	hash := secret.NewText("hash")
	distinct := map[string]bool{
		first.Fingerprint("ann", hash): true, second.Fingerprint("ann", hash): true,
		first.Fingerprint("bob", hash): true, secret.NewKey().Fingerprint("ann", hash): true,
	}
	testbed.Equal(t, "distinct fingerprints", len(distinct), 3)

	_, err = secret.ReadKey(testbed.WriteFile(t, t.TempDir(), "short", "c2hvcnQ="))
	testbed.Fails(t, err, "does not hold 32 bytes")
}

func TestASealedValueOpensOnlyForItsKeyAndOwner(t *testing.T) {
	key := secret.NewKey()
	box, err := key.Seal("ann", secret.NewText("hash"))
	testbed.Must(t, err)
	again, err := key.Seal("ann", secret.NewText("hash"))
	testbed.Must(t, err)
	testbed.Equal(t, "two seals are alike", string(box) == string(again), false)
	opened, err := key.Open("ann", box)
	testbed.Must(t, err)
	testbed.Equal(t, "opened", opened.Reveal(), "hash")
	_, err = key.Open("bob", box)
	testbed.Fails(t, err, "damaged")
	_, err = secret.NewKey().Open("ann", box)
	testbed.Fails(t, err, "another key")
}
