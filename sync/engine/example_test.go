package engine_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/idbridge/idbridge/sync/engine"
)

// A program in any module can make a full run. This one reads an export, and its pool is a local emulator.
func Example() {
	folder, endpoint, cleanUp := exampleSite()
	defer cleanUp()
	export := filepath.Join(folder, "people.ldif")
	if err := os.WriteFile(export, []byte("dn: uid=sam,dc=example\nobjectClass: inetOrgPerson\nuid: sam\ncn: Sam Sample\nentryUUID: 1\n"), 0o600); err != nil {
		panic(err)
	}

	config := engine.DefaultConfig(folder)
	config.Hub.UserpoolID, config.Hub.Token = "ek0example", engine.NewSecret("emulator")
	config.Hub.Endpoint, config.Hub.Plaintext = endpoint, true
	config.Store.URL = engine.NewSecret("sqlite:" + filepath.Join(folder, "idbridge.db"))
	source := engine.DefaultSource("corp", "ldap")
	source.URL, source.Domain = []string{"file:" + export}, "example.com"
	config.Sources = []engine.Source{source}

	ctx := context.Background()
	opened, err := engine.Open(ctx, engine.Options{Config: config})
	if err != nil {
		panic(err)
	}
	defer opened.Close()
	result, err := opened.Sync(ctx, engine.SyncOptions{})
	if err != nil {
		panic(err)
	}
	explained, err := opened.Explain(ctx, "sam")
	if err != nil {
		panic(err)
	}
	fmt.Println(result.Totals["create"], "created:", explained.People[0].Login, "is", explained.People[0].Pool.State)
	// Output: 1 created: sam@example.com is active
}
