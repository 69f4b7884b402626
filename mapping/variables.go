package mapping

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/parser"

	"github.com/idbridge/idbridge/connectors"
)

const (
	dnVariable = "dn"
	// The accessors reach what a bare name cannot: attr("msDS-Name") an
	// attribute with a hyphen, and values("mail") every value.
	attrAccessor   = "attr"
	valuesAccessor = "values"
)

// variable is an attribute that an expression reads.
type variable struct {
	attribute, folded string
	allValues         bool
}

// variables are keyed by their name in the compiled expression.
type variables map[string]variable

// findVariables works out which attributes an expression reads, so that the
// source can be asked for exactly those.
func findVariables(text string) (variables, error) {
	tree, err := parser.Parse(text)
	if err != nil {
		return nil, err
	}
	finder := variableFinder{found: variables{}}
	ast.Walk(&tree.Node, &finder)
	for _, name := range finder.others {
		delete(finder.found, name)
	}
	return finder.found, finder.err
}

func (v variables) attributes() []string {
	var names []string
	for found := range maps.Values(v) {
		if found.folded != dnVariable {
			names = append(names, found.attribute)
		}
	}
	return distinct(names)
}

// bind returns the environment in which an expression runs for an entry.
func (v variables) bind(entry connectors.Entry) map[string]any {
	environment := make(map[string]any, len(v))
	for name, found := range v {
		switch {
		case found.allValues:
			environment[name] = entry.Attributes[found.folded]
		case found.folded == dnVariable:
			environment[name] = entry.DN
		default:
			environment[name] = firstValue(entry, found.folded)
		}
	}
	return environment
}

type variableFinder struct {
	found variables
	// others are names of functions and of the expression's own variables.
	others []string
	err    error
}

func (f *variableFinder) Visit(node *ast.Node) {
	if name, found, ok := accessorCall(*node); ok {
		f.found[name] = found
	}
	switch visited := (*node).(type) {
	case *ast.IdentifierNode:
		f.found[visited.Value] = variable{attribute: visited.Value, folded: strings.ToLower(visited.Value)}
	case *ast.VariableDeclaratorNode:
		f.others = append(f.others, visited.Name)
	case *ast.CallNode:
		if callee, ok := visited.Callee.(*ast.IdentifierNode); ok {
			f.others = append(f.others, callee.Value)
			f.checkPattern(callee.Value, visited.Arguments)
		}
	}
}

// checkPattern finds a bad regular expression at start, not at the first entry.
func (f *variableFinder) checkPattern(function string, arguments []ast.Node) {
	if !slices.Contains([]string{regexFindHelper, regexReplaceHelper}, function) || len(arguments) < 2 {
		return
	}
	if pattern, ok := arguments[1].(*ast.StringNode); ok {
		if _, err := regexp.Compile(pattern.Value); err != nil {
			f.err = fmt.Errorf("%s: %w", function, err)
		}
	}
}

// accessorCall recognises attr("name") and values("name").
func accessorCall(node ast.Node) (name string, found variable, ok bool) {
	var function string
	var arguments []ast.Node
	switch call := node.(type) {
	case *ast.MemberNode:
		// name.givenName is SCIM's way of writing attr("name.givenName").
		parent, isName := call.Node.(*ast.IdentifierNode)
		if property, isText := call.Property.(*ast.StringNode); isName && isText && !call.Method {
			function, arguments = attrAccessor, []ast.Node{&ast.StringNode{Value: parent.Value + "." + property.Value}}
		}
	case *ast.BuiltinNode:
		function, arguments = call.Name, call.Arguments
	case *ast.CallNode:
		function, arguments = call.Callee.String(), call.Arguments
	}
	if function != attrAccessor && function != valuesAccessor || len(arguments) != 1 {
		return "", variable{}, false
	}
	literal, ok := arguments[0].(*ast.StringNode)
	if !ok {
		return "", variable{}, false
	}
	found = variable{attribute: literal.Value, folded: strings.ToLower(literal.Value), allValues: function == valuesAccessor}
	return function + ":" + literal.Value, found, true
}

// accessorPatcher replaces each accessor call with its variable.
type accessorPatcher struct{}

func (accessorPatcher) Visit(node *ast.Node) {
	if name, _, ok := accessorCall(*node); ok {
		ast.Patch(node, &ast.IdentifierNode{Value: name})
	}
}
