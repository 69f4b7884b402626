package kerberos

import (
	"crypto/md5" //nolint:gosec // RFC 4121 fixes it for channel bindings
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/go-ldap/ldap/v3"
	ldapgssapi "github.com/go-ldap/ldap/v3/gssapi"
	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/gssapi"
	"github.com/jcmturner/gokrb5/v8/iana/chksumtype"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// Bind binds a connection to a host by SASL GSSAPI.
func (a *Account) Bind(conn *ldap.Conn, host string) error {
	session, err := a.signIn(host)
	if err != nil {
		return err
	}
	defer session.Destroy()
	state, _ := conn.TLSConnectionState()
	return conn.GSSAPIBind(boundClient{Client: &ldapgssapi.Client{Client: session}, channel: state}, "ldap/"+host, "")
}

// boundClient replaces the library's first token. That one asks for signing and
// sealing, which a controller refuses within TLS, and has no channel binding,
// which a controller may require.
type boundClient struct {
	*ldapgssapi.Client
	channel tls.ConnectionState
}

func (c boundClient) InitSecContext(target string, input []byte) ([]byte, bool, error) {
	return c.InitSecContextWithOptions(target, input, nil)
}

func (c boundClient) InitSecContextWithOptions(target string, input []byte, options []int) ([]byte, bool, error) {
	token, more, err := c.Client.InitSecContextWithOptions(target, input, options)
	if err == nil && input == nil {
		token, err = c.firstToken(target)
	}
	return token, more, err
}

func (c boundClient) firstToken(target string) ([]byte, error) {
	ticket, key, err := c.GetServiceTicket(target)
	if err != nil {
		return nil, err
	}
	authenticator, err := newAuthenticator(c.Client.Client, channelBinding(c.channel), gssapi.ContextFlagMutual)
	if err != nil {
		return nil, err
	}
	authenticator.SeqNumber = 1 // which the library's last token has
	return requestToken(ticket, key, authenticator)
}

// newAuthenticator follows RFC 4121, section 4.1.1.
func newAuthenticator(session *client.Client, binding [md5.Size]byte, services uint32) (types.Authenticator, error) {
	authenticator, err := types.NewAuthenticator(session.Credentials.Domain(), session.Credentials.CName())
	checksum := append(binary.LittleEndian.AppendUint32(nil, md5.Size), binding[:]...)
	authenticator.Cksum = types.Checksum{CksumType: chksumtype.GSSAPI, Checksum: binary.LittleEndian.AppendUint32(checksum, services)}
	return authenticator, err
}

// requestToken follows RFC 4121, section 4.1, and asks the server to prove itself too.
func requestToken(ticket messages.Ticket, key types.EncryptionKey, authenticator types.Authenticator) ([]byte, error) {
	request, err := messages.NewAPReq(ticket, key, authenticator)
	if err != nil {
		return nil, err
	}
	types.SetFlag(&request.APOptions, flags.APOptionMutualRequired)
	body, err := request.Marshal()
	mechanism, oidErr := asn1.Marshal(asn1.ObjectIdentifier(gssapi.OIDKRB5.OID()))
	if err = errors.Join(err, oidErr); err != nil {
		return nil, err
	}
	return asn1.Marshal(asn1.RawValue{Class: asn1.ClassApplication, IsCompound: true, Bytes: slices.Concat(mechanism, []byte{1, 0}, body)})
}

// channelBinding is tls-server-end-point of RFC 5929, or zeros without TLS.
func channelBinding(channel tls.ConnectionState) (binding [md5.Size]byte) {
	if len(channel.PeerCertificates) == 0 {
		return binding
	}
	certificate, digest := channel.PeerCertificates[0], sha256.New()
	switch certificate.SignatureAlgorithm {
	case x509.SHA384WithRSA, x509.SHA384WithRSAPSS, x509.ECDSAWithSHA384:
		digest = sha512.New384()
	case x509.SHA512WithRSA, x509.SHA512WithRSAPSS, x509.ECDSAWithSHA512:
		digest = sha512.New()
	}
	digest.Write(certificate.Raw)
	data := digest.Sum([]byte("tls-server-end-point:"))
	const noAddresses = 16
	return md5.Sum(append(binary.LittleEndian.AppendUint32(make([]byte, noAddresses), uint32(len(data))), data...)) //nolint:gosec // see the import
}
