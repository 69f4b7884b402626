package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/words"
)

// refusedBind is a server's refusal of the account itself, which every other server would repeat.
type refusedBind struct {
	user string
	// reason has, after a semicolon, what to do.
	reason string
	// counted is set if each such attempt brings the account closer to a lock-out.
	counted bool
	retryAt time.Time
}

func (e *refusedBind) Error() string {
	text := fmt.Sprintf("the bind was refused for %s: %s", e.user, e.reason)
	if time.Until(e.retryAt) > firstPause {
		text += fmt.Sprintf(", and reload; so as not to lock the account out, it is not tried before %s", words.Moment(e.retryAt))
	}
	return text
}

func isRefusedBind(err error) bool {
	_, refused := errors.AsType[*refusedBind](err)
	return refused
}

// A wrong password is tried again after 1, 4 and 16 minutes, and then every 31. A domain
// usually forgets failures after 30 minutes, so it never counts more than four.
const (
	firstPause   = time.Minute
	pauseGrowth  = 4
	longestPause = 31 * time.Minute
)

// bindPause keeps everything that signs in as one account from repeating a refused attempt.
type bindPause struct {
	// turn has one bind go first, so that a new password costs one failure and not one for each connection.
	turn chan struct{}

	mu      sync.Mutex
	refusal *refusedBind
	length  time.Duration
	// keyChanged is the age of the keytab that was refused.
	keyChanged time.Time
}

func newBindPause() *bindPause { return &bindPause{turn: make(chan struct{}, 1)} }

// pending returns the last refusal while its pause lasts.
func (p *bindPause) pending(options Options) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.refusal == nil || time.Now().After(p.refusal.retryAt) || !options.Kerberos.KeyChanged().Equal(p.keyChanged) {
		return nil
	}
	return p.refusal
}

// try makes a bind, unless one has just been refused.
func (p *bindPause) try(ctx context.Context, options Options, bind func() error) error {
	const longestTurn = 3 * time.Second // a silent server must not hold up the others
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-time.After(longestTurn):
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := p.pending(options); err != nil {
		return err
	}
	keyChanged, err := options.Kerberos.KeyChanged(), bind()
	p.mu.Lock()
	defer p.mu.Unlock()
	refusal, refused := errors.AsType[*refusedBind](err)
	switch {
	case err == nil:
		p.refusal, p.length = nil, 0
	case refused && refusal.counted:
		p.length = min(max(p.length*pauseGrowth, firstPause), longestPause)
		p.refusal, p.keyChanged, refusal.retryAt = refusal, keyChanged, time.Now().Add(p.length)
	case refused:
		p.refusal, p.keyChanged, refusal.retryAt = refusal, keyChanged, time.Now().Add(firstPause)
	}
	return err
}

func (s *server) bind(ctx context.Context, options Options) error {
	switch {
	case options.Seal:
		return s.bindSealed(ctx, options)
	case options.Kerberos != nil:
		var cause error
		err := s.do(ctx, func() error {
			cause = options.Kerberos.Bind(s.conn, s.host)
			return cause
		})
		return explainKerberos(cmp.Or(ctx.Err(), cause, err), options, s.host)
	case options.External:
		if err := s.do(ctx, s.conn.ExternalBind); err != nil {
			return fmt.Errorf("bind with the certificate: %w; the server must ask for one, trust its issuer, and map its subject to an account", err)
		}
	case options.BindUser != "":
		return explainBind(s.do(ctx, func() error { return s.conn.Bind(options.BindUser, options.BindPassword.Reveal()) }), options)
	}
	return nil
}

func explainKerberos(err error, options Options, host string) error {
	switch reason, counted := options.Kerberos.Refusal(err); {
	case err == nil:
		return nil
	case reason != "":
		return &refusedBind{user: options.BindUser, reason: reason, counted: counted}
	case goldap.IsErrorWithCode(err, goldap.LDAPResultStrongAuthRequired):
		return fmt.Errorf(`the server refuses Kerberos on this connection: %w; set bind.seal: true with ldap://, or use TLS and on Samba set "ldap server require strong auth = allow_sasl_over_tls"`, err)
	}
	return fmt.Errorf("bind as %s by Kerberos: %w; url must name the server as its principal ldap/%s does, port 88 must be open, and the clocks must agree", options.BindUser, err, host)
}

// Active Directory answers every failed bind alike, with the reason in a "data" code.
var (
	bindDataCode = regexp.MustCompile(`(?i)\bdata ([0-9a-f]+)`)
	bindReasons  = map[string]string{
		"525": "there is no such account",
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
	user := options.BindUser
	switch {
	case err == nil:
		return nil
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidDNSyntax) && options.Dialect == ActiveDirectory:
		return fmt.Errorf("the server takes only a DN for %s, so it is not Active Directory; set type: ldap, and give the account's whole DN in bind.user", user)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidDNSyntax):
		return fmt.Errorf("bind.user is %q, which is not a DN; give the account's whole DN, such as cn=reader,dc=example,dc=com", user)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidCredentials) && strings.Contains(err.Error(), "data 51f"):
		return fmt.Errorf("the controller cannot reach one that could check the password of %s (data 51f); check the domain in bind.user, and a read-only controller's link", user)
	case goldap.IsErrorWithCode(err, goldap.LDAPResultInvalidCredentials):
		return refusalOf(err, options)
	case goldap.IsErrorAnyOf(err, goldap.LDAPResultStrongAuthRequired, goldap.LDAPResultConfidentialityRequired) && options.Dialect == ActiveDirectory:
		return fmt.Errorf("the server requires signing or TLS for a bind: %w; take out plaintext: true, and set bind.seal: true if it has no certificate", err)
	case goldap.IsErrorAnyOf(err, goldap.LDAPResultStrongAuthRequired, goldap.LDAPResultConfidentialityRequired):
		return fmt.Errorf("the server requires signing or TLS for a bind: %w; use ldaps://, or take out plaintext: true", err)
	}
	return fmt.Errorf("bind as %s: %w", user, err)
}

func refusalOf(err error, options Options) *refusedBind {
	refusal := &refusedBind{user: options.BindUser, reason: "the user name or password is wrong", counted: true}
	if code := bindDataCode.FindStringSubmatch(err.Error()); code != nil {
		if reason, known := bindReasons[strings.ToLower(code[1])]; known {
			refusal.reason, refusal.counted = reason, false
		}
		refusal.reason += " (data " + code[1] + ")"
	}
	if !strings.ContainsAny(options.BindUser, `=@\`) {
		refusal.reason += ", and bind.user is a bare name, not a DN or name@domain"
	}
	if password := options.BindPassword.Reveal(); strings.TrimSpace(password) != password {
		refusal.reason += ", and the password starts or ends with a blank (whitespace), as may happen in a password_file"
	}
	refusal.reason += "; check the account, bind.user and bind.password"
	return refusal
}
