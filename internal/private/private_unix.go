//go:build unix

package private

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Restrict closes a new file or folder to others. Here, the mode that it was made with has done so.
func Restrict(string) error { return nil }

// RestrictLike gives files the access of another. Here, SQLite does so for its own.
func RestrictLike(string, ...string) {}

// Keep is Restrict for a file that the daemon will need. What root makes
// in another user's folder goes to that user, as it would have without sudo.
func Keep(file *os.File) error {
	folder, err := os.Stat(filepath.Dir(file.Name()))
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	if owner, ok := folder.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
		_ = file.Chown(int(owner.Uid), int(owner.Gid)) // where even root may not, the file is still root's to use
	}
	return nil
}

// Inspect says how a file is open to others, if it is. Its group may read it, as a service's group does.
func Inspect(path string) (*Exposure, error) {
	info, err := os.Stat(path)
	if err != nil || info.Mode().Perm()&0o027 == 0 {
		return nil, err
	}
	return &Exposure{fmt.Sprintf("its permissions (%04o) let others in", info.Mode().Perm()), "chmod 600 " + path}, nil
}
