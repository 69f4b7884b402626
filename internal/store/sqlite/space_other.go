//go:build !linux && !darwin

package sqlite

// freeSpace is unknown here, so a full disk shows only when a write fails.
func freeSpace(string) (free uint64, known bool) { return 0, false }
