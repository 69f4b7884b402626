//go:build e2e

// Package bench measures the figures of docs/performance.md.
package bench

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) { site.Main(m) }
