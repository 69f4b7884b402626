//go:build linux || darwin

package sqlite

import (
	"os"
	"syscall"
)

// freeSpace returns how many bytes this process may still write to the disk of a file.
func freeSpace(path string) (free uint64, known bool) {
	var disk syscall.Statfs_t
	// Some network and virtual file systems give no sizes.
	if syscall.Statfs(path, &disk) != nil || disk.Blocks == 0 {
		return 0, false
	}
	blocks := disk.Bavail
	if os.Geteuid() == 0 {
		blocks = disk.Bfree
	}
	return blocks * uint64(disk.Bsize), true //nolint:gosec // a block's size is positive
}
