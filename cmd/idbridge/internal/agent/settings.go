package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
)

// settings holds each value of the agent's file as it was written, by a path
// such as "ldap.host" or "filter.groups.0". What is taken is removed, so what
// remains has not been translated.
type settings map[string]string

// parse never quotes the file in an error, as it holds passwords.
func parse(text string) (settings, error) {
	const maxBytes, maxBrackets = 256 << 10, 1000
	if len(text) > maxBytes || strings.Count(text, "[")+strings.Count(text, "{") > maxBrackets {
		return nil, fmt.Errorf("it is past the limit of %d KiB and %d brackets", maxBytes>>10, maxBrackets)
	}
	file, err := parser.ParseBytes([]byte(text), 0)
	if located, ok := errors.AsType[yaml.Error](err); ok && located.GetToken() != nil {
		return nil, fmt.Errorf("line %d is not valid YAML", located.GetToken().Position.Line)
	} else if err != nil {
		return nil, errors.New("it is not valid YAML")
	}
	flat := settings{}
	for _, document := range file.Docs {
		if err := flat.add("", document.Body); err != nil {
			return nil, err
		}
	}
	return flat, nil
}

func (s settings) add(path string, node ast.Node) (err error) {
	child := func(name string, value ast.Node) {
		err = cmp.Or(err, s.add(strings.TrimPrefix(path+"."+name, "."), value))
	}
	switch node := node.(type) {
	case nil, *ast.NullNode, *ast.DirectiveNode:
	case *ast.MappingNode:
		for _, pair := range node.Values {
			child(pair.Key.GetToken().Value, pair.Value)
		}
	case *ast.SequenceNode:
		for index, item := range node.Values {
			child(strconv.Itoa(index), item)
		}
	case *ast.AnchorNode:
		return s.add(path, node.Value)
	case *ast.AliasNode, *ast.TagNode:
		if !strings.HasSuffix(path, "password") {
			return fmt.Errorf("line %d has an alias or a tag; write the value out", node.GetToken().Position.Line)
		}
	case *ast.LiteralNode:
		s[path] = node.Value.Value
	default:
		s[path] = node.GetToken().Value
	}
	return err
}

func (s settings) take(path string) string {
	defer delete(s, path)
	return strings.TrimSpace(s[path])
}

func (s settings) flag(path string) bool {
	return slices.Contains([]string{"true", "yes", "on"}, strings.ToLower(s.take(path)))
}

// has reports whether anything is left at or below a path.
func (s settings) has(path string) bool {
	for key := range s {
		if key == path || strings.HasPrefix(key, path+".") {
			return true
		}
	}
	return false
}

// items returns the paths of a list's items.
func (s settings) items(path string) (paths []string) {
	for s.has(path + "." + strconv.Itoa(len(paths))) {
		paths = append(paths, path+"."+strconv.Itoa(len(paths)))
	}
	return paths
}

// list takes a single value as a list of one.
func (s settings) list(path string) (values []string) {
	for _, item := range append(s.items(path), path) {
		if value := s.take(item); value != "" {
			values = append(values, value)
		}
	}
	return values
}
