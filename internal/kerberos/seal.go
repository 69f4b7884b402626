package kerberos

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/crypto/etype"
	"github.com/jcmturner/gokrb5/v8/gssapi"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/spnego"
	"github.com/jcmturner/gokrb5/v8/types"
)

// Seal signs and encrypts the messages of one connection, as RFC 4121 says. The libraries
// that do this do not check sequence numbers, and so would not notice a message that was taken out.
type Seal struct {
	first         []byte
	authenticator types.Authenticator
	key           types.EncryptionKey
	cipher        etype.EType
	// subkey is flagSubkey if the server has chosen the key.
	subkey         byte
	sent, received uint64
}

// NewSeal gets a ticket for a host's LDAP service. After a failure, Serves may turn false.
func (a *Account) NewSeal(host string) (*Seal, error) {
	seal, err := a.newSeal(host)
	if refusal, _ := a.Refusal(err); err != nil && refusal == "" && a.KeytabFile == "" {
		a.failed.Store(host, failure{time.Now(), err})
	}
	return seal, err
}

func (a *Account) newSeal(host string) (*Seal, error) {
	session, err := a.signIn(host)
	if err != nil {
		return nil, err
	}
	defer session.Destroy()
	ticket, key, err := session.GetServiceTicket("ldap/" + host)
	if err != nil {
		return nil, err
	}
	if key.KeyType == etypeID.RC4_HMAC {
		return nil, errors.New("the KDC offers only RC4 for this server, and sealing needs AES")
	}
	const services = gssapi.ContextFlagMutual | gssapi.ContextFlagReplay | gssapi.ContextFlagSequence | gssapi.ContextFlagConf | gssapi.ContextFlagInteg
	authenticator, err := newAuthenticator(session, [16]byte{}, services)
	if err != nil {
		return nil, err
	}
	request, err := requestToken(ticket, key, authenticator)
	if err != nil {
		return nil, err
	}
	token := spnego.SPNEGOToken{Init: true, NegTokenInit: spnego.NegTokenInit{MechTypes: []asn1.ObjectIdentifier{gssapi.OIDKRB5.OID()}, MechTokenBytes: request}}
	first, err := token.Marshal()
	return &Seal{first: first, authenticator: authenticator, key: key, sent: uint64(authenticator.SeqNumber)}, err //nolint:gosec // the library keeps it positive
}

// Step takes the server's SPNEGO token, or nil at first, and returns the next one to send. Done is set once the server has proven itself.
func (s *Seal) Step(input []byte) (output []byte, done bool, err error) {
	if input == nil {
		return s.first, false, nil
	}
	var negotiated spnego.NegTokenResp
	var reply spnego.KRB5Token
	if err := errors.Join(negotiated.Unmarshal(input), reply.Unmarshal(negotiated.ResponseToken)); err != nil {
		return nil, false, fmt.Errorf("the server's answer is not one of Kerberos: %w", err)
	}
	if reply.IsKRBError() {
		return nil, false, reply.KRBError
	}
	plain, err := decrypt(reply.APRep.EncPart.Cipher, s.key, keyusage.AP_REP_ENCPART)
	var proof messages.EncAPRepPart
	if err != nil || proof.Unmarshal(plain) != nil || proof.CTime.Unix() != s.authenticator.CTime.Unix() || proof.Cusec != s.authenticator.Cusec {
		return nil, false, errors.New("the server cannot prove that it is the one in the URL")
	}
	if len(proof.Subkey.KeyValue) > 0 {
		s.key, s.subkey = proof.Subkey, flagSubkey
	}
	s.received = uint64(uint32(proof.SequenceNumber)) //nolint:gosec // 32 bits, which some servers send as negative
	s.cipher, err = crypto.GetEtype(s.key.KeyType)
	return nil, err == nil, err
}

// The header of a wrap token is its type, flags, a filler, the counts of padding and of rotation, and a sequence number.
const (
	headerBytes                        = 16
	flagServer, flagSealed, flagSubkey = 1, 2, 4
)

func header(flags byte, padding uint16, sequence uint64) []byte {
	return binary.BigEndian.AppendUint64(append(binary.BigEndian.AppendUint16([]byte{5, 4, flags, 0xff}, padding), 0, 0), sequence)
}

// Wrap seals the next message to send.
func (s *Seal) Wrap(message []byte) ([]byte, error) {
	head := header(flagSealed|s.subkey, 0, s.sent)
	_, sealed, err := s.cipher.EncryptMessage(s.key.KeyValue, slices.Concat(message, head), keyusage.GSSAPI_INITIATOR_SEAL)
	if err != nil {
		return nil, err
	}
	s.sent++
	// Windows has the encrypted header and the checksum come first (MS-KILE 3.4.5.4.1), and every other server allows that.
	rotation := headerBytes + s.cipher.GetHMACBitLength()/8
	binary.BigEndian.PutUint16(head[6:], uint16(rotation)) //nolint:gosec // a few bytes
	return slices.Concat(head, sealed[len(sealed)-rotation:], sealed[:len(sealed)-rotation]), nil
}

// Unwrap opens the next message that has been received.
func (s *Seal) Unwrap(token []byte) ([]byte, error) {
	if len(token) <= headerBytes {
		return nil, errAltered
	}
	padding, sealed := binary.BigEndian.Uint16(token[4:]), token[headerBytes:]
	rotation := int(binary.BigEndian.Uint16(token[6:])) % len(sealed)
	plain, err := decrypt(slices.Concat(sealed[rotation:], sealed[:rotation]), s.key, keyusage.GSSAPI_ACCEPTOR_SEAL)
	size := len(plain) - headerBytes - int(padding)
	if err != nil || size < 0 || !bytes.HasSuffix(plain, header(flagServer|flagSealed|s.subkey, padding, s.received)) {
		return nil, errAltered
	}
	s.received++
	return plain[:size], nil
}

var errAltered = errors.New("a sealed message was altered, lost or repeated on the way")

// decrypt guards the library, which panics on a message that is too short.
func decrypt(sealed []byte, key types.EncryptionKey, usage uint32) ([]byte, error) {
	cipher, err := crypto.GetEtype(key.KeyType)
	if err != nil || len(sealed) < cipher.GetConfounderByteSize()+cipher.GetHMACBitLength()/8 {
		return nil, errAltered
	}
	return cipher.DecryptMessage(key.KeyValue, sealed, usage)
}
