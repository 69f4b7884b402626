package secret

import (
	"encoding/binary"
	"fmt"
	"unicode/utf16"

	"golang.org/x/crypto/md4" //nolint:staticcheck,gosec // the NT hash is defined as MD4
)

// NTHash returns the hash that Active Directory keeps of a password, in
// upper-case hex: MD4 of its UTF-16LE form.
func NTHash(password string) Text {
	digest := md4.New() //nolint:gosec // as above
	_ = binary.Write(digest, binary.LittleEndian, utf16.Encode([]rune(password)))
	return NewText(fmt.Sprintf("%X", digest.Sum(nil)))
}
