//go:build unix

package sqlite

import (
	"os"

	"golang.org/x/sys/unix"
)

// sharePresence takes a shared lock that ends with the process. If no other has one, it first calls alone, while others wait.
func sharePresence(file *os.File, alone func()) error {
	descriptor := int(file.Fd())
	if unix.Flock(descriptor, unix.LOCK_EX|unix.LOCK_NB) == nil {
		alone()
	}
	return unix.Flock(descriptor, unix.LOCK_SH)
}
