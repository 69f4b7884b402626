package ldap

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"regexp"
	"strings"
	"time"
	"unicode/utf16"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/secret"
)

// policyHints has Windows apply the password history to a reset too (MS-ADTS 3.1.1.3.4.1.27).
var policyHints = goldap.NewControlString("1.2.840.113556.1.4.2239", false, "\x30\x03\x02\x01\x01")

func unicodePassword(password secret.Text) []string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(`"` + password.Reveal() + `"`)) {
		encoded = binary.LittleEndian.AppendUint16(encoded, unit)
	}
	return []string{string(encoded)}
}

func (s *server) modify(ctx context.Context, request *goldap.ModifyRequest) error {
	return s.do(ctx, func() error { return s.conn.Modify(request) })
}

func (t *Target) writeToDomain(ctx context.Context, password connectors.NewPassword) error {
	request := goldap.NewModifyRequest(t.Entry.DN, nil)
	if !password.Old.IsZero() {
		request.Delete("unicodePwd", unicodePassword(password.Old))
		request.Add("unicodePwd", unicodePassword(password.New))
		return t.session.server.modify(ctx, request)
	}
	request.Controls = []goldap.Control{policyHints}
	request.Replace("unicodePwd", unicodePassword(password.New))
	if password.MustChange {
		request.Replace("pwdLastSet", []string{"0"})
	}
	return t.session.server.modify(ctx, request)
}

// writeToDirectory makes a person's own change as that person. Made by anybody else, it would skip the policy or expire at once.
func (t *Target) writeToDirectory(ctx context.Context, password connectors.NewPassword) error {
	if password.Old.IsZero() {
		return t.session.server.setPassword(ctx, t.Entry.DN, t.Entry.DN, password)
	}
	own, err := t.signInAs(ctx, password.Old)
	switch _, refused := errors.AsType[*connectors.WriteError](err); {
	case errors.Is(err, errExpired): // which a server says only of the right password
		return t.session.server.setPassword(ctx, t.Entry.DN, t.Entry.DN, connectors.NewPassword{New: password.New})
	// Without ppolicy_use_lockout, a locked person is refused as a wrong password is.
	case errors.Is(err, errOldPassword) && t.stored.value("pwdaccountlockedtime") != "":
		return errLocked
	case refused:
		return err
	case err != nil:
		return &connectors.WriteError{Reason: "the person cannot be signed in: " + err.Error()}
	}
	defer own.close()
	return own.setPassword(ctx, "", t.Entry.DN, password)
}

// setPassword uses the Password Modify operation of RFC 3062, so that the server chooses the hash.
func (s *server) setPassword(ctx context.Context, identity, dn string, password connectors.NewPassword) error {
	err := s.do(ctx, func() error {
		_, err := s.conn.PasswordModify(goldap.NewPasswordModifyRequest(identity, password.Old.Reveal(), password.New.Reveal()))
		return err
	})
	// 389 Directory Server refuses that operation with plaintext: true, and hashes what a modification gives it.
	if !goldap.IsErrorWithCode(err, goldap.LDAPResultConfidentialityRequired) || !strings.Contains(err.Error(), "Operation requires a secure connection") {
		return err
	}
	request := goldap.NewModifyRequest(dn, nil)
	request.Replace("userPassword", []string{password.New.Reveal()})
	if err := s.modify(ctx, request); err != nil {
		return err
	}
	s.awaitEnd(ctx)
	return nil
}

// awaitEnd ends a plain connection, and waits until the server has too. 389 Directory Server answers a modification
// before it rewrites the password's expiry and history, and closes the connection only once it has done so.
func (s *server) awaitEnd(ctx context.Context) {
	const patience, lookEvery = 5 * time.Second, 2 * time.Millisecond
	defer s.close()
	if socket, isTCP := s.socket.(*net.TCPConn); !isTCP || socket.CloseWrite() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for s.alive() && ctx.Err() == nil {
		_ = backoff.Sleep(ctx, lookEvery)
	}
}

var (
	errExpired = errors.New("the password is right, but has expired")
	// A controller gives these codes only for the right password.
	expiredBind = regexp.MustCompile(`(?i)data (532|773)\b|password expired`)
	lockedBind  = regexp.MustCompile(`(?i)data 775\b|retry limit|too many failed|account inactivated`)
)

// signInAs returns a connection that is bound as the person.
func (t *Target) signInAs(ctx context.Context, password secret.Text) (*server, error) {
	options := t.writer.options
	own, err := connect(ctx, options, t.session.server.url)
	if err != nil {
		return nil, err
	}
	var result *goldap.SimpleBindResult
	if options.Seal && t.session.dialect == ActiveDirectory {
		options.BindUser, options.BindPassword, options.Kerberos = t.stored.value("samaccountname"), password, nil
		err = own.bindSealed(ctx, options)
	} else if err = own.secure(ctx, options); err == nil { // a simple bind needs TLS even beside seal
		err = own.do(ctx, func() (err error) {
			request := goldap.NewSimpleBindRequest(t.Entry.DN, password.Reveal(), []goldap.Control{goldap.NewControlBeheraPasswordPolicy()})
			result, err = own.conn.SimpleBind(request)
			return err
		})
	}
	if err == nil {
		return own, nil
	}
	own.close()
	return nil, explainSignIn(err, result)
}

func explainSignIn(err error, result *goldap.SimpleBindResult) error {
	policyError := int8(-1)
	if result != nil {
		if policy, ok := goldap.FindControl(result.Controls, goldap.ControlTypeBeheraPasswordPolicy).(*goldap.ControlBeheraPasswordPolicy); ok {
			policyError = policy.Error
		}
	}
	switch {
	case policyError == goldap.BeheraPasswordExpired, expiredBind.MatchString(err.Error()):
		return errExpired
	case policyError == goldap.BeheraAccountLocked, lockedBind.MatchString(err.Error()):
		return errLocked
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidCredentials), isRefusedBind(err):
		return errOldPassword
	}
	return err
}

var errLocked = &connectors.WriteError{Refusal: connectors.RefusedForPerson, Reason: "the account is locked out in the directory"}

var errOldPassword = &connectors.WriteError{
	Refusal: connectors.RefusedOldPassword, Reason: "the directory has another old password than the cloud; an administrator's reset brings them together",
}
