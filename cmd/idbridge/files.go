package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/idbridge/idbridge/internal/private"
)

// writePrivately makes a file that only its owner can read. It replaces
// an old one only once it is whole, and only if that starts as this kind of file does.
func writePrivately(path, start string, write func(io.Writer) error) error {
	if old, err := os.Open(path); err == nil { //nolint:gosec // the file that was asked for
		found, err := io.ReadAll(io.LimitReader(old, int64(len(start))))
		_ = old.Close()
		if err != nil || !strings.HasPrefix(start, string(found)) {
			return fmt.Errorf("%s is something else, and is not replaced; name another file", path)
		}
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".idbridge-*")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer func() { _ = os.Remove(draft.Name()) }()
	if err := private.Restrict(draft.Name()); err != nil {
		return errors.Join(err, draft.Close())
	}
	if err := errors.Join(write(draft), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), path)
}

// openSeekable opens a file, or for "-" a private copy of stdin.
func openSeekable(path string, stdin io.Reader) (file *os.File, closeFile func(), err error) {
	if path != "-" {
		file, err = os.Open(path) //nolint:gosec // the file that was asked for
		return file, func() { _ = file.Close() }, err
	}
	if file, err = os.CreateTemp("", "idbridge-"); err != nil {
		return nil, nil, err
	}
	closeFile = func() { _, _ = file.Close(), os.Remove(file.Name()) }
	if _, err = io.Copy(file, stdin); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		closeFile()
	}
	return file, closeFile, err
}
