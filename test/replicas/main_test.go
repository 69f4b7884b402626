//go:build e2e

// Package replicas tests several daemons on one Redis, and the whole under faults.
package replicas

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) { site.Main(m) }
