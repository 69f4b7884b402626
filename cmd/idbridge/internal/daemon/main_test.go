//go:build e2e

package daemon_test

import (
	"testing"

	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestMain(m *testing.M) { site.Main(m) }
