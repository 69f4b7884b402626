package mapping

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/file"

	"github.com/idbridge/idbridge/connectors"
)

// rule computes one field.
type rule struct {
	// attributes are what it reads, as they were spelled.
	attributes []string
	// text is the rule as it was configured. It is empty for a default.
	text     string
	evaluate func(connectors.Entry) (string, error)
}

// attributeName takes LDAP's options, and SCIM's schema URNs and sub-attributes.
var attributeName = regexp.MustCompile(`^(urn:[\w.:-]+:)?[A-Za-z][\w-]*([;.][\w-]+)*$`)

// IsAttributeName reports whether text is an attribute's name, as opposed to an expression.
func IsAttributeName(text string) bool { return attributeName.MatchString(text) }

func compileRule(text string) (rule, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return rule{}, errors.New(`the rule is empty; write null to leave the field alone, or '""' to keep it empty`)
	}
	compiled := attributeRule(text)
	if !IsAttributeName(text) || strings.EqualFold(text, dnVariable) {
		var err error
		if compiled, err = expressionRule(text); err != nil && !strings.ContainsAny(text, `()[]?+|"'`) {
			return rule{}, fmt.Errorf(`this is neither an attribute nor an expression (%w); fixed text needs inner quotes: '"%s"'`, err, text)
		} else if err != nil {
			return rule{}, err
		}
	}
	if index := slices.IndexFunc(compiled.attributes, connectors.IsSecret); index >= 0 {
		return rule{}, fmt.Errorf("%s holds a password and cannot be mapped; set passwords: true to sync it", compiled.attributes[index])
	}
	compiled.text = text
	return compiled, nil
}

// attributeRule takes the first of the attributes that has a value.
func attributeRule(names ...string) rule {
	folded := make([]string, len(names))
	for index, name := range names {
		folded[index] = strings.ToLower(name)
	}
	return rule{attributes: names, evaluate: func(entry connectors.Entry) (string, error) {
		for _, name := range folded {
			if value := firstValue(entry, name); strings.TrimSpace(value) != "" {
				return value, nil
			}
		}
		return "", nil
	}}
}

func firstValue(entry connectors.Entry, name string) string {
	value := entry.Value(name)
	if name == "accountexpires" {
		return expiryTicks(value)
	}
	return value
}

func expressionRule(text string) (rule, error) {
	variables, err := findVariables(text)
	if err != nil {
		return rule{}, plainError(err)
	}
	options := append(helpers(), expr.Env(variables.bind(connectors.Entry{})), expr.Patch(accessorPatcher{}),
		// A rule must give the same value in every run, on every machine.
		expr.DisableBuiltin("now"), expr.Timezone("UTC"))
	program, err := expr.Compile(text, options...)
	if err != nil {
		return rule{}, plainError(err)
	}
	if result := program.Node().Type(); slices.Contains([]reflect.Kind{reflect.Bool, reflect.Slice, reflect.Map, reflect.Float64}, result.Kind()) {
		return rule{}, fmt.Errorf("the expression gives a %s, and the field needs text", result)
	}
	return rule{attributes: variables.attributes(), evaluate: func(entry connectors.Entry) (string, error) {
		result, err := expr.Run(program, variables.bind(entry))
		if err != nil {
			return "", fmt.Errorf("the expression failed: %w", plainError(err))
		}
		return resultText(result)
	}}, nil
}

func resultText(result any) (string, error) {
	switch value := result.(type) {
	case nil:
		return "", nil
	case string:
		return value, nil
	case int:
		return strconv.Itoa(value), nil
	case time.Time:
		return value.UTC().Format(time.RFC3339), nil
	default:
		return "", fmt.Errorf("the expression gave a %T, and the field needs text", result)
	}
}

// plainError drops the multi-line excerpt from the library's errors.
func plainError(err error) error {
	if located, ok := errors.AsType[*file.Error](err); ok {
		return fmt.Errorf("%s, at column %d", located.Message, located.Column+1)
	}
	return err
}
