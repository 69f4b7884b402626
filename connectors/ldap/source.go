// Package ldap reads people and groups from a directory: an LDAP server, Active Directory,
// or an LDIF export of either. It reads in full, looks people up by id, and
// follows changes. A read returns nil only on positive evidence that it was
// complete.
package ldap

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/idbridge/idbridge/internal/kerberos"
	"github.com/idbridge/idbridge/internal/secret"
)

// Options describe a directory. One of URLs, Discover and File is set.
type Options struct {
	// URLs are tried in order, starting with the last one that worked.
	URLs []string
	// Discover is a domain whose controllers DNS lists. Those of Site, if it is set, come first.
	Discover, Site string
	// Resolver is the system's if nil.
	Resolver *net.Resolver
	File     string
	// Dialect is detected if empty.
	Dialect Dialect
	TLS     *tls.Config
	// Plaintext skips StartTLS on ldap:// URLs.
	Plaintext bool
	// Seal replaces StartTLS by SASL's own encryption: with Kerberos if that is set and works, or else with NTLM.
	Seal bool
	// Timeout limits connecting, and each request or page.
	Timeout  time.Duration
	PageSize int

	BindUser     string
	BindPassword secret.Text
	// Kerberos, if set, replaces the password.
	Kerberos *kerberos.Account
	// External binds as the subject of the certificate that TLS presents.
	External bool

	// BaseDN defaults to the server's own, and Bases to BaseDN.
	BaseDN string
	Bases  []string
	Filter string
	// LocalFilter is applied by idbridge itself, and so can test a part of a DN.
	LocalFilter   string
	ObjectClasses []string
	// MemberOf has DNs of groups, or their names.
	MemberOf []string
	// DisabledAttribute, if set, also disables an entry when it has DisabledValue.
	DisabledAttribute, DisabledValue string

	// IDAttribute replaces the dialect's immutable id.
	IDAttribute string
	// Attributes are those that entries should carry.
	Attributes []string

	// Groups is nil unless groups are read.
	Groups *GroupOptions

	Passwords bool
	// PrivilegedPasswords allows hashes of Active Directory's protected accounts.
	PrivilegedPasswords bool
	// Markers gives each password a Marker.
	Markers bool
	// Replicator fetches hashes from Active Directory.
	Replicator Replicator

	// WatchInterval is the pause between polls for changes.
	WatchInterval time.Duration
	Log           *slog.Logger
}

// GroupOptions say which groups are in scope. Their fields are like those for people.
type GroupOptions struct {
	Bases         []string
	Filter        string
	LocalFilter   string
	ObjectClasses []string
	IDAttribute   string
	Attributes    []string
}

// Source is one directory. It is safe for concurrent use.
type Source struct {
	options Options

	mu sync.Mutex
	// inUse is the URL of the server in use. Everything keeps to one server,
	// since a change seen on one may not have reached another.
	inUse string
	// readOnly is set when that is a read-only controller.
	readOnly bool
	// discovered are the URLs that DNS last gave.
	discovered []string
	pause      *bindPause
	forest     forest
	spellings  memo[spellings]

	sharedMu sync.Mutex
	// shared serves the short requests.
	shared        *session
	sharedErr     error
	sharedRetryAt time.Time
}

// New returns a source. It connects on first use.
func New(options Options) *Source { return &Source{options: options, pause: newBindPause()} }

// Meet makes two sources known to each other, before either is used. With one account they share
// the pause after a refused bind. Domains of Active Directory find members of their groups in each other.
func (s *Source) Meet(other *Source) {
	ours, theirs := s.options, other.options
	if strings.EqualFold(ours.BindUser, theirs.BindUser) && ours.BindPassword.Reveal() == theirs.BindPassword.Reveal() && ours.namesDomain() && ours.Kerberos.KeyChanged().Equal(theirs.Kerberos.KeyChanged()) {
		s.pause = other.pause
	}
	if ours.Dialect == ActiveDirectory && theirs.Dialect == ActiveDirectory {
		s.forest.others, other.forest.others = append(s.forest.others, other), append(other.forest.others, s)
	}
}

// namesDomain reports whether the bind account is the same on any server. A DN such as cn=Directory Manager is not.
func (o Options) namesDomain() bool {
	return o.Dialect == ActiveDirectory && (strings.ContainsAny(o.BindUser, `@\`) || len(parseDN(o.BindUser)) > 1)
}

// Close ends the source's connections.
func (s *Source) Close() {
	s.sharedMu.Lock()
	defer s.sharedMu.Unlock()
	if s.shared != nil {
		s.shared.close()
		s.shared = nil
	}
}

// withSession runs body on a session that nobody else uses.
func (s *Source) withSession(ctx context.Context, body func(*session) error) error {
	opened, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer opened.close()
	return opened.run(body)
}

var errCut = errors.New("the connection failed in the middle of a request")

// run fails if the connection has ended meanwhile. A step that tolerates a server's refusal
// may have passed over that too, and what was then not found must not count as absent.
func (s *session) run(body func(*session) error) error {
	err := body(s)
	if err == nil && !s.answers() {
		return errCut
	}
	return err
}

// withShared runs body on the shared session, and once more on a new one if
// the server turns out to have dropped it.
func (s *Source) withShared(ctx context.Context, body func(*session) error) error {
	for retried := false; ; retried = true {
		opened, err := s.sharedSession(ctx)
		if err != nil {
			return err
		}
		if err = opened.run(body); err == nil || retried || s.current(opened) || ctx.Err() != nil {
			return err
		}
	}
}

func (s *Source) sharedSession(ctx context.Context) (*session, error) {
	s.sharedMu.Lock()
	defer s.sharedMu.Unlock()
	if s.shared != nil && s.current(s.shared) {
		return s.shared, nil
	}
	// A queue of workers must not each wait out a time-out, or each try a bad password.
	if s.sharedErr != nil && time.Now().Before(s.sharedRetryAt) {
		return nil, s.sharedErr
	}
	if s.shared != nil {
		s.shared.close()
	}
	began := time.Now()
	s.shared, s.sharedErr = s.open(ctx)
	if ctx.Err() == nil {
		s.sharedRetryAt = time.Now().Add(max(RetryAfter(s.sharedErr), time.Since(began)))
	}
	return s.shared, s.sharedErr
}

// RetryAfter returns the least time to wait before connecting again after an error.
func RetryAfter(err error) time.Duration {
	// A longer pause answers by itself, and ends when a keytab is replaced.
	if refusal, refused := errors.AsType[*refusedBind](err); refused {
		return max(min(time.Until(refusal.retryAt), firstPause), 0) + time.Second
	}
	return 200 * time.Millisecond
}
