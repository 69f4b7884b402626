package scim

import (
	"encoding/json"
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

// object builds a JSON object, with its members in the order in which they are added.
type object []byte

func (o *object) add(name string, value []byte) {
	if len(value) > 0 {
		*o = append(append(append(append(*o, ','), quote(name)...), ':'), value...)
	}
}

// finish returns nothing for an object with no members.
func (o object) finish() []byte { return enclose('{', o, '}') }

// enclose puts brackets around items, each of which has a comma in front.
func enclose(opening byte, items []byte, closing byte) []byte {
	if len(items) == 0 {
		return nil
	}
	items[0] = opening
	return append(items, closing)
}

func quote(text string) []byte {
	if !strings.ContainsFunc(text, func(char rune) bool { return char < ' ' || char > '~' || char == '"' || char == '\\' }) {
		return []byte(`"` + text + `"`)
	}
	quoted, _ := json.Marshal(text) // cannot fail for a string
	return quoted
}

// render writes the chosen attributes of a document, in the schema's order.
func render(of *kind, attributes document, chosen selection) json.RawMessage {
	sections := map[string]*object{"": {}}
	for _, candidate := range of.attributes {
		// Some clients add nobody to a group that has no list.
		if candidate.key == keyMembers && len(attributes[keyMembers]) == 0 && chosen.wants(candidate) {
			sections[""].add(keyMembers, []byte("[]"))
		}
		if len(attributes[candidate.key]) > 0 && chosen.wants(candidate) {
			if sections[candidate.extension] == nil {
				sections[candidate.extension] = &object{}
			}
			sections[candidate.extension].add(candidate.Name(), renderValues(candidate, attributes[candidate.key], chosen))
		}
	}
	for _, extension := range of.extensions {
		if section := sections[extension.ID]; section != nil {
			sections[""].add(extension.ID, section.finish())
		}
	}
	return sections[""].finish()
}

func renderValues(of *attribute, values []element, chosen selection) []byte {
	var items []byte
	for _, value := range values {
		var item []byte
		if len(of.subs) == 0 {
			item = renderSimple(of, value[""])
		} else {
			var members object
			for _, sub := range of.subs {
				if text, assigned := value[sub.key]; assigned && chosen.wantsSub(of, sub) {
					members.add(sub.key, renderSimple(sub, text))
				}
			}
			item = members.finish()
		}
		if !of.MultiValued() {
			return item
		}
		if len(item) > 0 {
			items = append(append(items, ','), item...)
		}
	}
	return enclose('[', items, ']')
}

// renderSimple quotes a value that does not fit its type, as after a custom attribute's type has changed.
func renderSimple(of *attribute, text string) []byte {
	numeric := (of.dataType == "integer" || of.dataType == "decimal") && strings.Trim(text, "-.0123456789") == "" && json.Valid([]byte(text))
	if numeric || of.dataType == "boolean" && (text == "true" || text == "false") {
		return []byte(text)
	}
	return quote(text)
}
