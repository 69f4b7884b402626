package connectors

import (
	"fmt"
	"strings"
)

// Absence says what it means that an entry came without an attribute.
type Absence int

// The meanings.
const (
	// AbsenceUnexplained is all that an export or Active Directory can say: what is hidden looks like what is not there.
	AbsenceUnexplained Absence = iota
	// AbsenceProven means that the account may read the attribute, and the entry has none.
	AbsenceProven
	// AbsenceHidden means that an access rule keeps the attribute from the account.
	AbsenceHidden
	// AbsenceUndefined means that the server's schema has no such attribute.
	AbsenceUndefined
)

// AttributeUse is an attribute that a source's settings rely on.
type AttributeUse struct {
	Name string
	// Setting is the key that names it. It is empty for a default.
	Setting string
	// SampleDN is an entry that could have it.
	SampleDN string
	// Unrequested is set when reads do not ask for it, as with the attributes of a filter.
	Unrequested bool
	// MayBeUnused is set when it is normal that no entry has it.
	MayBeUnused bool
	// Locks is set for one that disables an account.
	Locks bool
	// Filters is set for one that a filter for people tests.
	Filters bool
}

// AttributeFinding is a fault in an AttributeUse.
type AttributeFinding struct {
	Cause, Cure string
	// Certain is false if the attribute may only be unused.
	Certain bool
}

// FileTimeSeconds returns a Windows time, which counts ticks of 100 ns since 1601,
// in Unix seconds. The ticks would overflow a time.Duration.
func FileTimeSeconds(ticks int64) int64 {
	const ticksPerSecond, epoch = 10_000_000, -11_644_473_600
	return ticks/ticksPerSecond + epoch
}

// MarksConflict reports whether Active Directory has mangled a name, because two controllers each gave it to another entry.
func MarksConflict(name string) bool {
	name = strings.ToUpper(name)
	return strings.Contains(name, "\nCNF:") || strings.Contains(name, `\0ACNF:`) || strings.HasPrefix(name, "$DUPLICATE-")
}

// LeftOutWarning tells of the entries that have one reason in LeftOut.
func LeftOutWarning(why string, dns []string) string {
	const named = 5
	list := fmt.Sprintf("%q", dns[:min(len(dns), named)])
	if len(dns) > named {
		list += fmt.Sprintf(" and %d more", len(dns)-named)
	}
	return fmt.Sprintf("left out as %s: %s; nothing is made for these, and whatever the pool has of them already is kept in step", why, list)
}
