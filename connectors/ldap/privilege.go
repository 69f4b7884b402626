package ldap

import (
	"cmp"
	"context"
	"encoding/binary"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The relative ids of the built-in Administrator, and of two groups.
const administrator, domainAdmins, administrators = 500, 512, 544

// The groups that Active Directory protects, by their relative ids.
var (
	// Domain Admins, Domain Controllers, Schema Admins, Enterprise Admins,
	// Read-only Domain Controllers, Key Admins and Enterprise Key Admins.
	protectedDomainGroups = []uint32{domainAdmins, 516, 518, 519, 521, 526, 527}
	// Administrators, the Account, Server, Print and Backup Operators, and Replicator.
	protectedBuiltinGroups = []uint32{administrators, 548, 549, 550, 551, 552}

	// syncAccountName matches the accounts that Entra Connect, Entra Cloud Sync and Okta make for themselves.
	syncAccountName = regexp.MustCompile(`(?i)^(MSOL_|AAD_|ADSyncMSA|provAgentgMSA|pGMSA_|OktaService)`)
)

// builtinSID is S-1-5-32.
const builtinSID = "\x01\x01\x00\x00\x00\x00\x00\x05\x20\x00\x00\x00"

// protectedAccounts is who is in a protected group, at any depth or as their primary group.
type protectedAccounts struct {
	ids map[string]bool
	// unreadable is set when the groups are hidden, so that anybody may be in them.
	unreadable bool
}

// The ages at which an earlier answer is still used. A read or a lookup always
// asks again, and a hash is fetched only for somebody whom one of those has passed.
const (
	protectedForRead  = 0
	protectedForFetch = 10 * time.Second
)

// protected returns nobody where hashes are not held back.
func (s *session) protected(ctx context.Context, maxAge time.Duration) (protectedAccounts, error) {
	if s.dialect != ActiveDirectory || !s.carriesPasswords() || s.options.PrivilegedPasswords {
		return protectedAccounts{}, nil
	}
	return s.protectedWithin(ctx, maxAge)
}

func (s *session) protectedWithin(ctx context.Context, maxAge time.Duration) (protectedAccounts, error) {
	return s.protectedAccounts.get("", maxAge, func() (protectedAccounts, error) {
		found, err := s.findProtected(ctx)
		if err != nil && s.server.alive() {
			return protectedAccounts{unreadable: true}, nil
		}
		return found, err
	})
}

// childSID returns the SID of a domain's account or group.
func childSID(domain string, rid uint32) string {
	sid := []byte(domain)
	sid[1]++ // the count of its parts
	return string(binary.LittleEndian.AppendUint32(sid, rid))
}

// findProtected does not go by adminCount, which Windows sets only hourly, and Samba never.
func (s *session) findProtected(ctx context.Context) (protectedAccounts, error) {
	domain := cmp.Or(s.root.value("defaultnamingcontext"), s.partitions[0])
	top, _, err := s.server.get(ctx, domain, []string{"objectSid"})
	if err != nil || len(top.value("objectsid")) < len(builtinSID) {
		return protectedAccounts{unreadable: true}, err
	}
	var terms []string
	for _, rid := range protectedDomainGroups {
		terms = append(terms, anyValue("objectSid", childSID(top.value("objectsid"), rid)))
	}
	for _, rid := range protectedBuiltinGroups {
		terms = append(terms, anyValue("objectSid", childSID(builtinSID, rid)))
	}
	walk := groupWalk{session: s, terms: terms, seen: map[string]bool{}, ids: map[string]bool{}, rids: map[uint32]bool{}}
	for len(walk.terms) > 0 {
		batch := walk.terms[:min(len(walk.terms), lookupBatch)]
		walk.terms = walk.terms[len(batch):]
		search := query{domain, "(|" + strings.Join(batch, "") + ")", []string{s.idAttribute(), "objectClass", "objectSid", "userAccountControl", "member"}}
		if _, err := s.search(ctx, search, walk.visit); err != nil {
			return protectedAccounts{}, err
		}
	}
	// The built-in Administrator cannot be taken out of Administrators, so an empty answer is a hidden one.
	return protectedAccounts{ids: walk.ids, unreadable: !walk.rids[domainAdmins] || !walk.rids[administrators] || !walk.foundAdministrator}, nil
}

// groupWalk descends from the protected groups. Its terms are the filters that are still to be searched for.
type groupWalk struct {
	*session
	terms              []string
	seen, ids          map[string]bool
	rids               map[uint32]bool
	foundAdministrator bool
}

func (w *groupWalk) visit(page []record) error {
	for _, entry := range page {
		if w.seen[entry.dn] {
			continue
		}
		w.seen[entry.dn] = true
		if !slices.Contains(entry.attributes["objectclass"], "group") {
			rid, _ := relativeID(entry)
			w.foundAdministrator = w.foundAdministrator || rid == administrator
			if !w.isSystemEntry(entry) {
				w.ids[w.id(entry)] = true
			}
			continue
		}
		rid, _ := relativeID(entry)
		w.rids[rid] = true
		w.terms = append(w.terms, anyValue("primaryGroupID", strconv.FormatUint(uint64(rid), 10)))
		for _, member := range entry.attributes["member"] {
			w.terms = append(w.terms, anyValue("distinguishedName", member))
		}
		// This search has no index on Samba, so it is kept for lists that are unlikely to be empty.
		if len(entry.attributes["member"]) == 0 && (rid == domainAdmins || rid == administrators) {
			w.terms = append(w.terms, anyValue("memberOf", entry.dn))
		}
	}
	return nil
}

// whyPrivileged returns why an account's hash stays in the domain, or nothing.
func (s *session) whyPrivileged(entry record, protected protectedAccounts) string {
	if why := s.privilegeOf(entry, protected); why != "" && !s.options.PrivilegedPasswords {
		return "the account " + why + ", and privileged_passwords is off"
	}
	return ""
}

// privilegeOf says how an account of a domain is privileged, or nothing.
func (s *session) privilegeOf(entry record, protected protectedAccounts) string {
	switch count := entry.value("admincount"); {
	case count != "" && count != "0":
		return "is privileged (adminCount=1)"
	case protected.ids[s.id(entry)]:
		return "is privileged (it is in a protected group)"
	case syncAccountName.MatchString(entry.value("samaccountname")):
		return "is privileged (it is another product's sync account)"
	}
	return ""
}

// isBindAccount reports whether an entry is the account that the session is bound as, however that was spelled.
func (s *session) isBindAccount(entry record) bool {
	if sid := entry.value("objectsid"); sid != "" && slices.Contains(s.root.attributes["tokengroups"], sid) {
		return true
	}
	if len(s.boundDN) > 1 {
		return s.hasNamingValue(entry.dn) && slices.Equal(parseDN(entry.dn), s.boundDN)
	}
	if s.dialect != ActiveDirectory || len(s.root.attributes["tokengroups"]) > 0 {
		return false
	}
	// The controller has not said who we are, so every name that could be meant counts.
	user := s.options.BindUser
	name, _, _ := strings.Cut(user[strings.IndexByte(user, '\\')+1:], "@")
	return user != "" && (strings.EqualFold(name, entry.value("samaccountname")) || strings.EqualFold(user, entry.value("userprincipalname")))
}

// hasNamingValue is a quick test that spares nearly every DN from being parsed.
func (s *session) hasNamingValue(dn string) bool {
	_, quoted, _ := strings.Cut(s.boundDN[0], "=")
	value, _, _ := strings.Cut(strings.Trim(quoted, `"`), " ")
	return strings.Contains(dn, `\`) || strings.Contains(value, `\`) || strings.Contains(strings.ToLower(dn), value)
}

// identifyAccount finds the DN that the session is bound as. A certificate or a
// keytab does not show it, so then the server is asked.
func (s *session) identifyAccount(ctx context.Context) error {
	s.boundDN = parseDN(s.options.BindUser)
	if !s.options.Passwords || s.dialect == ActiveDirectory || !s.options.External && s.options.Kerberos == nil {
		return nil
	}
	err := s.server.do(ctx, func() error {
		result, err := s.server.conn.WhoAmI(nil)
		if err == nil {
			s.boundDN = parseDN(strings.TrimPrefix(result.AuthzID, "dn:"))
		}
		return err
	})
	if s.server.alive() {
		return nil
	}
	return err
}
