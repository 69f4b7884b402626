package ldap

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
)

const (
	ntHashBytes = 16
	// maxHashBytes is the most that the pool takes.
	maxHashBytes    = 512
	generalizedTime = "20060102150405Z0700"
)

var (
	schemeTag = regexp.MustCompile(`^\{[A-Za-z0-9_.-]{1,24}\}`)
	schemes   = map[string]connectors.HashType{
		"{PBKDF2_SHA256}": connectors.HashPBKDF2SHA256,
		"{PBKDF2-SHA256}": connectors.HashPBKDF2SHA256OpenLDAP,
		"{PBKDF2-SHA512}": connectors.HashPBKDF2SHA512,
		"{PKCS5S2}":       connectors.HashPKCS5S2,
	}
	// wellKnownScheme limits what is quoted in a reason: a password in clear
	// text can start with braces too.
	wellKnownScheme = regexp.MustCompile(`^\{(S?SHA(256|384|512)?|S?MD5|CRYPT|BCRYPT|ARGON2|SASL|KERBEROS|PBKDF2(-SHA1)?|GOST_YESCRYPT)\}$`)
	hashBody        = regexp.MustCompile(`^[A-Za-z0-9+/.$=]+$`)
)

func (s *session) carriesPasswords() bool {
	return s.options.Passwords && (s.dialect != ActiveDirectory || s.server != nil)
}

func (s *session) passwordAttributes() []string {
	if !s.carriesPasswords() {
		return nil
	}
	return s.dialect.passwordAttributes()
}

func (d Dialect) passwordAttributes() []string {
	if d == ActiveDirectory {
		return []string{"replPropertyMetaData", "pwdLastSet", "uSNChanged", "adminCount", "objectGUID", "userPrincipalName"}
	}
	return []string{"sambaNTPassword", "ipaNTHash", "userPassword", "sambaPwdLastSet", "pwdChangedTime", "krbLastPwdChange", "pwdReset", "krbPasswordExpiration", "passwordExpirationTime"}
}

func (s *session) password(entry record, protected protectedAccounts) connectors.Password {
	var password connectors.Password
	switch {
	case s.isBindAccount(entry):
		password.Unusable = connectors.OwnHash
	case s.dialect == ActiveDirectory:
		password = s.domainPassword(entry, protected)
	default:
		password = storedPassword(entry)
	}
	password.Revision = s.revision(entry)
	if s.options.Markers {
		password.Marker = s.marker(entry)
	}
	return password
}

// marker is as in connectors.Password. It is empty if the entry shows nothing of its password.
func (s *session) marker(entry record) secret.Text {
	if s.dialect == ActiveDirectory {
		stamp, _ := passwordStamp([]byte(entry.value("replpropertymetadata")))
		return secret.NewText(cmp.Or(stamp, strings.TrimLeft(entry.value("pwdlastset"), "0")))
	}
	hashes := slices.Concat(slices.Sorted(slices.Values(entry.attributes["userpassword"])), entry.attributes["sambantpassword"], entry.attributes["ipanthash"])
	if len(entry.attributes["userpassword"]) == 0 {
		hashes = slices.Concat(hashes, entry.attributes["pwdchangedtime"], entry.attributes["krblastpwdchange"])
	}
	return secret.NewText(strings.Join(hashes, "\n"))
}

func storedPassword(entry record) connectors.Password {
	password := storedHash(entry)
	if password.Unusable != "" {
		return password
	}
	password.Version = password.Hash
	password.MustChange = mustChange(entry, time.Now())
	if seconds, err := strconv.ParseInt(entry.value("sambapwdlastset"), 10, 33); err == nil && seconds > 0 {
		password.SetAt = time.Unix(seconds, 0).UTC()
	}
	for _, name := range []string{"pwdchangedtime", "krblastpwdchange"} {
		if moment := parseTime(entry.value(name)); moment.After(password.SetAt) && moment.Year() < 9999 {
			password.SetAt = moment
		}
	}
	return password
}

// mustChange reports whether the directory takes the password only for choosing another.
func mustChange(entry record, now time.Time) bool {
	// FreeIPA has a password that an administrator sets expire at once, by a clock that may be ahead of ours.
	expires := parseKerberosTime(entry.value("krbpasswordexpiration"))
	expired := !expires.IsZero() && (!expires.After(now) || !expires.After(parseTime(entry.value("krblastpwdchange"))))
	return expired || strings.EqualFold(entry.value("pwdreset"), "TRUE") || entry.value("sambapwdlastset") == "0" ||
		strings.HasPrefix(entry.value("passwordexpirationtime"), "19700101000000") // how 389 Directory Server marks a reset; a second later means changed
}

// HiddenHashes returns the access rule that the bind account needs, if it is sure that it may read no hash of an entry.
func (s *Source) HiddenHashes(ctx context.Context, dn string) (rule string) {
	_ = s.withShared(ctx, func(opened *session) error { // the read reports a directory's faults
		if absence, err := opened.absence(ctx, dn, "userPassword"); absence != connectors.AbsenceHidden {
			return err
		}
		names := []string{"userPassword"}
		known, err := opened.schema(ctx)
		for _, name := range []string{"sambaNTPassword", "ipaNTHash"} {
			if len(known) > 0 && !known.lacks(name) {
				names = append(names, name)
			}
		}
		rule = fmt.Sprintf(`olcAccess: {0}to attrs=%s by dn.exact="%s" read by * break`, strings.Join(names, ","), s.options.BindUser)
		if opened.dialect == DS389 || opened.dialect == FreeIPA {
			rule = fmt.Sprintf(`aci: (targetattr="%s")(version 3.0; acl "idbridge"; allow (read,search) userdn="ldap:///%s";)`, strings.Join(names, " || "), s.options.BindUser)
		}
		return err
	})
	return rule
}

// storedHash picks the hash to carry, an NT hash first.
func storedHash(entry record) connectors.Password {
	unusable := connectors.NoHash
	samba, err := hex.DecodeString(strings.TrimSpace(entry.value("sambantpassword")))
	if err != nil {
		samba = nil
	}
	for _, hash := range [][]byte{samba, []byte(entry.value("ipanthash"))} {
		if len(hash) == ntHashBytes {
			return ntPassword(secret.NewText(hex.EncodeToString(hash)))
		}
	}
	if entry.value("sambantpassword") != "" || entry.value("ipanthash") != "" {
		unusable = "the NT hash is malformed"
	}
	for _, value := range entry.attributes["userpassword"] {
		tag := strings.ToUpper(schemeTag.FindString(value))
		body := strings.TrimSpace(value[len(tag):])
		switch kind, known := schemes[tag]; {
		case known && len(value) <= maxHashBytes && hashBody.MatchString(body):
			return connectors.Password{Type: kind, Hash: secret.NewText(tag + body)}
		case known:
			unusable = "the " + tag + " hash is malformed"
		case wellKnownScheme.MatchString(tag):
			unusable = "the pool does not take " + tag + " hashes"
		default:
			unusable = "userPassword is in clear text, or in an unknown scheme"
		}
	}
	return connectors.Password{Unusable: unusable}
}

var emptyPasswordHash = secret.NTHash("")

func ntPassword(hash secret.Text) connectors.Password {
	if strings.EqualFold(hash.Reveal(), emptyPasswordHash.Reveal()) {
		return connectors.Password{Unusable: "the password is empty"}
	}
	return connectors.Password{Type: connectors.HashNT, Hash: hash}
}

// Password fetches a person's hash as it is now. It returns connectors.ErrGone
// if they no longer exist.
func (s *Source) Password(ctx context.Context, ref connectors.Ref) (password connectors.Password, err error) {
	err = s.withShared(ctx, func(opened *session) error {
		if opened.server == nil {
			password, err = opened.exportedPassword(ctx, ref)
			return err
		}
		entry, err := opened.find(ctx, ref)
		if err != nil {
			return err
		}
		password, err = opened.fetchPassword(ctx, entry)
		return err
	})
	return password, err
}

func (s *session) fetchPassword(ctx context.Context, entry record) (connectors.Password, error) {
	if unknown := s.whyStateIsUnknown(entry); unknown != "" {
		cause, cure, _ := strings.Cut(unknown, "; ")
		return connectors.Password{}, &connectors.RefusedError{Cause: cause, Cure: cure}
	}
	protected, err := s.protected(ctx, protectedForFetch)
	if err != nil {
		return connectors.Password{}, err
	}
	password := s.password(entry, protected)
	switch {
	case s.dialect != ActiveDirectory || password.Unusable != "":
		return password, nil
	case s.readOnly:
		return connectors.Password{}, &connectors.RefusedError{
			Cause: s.server.host + " is a read-only domain controller, which gives out no hashes",
			Cure:  "list a writable one in url, or see that one can be reached",
		}
	case protected.unreadable:
		return connectors.Password{}, &connectors.RefusedError{
			Cause: "the members of Domain Admins and Administrators cannot be read, so anybody may be privileged",
			Cure:  "let the bind account read the protected groups",
		}
	}
	return s.replicate(ctx, entry, password)
}

// find reads an entry together with others that are wanted at the same time.
// Failing that, it goes by the DN, which needs no index, or else by the id.
func (s *session) find(ctx context.Context, ref connectors.Ref) (record, error) {
	if !s.slowByID.Load() {
		if found, err := s.finds.Do(ctx, []connectors.Ref{ref}); err != nil {
			return record{}, err
		} else if found[0].dn != "" {
			return found[0], nil
		}
	}
	entry, found, err := s.server.get(ctx, ref.DN, s.findAttributes())
	if err != nil || found && s.id(entry) == ref.ID {
		return entry, err
	}
	missing := map[string]bool{ref.ID: true}
	_, err = s.searchIDs(ctx, missing, s.personFilter(), s.entryAttributes(), func(moved record) bool {
		entry = moved
		return true
	})
	if err == nil && missing[ref.ID] {
		err = connectors.ErrGone
	}
	return entry, err
}

func (s *session) findAttributes() []string {
	return slices.Concat(s.scopeAttributes(), s.revisionAttributes(), s.passwordAttributes(), []string{"accountExpires", "nsAccountLock"})
}

// findMany returns the entry for each ref that is still at its DN, or else the zero record.
func (s *session) findMany(ctx context.Context, refs []connectors.Ref) ([]record, error) {
	const worthASearch, timeForEach = 16, 5 * time.Millisecond
	entries := make([]record, len(refs))
	if len(refs) < worthASearch {
		return entries, nil
	}
	missing, places := make(map[string]bool, len(refs)), make(map[connectors.Ref]int, len(refs))
	for index, ref := range refs {
		missing[ref.ID], places[ref] = true, index
	}
	began := time.Now()
	_, err := s.searchIDs(ctx, missing, "", s.findAttributes(), func(entry record) bool {
		index, wanted := places[connectors.Ref{ID: s.id(entry), DN: entry.dn}]
		if wanted {
			entries[index] = entry
		}
		return wanted
	})
	// Without an index on the id, each such search goes through the whole directory.
	slow := time.Since(began) > time.Duration(len(refs))*timeForEach
	if !slow {
		s.slowFinds = 0
	} else if s.slowFinds++; s.slowFinds == 3 {
		s.slowByID.Store(true)
	}
	if err != nil && s.server.alive() {
		s.slowByID.Store(true)
		return entries, nil
	}
	return entries, err
}

// exportedPassword keeps an export's hashes in memory, since a file has no
// index and holds them unprotected anyway.
func (s *session) exportedPassword(ctx context.Context, ref connectors.Ref) (connectors.Password, error) {
	cache := &s.exportHashes
	cache.Lock()
	defer cache.Unlock()
	info, err := os.Stat(s.options.File)
	if err != nil {
		return connectors.Password{}, err
	}
	if modified := info.ModTime().UnixNano(); cache.byRef == nil || cache.modified != modified {
		byRef := map[connectors.Ref]connectors.Password{}
		_, cache.err = s.searchPartitions(ctx, s.scopeFilter(), s.entryAttributes(), func(page []record) error {
			for _, entry := range page {
				byRef[connectors.Ref{ID: s.id(entry), DN: entry.dn}] = s.password(entry, protectedAccounts{})
			}
			return nil
		})
		if ctx.Err() != nil {
			return connectors.Password{}, ctx.Err()
		}
		cache.byRef, cache.modified = byRef, modified
	}
	password, found := cache.byRef[ref]
	switch {
	case found: // even if the file is damaged further on
		return password, nil
	case cache.err != nil:
		return password, cache.err
	}
	return password, connectors.ErrGone
}
