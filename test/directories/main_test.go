//go:build e2e

// Package directories tests the binary against slapd, 389 Directory Server and Samba.
package directories

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) { site.Main(m) }
