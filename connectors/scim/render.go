package scim

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// selection is the attributes and excludedAttributes of a request.
type selection struct {
	// The maps hold keys, and "key.sub" for sub-attributes. only is nil when everything is wanted.
	only, excluded map[string]bool
}

func newSelection(of *kind, only, excluded []string) selection {
	resolve := func(paths []string) map[string]bool {
		keys := map[string]bool{}
		for _, path := range paths {
			path, _, _ = strings.Cut(path, "[") // a filter here is Microsoft's, and selects the whole attribute
			urn, isSchema := of.schemaNamed(path)
			for _, candidate := range of.attributes {
				if isSchema && (candidate.extension == urn || candidate.extension == "" && urn == of.core.ID) {
					keys[candidate.key] = true
				}
			}
			if found, sub := of.resolve(path); sub != nil {
				keys[found.key+"."+sub.key] = true
			} else if found != nil {
				keys[found.key] = true
			}
		}
		return keys
	}
	chosen := selection{excluded: resolve(excluded)}
	if len(only) > 0 {
		chosen.only = resolve(only)
	}
	return chosen
}

// wants reports whether any part of an attribute is to be returned.
func (s selection) wants(of *attribute) bool {
	if of.key == keyID || of.key == keySchemas {
		return true
	}
	if len(of.subs) == 0 {
		return !s.excluded[of.key] && (s.only == nil || s.only[of.key])
	}
	return slices.ContainsFunc(of.subs, func(sub *attribute) bool { return s.wantsSub(of, sub) })
}

func (s selection) wantsSub(of, sub *attribute) bool {
	if s.only == nil && len(s.excluded) == 0 {
		return true
	}
	path := of.key + "." + sub.key
	return !s.excluded[of.key] && !s.excluded[path] && (s.only == nil || s.only[of.key] || s.only[path])
}

// The functions below append to one buffer. Each member or item gets a comma in
// front, and enclose then turns the first comma into a bracket.

// enclose puts brackets around what has been appended since start, if anything has.
func enclose(out []byte, start int, opening, closing byte) []byte {
	if len(out) == start {
		return out
	}
	out[start] = opening
	return append(out, closing)
}

// appendMember appends nothing if the value is nothing. Without a name, it appends an item of a list.
func appendMember(out []byte, name string, appendValue func([]byte) []byte) []byte {
	start := len(out)
	if out = append(out, ','); name != "" {
		out = append(appendQuoted(out, name), ':')
	}
	before := len(out)
	if out = appendValue(out); len(out) == before {
		return out[:start]
	}
	return out
}

func quote(text string) []byte { return appendQuoted(nil, text) }

func appendQuoted(out []byte, text string) []byte {
	for index := range len(text) {
		if char := text[index]; char < ' ' || char > '~' || char == '"' || char == '\\' || char == '<' || char == '>' || char == '&' {
			quoted, _ := json.Marshal(text) // cannot fail for a string
			return append(out, quoted...)
		}
	}
	return append(append(append(out, '"'), text...), '"')
}

// render writes the chosen attributes of a document, in the schema's order.
func render(of *kind, attributes document, chosen selection) json.RawMessage {
	const usualSize = 1 << 10
	out := appendSection(make([]byte, 0, usualSize), of, "", attributes, chosen)
	for _, extension := range of.extensions {
		out = appendMember(out, extension.ID, func(out []byte) []byte {
			return enclose(appendSection(out, of, extension.ID, attributes, chosen), len(out), '{', '}')
		})
	}
	return enclose(out, 0, '{', '}')
}

// appendSection appends the attributes of an extension, or those of the core schema.
func appendSection(out []byte, of *kind, extension string, attributes document, chosen selection) []byte {
	for _, candidate := range of.attributes {
		if candidate.extension != extension {
			continue
		}
		switch values := attributes[candidate.key]; {
		case len(values) > 0 && chosen.wants(candidate):
			out = appendMember(out, candidate.Name(), func(out []byte) []byte { return appendValues(out, candidate, values, chosen) })
		// Some clients add nobody to a group that has no list.
		case candidate.key == keyMembers && chosen.wants(candidate):
			out = append(out, `,"members":[]`...)
		}
	}
	return out
}

func appendValues(out []byte, of *attribute, values []element, chosen selection) []byte {
	if !of.MultiValued() {
		return appendElement(out, of, values[0], chosen)
	}
	start := len(out)
	for _, value := range values {
		out = appendMember(out, "", func(out []byte) []byte { return appendElement(out, of, value, chosen) })
	}
	return enclose(out, start, '[', ']')
}

func appendElement(out []byte, of *attribute, value element, chosen selection) []byte {
	if len(of.subs) == 0 {
		return appendSimple(out, of, value[""])
	}
	start := len(out)
	for _, sub := range of.subs {
		if text, assigned := value[sub.key]; assigned && chosen.wantsSub(of, sub) {
			out = appendMember(out, sub.key, func(out []byte) []byte { return appendSimple(out, sub, text) })
		}
	}
	return enclose(out, start, '{', '}')
}

// appendSimple quotes a value that does not fit its type, as after a custom attribute's type has changed.
func appendSimple(out []byte, of *attribute, text string) []byte {
	numeric := (of.dataType == "integer" || of.dataType == "decimal") && strings.Trim(text, "-.0123456789") == "" && json.Valid([]byte(text))
	if numeric || of.dataType == "boolean" && (text == "true" || text == "false") {
		return append(out, text...)
	}
	return appendQuoted(out, text)
}

// renderList writes one page of a list.
func renderList(resources []json.RawMessage, offset, total int) json.RawMessage {
	out := fmt.Appendf(nil, `{"schemas":["urn:ietf:params:scim:api:messages:2.0:ListResponse"],"totalResults":%d,"startIndex":%d,"itemsPerPage":%d,"Resources":[`,
		total, offset+1, len(resources))
	for index, resource := range resources {
		if index > 0 {
			out = append(out, ',')
		}
		out = append(out, resource...)
	}
	return append(out, "]}"...)
}
