package kerberos

import (
	"bytes"
	"slices"
	"testing"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/idbridge/idbridge/internal/testbed"
)

func testSeal() *Seal {
	const aes = etypeID.AES256_CTS_HMAC_SHA1_96
	cipher, _ := crypto.GetEtype(aes)
	return &Seal{key: types.EncryptionKey{KeyType: aes, KeyValue: bytes.Repeat([]byte{7}, 32)}, cipher: cipher, received: 5}
}

// fromServer wraps a message as a server would.
func fromServer(t testing.TB, message string, sequence uint64, padding, rotation int) []byte {
	t.Helper()
	seal, head := testSeal(), header(flagServer|flagSealed, uint16(padding), sequence)
	_, sealed, err := seal.cipher.EncryptMessage(seal.key.KeyValue, slices.Concat([]byte(message), make([]byte, padding), head), keyusage.GSSAPI_ACCEPTOR_SEAL)
	testbed.Must(t, err)
	head[7] = byte(rotation)
	return slices.Concat(head, sealed[len(sealed)-rotation:], sealed[:len(sealed)-rotation])
}

func TestUnwrapTakesEveryLayoutButOnlyTheNextMessage(t *testing.T) {
	seal := testSeal()
	for index, layout := range [][2]int{{0, 0}, {0, 28}, {16, 28}} {
		message, err := seal.Unwrap(fromServer(t, "entry", uint64(5+index), layout[0], layout[1]))
		testbed.Must(t, err)
		testbed.Equal(t, "message", string(message), "entry")
	}
	own, err := seal.Wrap([]byte("request"))
	testbed.Must(t, err)
	altered := fromServer(t, "entry", 8, 0, 28)
	altered[len(altered)-1]++
	for _, token := range [][]byte{fromServer(t, "repeated", 7, 0, 28), fromServer(t, "after a lost one", 9, 0, 28), own, altered, altered[:20]} {
		_, err := seal.Unwrap(token)
		testbed.Fails(t, err, "altered, lost or repeated")
	}
}

func FuzzSeal(f *testing.F) {
	f.Add(fromServer(f, "entry", 5, 0, 28))
	f.Fuzz(func(t *testing.T, token []byte) {
		if message, err := testSeal().Unwrap(token); err == nil && string(message) != "entry" {
			t.Errorf("a forged token gives %q", message)
		}
		if _, done, _ := testSeal().Step(token); done {
			t.Error("a forged token proves the server")
		}
	})
}
