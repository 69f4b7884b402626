//go:build unix

package sqlite

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// deniedAccess names a file of the store that this process may not write, with its owner. SQLite says only that it cannot open it.
func deniedAccess(path string) error {
	for _, name := range []string{path, path + "-wal", path + "-shm", filepath.Dir(path)} {
		info, err := os.Stat(name)
		if err != nil || !errors.Is(unix.Access(name, unix.R_OK|unix.W_OK), unix.EACCES) {
			continue
		}
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			owner, self := userName(int(stat.Uid)), userName(os.Geteuid())
			return fmt.Errorf("permission denied: %s is owned by the user %s, with mode %#o, and this runs as %s; run it as the owner, or hand the store over with \"chown %s %s*\"",
				name, owner, info.Mode().Perm(), self, self, name)
		}
	}
	return nil
}

func userName(id int) string {
	if found, err := user.LookupId(strconv.Itoa(id)); err == nil {
		return found.Username
	}
	return strconv.Itoa(id)
}
