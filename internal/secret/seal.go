package secret

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
)

func (k Key) sealer() (cipher.AEAD, error) {
	if k.material.IsZero() {
		return nil, errors.New("there is no store key")
	}
	derived, err := hkdf.Key(sha256.New, []byte(k.material.Reveal()), nil, "idbridge sealing", keyBytes)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(derived)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Seal encrypts a value so that it opens only for the same owner.
func (k Key) Seal(owner string, value Text) ([]byte, error) {
	sealer, err := k.sealer()
	if err != nil {
		return nil, err
	}
	return sealer.Seal(nil, nil, []byte(value.Reveal()), []byte(owner)), nil //nolint:gosec // this mode takes no nonce, and makes a random one
}

// Open undoes Seal.
func (k Key) Open(owner string, box []byte) (Text, error) {
	sealer, err := k.sealer()
	if err != nil {
		return Text{}, err
	}
	value, err := sealer.Open(nil, nil, box, []byte(owner))
	if err != nil {
		return Text{}, errors.New("a sealed value is damaged, or was sealed with another key")
	}
	return NewText(string(value)), nil
}
