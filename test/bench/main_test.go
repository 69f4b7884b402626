//go:build e2e

// Package bench measures the figures of docs/performance.md.
package bench

import (
	"flag"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) {
	// There is no test here, so only a benchmark is worth building the binary for.
	if flag.Parse(); flag.Lookup("test.bench").Value.String() != "" {
		site.Main(m)
	}
}
