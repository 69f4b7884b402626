package main

import (
	"fmt"
	"testing"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestTwoFilesInOneFolderDoNotShareTheDefaultStore(t *testing.T) {
	folder, hub := t.TempDir(), testbed.StartHub(t, emulator.Behaviour{})
	syncWith := func(name, more string) (code int, output string) {
		testbed.WriteFile(t, folder, name+".ldif", fmt.Sprintf("dn: uid=%s,dc=example\nobjectClass: inetOrgPerson\nuid: %[1]s\ncn: %[1]s\nentryUUID: %[1]s\n", name))
		path := testbed.WriteFile(t, folder, name+".yaml", fmt.Sprintf(
			"hub: {userpool_id: %s, token: %s, endpoint: %q, plaintext: true}\nsources: [{name: corp, type: ldap, url: 'file:%s.ldif', domain: example.com}]\n%s",
			testbed.PoolID, testbed.Token, hub.Address, name, more))
		var printed testbed.Buffer
		return run(t.Context(), []string{"sync", "--config", path}, &printed, &printed), printed.String()
	}
	code, _ := syncWith("ann", "")
	testbed.Equal(t, "the first file's exit code", code, exitDone)
	code, output := syncWith("bob", "")
	testbed.Equal(t, "the second's", code, exitUsage)
	testbed.Contains(t, output, "ann.yaml uses the same default store as bob.yaml", "a store of its own")
	code, _ = syncWith("bob", "store: {url: 'sqlite:second.db'}")
	testbed.Equal(t, "with a store of its own", code, exitDone)
	testbed.Equal(t, "writes", len(hub.TakeWrites()), 2)
}
