//go:build e2e

package site

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func init() {
	Backends["redis"] = func(t testing.TB) Backend {
		t.Helper()
		server := testbed.StartRedis(t)
		return Backend{URL: server.URL, Folder: server.Folder, Server: server.Server}
	}
}
