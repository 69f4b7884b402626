package ldap

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	ber "github.com/go-asn1-ber/asn1-ber"
	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/ntlm"
)

// sealer is a security context: it is negotiated by SPNEGO, and then protects each message.
type sealer interface {
	// Step takes the server's token, or nil at first. Done is set once the keys are agreed.
	Step(input []byte) (output []byte, done bool, err error)
	Wrap(message []byte) ([]byte, error)
	Unwrap(token []byte) ([]byte, error)
}

// bindSealed binds by SASL GSS-SPNEGO, and has everything after that signed and encrypted (MS-ADTS 5.1.1.1.2).
func (s *server) bindSealed(ctx context.Context, options Options) error {
	if options.Kerberos.Serves(s.host) {
		seal, err := options.Kerberos.NewSeal(s.host)
		if err == nil {
			s.sealedBy, err = "Kerberos", s.negotiate(ctx, seal)
		}
		if err == nil || options.Kerberos.Serves(s.host) {
			return explainKerberos(err, options, s.host)
		}
	}
	s.sealedBy = fmt.Sprintf("NTLMv2, as Kerberos cannot be used: %v", options.Kerberos.WhyNot(s.host))
	err := explainBind(s.negotiate(ctx, ntlm.NewSeal(options.BindUser, options.BindPassword, "ldap/"+s.host)), options)
	if refusal, refused := errors.AsType[*refusedBind](err); refused && refusal.counted {
		refusal.reason += fmt.Sprintf(", and that the domain allows NTLM, as Kerberos cannot be used (%v)", options.Kerberos.WhyNot(s.host))
	}
	return err
}

func (s *server) negotiate(ctx context.Context, seal sealer) error {
	const maxRounds = 4
	return s.doWithin(ctx, min(s.timeout, probeTimeout), func() error {
		token, done, err := seal.Step(nil)
		for round := 0; err == nil && round < maxRounds; round++ {
			answer, bindErr := s.saslBind(token)
			if bindErr != nil && !goldap.IsErrorWithCode(bindErr, goldap.LDAPResultSaslBindInProgress) {
				return bindErr
			}
			if len(answer) > 0 {
				token, done, err = seal.Step(answer)
			}
			if bindErr == nil && done {
				s.start(&sealedConn{Conn: s.socket, seal: seal})
				return nil
			} else if bindErr == nil {
				break
			}
		}
		return errors.Join(errors.New("the server does not agree to seal the connection"), err)
	})
}

// saslBind returns the server's token.
func (s *server) saslBind(token []byte) ([]byte, error) {
	const version, saslChoice, serverCredentials = 3, 3, 7
	text := func(value string) *ber.Packet {
		return ber.NewString(ber.ClassUniversal, ber.TypePrimitive, ber.TagOctetString, value, "")
	}
	credentials := ber.Encode(ber.ClassContext, ber.TypeConstructed, saslChoice, nil, "")
	credentials.AppendChild(text("GSS-SPNEGO"))
	credentials.AppendChild(text(string(token)))
	request := ber.Encode(ber.ClassApplication, ber.TypeConstructed, goldap.ApplicationBindRequest, nil, "")
	request.AppendChild(ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagInteger, version, ""))
	request.AppendChild(text(""))
	request.AppendChild(credentials)
	fields, err := s.exchange(request)
	for _, field := range fields {
		if field.ClassType == ber.ClassContext && field.Tag == serverCredentials {
			return field.Data.Bytes(), err
		}
	}
	return nil, err
}

// sealedConn is SASL's security layer: each message is wrapped, and sent after its length.
// The library has one goroutine that reads, and one that writes.
type sealedConn struct {
	net.Conn
	seal   sealer
	unread []byte
}

func (c *sealedConn) Write(message []byte) (int, error) {
	token, err := c.seal.Wrap(message)
	if err == nil {
		_, err = c.Conn.Write(slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(token))), token)) //nolint:gosec // a request is small
	}
	if err != nil {
		return 0, err
	}
	return len(message), nil
}

func (c *sealedConn) Read(into []byte) (int, error) {
	for len(c.unread) == 0 {
		var size uint32
		if err := binary.Read(c.Conn, binary.BigEndian, &size); err != nil {
			return 0, err
		}
		if size > maxMessageBytes {
			return 0, fmt.Errorf("the server has sent a message that is not sealed, or is larger than the limit of %d MiB", maxMessageBytes>>20)
		}
		token := make([]byte, size)
		_, err := io.ReadFull(c.Conn, token)
		if err == nil {
			c.unread, err = c.seal.Unwrap(token)
		}
		if err != nil {
			return 0, err
		}
	}
	count := copy(into, c.unread)
	c.unread = c.unread[count:]
	return count, nil
}
