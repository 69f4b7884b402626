package ldap

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

var (
	// firstRDN is an entry's own name. People in an OU that is a conflict are not conflicts themselves.
	firstRDN = regexp.MustCompile(`^(?s:[^,\\]|\\.)*`)
	// exchangeName matches the names and the logins that Exchange gives to its own mailboxes.
	exchangeName = regexp.MustCompile(`(?i)^(CN=)?(SystemMailbox\{|DiscoverySearchMailbox ?\{|CAS_\{|FederatedEmail\.4c1f4d8b|Migration\.8f3e7716|` +
		`Exchange Online-ApplicationAccount$|HealthMailbox[0-9a-f]{7,32}$|SM_[0-9a-f]{17}$)`)
)

// exchangeSystemTypes are the bits of msExchRecipientTypeDetails for mailboxes that are nobody's: system
// attendant, system, arbitration, plan, discovery, public folder, monitoring, and two for audit logs.
const exchangeSystemTypes = 0x2000 | 0x4000 | 0x800000 | 0x1000000 | 0x20000000 | 1<<36 | 1<<39 | 1<<42 | 1<<46

// leftOutAttributes are those that leftOut goes by.
func (s *session) leftOutAttributes() []string {
	if s.dialect != ActiveDirectory {
		return nil
	}
	return []string{"sAMAccountName", "msExchRecipientTypeDetails"}
}

// leftOut says why an entry in scope is no person or group of its own, or nothing.
func (s *session) leftOut(entry record) string {
	if s.dialect != ActiveDirectory {
		return ""
	}
	name, login := firstRDN.FindString(entry.dn), entry.value("samaccountname")
	types, _ := parseNumber(entry.value("msexchrecipienttypedetails"))
	switch {
	case connectors.MarksConflict(name), connectors.MarksConflict(login):
		return "a replication conflict"
	case types > 0 && types&exchangeSystemTypes != 0, exchangeName.MatchString(name), exchangeName.MatchString(login),
		strings.Contains(strings.ToUpper(entry.dn), ",CN=MICROSOFT EXCHANGE SYSTEM OBJECTS,"):
		return "a system object of Exchange"
	}
	return ""
}

// leftOutTally sums up what a read leaves out, since Exchange has a few mailboxes for each database.
type leftOutTally map[string][]string

func (t leftOutTally) add(entry connectors.Entry) {
	if entry.LeftOut != "" && !entry.OutOfScope {
		t[entry.LeftOut] = append(t[entry.LeftOut], entry.DN)
	}
}

func (t leftOutTally) warnings() (warnings []string) {
	for _, why := range slices.Sorted(maps.Keys(t)) {
		warnings = append(warnings, connectors.LeftOutWarning(why, t[why]))
	}
	return warnings
}
