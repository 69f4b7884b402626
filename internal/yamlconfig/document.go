// Package yamlconfig reads a YAML configuration into structs, and collects what
// is wrong with it. Every mistake is reported with its line, and never with a
// value that could be a secret.
package yamlconfig

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Path is a file name. A relative one is resolved against the configuration's folder.
type Path string

// Duration is a length of time such as 30s, 12h or 30d.
type Duration time.Duration

// Error lists what is wrong with a configuration, or with a request.
type Error struct {
	Mistakes []string
}

func (e *Error) Error() string { return strings.Join(e.Mistakes, "\n") }

// Errorf returns an Error with one mistake.
func Errorf(format string, args ...any) error {
	return &Error{Mistakes: []string{fmt.Sprintf(format, args...)}}
}

// Document is the file being read: where each key stands, and what is wrong.
type Document struct {
	path     string
	lines    map[string]int
	mistakes []string
	// SecretFiles are those that others should not be able to read: by its key,
	// each that the configuration names, and the file itself if it spells a secret out.
	SecretFiles map[string]string
	// NeedsOnly, if set, names the one section whose secrets must be there. Any other may be missing.
	NeedsOnly string
}

// Placeholder stands for a secret that is missing and not needed. It passes for a password, a token or a URL.
func Placeholder(key string) string { return "https://not-needed.invalid/" + key }

// NewDocument returns an empty document. The path is empty for a configuration that is made in code.
func NewDocument(path string) *Document {
	return &Document{path: path, lines: map[string]int{}, SecretFiles: map[string]string{}}
}

// Err returns the mistakes so far as an *Error, or nil.
func (d *Document) Err() error {
	if len(d.mistakes) == 0 {
		return nil
	}
	return &Error{Mistakes: d.mistakes}
}

// Has reports whether the file gives a key, even with no value.
func (d *Document) Has(key string) bool {
	_, given := d.lines[key]
	return given
}

// Reject records a mistake at a key, or at its nearest parent that the file has.
func (d *Document) Reject(key, format string, args ...any) {
	line := 1
	for at := key; at != ""; at = at[:max(strings.LastIndexAny(at, ".["), 0)] {
		if found, ok := d.lines[at]; ok {
			line = found
			break
		}
	}
	message := fmt.Sprintf(format, args...)
	if key != "" {
		message = key + ": " + message
	}
	d.rejectLine(line, message)
}

func (d *Document) rejectLine(line int, message string) {
	if d.path != "" {
		message = fmt.Sprintf("%s: line %d: %s", d.path, line, message)
	}
	d.mistakes = append(d.mistakes, message)
}

// Resolve takes a relative path from the folder of the file.
func (d *Document) Resolve(path string) string {
	// A URL has a slash before a drive letter.
	if drive := strings.TrimPrefix(path, "/"); filepath.VolumeName(drive) != "" {
		path = drive
	}
	if path == "" || filepath.IsAbs(path) || os.IsPathSeparator(path[0]) {
		return path
	}
	return filepath.Join(filepath.Dir(d.path), path)
}

// OneOf checks a value against the allowed ones.
func (d *Document) OneOf(key, value string, allowed ...string) {
	if !slices.Contains(allowed, value) {
		d.Reject(key, "is %q, and must be one of %s", value, strings.Join(allowed, ", "))
	}
}

// KeyPair checks that a section names a certificate and its key, or neither.
func (d *Document) KeyPair(key string, certFile, keyFile Path) {
	if (certFile == "") != (keyFile == "") {
		d.Reject(key, "set both cert_file and key_file, or neither")
	}
}

// Within checks a number's range.
func (d *Document) Within(key string, value, low, high int) {
	if value < low || value > high {
		d.Reject(key, "is %d, and must be from %d to %d", value, low, high)
	}
}

// HostOf checks a host:port address and returns its host.
func (d *Document) HostOf(key, address string) string {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		d.Reject(key, "expected host:port, such as 127.0.0.1:8080")
	}
	return host
}

// IsLoopback reports whether a host is this machine.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && address.IsLoopback()
}
