package engine_test

import (
	"context"
	"errors"
	"net"
	"os"
	"testing"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/engine"
)

// exampleSite starts the emulator for the example, and makes it a folder.
func exampleSite() (folder, endpoint string, cleanUp func()) {
	folder, folderErr := os.MkdirTemp("", "idbridge-example-")
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err = errors.Join(folderErr, err); err != nil {
		panic(err)
	}
	server := emulator.New(emulator.Options{PoolID: "ek0example", Domains: []string{"example.com"}, Token: "emulator"}).Server()
	go func() { _ = server.Serve(listener) }()
	return folder, listener.Addr().String(), func() {
		server.Stop()
		_ = os.RemoveAll(folder)
	}
}

func TestAConfigurationMadeInCodeIsCheckedAsAFileIs(t *testing.T) {
	config := engine.DefaultConfig(t.TempDir())
	config.Hub.Endpoint, config.Hub.Plaintext = "127.0.0.1:1", true
	config.Sources = []engine.Source{engine.DefaultSource("corp", "ldap")}
	config.Sources[0].OnRemove = "shred"
	_, err := engine.Open(t.Context(), engine.Options{Config: config})
	mistakes, _ := errors.AsType[*engine.InputError](err)
	testbed.Equal(t, "mistakes", mistakes.Mistakes, []string{
		"hub.userpool_id: is required", "hub: set exactly one of key_file, token and metadata",
		"sources[0].url: is required: ldaps://host, ldap://host or file:export.ldif", `sources[0].on_remove: is "shred", and must be one of suspend, delete, keep`,
	})
}
