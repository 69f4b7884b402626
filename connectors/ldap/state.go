package ldap

import (
	"context"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// accountState is what an entry says about whether its owner may sign in.
type accountState struct {
	// locks names each attribute that refuses a sign-in now.
	locks []string
	// expires is the earliest end that the directory has set, and expiresBy its attribute.
	expires   time.Time
	expiresBy string
	// unknown says why the state cannot be told, and what to do about it.
	unknown string
}

// lockRule is a lasting way in which a directory refuses a sign-in. A lockout
// after bad guesses is not one, since anybody can cause it.
type lockRule struct {
	attribute string
	// folded is the attribute in lower case.
	folded string
	locks  func(value string, now time.Time) bool
}

func lockedBy(attribute string, locks func(value string, now time.Time) bool) lockRule {
	return lockRule{attribute, strings.ToLower(attribute), locks}
}

// Bits of userAccountControl.
const (
	accountDisabled      = 0x2
	trustOrMachine       = 0x800 | 0x1000 | 0x2000
	passwordNeverExpires = 0x10000
	smartCardRequired    = 0x40000
)

var domainLocks = []lockRule{
	lockedBy("userAccountControl", hasBit(accountDisabled)),
	lockedBy("logonHours", func(hours string, _ time.Time) bool { return hours != "" && strings.Trim(hours, "\x00") == "" }),
}

var directoryLocks = []lockRule{
	lockedBy("nsAccountLock", isTrue),
	lockedBy("pwdAccountLockedTime", func(value string, _ time.Time) bool { return strings.HasPrefix(value, "000001010000") }),
	lockedBy("pwdStartTime", func(value string, now time.Time) bool { return parseTime(value).After(now) }),
	lockedBy("sambaAcctFlags", func(flags string, _ time.Time) bool { return strings.Contains(strings.ToUpper(flags), "D") }),
	lockedBy("krbTicketFlags", hasBit(0x40)), // MIT Kerberos: DISALLOW_ALL_TIX
	lockedBy("krb5KDCFlags", hasBit(0x80)),   // Heimdal: invalid
	lockedBy("ds-pwp-account-disabled", isTrue),
	lockedBy("loginDisabled", isTrue),
}

// expiryRule is an attribute that ends an account at a time. Its function returns the zero time for never.
type expiryRule struct {
	attribute, folded string
	parse             func(string) time.Time
}

func expiresBy(attribute string, parse func(string) time.Time) expiryRule {
	return expiryRule{attribute, strings.ToLower(attribute), parse}
}

// directoryExpiries leave out shadowExpire and accountExpires, which the default mapping reads.
var directoryExpiries = []expiryRule{
	expiresBy("pwdEndTime", parseTime),
	expiresBy("krbPrincipalExpiration", parseKerberosTime),
	expiresBy("krb5ValidEnd", parseKerberosTime),
	expiresBy("sambaKickoffTime", parseSambaTime),
	expiresBy("ds-pwp-account-expiration-time", parseTime),
	expiresBy("loginExpirationTime", parseTime),
}

// idleRule locks an account that has not been used for as long as its policy entry allows.
type idleRule struct {
	policy, limit, lastUse string
}

var idleRules = []idleRule{
	{"pwdPolicySubentry", "pwdMaxIdle", "pwdLastSuccess"},
	{"acctPolicySubentry", "accountInactivityLimit", "lastLoginTime"},
}

func isTrue(value string, _ time.Time) bool {
	return strings.EqualFold(strings.TrimSpace(value), "TRUE")
}

func hasBit(bit int64) func(string, time.Time) bool {
	return func(value string, _ time.Time) bool {
		flags, _ := parseNumber(value)
		return flags&bit != 0
	}
}

func parseNumber(value string) (int64, bool) {
	if value == "" {
		return 0, false
	}
	number, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64)
	return number, err == nil
}

// parseTime reads a generalized time, whose minutes and seconds are optional. It is zero for anything else.
func parseTime(value string) time.Time {
	if value = strings.TrimSpace(value); value == "" {
		return time.Time{}
	}
	for _, layout := range []string{generalizedTime, "200601021504Z0700", "2006010215Z0700"} {
		if moment, err := time.Parse(layout, value); err == nil {
			return moment.UTC()
		}
	}
	return time.Time{}
}

// parseKerberosTime takes the start of 1970 for never, as a KDC does.
func parseKerberosTime(value string) time.Time {
	if moment := parseTime(value); moment.Unix() > 0 {
		return moment
	}
	return time.Time{}
}

// parseSambaTime takes both zero and the largest 32-bit time for never.
func parseSambaTime(value string) time.Time {
	if seconds, _ := parseNumber(value); seconds > 0 && seconds < math.MaxInt32 {
		return time.Unix(seconds, 0).UTC()
	}
	return time.Time{}
}

func accountControl(entry record) (flags int64, known bool) {
	return parseNumber(entry.value("useraccountcontrol"))
}

func (s *session) stateAttributes() []string {
	names := strings.Fields(s.options.DisabledAttribute)
	for _, rule := range s.lockRules() {
		names = append(names, rule.attribute)
	}
	if s.dialect == ActiveDirectory {
		return names
	}
	for _, rule := range directoryExpiries {
		names = append(names, rule.attribute)
	}
	for _, rule := range idleRules {
		names = append(names, rule.policy, rule.lastUse)
	}
	return append(names, "shadowLastChange", "shadowMax", "shadowInactive")
}

func (s *session) lockRules() []lockRule {
	if s.dialect == ActiveDirectory {
		return domainLocks
	}
	return directoryLocks
}

// state reads every way in which the directory refuses the entry's owner.
func (s *session) state(ctx context.Context, entry record, now time.Time) accountState {
	state := accountState{unknown: s.whyStateIsUnknown(entry)}
	disables := func(value string) bool { return strings.EqualFold(strings.TrimSpace(value), s.options.DisabledValue) }
	if slices.ContainsFunc(entry.attributes[strings.ToLower(s.options.DisabledAttribute)], disables) {
		state.locks = append(state.locks, s.options.DisabledAttribute+"="+s.options.DisabledValue)
	}
	for _, rule := range s.lockRules() {
		if value := entry.value(rule.folded); value != "" && rule.locks(value, now) {
			state.locks = append(state.locks, rule.attribute)
		}
	}
	if s.dialect == ActiveDirectory {
		return state
	}
	for _, rule := range directoryExpiries {
		end := rule.parse(entry.value(rule.folded))
		if !end.IsZero() && !end.After(now) {
			state.locks = append(state.locks, rule.attribute)
		}
		if !end.IsZero() && (state.expires.IsZero() || end.Before(state.expires)) {
			state.expires, state.expiresBy = end, rule.attribute
		}
	}
	if s.options.Passwords && hasLockedPassword(entry) {
		state.locks = append(state.locks, "userPassword")
	}
	if shadowAgedOut(entry, now) {
		state.locks = append(state.locks, "shadowLastChange")
	}
	s.addIdleLocks(ctx, entry, now, &state)
	return state
}

const grantRead = `let the bind account read it, as by putting the account into the group "Pre-Windows 2000 Compatible Access"`

func (s *session) whyStateIsUnknown(entry record) string {
	if s.dialect != ActiveDirectory {
		if lock := strings.ToUpper(strings.TrimSpace(entry.value("nsaccountlock"))); lock != "" && lock != "TRUE" && lock != "FALSE" {
			return "nsAccountLock is neither TRUE nor FALSE; correct it"
		}
		return entry.stateUnknown
	}
	_, controlKnown := accountControl(entry)
	switch {
	case s.server != nil && s.server.isGlobalCatalog():
		return "port " + s.server.port + " is the global catalog's, which lacks accountExpires and adminCount; use port 636, or 389 with StartTLS"
	case !controlKnown && s.server == nil:
		return "userAccountControl is missing or is not a number; export it, with an account that may read it"
	case !controlKnown:
		return "userAccountControl is missing or is not a number; " + grantRead
	// A controller gives every user this attribute, though an export may leave it out.
	case s.mapsAccountExpires && s.server != nil && entry.value("accountexpires") == "":
		return "accountExpires is missing; " + grantRead
	}
	return ""
}

var (
	// lockedHash matches a hash, with its scheme, that a tool has marked as locked. A password in clear text may start with the same mark.
	lockedHash = regexp.MustCompile(`^(\{[\w.-]+\}(!+[^!]|\*.)|[!*]+(\{[\w.-]+\}|\$\w+\$)|\*LK\*)`)
	// bareLock is also what some tools write for an account that has never had a password.
	bareLock = regexp.MustCompile(`^(\{[\w.-]+\})?!+$`)
)

// hasLockedPassword reports whether "passwd -l", or a tool like it, has locked every value of userPassword.
func hasLockedPassword(entry record) bool {
	hasNTHash := entry.value("sambantpassword") != "" || entry.value("ipanthash") != ""
	works := func(value string) bool {
		return !lockedHash.MatchString(value) && (!hasNTHash || !bareLock.MatchString(value))
	}
	values := entry.attributes["userpassword"]
	return len(values) > 0 && !slices.ContainsFunc(values, works)
}

// shadowAgedOut reports whether the password expired more than shadowInactive
// days ago, after which its owner can no longer change it.
func shadowAgedOut(entry record, now time.Time) bool {
	const secondsPerDay = 24 * 60 * 60
	lastDay := int64(0)
	for _, name := range []string{"shadowinactive", "shadowmax", "shadowlastchange"} {
		days, _ := parseNumber(entry.value(name))
		if days <= 0 || days > math.MaxInt32 {
			return false
		}
		lastDay += days
	}
	return now.Unix()/secondsPerDay > lastDay
}

// addIdleLocks goes only by a recorded use, since a server that records none does not enforce the limit.
func (s *session) addIdleLocks(ctx context.Context, entry record, now time.Time, state *accountState) {
	for _, rule := range idleRules {
		policy, lastUse := entry.value(strings.ToLower(rule.policy)), parseTime(entry.value(strings.ToLower(rule.lastUse)))
		if policy == "" || lastUse.IsZero() {
			continue
		}
		limit, err := s.idleLimit(ctx, policy, rule.limit)
		if err != nil {
			state.unknown = "its policy " + policy + " cannot be read; let the bind account read it"
		} else if limit > 0 && now.Unix()-lastUse.Unix() > limit {
			state.locks = append(state.locks, rule.lastUse)
		}
	}
}

// idleLimit returns a policy's limit in seconds, or zero if it has none.
func (s *session) idleLimit(ctx context.Context, policy, attribute string) (int64, error) {
	return s.idleLimits.get(policy+"\t"+attribute, time.Minute, func() (int64, error) {
		found, err := s.getAll(ctx, []string{policy}, []string{attribute})
		limit, _ := parseNumber(found[policy].value(strings.ToLower(attribute)))
		return limit, err
	})
}
