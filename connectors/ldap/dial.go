package ldap

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	ber "github.com/go-asn1-ber/asn1-ber"
	goldap "github.com/go-ldap/ldap/v3"
)

var errNotLDAP = errors.New("the answer is not one of LDAP")

// The library would take a 2 GiB packet.
func init() { ber.MaxPacketLengthBytes = maxMessageBytes }

// dial returns a connection that is secured and bound.
func dial(ctx context.Context, options Options, address string, pause *bindPause) (*server, error) {
	if err := pause.pending(options); err != nil {
		return nil, err
	}
	connection, err := connect(ctx, options, address)
	if err != nil {
		return nil, err
	}
	if !options.Seal {
		err = connection.secure(ctx, options)
	}
	if err == nil {
		err = pause.try(ctx, options, func() error { return connection.bind(ctx, options) })
	}
	if err != nil {
		connection.close()
		return nil, err
	}
	return connection, nil
}

// connect returns a server on which nothing has been sent yet.
func connect(ctx context.Context, options Options, address string) (*server, error) {
	parsed, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	port := goldap.DefaultLdapPort
	if parsed.Scheme == "ldaps" {
		port = goldap.DefaultLdapsPort
	}
	port = cmp.Or(parsed.Port(), port)
	dialer := net.Dialer{Timeout: min(options.Timeout, probeTimeout), Resolver: options.Resolver}
	socket, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(parsed.Hostname(), port))
	if err != nil {
		return nil, err
	}
	return &server{
		url: address, host: parsed.Hostname(), port: port, socket: socket, timeout: options.Timeout, pageSize: options.PageSize,
		requests: make(chan struct{}, maxRequests),
	}, nil
}

// start hands the connection to the library.
func (s *server) start(transport net.Conn) {
	_, secured := transport.(*tls.Conn)
	s.tap = newEntryTap(transport)
	s.conn = goldap.NewConn(s.tap, secured)
	s.conn.Start()
}

// tlsState takes the place of the library's, which sees only the tap.
func (s *server) tlsState() (state tls.ConnectionState, secured bool) {
	if transport, secured := s.tap.Conn.(*tls.Conn); secured {
		return transport.ConnectionState(), true
	}
	return state, false
}

// exchange sends one request on a connection that the library does not have yet, and returns the reply's fields.
func (s *server) exchange(operation *ber.Packet) ([]*ber.Packet, error) {
	request := ber.NewSequence("")
	request.AppendChild(ber.NewInteger(ber.ClassUniversal, ber.TypePrimitive, ber.TagInteger, 1, ""))
	request.AppendChild(operation)
	if _, err := s.socket.Write(request.Bytes()); err != nil {
		return nil, err
	}
	reply, err := ber.ReadPacket(s.socket)
	if err != nil {
		return nil, err
	}
	if len(reply.Children) < 2 || len(reply.Children[1].Children) < 3 {
		return nil, errNotLDAP
	}
	return reply.Children[1].Children, goldap.GetLDAPError(reply)
}

func (s *server) secure(ctx context.Context, options Options) error {
	implicitTLS := strings.HasPrefix(strings.ToLower(s.url), "ldaps:")
	if !implicitTLS && options.Plaintext {
		s.start(s.socket)
		return nil
	}
	config := cmp.Or(options.TLS, &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	config.ServerName = s.host
	secured := tls.Client(s.socket, config)
	err := s.doWithin(ctx, min(s.timeout, probeTimeout), func() error {
		if !implicitTLS {
			const startTLS = "1.3.6.1.4.1.1466.20037"
			request := ber.Encode(ber.ClassApplication, ber.TypeConstructed, goldap.ApplicationExtendedRequest, nil, "")
			request.AppendChild(ber.NewString(ber.ClassContext, ber.TypePrimitive, 0, startTLS, ""))
			if _, err := s.exchange(request); err != nil {
				return err
			}
		}
		return secured.HandshakeContext(ctx)
	})
	if err != nil {
		return explainTLS(err, implicitTLS, s.port, options.Dialect)
	}
	s.start(secured)
	return nil
}

func explainTLS(err error, implicitTLS bool, port string, dialect Dialect) error {
	var orSeal string
	if dialect == ActiveDirectory {
		orSeal = ", or use ldap:// with bind.seal: true, which needs no certificate"
	}
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	_, refused := errors.AsType[*goldap.Error](err)
	hungUp := slices.ContainsFunc([]string{"EOF", "reset by peer", "closed"}, func(text string) bool { return strings.Contains(err.Error(), text) })
	switch untrusted, hasCertificate := errors.AsType[*tls.CertificateVerificationError](err); {
	case hasCertificate:
		return fmt.Errorf("the server's certificate is not trusted: %w; %s%s", untrusted.Err, cureForCertificate(untrusted), orSeal)
	case strings.Contains(err.Error(), "x509: "):
		return fmt.Errorf("the server's certificate is malformed: %w; give the server a new one%s", err, orSeal)
	case implicitTLS && (port == goldap.DefaultLdapPort || port == "3268" || notTLS):
		return fmt.Errorf("port %s does not start with TLS; write ldap:// for it, which uses StartTLS, or ldaps:// with port 636", port)
	case implicitTLS && hungUp:
		return fmt.Errorf("the server hung up on TLS: %w; if port %s is for plain LDAP, write ldap://, which uses StartTLS, and otherwise give the server a certificate%s", err, port, orSeal)
	case !implicitTLS && hungUp:
		return fmt.Errorf("the server hung up on StartTLS: %w; if port %s starts with TLS, write ldaps://, and otherwise give the server a certificate%s", err, port, orSeal)
	case refused && dialect == ActiveDirectory:
		return fmt.Errorf("the server refuses StartTLS: %w; set bind.seal: true, which needs no certificate, or give the controller one", err)
	case refused:
		return fmt.Errorf("the server refuses StartTLS: %w; give it a certificate, or set plaintext: true to send passwords unencrypted", err)
	}
	return fmt.Errorf("set up TLS: %w", err)
}

func cureForCertificate(untrusted *tls.CertificateVerificationError) string {
	// An authority's signature on its own certificate is never checked.
	weak := slices.IndexFunc(untrusted.UnverifiedCertificates, func(certificate *x509.Certificate) bool {
		isRoot := certificate.IsCA && slices.Equal(certificate.RawIssuer, certificate.RawSubject)
		return !isRoot && slices.Contains([]x509.SignatureAlgorithm{x509.MD5WithRSA, x509.SHA1WithRSA, x509.ECDSAWithSHA1}, certificate.SignatureAlgorithm)
	})
	_, otherName := errors.AsType[x509.HostnameError](untrusted.Err)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](untrusted.Err)
	switch {
	case weak >= 0:
		return fmt.Sprintf("the certificate of %s is signed with SHA-1 or MD5, which can be forged, so have it issued again with SHA-256",
			untrusted.UnverifiedCertificates[weak].Subject)
	case otherName:
		return "use a host name that it lists among its subject alternative names"
	case isInvalid && invalid.Reason == x509.Expired:
		return "renew it, and check this machine's clock"
	}
	return fmt.Sprintf("set ca_file to the authority that issued it, %s", untrusted.UnverifiedCertificates[0].Issuer)
}
