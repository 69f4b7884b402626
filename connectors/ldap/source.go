// Package ldap reads people and groups from a directory: an LDAP server, Active Directory,
// or an LDIF export of either. It reads in full, looks people up by id, and
// follows changes. A read returns nil only on positive evidence that it was
// complete.
package ldap

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/kerberos"
	"github.com/idbridge/idbridge/internal/secret"
)

// Options describe a directory. Either URLs or File is set.
type Options struct {
	// URLs are tried in order, starting with the last one that worked.
	URLs []string
	File string
	// Dialect is detected if empty.
	Dialect Dialect
	TLS     *tls.Config
	// Plaintext skips StartTLS on ldap:// URLs.
	Plaintext bool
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
	// preferred is the index of the URL in use. Everything keeps to one server,
	// since a change seen on one may not have reached another.
	preferred int
	spellings memo[spellings]

	sharedMu sync.Mutex
	// shared serves the short requests.
	shared        *session
	sharedErr     error
	sharedRetryAt time.Time
}

// New returns a source. It connects on first use.
func New(options Options) *Source { return &Source{options: options} }

// Close ends the source's connections.
func (s *Source) Close() {
	s.sharedMu.Lock()
	defer s.sharedMu.Unlock()
	if s.shared != nil {
		s.shared.close()
		s.shared = nil
	}
}

// open returns a session of the caller's own.
func (s *Source) open(ctx context.Context) (*session, error) {
	if s.options.File != "" {
		return openExport(ctx, s.options)
	}
	var errs []error
	for first, tried := s.preferredIndex(), 0; tried < len(s.options.URLs); tried++ {
		index := (first + tried) % len(s.options.URLs)
		opened, err := openServer(ctx, s.options, s.options.URLs[index])
		if err == nil {
			if err = s.learnSpellings(ctx, opened); err != nil {
				opened.close()
			}
		}
		if err == nil {
			if index != first {
				s.options.Log.Warn("failed over to another server", "url", s.options.URLs[index], "error", errors.Join(errs...))
			}
			s.mu.Lock()
			s.preferred = index
			s.mu.Unlock()
			return opened, nil
		}
		errs = append(errs, fmt.Errorf("%s: %w", s.options.URLs[index], err))
		// Trying a refused password on every controller would lock the account out.
		if ctx.Err() != nil || errors.Is(err, errBadCredentials) {
			break
		}
	}
	return nil, unreachableError{errors.Join(errs...)}
}

// unreachableError has the words of its cause, and matches connectors.ErrUnreachable.
type unreachableError struct{ error }

func (e unreachableError) Unwrap() []error { return []error{e.error, connectors.ErrUnreachable} }

func (s *Source) preferredIndex() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.preferred
}

// current reports whether a session is still open, and on the server in use.
func (s *Source) current(opened *session) bool {
	return opened.server == nil || opened.server.alive() && opened.server.url == s.options.URLs[s.preferredIndex()]
}

// withSession runs body on a session that nobody else uses.
func (s *Source) withSession(ctx context.Context, body func(*session) error) error {
	opened, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer opened.close()
	return body(opened)
}

// withShared runs body on the shared session, and once more on a new one if
// the server turns out to have dropped it.
func (s *Source) withShared(ctx context.Context, body func(*session) error) error {
	for retried := false; ; retried = true {
		opened, err := s.sharedSession(ctx)
		if err != nil {
			return err
		}
		if err = body(opened); err == nil || retried || s.current(opened) || ctx.Err() != nil {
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
	if errors.Is(err, errBadCredentials) {
		return time.Minute
	}
	return 200 * time.Millisecond
}
