package drs

import (
	"crypto/md5" //nolint:gosec // the protocol's, inside a sealed connection
	"crypto/rc4" //nolint:gosec // likewise
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/google/uuid"
	"github.com/oiweiwei/go-msrpc/msrpc/drsr/drsuapi/v4"
	rpccrypto "github.com/oiweiwei/go-msrpc/ssp/crypto"

	"github.com/idbridge/idbridge/internal/secret"
)

// encryptedHash picks unicodePwd out of a reply. It is nil for an account that has none.
func encryptedHash(reply *drsuapi.MessageGetNCChangesReplyV6, guid uuid.UUID) ([]byte, error) {
	// The results of an extended operation, from MS-DRSR 4.1.10.2.21. Zero is none.
	const success, updateError, accessDenied = 1, 4, 15
	switch {
	case reply == nil, reply.ExtendedReturn == updateError:
		return nil, errNotReplicated
	case reply.ExtendedReturn == accessDenied:
		return nil, errAccessDenied
	case reply.ExtendedReturn > success, reply.DRSError != 0:
		return nil, fmt.Errorf("the controller refuses the request, with extended result %d and Windows error %d", reply.ExtendedReturn, reply.DRSError)
	case reply.PrefixTableSource == nil:
		return nil, errNotReplicated
	}
	// The reply numbers attributes by the controller's table, not by ours.
	wanted, err := reply.PrefixTableSource.Build().OIDToAttribute([]int{1, 2, 840, 113556, 1, 4, 90})
	if err != nil {
		return nil, err
	}
	for item := reply.Objects; item != nil; item = item.NextEntityInfo {
		object := item.EntityInfo
		if object == nil || object.Name == nil || object.Name.GUID == nil || object.Name.GUID.UUID().String() != guid.String() {
			continue
		}
		if object.AttributeBlock == nil {
			return nil, nil
		}
		for _, attribute := range object.AttributeBlock.Attribute {
			if attribute.AttributeType == wanted && attribute.AttributeValue != nil && len(attribute.AttributeValue.Values) > 0 {
				return attribute.AttributeValue.Values[0].Value, nil
			}
		}
		return nil, nil
	}
	return nil, errNotReplicated
}

// decryptHash undoes both layers: RC4 under the salted session key, then DES
// under the RID. The library's own function skips the checksum, and would turn
// a wrong key into a wrong password for everybody.
func decryptHash(sessionKey []byte, rid uint32, encrypted []byte) (secret.Text, error) {
	const saltBytes, checksumBytes, hashBytes = 16, 4, 16
	if len(encrypted) != saltBytes+checksumBytes+hashBytes {
		return secret.Text{}, errors.New("the controller sent a hash of the wrong length")
	}
	key := md5.Sum(slices.Concat(sessionKey, encrypted[:saltBytes])) //nolint:gosec // see the import
	stream, err := rc4.NewCipher(key[:])                             //nolint:gosec // see the import
	if err != nil {
		return secret.Text{}, err
	}
	plain := make([]byte, checksumBytes+hashBytes)
	stream.XORKeyStream(plain, encrypted[saltBytes:])
	if binary.LittleEndian.Uint32(plain) != crc32.ChecksumIEEE(plain[checksumBytes:]) {
		return secret.Text{}, errors.New("the hash from the controller fails its checksum")
	}
	hash, err := rpccrypto.DES_ECB_LM(rid, plain[checksumBytes:])
	if err != nil {
		return secret.Text{}, err
	}
	return secret.NewText(hex.EncodeToString(hash)), nil
}
