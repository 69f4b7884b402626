package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
)

// Writer writes passwords to a source's directory. It is safe for concurrent use.
type Writer struct {
	source *Source
	// options are the source's, with the account that writes.
	options Options
	pause   *bindPause
}

// NewWriter returns a writer that signs in as some options say. Call it after any Meet.
func (s *Source) NewWriter(options Options) *Writer {
	writer := &Writer{source: s, options: options, pause: newBindPause()}
	if strings.EqualFold(options.BindUser, s.options.BindUser) {
		writer.pause = s.pause
	}
	return writer
}

// Target is one person, with a connection of their own, so that a slow write holds up nobody else.
type Target struct {
	// Entry and Password are as of the last Read. Password has its Version even if passwords are not synced.
	Entry    connectors.Entry
	Password connectors.Password
	// Denied says why the person's password is not to be written, or is empty.
	Denied string

	writer  *Writer
	session *session
	stored  record
}

// Open reads a person, and signs in to the server that they were read from. It returns connectors.ErrGone if there is no such person.
func (w *Writer) Open(ctx context.Context, ref connectors.Ref) (*Target, error) {
	target := &Target{writer: w, Entry: connectors.Entry{Ref: ref}}
	if err := target.Read(ctx); err != nil {
		return nil, err
	}
	inUse, _ := w.source.serverInUse()
	var err error
	if target.session, err = openServer(ctx, w.options, inUse, w.pause); err != nil {
		return nil, fmt.Errorf("%s: %w", inUse, err)
	}
	if target.session.isBindAccount(target.stored) {
		target.Denied = "it is the account that writes passwords"
	}
	return target, nil
}

// connect signs in to the same server again, if the connection has ended.
func (t *Target) connect(ctx context.Context) error {
	if t.session.server.alive() {
		return nil
	}
	opened, err := openServer(ctx, t.writer.options, t.session.server.url, t.writer.pause)
	if err == nil {
		t.session.close()
		t.session = opened
	}
	return err
}

// Close ends the connection.
func (t *Target) Close() { t.session.close() }

// Read looks at the person again, as the source's own account.
func (t *Target) Read(ctx context.Context) error {
	return t.writer.source.withShared(ctx, func(reader *session) error {
		inScope := false
		if err := reader.lookup(ctx, []connectors.Ref{t.Entry.Ref}, func(entry connectors.Entry) { t.Entry, inScope = entry, !entry.OutOfScope }); err != nil {
			return err
		}
		attributes := slices.Concat(reader.findAttributes(), reader.dialect.passwordAttributes(), []string{"memberOf", "nsRole", "pwdAccountLockedTime"})
		stored, found, err := reader.server.get(ctx, t.Entry.DN, attributes)
		if err != nil || !found || reader.id(stored) != t.Entry.ID {
			return cmp.Or(err, connectors.ErrGone)
		}
		t.stored, t.Password = stored, reader.password(stored, protectedAccounts{})
		t.Password.Marker = reader.marker(stored)
		t.Denied, err = reader.whyNotWritten(ctx, stored, t.Entry, inScope)
		return err
	})
}

// Stamp changes whenever the password does. If nothing of that can be read, it changes with the entry.
func (t *Target) Stamp() secret.Text {
	if t.Password.Marker.IsZero() {
		return secret.NewText(fmt.Sprint(t.Entry.Revision))
	}
	return t.Password.Marker
}

// adminGroup matches the groups and roles that rule FreeIPA and 389 Directory Server.
var adminGroup = regexp.MustCompile(`(?i)^cn=((admins|trust admins),cn=groups,cn=accounts|Directory Administrators|[^,]+,cn=roles,cn=accounts),`)

func (s *session) isAdministrator(ctx context.Context, stored record) bool {
	if slices.ContainsFunc(slices.Concat(stored.attributes["memberof"], stored.attributes["nsrole"]), adminGroup.MatchString) {
		return true
	}
	// 389 Directory Server keeps memberOf only with a plug-in, which is off by default.
	lists := "(|" + anyValue("member", stored.dn) + anyValue("uniqueMember", stored.dn) + ")"
	return s.dialect == DS389 && s.matchesAny(ctx, s.partitions, allOf("(cn=Directory Administrators)", lists))
}

func (s *session) whyNotWritten(ctx context.Context, stored record, entry connectors.Entry, inScope bool) (string, error) {
	flags, _ := accountControl(stored)
	switch {
	case !inScope, entry.LeftOut != "":
		return "the person is out of scope", nil
	case entry.Disabled:
		return "the person is disabled by " + strings.Join(entry.Locks, " and "), nil
	case entry.StateUnknown != "":
		return "it cannot be told whether the person is disabled", nil
	case s.isBindAccount(stored):
		return "it is the account that reads the directory", nil
	case s.dialect != ActiveDirectory && s.isAdministrator(ctx, stored):
		return "the account is privileged (it is in a group of administrators)", nil
	case s.dialect != ActiveDirectory:
		return "", nil
	case flags&smartCardRequired != 0:
		return "the account must sign in with a smart card", nil
	}
	protected, err := s.protectedWithin(ctx, protectedForRead)
	if why := s.privilegeOf(stored, protected); why != "" {
		return "the account " + why, err
	}
	if protected.unreadable {
		return "the protected groups cannot be read, so anybody may be privileged", err
	}
	return "", err
}

// Write makes a change or a reset. The note tells of anything that was left undone, though the password was written.
func (t *Target) Write(ctx context.Context, password connectors.NewPassword) (note string, err error) {
	switch {
	case password.New.IsZero(): // for which a server would make one up
		return "", &connectors.WriteError{Refusal: connectors.RefusedByPolicy, Reason: "the password is empty"}
	case t.session.dialect == ActiveDirectory:
		err = t.writeToDomain(ctx, password)
	default:
		err = t.writeToDirectory(ctx, password)
	}
	if err != nil {
		return "", explainWrite(err, password)
	}
	return t.Complete(ctx, password), nil
}

// Has reports whether the directory has a password. It may cost the person one failed sign-in.
func (t *Target) Has(ctx context.Context, password secret.Text) (bool, error) {
	if t.session.dialect == ActiveDirectory && t.writer.source.options.Passwords {
		if current, err := t.writer.source.Password(ctx, t.Entry.Ref); err == nil && current.Unusable == "" {
			return strings.EqualFold(current.Hash.Reveal(), secret.NTHash(password.Reveal()).Reveal()), nil
		}
	}
	own, err := t.signInAs(ctx, password)
	refused, isRefused := errors.AsType[*connectors.WriteError](err)
	switch {
	case err == nil:
		own.close()
		return true, nil
	case isRefused && refused.Refusal == connectors.RefusedOldPassword:
		return false, nil
	}
	if errors.Is(err, errExpired) {
		return true, nil
	}
	return false, err
}

// HasOutdatedHash reports whether the hash that would be synced is not that of a password which has just been written.
func (t *Target) HasOutdatedHash(password secret.Text) bool {
	return t.Password.Type == connectors.HashNT && !strings.EqualFold(t.Password.Hash.Reveal(), secret.NTHash(password.Reveal()).Reveal())
}
