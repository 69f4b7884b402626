//go:build e2e

package redis

import (
	"testing"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/storetest"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		t.Helper()
		server := testbed.StartRedis(t)
		return func() store.Store {
			opened, err := Open(secret.NewText(server.URL))
			testbed.Must(t, err)
			return opened
		}
	})
}
