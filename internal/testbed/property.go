package testbed

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

// Property checks a property on a fixed series of inputs, so that a failure
// repeats. The flags -rapid.seed and -rapid.checks choose others.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	defaults := map[string]string{"rapid.seed": "1", "rapid.checks": "2000", "rapid.nofailfile": "true"}
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		Must(t, flag.Set(name, value))
	}
	rapid.Check(t, property)
}
