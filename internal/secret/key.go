package secret

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/idbridge/idbridge/internal/private"
	"github.com/idbridge/idbridge/internal/textfile"
)

const (
	keyBytes         = 32
	fingerprintBytes = 12
)

// Key is the store's key. Without it, a fingerprint cannot be used to test
// guesses at a password.
type Key struct {
	material Text
}

// NewKey returns a random key.
func NewKey() Key {
	material := make([]byte, keyBytes)
	_, _ = rand.Read(material) // never fails
	return Key{material: NewText(string(material))}
}

// ReadKey reads a file of 32 bytes in base64.
func ReadKey(path string) (Key, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Key{}, fmt.Errorf("read the store key: %w", err)
	}
	material, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil || len(material) != keyBytes {
		return Key{}, fmt.Errorf("%s does not hold %d bytes in base64; make a key with: openssl rand -base64 %[2]d", path, keyBytes)
	}
	return Key{material: NewText(string(material))}, nil
}

// CreateKey writes a new key that only its owner can read. If another process
// gets there first, that process's key is returned.
func CreateKey(path string) (Key, error) {
	draft, err := os.CreateTemp(filepath.Dir(path), ".idbridge-key-*")
	if err != nil {
		return Key{}, fmt.Errorf("create the store key: %w", err)
	}
	defer func() { _ = os.Remove(draft.Name()) }()

	if err = private.Keep(draft); err == nil {
		_, err = fmt.Fprintln(draft, base64.StdEncoding.EncodeToString([]byte(NewKey().material.Reveal())))
	}
	if err = errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return Key{}, fmt.Errorf("write the store key: %w", err)
	}
	// Unlike a rename, a link never replaces a key that is already in use.
	if err := os.Link(draft.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return Key{}, fmt.Errorf("create the store key: %w", err)
	}
	return ReadKey(path)
}

// Fingerprint returns a short keyed digest of value. The owner is mixed in, so
// that two people with one password do not share a fingerprint.
func (k Key) Fingerprint(owner string, value Text) string {
	mac := hmac.New(sha256.New, []byte(k.material.Reveal()))
	_, _ = fmt.Fprintf(mac, "%d:%s%s", len(owner), owner, value.Reveal())
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:fingerprintBytes])
}

// ID identifies the key without revealing it. It is empty for the zero Key.
func (k Key) ID() string {
	if k.material.IsZero() {
		return ""
	}
	return k.Fingerprint("", NewText("key id"))
}
