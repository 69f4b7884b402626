package ldap

import (
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
)

// The tags of RFC 4511 that a search's entry has.
const (
	tagInteger, tagText, tagSequence, tagSet = 0x02, 0x04, 0x30, 0x31
	tagEntry                                 = 0x64
)

// berHeader returns the sizes of an element's header and content. The header's is 0 if it is cut short, or has a form that LDAP does not use.
func berHeader(data []byte) (header int, content int64) {
	const longForm, mostDigits = 0x80, 4
	if len(data) < 2 {
		return 0, 0
	}
	if data[1] < longForm {
		return 2, int64(data[1])
	}
	digits := int(data[1] - longForm)
	if digits == 0 || digits > mostDigits || len(data) < 2+digits {
		return 0, 0
	}
	for _, digit := range data[2 : 2+digits] {
		content = content<<8 | int64(digit)
	}
	return 2 + digits, content
}

// cutElement splits off the first element, which must have the tag.
func cutElement(data []byte, tag byte) (content, rest []byte, ok bool) {
	header, size := berHeader(data)
	if header == 0 || data[0] != tag || size > int64(len(data)-header) {
		return nil, nil, false
	}
	return data[header : header+int(size)], data[header+int(size):], true
}

// countElements returns -1 unless the data is nothing but elements with the tag.
func countElements(data []byte, tag byte) (count int) {
	for ; len(data) > 0; count++ {
		var ok bool
		if _, data, ok = cutElement(data, tag); !ok {
			return -1
		}
	}
	return count
}

// attributeNames has the lower-case form of each name that a server has sent, as every entry repeats them.
type attributeNames map[string]string

func (n attributeNames) fold(name []byte) string {
	const mostKept, longestKept = 1000, 100
	folded, known := n[string(name)]
	if !known {
		if folded = strings.ToLower(string(name)); len(n) < mostKept && len(name) <= longestKept {
			n[string(name)] = folded
		}
	}
	return folded
}

// decodeEntry reads a message that is a search's entry, without the library's tree, which takes 11 times its size.
// The entry is nil for any other message, and for one that has controls or is unusual in any way. Its attribute names are in lower case.
func decodeEntry(message []byte, names attributeNames) (messageID []byte, entry *goldap.Entry) {
	body, _, _ := cutElement(message, tagSequence)
	messageID, body, _ = cutElement(body, tagInteger)
	body, controls, _ := cutElement(body, tagEntry)
	dn, body, _ := cutElement(body, tagText)
	list, extra, ok := cutElement(body, tagSequence)
	count := countElements(list, tagSequence)
	if !ok || count < 0 || len(controls)+len(extra) > 0 || len(messageID) == 0 || len(messageID) > 4 {
		return nil, nil
	}
	attributes, singles := make([]goldap.EntryAttribute, count), make([]string, count)
	entry = &goldap.Entry{DN: string(dn), Attributes: make([]*goldap.EntryAttribute, count)}
	for index := range attributes {
		body, list, _ = cutElement(list, tagSequence)
		name, body, _ := cutElement(body, tagText)
		set, extra, ok := cutElement(body, tagSet)
		count := countElements(set, tagText)
		if !ok || count < 0 || len(extra) > 0 {
			return nil, nil
		}
		values := singles[index : index+1 : index+1] // most attributes have one
		if count != 1 {
			values = make([]string, count)
		}
		for place := range values {
			body, set, _ = cutElement(set, tagText)
			values[place] = string(body)
		}
		attributes[index] = goldap.EntryAttribute{Name: names.fold(name), Values: values}
		entry.Attributes[index] = &attributes[index]
	}
	return messageID, entry
}
