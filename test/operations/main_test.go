//go:build e2e

// Package operations tests the binary as it is deployed: its SCIM endpoint, its telemetry and its service files.
package operations

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) { site.Main(m) }
