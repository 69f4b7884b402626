//go:build !unix

package sqlite

import "os"

// sharePresence cannot tell here that a process is alone, so leases run out by themselves.
func sharePresence(*os.File, func()) error { return nil }
