//go:build !unix

package sqlite

// deniedAccess finds nothing here, so SQLite's own message stands.
func deniedAccess(string) error { return nil }
