package ldap

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
	"golang.org/x/text/unicode/norm"

	"github.com/idbridge/idbridge/connectors"
)

// foldedDN is a DN's parts, from the entry outwards, in a form that is the same
// for every spelling.
type foldedDN []string

// parseDN folds a DN as most servers do. One that does not parse is equal only to itself.
func parseDN(text string) foldedDN { return Generic.parseDN(text) }

// parseDN folds a DN as the dialect's servers do. For Windows, a second space makes another name.
func (d Dialect) parseDN(text string) foldedDN {
	fold := foldText
	if d == ActiveDirectory {
		fold = foldCase
	}
	parsed, err := goldap.ParseDN(escapeQuoted(text))
	if err != nil {
		return foldedDN{text}
	}
	folded := make(foldedDN, len(parsed.RDNs))
	for index, rdn := range parsed.RDNs {
		parts := make([]string, len(rdn.Attributes))
		for position, part := range rdn.Attributes {
			parts[position] = connectors.PrimaryName(strings.TrimSpace(part.Type)) + "=" + strconv.Quote(fold(part.Value))
		}
		slices.Sort(parts)
		folded[index] = strings.Join(parts, "+")
	}
	return folded
}

// quotedValue matches a value in the quotes of RFC 1779, with what comes before and after it.
var quotedValue = regexp.MustCompile(`(^|[^\\])=\s*"((?:[^"\\]|\\.)*)"\s*([,;+]|$)`)

// escapeQuoted rewrites a DN whose values are in quotes, as 389 Directory Server still allows, in today's form.
func escapeQuoted(dn string) string {
	if !strings.Contains(dn, `"`) {
		return dn
	}
	return quotedValue.ReplaceAllStringFunc(dn, func(match string) string {
		parts := quotedValue.FindStringSubmatch(match)
		return parts[1] + "=" + goldap.EscapeDN(strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(parts[2])) + parts[3]
	})
}

// foldText ignores case and repeated spaces, as directories do.
func foldText(text string) string { return strings.Join(strings.Fields(foldCase(text)), " ") }

func foldCase(text string) string { return strings.ToLower(norm.NFC.String(text)) }

// within reports whether the DN is base, or lies below it.
func (d foldedDN) within(base foldedDN) bool {
	return len(d) >= len(base) && slices.Equal(d[len(d)-len(base):], base)
}

func (d foldedDN) key() string { return strings.Join(d, ",") }

func (d foldedDN) parent() foldedDN { return d[min(1, len(d)):] }
