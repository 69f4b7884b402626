package yamlconfig

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/words"
)

const (
	// maxValues stops aliases from multiplying a small file into a huge one.
	maxValues = 100_000
	maxDepth  = 32
	// maxBytes bounds the parser, which can take 600 times a file's size in memory.
	maxBytes = 256 << 10
)

// decoder fills a struct from the parsed tree. The library's own decoder would
// read the password 0123 as a number, could not expand ${VAR} into a number,
// and quotes neighbouring lines, secrets included, in its errors.
type decoder struct {
	*Document
	lookupEnv func(string) (string, bool)
	anchors   map[string]ast.Node
	values    int
}

// Decode fills the struct that into points to. A key that the file leaves out keeps its value.
func (d *Document) Decode(text string, into any, lookupEnv func(string) (string, bool)) {
	if len(text) > maxBytes {
		d.rejectLine(1, fmt.Sprintf("the file is larger than the limit of %d KiB", maxBytes>>10))
		return
	}
	tokens := lexer.Tokenize(text)
	if line, deep := nestedTooDeeply(tokens); deep {
		d.rejectLine(line, fmt.Sprintf("values are nested more than %d deep", maxDepth))
		return
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		d.rejectSyntax(err)
		return
	}
	var bodies []ast.Node
	for _, doc := range file.Docs {
		if doc.Body != nil && doc.Body.Type() != ast.DirectiveType {
			bodies = append(bodies, doc.Body)
		}
	}
	if len(bodies) != 1 {
		d.rejectLine(1, fmt.Sprintf("the file must hold one YAML document, and holds %d", len(bodies)))
		return
	}
	walker := decoder{Document: d, lookupEnv: lookupEnv, anchors: map[string]ast.Node{}}
	walker.value("", bodies[0], reflect.ValueOf(into).Elem())
}

func nestedTooDeeply(tokens token.Tokens) (line int, deep bool) {
	depth := 0
	for _, next := range tokens {
		switch next.Type {
		case token.SequenceStartType, token.MappingStartType:
			if depth++; depth > maxDepth {
				return next.Position.Line, true
			}
		case token.SequenceEndType, token.MappingEndType:
			depth--
		}
	}
	return 0, false
}

var quotedText = regexp.MustCompile(`"[^"]*"`)

func (d *Document) rejectSyntax(err error) {
	located, ok := errors.AsType[yaml.Error](err)
	if !ok || located.GetToken() == nil {
		d.rejectLine(1, "the file is not valid YAML")
		return
	}
	message := located.GetMessage()
	if !strings.HasPrefix(message, "mapping key") {
		message = quotedText.ReplaceAllString(message, "the value")
	}
	if strings.Contains(message, "',' or") {
		message += ` (inside { } or [ ], write "${VAR}" in quotes)`
	}
	d.rejectLine(located.GetToken().Position.Line, "not valid YAML: "+message)
}

// unwrap follows anchors, aliases and tags to the value itself.
func (d *decoder) unwrap(key string, node ast.Node) ast.Node {
	switch wrapper := node.(type) {
	case *ast.AnchorNode:
		value := d.unwrap(key, wrapper.Value)
		d.anchors[wrapper.Name.GetToken().Value] = value
		return value
	case *ast.AliasNode:
		if value, ok := d.anchors[wrapper.Value.GetToken().Value]; ok {
			return value
		}
		d.Reject(key, "the value starts with *, but names no anchor; put it in quotes")
		return nil
	case *ast.TagNode:
		if wrapper.Start.Value != "!!str" {
			d.Reject(key, "the value starts with !; put it in quotes")
			return nil
		}
		return d.unwrap(key, wrapper.Value)
	case *ast.NullNode:
		return nil
	}
	return node
}

func (d *decoder) value(key string, node ast.Node, into reflect.Value) {
	if d.values++; d.values > maxValues {
		if d.values == maxValues+1 {
			d.Reject(key, "the file has more than %d values", maxValues)
		}
		return
	}
	if node = d.unwrap(key, node); node == nil {
		return // null keeps the default
	}
	switch kind := into.Kind(); {
	case kind == reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		d.value(key, node, into.Elem())
	case kind == reflect.Slice:
		d.list(key, node, into)
	case kind == reflect.Map, kind == reflect.Struct && into.Type() != reflect.TypeFor[secret.Text]():
		d.section(key, node, into, 0)
	default:
		if err := d.scalar(key, node, into); err != nil {
			d.Reject(key, "%v", err)
		}
		d.noteSecret(key, node.GetToken().Value, into)
	}
}

var secretFileKey = regexp.MustCompile(`(key_file|password_file|keytab)$`)

func (d *decoder) noteSecret(key, written string, value reflect.Value) {
	switch value.Interface().(type) {
	case Path:
		if secretFileKey.MatchString(key) {
			d.SecretFiles[key] = value.String()
		}
	case secret.Text:
		if !strings.Contains(written, "${") && (key != "store.url" || strings.Contains(written, "@")) && !slices.Contains(slices.Collect(maps.Values(d.SecretFiles)), d.path) {
			d.SecretFiles["the configuration, for "+key] = d.path
		}
	}
}

// list takes a single value as a list of one.
func (d *decoder) list(key string, node ast.Node, into reflect.Value) {
	items := []ast.Node{node}
	if sequence, ok := node.(*ast.SequenceNode); ok {
		items = sequence.Values
		// YAML would split [ou=People,dc=corp] in two, and the second is a wider scope.
		if sequence.IsFlowStyle && len(items) > 1 && (strings.Contains(key, ".users.") || strings.Contains(key, ".groups.")) && slices.ContainsFunc(items, isBareDNPart) {
			d.Reject(key, "inside [ ], a DN needs quotes")
		}
	}
	into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
	for index, item := range items {
		itemKey := fmt.Sprintf("%s[%d]", key, index)
		d.lines[itemKey] = item.GetToken().Position.Line
		if element, ok := into.Index(index).Addr().Interface().(interface{ SetDefaults() }); ok {
			element.SetDefaults()
		}
		d.value(itemKey, item, into.Index(index))
	}
}

func isBareDNPart(node ast.Node) bool {
	return node.GetToken().Type == token.StringType && strings.Contains(node.GetToken().Value, "=")
}

func (d *decoder) section(key string, node ast.Node, into reflect.Value, merges int) {
	section, ok := node.(*ast.MappingNode)
	if !ok || merges > maxDepth {
		d.Reject(key, "expected keys with values")
		return
	}
	// Merged keys go first, so that the section's own replace them.
	for _, pair := range section.Values {
		if pair.Key.IsMergeKey() {
			d.section(key, d.unwrap(key, pair.Value), into, merges+1)
		}
	}
	for _, pair := range section.Values {
		if !pair.Key.IsMergeKey() {
			d.member(key, pair, into)
		}
	}
}

func (d *decoder) member(parent string, pair *ast.MappingValueNode, into reflect.Value) {
	name := pair.Key.GetToken().Value
	key := strings.TrimPrefix(parent+"."+name, ".")
	d.lines[key] = pair.Key.GetToken().Position.Line

	if into.Kind() == reflect.Map {
		if into.IsNil() {
			into.Set(reflect.MakeMap(into.Type()))
		}
		element := reflect.New(into.Type().Elem()).Elem()
		d.value(key, pair.Value, element)
		into.SetMapIndex(reflect.ValueOf(name).Convert(into.Type().Key()), element)
		return
	}
	var known []string
	for _, field := range reflect.VisibleFields(into.Type()) {
		tag := field.Tag.Get("yaml")
		if tag == "" {
			continue
		}
		if tag == name {
			d.value(key, pair.Value, into.FieldByIndex(field.Index))
			return
		}
		known = append(known, tag)
	}
	if strings.HasSuffix(parent, ".bind") && pair.Value.Type() == ast.NullType {
		// In {user: a, password: b,c}, the "key" c is the end of the password.
		d.Reject(parent, "a key has no value; put values that hold a comma in quotes")
		return
	}
	switch near, sections := words.Nearest(name, known), sectionsWith(into.Type(), name); {
	case len(sections) > 0:
		d.Reject(key, "unknown key here; it belongs under %s", strings.Join(sections, " or "))
	case near != "":
		d.Reject(key, "unknown key; did you mean %s?", near)
	default:
		d.Reject(key, "unknown key; the keys here are %s", strings.Join(known, ", "))
	}
}

// sectionsWith names the subsections that have a key, as one that is not indented enough is meant for.
func sectionsWith(parent reflect.Type, key string) (names []string) {
	hasKey := func(field reflect.StructField) bool { return field.Tag.Get("yaml") == key }
	for _, field := range reflect.VisibleFields(parent) {
		if name := field.Tag.Get("yaml"); name != "" && field.Type.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(field.Type), hasKey) {
			names = append(names, name)
		}
	}
	return names
}
