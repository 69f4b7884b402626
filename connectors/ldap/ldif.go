package ldap

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/textfile"
)

// The limits of an entry in an export. A value takes memory however short it is.
const maxEntryBytes, maxEntryValues = 64 << 20, 1_000_000

// ldifReader reads the entries of an export (RFC 2849). It is our own because
// go-ldap/ldif opens the files that "attribute:< URL" lines name, reports the
// end of the entry for an error's line, and quotes lines, hashes included.
type ldifReader struct {
	lines *bufio.Scanner
	// ahead is the line after the one being unfolded, and number its number.
	ahead    string
	hasAhead bool
	number   int
	// unterminated is set when the last line has no newline.
	unterminated bool
	// dn and start are the next entry's DN and line, once those have been read.
	dn    string
	start int
	searchLog
}

func newLDIFReader(source io.Reader) *ldifReader {
	reader := &ldifReader{lines: bufio.NewScanner(textfile.NewReader(source))}
	reader.lines.Buffer(nil, maxEntryBytes)
	reader.lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		reader.unterminated = reader.unterminated || atEOF && len(data) > 0 && !bytes.Contains(data, []byte("\n"))
		return bufio.ScanLines(data, atEOF)
	})
	reader.advance()
	return reader
}

func (r *ldifReader) advance() {
	r.hasAhead = r.lines.Scan()
	r.ahead = r.lines.Text()
	r.number++
}

func damaged(line int, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", line, fmt.Sprintf(format, args...))
}

// unfolded returns the next line with its continuations, and its number.
func (r *ldifReader) unfolded() (line string, number int, err error) {
	if !r.hasAhead {
		if errors.Is(r.lines.Err(), bufio.ErrTooLong) {
			return "", 0, damaged(r.number, "the line is longer than the limit of %d MiB", maxEntryBytes>>20)
		}
		return "", 0, cmp.Or(r.lines.Err(), io.EOF)
	}
	line, number = r.ahead, r.number
	if r.advance(); strings.TrimSpace(line) == "" {
		return "", number, nil
	}
	if !strings.HasPrefix(r.ahead, " ") {
		return line, number, nil
	}
	var joined strings.Builder
	for joined.WriteString(line); strings.HasPrefix(r.ahead, " ") && joined.Len() <= maxEntryBytes; r.advance() {
		joined.WriteString(r.ahead[1:])
	}
	return joined.String(), number, nil
}

var attributeDescription = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]*(;[a-z0-9=*_-]+)*$`)

// parseLine never quotes the line, which may hold a hash. With an error, the name is that of the damaged attribute, if it is known.
func parseLine(line string, number int) (name, value string, err error) {
	name, value, found := strings.Cut(line, ":")
	if name = strings.ToLower(name); !found || !attributeDescription.MatchString(name) {
		return "", "", lineError{damaged(number, `expected "attribute: value"`)}
	}
	name = connectors.PrimaryName(name)
	if value, err = parseValue(value); err != nil {
		return name, "", lineError{damaged(number, "%v", err)}
	}
	return name, value, nil
}

// lineError is damage that ends with its line, so that the rest of the file can be trusted.
type lineError struct{ error }

func parseValue(value string) (string, error) {
	switch {
	case strings.HasPrefix(value, ":"):
		decoded, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(value[1:]), ""))
		if err != nil {
			return "", errors.New("the value is not valid base64")
		}
		return string(decoded), nil
	case strings.HasPrefix(value, "<"):
		return "", errors.New("the value is a URL, which is never opened; export with the values inside the file")
	case !utf8.ValidString(value):
		return "", errors.New("the text is not UTF-8 or UTF-16; save the file as UTF-8, or export with ldifde -u")
	case strings.ContainsRune(value, 0):
		return "", errors.New("the value holds a zero byte")
	}
	return strings.Trim(value, " \t"), nil
}

// next returns the next entry, or io.EOF. It holds an entry back until the next
// has begun well, since a stray empty line cuts one in two. With any other error,
// the entry is what came before the damage. Damage that concerns no other entry is in the entry.
func (r *ldifReader) next() (record, error) {
	if r.start == 0 {
		if err := r.findStart(); err != nil {
			return record{}, err
		}
	}
	entry := record{dn: r.dn, attributes: map[string][]string{}, line: r.start}
	if _, err := goldap.ParseDN(r.dn); err != nil || !utf8.ValidString(r.dn) {
		entry.addDamage("dn", damaged(r.start, "the DN is not valid"))
	}
	r.start = 0
	for size, values := 0, 1; ; values++ {
		name, value, number, err := r.attribute()
		if name == "" && (err == nil || errors.Is(err, io.EOF)) {
			entry.partial, entry.last = r.unterminated && err != nil, err != nil
			break
		}
		if size += len(name) + len(value); size > maxEntryBytes || values > maxEntryValues {
			return entry, damaged(number, "the entry is larger than the limit of %d MiB and %d values", maxEntryBytes>>20, maxEntryValues)
		}
		if _, confined := errors.AsType[lineError](err); confined && name != "dn" {
			entry.addDamage(name, err)
			continue
		}
		if err == nil {
			err = entry.addLine(name, value, number)
		}
		if err != nil {
			return entry, err
		}
	}
	if err := r.findStart(); err != nil && !errors.Is(err, io.EOF) {
		return entry, err
	}
	if len(entry.attributes["objectclass"]) == 0 {
		entry.addDamage("objectclass", damaged(entry.line, "the entry has no objectClass; the file is cut short, or was exported without that attribute"))
	}
	return entry, nil
}

// addDamage takes an empty name for a line that could be any attribute's.
func (r *record) addDamage(name string, err error) {
	if r.damage = cmp.Or(r.damage, err); !slices.Contains(r.damaged, name) {
		r.damaged = append(r.damaged, name)
	}
}

// skipToNextEntry lets next go on after it has met damage, and reports whether anything is left.
func (r *ldifReader) skipToNextEntry() bool {
	for r.start == 0 && r.hasAhead && !strings.HasPrefix(strings.ToLower(r.ahead), "dn:") {
		r.advance()
	}
	return r.start != 0 || r.hasAhead
}

// attribute returns the next line that is not a comment. Its name is empty for an empty line.
func (r *ldifReader) attribute() (name, value string, number int, err error) {
	for {
		line, number, err := r.unfolded()
		if err != nil || line == "" {
			return "", "", number, err
		}
		if line[0] != '#' {
			name, value, err = parseLine(line, number)
			return name, value, number, err
		}
		r.noteComment(line, number)
	}
}

// findStart reads up to the next entry's DN.
func (r *ldifReader) findStart() error {
	for r.start = 0; ; {
		name, value, number, err := r.attribute()
		switch {
		case errors.Is(err, io.EOF):
			err = cmp.Or(r.checkEnd(), err)
		case err != nil, name == "":
		case name != "dn":
			err = r.noteLine(name, value, number)
		default:
			r.dn, r.start = escapeQuoted(value), number
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (r *record) addLine(name, value string, number int) error {
	switch {
	case name == "dn":
		return damaged(number, "an entry must be separated from the one before by an empty line")
	case name == "changetype" && len(r.attributes) == 0:
		if !strings.EqualFold(value, "add") {
			return damaged(number, "this is a list of changes, not an export: only changetype: add can be read")
		}
	case strings.Contains(name, ";deleted"): // kept for replication, in "db2ldif -r"
	default:
		if strings.Contains(name, "csn-") {
			name = replicationState.ReplaceAllString(name, "")
		}
		// ldifde writes the parts of a long list under their ranges.
		name, bounds, ranged := strings.Cut(strings.TrimSuffix(name, ";binary"), ";range=")
		if ranged && name == "member" {
			r.lacksMembers = !strings.HasSuffix(bounds, "*")
		}
		r.attributes[name] = append(r.attributes[name], value)
	}
	return nil
}

var replicationState = regexp.MustCompile(`;(ad|md|vd|vu)csn-[0-9a-f]+`)
