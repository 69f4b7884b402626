package scim

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"
)

// The limits of a request. A value takes up to 2 KiB of memory while it is being applied.
const maxOperations, maxRequestValues = 10_000, 250_000

// The verbs of PATCH.
const (
	verbAdd     = "add"
	verbReplace = "replace"
	verbRemove  = "remove"
)

// operation is a change to one attribute. Every request becomes a list of
// them: a POST or PUT is one "replace" for each attribute in its body.
type operation struct {
	verb    string
	of, sub *attribute
	filter  *condition
	// explicit is set when the operation had a path of its own.
	explicit bool
	// values is nil when there is no value, and empty for an empty list.
	values []element
	// nulls are the sub-attributes that the value clears.
	nulls []string
	// err is why the operation cannot be applied. It is kept until then, since
	// a request that disables a user goes ahead without its bad parts.
	err error
}

// requestParser turns a request's body into operations.
type requestParser struct {
	kind *kind
	// patching forgives a list for a single value.
	patching   bool
	operations []operation
	values     int
}

func parseResource(of *kind, body json.RawMessage) ([]operation, error) {
	if !bytes.HasPrefix(body, []byte("{")) {
		return nil, badRequest(invalidSyntax, "the body must be a JSON object")
	}
	p := requestParser{kind: of}
	p.spread(verbReplace, "", body)
	return p.operations, nil
}

func parsePatch(of *kind, body json.RawMessage) ([]operation, error) {
	var request struct {
		Operations []json.RawMessage
	}
	switch err := json.Unmarshal(body, &request); {
	case err != nil || request.Operations == nil:
		return nil, badRequest(invalidSyntax, "the body must be an object whose Operations is a list")
	case len(request.Operations) > maxOperations:
		return nil, refusal(http.StatusRequestEntityTooLarge, "a PATCH may have at most %d operations", maxOperations)
	}
	p := requestParser{kind: of, patching: true}
	for _, raw := range request.Operations {
		var given struct {
			Op, Path string
			Value    json.RawMessage
		}
		err := json.Unmarshal(raw, &given)
		switch verb := strings.ToLower(given.Op); {
		case err != nil || verb != verbAdd && verb != verbReplace && verb != verbRemove:
			p.reject(badRequest(invalidSyntax, `each operation needs an op of "add", "replace" or "remove", and its path must be text`))
		case verb != verbRemove && len(given.Value) == 0:
			p.reject(badRequest(invalidValue, "an %s operation needs a value", verb))
		case given.Path != "":
			p.target(verb, given.Path, given.Value, true)
		case verb == verbRemove:
			p.reject(badRequest(noTarget, "a remove operation needs a path"))
		default:
			p.spread(verb, "", given.Value)
		}
	}
	return p.operations, nil
}

func (p *requestParser) reject(err error) { p.operations = append(p.operations, operation{err: err}) }

// spread makes an operation of each member of an object, whose name is its path.
func (p *requestParser) spread(verb, prefix string, value json.RawMessage) {
	if items, isList := decodeList(value); isList && len(items) == 1 {
		value = items[0]
	}
	members, names, isObject := decodeObject(value)
	if !isObject {
		p.reject(badRequest(invalidValue, "the value for a whole resource or extension must be an object"))
	}
	for _, name := range names {
		// Only one level of extension, or nesting could go on as deep as JSON does.
		if _, isSchema := p.kind.schemaNamed(name); isSchema && prefix != "" {
			continue
		}
		path := name
		if !strings.HasPrefix(strings.ToLower(name), "urn:") {
			path = prefix + name
		}
		p.target(verb, path, members[name], false)
	}
}

// target makes the operations for a path. A path that is only a member's name
// is ignored if it is malformed or read-only, since clients send back what they got.
func (p *requestParser) target(verb, text string, value json.RawMessage, explicit bool) {
	if urn, isSchema := p.kind.schemaNamed(text); isSchema {
		p.targetSchema(verb, urn, value)
		return
	}
	parsed, err := path{attribute: text}, error(nil)
	if declared, _ := p.kind.resolve(text); declared == nil { // most paths are plain, and need no parser
		parsed, err = parsePath(text)
	}
	if err != nil {
		// An unknown schema's URN can end in anything.
		if explicit && (!strings.HasPrefix(strings.ToLower(text), "urn:") || strings.Contains(text, "[")) || p.patching && strings.Contains(text, "[") {
			p.reject(badRequest(invalidPath, "the path %.100q is not valid: %v", text, err))
		}
		return
	}
	op := operation{verb: verb, explicit: explicit}
	if op.of, op.sub = p.kind.resolve(parsed.attribute); op.of == nil {
		return
	}
	hadSub := op.sub != nil
	if parsed.sub != "" {
		if op.sub = op.of.sub(parsed.sub); op.sub == nil {
			return
		}
	}
	switch readOnly := op.of.readOnly || op.sub != nil && op.sub.readOnly; {
	case readOnly && (!explicit || !op.of.readOnly):
		return
	case readOnly, op.of.key == keyMembers && op.sub != nil:
		op.err = badRequest(mutability, "%.100s cannot be changed", text)
	case parsed.filter != nil && (hadSub || !op.of.MultiValued() && len(op.of.subs) == 0):
		op.err = badRequest(invalidPath, "%.100s has no values to choose among with [ ]", parsed.attribute)
	case parsed.filter != nil:
		if op.filter, err = (binder{kind: p.kind}).bind(parsed.filter, op.of); err != nil {
			op.err = badRequest(invalidFilter, "the filter in the path %.100q is not valid: %v", text, err)
		}
	}
	if op.err == nil {
		op.err = p.decodeValue(&op, value)
	}
	p.operations = append(p.operations, op)
}

func (p *requestParser) targetSchema(verb, urn string, value json.RawMessage) {
	if verb != verbRemove && !isNull(value) {
		p.spread(verb, urn+":", value)
		return
	}
	for _, of := range p.kind.attributes {
		if of.extension == urn && verb != verbAdd {
			p.operations = append(p.operations, operation{verb: verbRemove, of: of})
		}
	}
}

func (p *requestParser) decodeValue(op *operation, raw json.RawMessage) error {
	takesList := op.of.MultiValued() && op.sub == nil
	if isNull(raw) || op.verb == verbRemove && !takesList {
		return nil
	}
	items, isList := decodeList(raw)
	switch {
	case !isList:
		items = []json.RawMessage{raw}
	case !takesList && (len(items) > 1 || len(items) == 1 && !p.patching && len(op.of.subs) == 0):
		return badRequest(invalidValue, "%s takes a single value", op.of.key)
	}
	if p.values += len(items); p.values > maxRequestValues && len(items) > 1 {
		return refusal(http.StatusRequestEntityTooLarge, "a request may give at most %d members or other values; send them in several", maxRequestValues)
	}
	op.values = []element{}
	for _, item := range items {
		value, err := element{}, error(nil)
		// Microsoft's own library wraps every value, as in [{"$ref":null,"value":"False"}].
		if isList && p.patching && (op.sub != nil || len(op.of.subs) == 0) {
			if wrapper, _, isObject := decodeObject(item); isObject && wrapper[subValue] != nil {
				item = wrapper[subValue]
			}
		}
		switch {
		case isNull(item):
			continue
		case op.sub != nil:
			value[op.sub.key], err = decodeSimple(op.sub, op.of.key+"."+op.sub.key, item)
		default:
			value, op.nulls, err = decodeElement(op.of, item)
		}
		if err != nil {
			return err
		}
		op.values = append(op.values, value)
	}
	return nil
}
