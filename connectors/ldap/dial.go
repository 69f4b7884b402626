package ldap

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strings"

	ber "github.com/go-asn1-ber/asn1-ber"
	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/kerberos"
)

// The library would take a 2 GiB packet. This holds a group of half a million members.
func init() { ber.MaxPacketLengthBytes = 64 << 20 }

var errBadCredentials = errors.New("the bind was refused")

func dial(ctx context.Context, options Options, address string) (*server, error) {
	parsed, err := url.Parse(address)
	if err != nil {
		return nil, err
	}
	implicitTLS, port := parsed.Scheme == "ldaps", goldap.DefaultLdapPort
	if implicitTLS {
		port = goldap.DefaultLdapsPort
	}
	dialer := net.Dialer{Timeout: min(options.Timeout, probeTimeout)}
	port = cmp.Or(parsed.Port(), port)
	socket, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(parsed.Hostname(), port))
	if err != nil {
		return nil, err
	}
	tlsConfig := cmp.Or(options.TLS, &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	tlsConfig.ServerName = parsed.Hostname()

	connection := &server{
		url: address, host: parsed.Hostname(), port: port, socket: socket, timeout: options.Timeout, pageSize: options.PageSize,
		requests: make(chan struct{}, maxRequests),
	}
	err = connection.doWithin(ctx, dialer.Timeout, func() error { return connection.secure(ctx, tlsConfig, implicitTLS, options.Plaintext) })
	if err != nil {
		err = explainTLS(err, implicitTLS, port)
	} else {
		err = connection.bind(ctx, options)
	}
	if err != nil {
		connection.close()
		return nil, err
	}
	return connection, nil
}

func (s *server) bind(ctx context.Context, options Options) error {
	switch {
	case options.Kerberos != nil:
		var cause error
		err := s.do(ctx, func() error {
			cause = options.Kerberos.Bind(s.conn, s.host)
			return cause
		})
		return explainKerberos(cmp.Or(ctx.Err(), cause, err), options.BindUser, s.host)
	case options.External:
		if err := s.do(ctx, s.conn.ExternalBind); err != nil {
			return fmt.Errorf("bind with the certificate: %w; the server must ask for one, trust its issuer, and map its subject to an account", err)
		}
	case options.BindUser != "":
		return explainBind(s.do(ctx, func() error { return s.conn.Bind(options.BindUser, options.BindPassword.Reveal()) }), options)
	}
	return nil
}

func explainKerberos(err error, user, host string) error {
	switch {
	case err == nil:
		return nil
	case kerberos.RefusesKey(err):
		return fmt.Errorf("%w for %s: %w; check the account, and export a new keytab if its password has changed", errBadCredentials, user, err)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultStrongAuthRequired):
		return fmt.Errorf(`the server refuses Kerberos on this connection: %w; use TLS, and on Samba set "ldap server require strong auth = allow_sasl_over_tls"`, err)
	}
	return fmt.Errorf("bind as %s by Kerberos: %w; url must name the server as its principal ldap/%s does, port 88 must be open, and the clocks must agree", user, err, host)
}

func (s *server) secure(ctx context.Context, config *tls.Config, implicitTLS, plaintext bool) error {
	transport := s.socket
	if implicitTLS {
		secured := tls.Client(s.socket, config)
		if err := secured.HandshakeContext(ctx); err != nil {
			return err
		}
		transport = secured
	}
	s.conn = goldap.NewConn(transport, implicitTLS)
	s.conn.Start()
	if implicitTLS || plaintext {
		return nil
	}
	return s.conn.StartTLS(config)
}

func explainTLS(err error, implicitTLS bool, port string) error {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	hungUp := slices.ContainsFunc([]string{"EOF", "reset by peer", "closed"}, func(text string) bool { return strings.Contains(err.Error(), text) })
	switch {
	case implicitTLS && (port == goldap.DefaultLdapPort || port == "3268") && !strings.Contains(err.Error(), "x509: "), implicitTLS && notTLS:
		return fmt.Errorf("port %s does not start with TLS; write ldap:// for it, which uses StartTLS, or ldaps:// with port 636", port)
	case implicitTLS && hungUp:
		return fmt.Errorf("the server hung up on TLS: %w; if port %s is for plain LDAP, write ldap://, which uses StartTLS, and otherwise give the server a certificate", err, port)
	case !implicitTLS && hungUp:
		return fmt.Errorf("the server hung up on StartTLS: %w; if port %s starts with TLS, write ldaps://", err, port)
	// go-ldap flattens StartTLS errors to text.
	case strings.Contains(err.Error(), "x509: "):
		return fmt.Errorf("the server's certificate is not trusted: %w; set ca_file to the authority that issued it, and use a host name that it lists", err)
	case goldap.IsErrorAnyOf(err, goldap.LDAPResultProtocolError, goldap.LDAPResultUnavailable, goldap.LDAPResultOperationsError):
		return fmt.Errorf("the server refuses StartTLS: %w; give it a certificate, or set plaintext: true to send passwords unencrypted", err)
	}
	return fmt.Errorf("set up TLS: %w", err)
}

// Active Directory answers every failed bind alike, with the reason in a "data" code.
var (
	bindDataCode = regexp.MustCompile(`(?i)\bdata ([0-9a-f]+)`)
	bindReasons  = map[string]string{
		"525": "there is no such account",
		"52e": "the user name or password is wrong",
		"530": "the account may not sign in at this time of day",
		"531": "the account may not sign in from this machine",
		"532": "the account's password has expired",
		"533": "the account is disabled",
		"701": "the account has expired",
		"773": "the account must change its password first",
		"775": "the account is locked out",
	}
)

func explainBind(err error, options Options) error {
	user, password := options.BindUser, options.BindPassword.Reveal()
	switch {
	case err == nil:
		return nil
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidDNSyntax) && options.Dialect == ActiveDirectory:
		return fmt.Errorf("the server takes only a DN for %s, so it is not Active Directory; set type: ldap, and give the account's whole DN in bind.user", user)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidDNSyntax):
		return fmt.Errorf("bind.user is %q, which is not a DN; give the account's whole DN, such as cn=reader,dc=example,dc=com", user)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidCredentials):
		reason := bindReasons["52e"]
		if code := bindDataCode.FindStringSubmatch(err.Error()); code != nil {
			reason = cmp.Or(bindReasons[strings.ToLower(code[1])], reason) + " (data " + code[1] + ")"
		}
		if !strings.ContainsAny(user, `=@\`) {
			reason += ", and bind.user is a bare name, not a DN or name@domain"
		}
		if strings.TrimSpace(password) != password {
			reason += ", and the password starts or ends with a blank (whitespace), as may happen in a password_file"
		}
		return fmt.Errorf("%w for %s: %s; check the account, bind.user and bind.password", errBadCredentials, user, reason)
	case goldap.IsErrorAnyOf(err, goldap.LDAPResultStrongAuthRequired, goldap.LDAPResultConfidentialityRequired):
		return fmt.Errorf("the server requires signing or TLS for a bind: %w; use ldaps://, or take out plaintext: true", err)
	}
	return fmt.Errorf("bind as %s: %w", user, err)
}
