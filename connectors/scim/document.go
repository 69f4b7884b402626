package scim

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// document is a resource's attributes, by key. A singular attribute has one
// element, and an unassigned one is absent. This is also the stored form.
type document map[string][]element

// element is one value of an attribute: its sub-attributes by key, or a simple
// value under the empty key. Everything is kept as text; the schema has the types.
type element map[string]string

func simple(value string) []element { return []element{{"": value}} }

// text returns a singular simple attribute's value.
func (d document) text(key string) string {
	if len(d[key]) == 0 {
		return ""
	}
	return d[key][0][""]
}

// set replaces an attribute's values, dropping the empty ones.
func (d document) set(key string, values []element) {
	if d[key] = slices.DeleteFunc(values, func(value element) bool { return len(value) == 0 }); len(d[key]) == 0 {
		delete(d, key)
	}
}

func (d document) clone() document {
	copied := make(document, len(d))
	for key, values := range d {
		copied[key] = cloneElements(values)
	}
	return copied
}

func cloneElements(values []element) []element {
	copied := make([]element, len(values))
	for index, value := range values {
		copied[index] = maps.Clone(value)
	}
	return copied
}

func (d document) equal(other document) bool {
	return maps.EqualFunc(d, other, func(a, b []element) bool { return slices.EqualFunc(a, b, maps.Equal) })
}

func isNull(raw json.RawMessage) bool { return len(raw) == 0 || string(raw) == "null" }

func isNumber(raw json.RawMessage) bool { return raw[0] == '-' || '0' <= raw[0] && raw[0] <= '9' }

// decodeObject returns an object's members, and their names in order.
func decodeObject(raw json.RawMessage) (members map[string]json.RawMessage, names []string, isObject bool) {
	if len(raw) == 0 || raw[0] != '{' || json.Unmarshal(raw, &members) != nil {
		return nil, nil, false
	}
	return members, slices.Sorted(maps.Keys(members)), true
}

func decodeList(raw json.RawMessage) (items []json.RawMessage, isList bool) {
	return items, len(raw) > 0 && raw[0] == '[' && json.Unmarshal(raw, &items) == nil
}

// decodeSimple checks a simple value against its type, and returns it as text.
func decodeSimple(of *attribute, path string, raw json.RawMessage) (string, error) {
	var value any
	if isNumber(raw) {
		value = json.Number(raw) // a float64 would round a large integer
		if of.dataType == "string" {
			value = string(raw) // as from an HR system that keeps ids as numbers
		}
	} else if err := json.Unmarshal(raw, &value); err != nil {
		return "", badRequest(invalidSyntax, "%s is not valid JSON", path)
	}
	// Entra ID sends booleans and numbers as text.
	if text, isText := value.(string); isText {
		switch of.dataType {
		case "boolean":
			if flag, ok := parseBoolean(text); ok {
				value = flag
			}
		case "integer", "decimal":
			if json.Valid([]byte(text)) {
				value = json.Number(text)
			}
		}
	}
	checked, problem := of.ValidateSingular(value)
	if problem != nil {
		return "", badRequest(invalidValue, "%s must be of type %s", path, of.dataType)
	}
	if number, isDecimal := checked.(float64); isDecimal {
		return strconv.FormatFloat(number, 'f', -1, 64), nil
	}
	return fmt.Sprint(checked), nil
}

func parseBoolean(text string) (flag, ok bool) {
	return strings.EqualFold(text, "true"), strings.EqualFold(text, "true") || strings.EqualFold(text, "false")
}

// decodeElement decodes one value of an attribute. It also lists the
// sub-attributes that are null. Undeclared and read-only ones are ignored.
func decodeElement(of *attribute, raw json.RawMessage) (value element, nulls []string, err error) {
	if len(of.subs) == 0 {
		text, err := decodeSimple(of, of.key, raw)
		return element{"": text}, nil, err
	}
	members, names, isObject := decodeObject(raw)
	if !isObject {
		// A manager, a role or a member may come as its bare value.
		if raw[0] != '"' && !isNumber(raw) || of.sub(subValue) == nil {
			return nil, nil, badRequest(invalidValue, "%s must be an object", of.key)
		}
		members, names = map[string]json.RawMessage{subValue: raw}, []string{subValue}
		for _, sub := range of.subs {
			nulls = append(nulls, sub.key)
		}
		if string(raw) == `""` {
			return element{}, nulls, nil
		}
	}
	value = element{}
	for _, name := range names {
		sub := of.sub(name)
		if sub == nil && strings.EqualFold(name, keyDisplayName) {
			sub = of.sub("display") // as Microsoft names a member
		}
		switch {
		case sub == nil, sub.readOnly:
		case isNull(members[name]):
			nulls = append(nulls, sub.key)
		default:
			if value[sub.key], err = decodeSimple(sub, of.key+"."+sub.key, members[name]); err != nil {
				return nil, nil, err
			}
		}
	}
	if of.key == keyMembers {
		return value, nulls, identifyMember(value, members["$ref"])
	}
	return value, nulls, nil
}

// identifyMember takes a member's id from the end of its value, or else of its $ref. No id has a slash.
func identifyMember(member element, reference json.RawMessage) error {
	address := member[subValue]
	if address == "" {
		_ = json.Unmarshal(reference, &address) // anything but text names nobody
	}
	address = strings.TrimRight(address, "/")
	if member[subValue] = address[strings.LastIndexByte(address, '/')+1:]; member[subValue] == "" {
		return badRequest(invalidValue, "each member needs a value, or a $ref that ends in its id")
	}
	return nil
}
