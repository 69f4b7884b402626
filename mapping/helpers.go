package mapping

import (
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/expr-lang/expr"
	"github.com/go-ldap/ldap/v3"
	"golang.org/x/text/cases"
	"golang.org/x/text/language"

	"github.com/idbridge/idbridge/connectors"
)

const (
	regexFindHelper    = "regexFind"
	regexReplaceHelper = "regexReplace"
)

// helpers returns the functions that expressions have besides expr-lang's own.
func helpers() []expr.Option {
	var finder, replacer lastPattern
	return []expr.Option{
		textFunction("capitalize", new(func(string) string), func(args []string) (string, error) {
			return capitalize(args[0]), nil
		}),
		textFunction("translit", new(func(string) string), func(args []string) (string, error) {
			return transliterate(args[0]), nil
		}),
		textFunction("coalesce", new(func(...string) string), func(args []string) (string, error) {
			for _, value := range args {
				if strings.TrimSpace(value) != "" {
					return value, nil
				}
			}
			return "", nil
		}),
		textFunction(regexFindHelper, new(func(string, string) string), func(args []string) (string, error) {
			pattern, err := finder.compile(args[1])
			if err != nil {
				return "", err
			}
			groups := pattern.FindStringSubmatch(args[0])
			if groups == nil {
				return "", nil
			}
			return groups[min(1, len(groups)-1)], nil
		}),
		textFunction(regexReplaceHelper, new(func(string, string, string) string), func(args []string) (string, error) {
			pattern, err := replacer.compile(args[1])
			if err != nil {
				return "", err
			}
			return pattern.ReplaceAllString(args[0], args[2]), nil
		}),
		expr.Function("dnPart", dnPart, new(func(string, string) string), new(func(string, string, int) string)),
	}
}

// textFunction declares a helper whose arguments are all text.
func textFunction[Signature any](name string, signature *Signature, run func([]string) (string, error)) expr.Option {
	return expr.Function(name, func(params ...any) (any, error) {
		args := make([]string, len(params))
		for index, param := range params {
			var err error
			if args[index], err = resultText(param); err != nil {
				return nil, fmt.Errorf("%s takes text, not a %T", name, param)
			}
		}
		return run(args)
	}, signature)
}

func capitalize(text string) string { return cases.Title(language.Und).String(text) }

// dnPart returns the value of a DN's part of one type. The index counts from
// the entry outwards, or from the root if it is negative.
func dnPart(params ...any) (any, error) {
	text, _ := params[0].(string)
	partType, _ := params[1].(string)
	index := 0
	if len(params) > 2 {
		index, _ = params[2].(int)
	}
	parsed, err := ldap.ParseDN(text)
	if err != nil {
		return nil, fmt.Errorf("%q is not a DN", text)
	}
	var values []string
	for _, rdn := range parsed.RDNs {
		for _, part := range rdn.Attributes {
			if connectors.PrimaryName(part.Type) == connectors.PrimaryName(partType) {
				values = append(values, part.Value)
			}
		}
	}
	if index < 0 {
		index += len(values)
	}
	if index < 0 || index >= len(values) {
		return "", nil
	}
	return values[index], nil
}

// lastPattern saves compiling one rule's pattern again for every entry.
type lastPattern struct {
	last atomic.Pointer[regexp.Regexp]
}

func (p *lastPattern) compile(text string) (*regexp.Regexp, error) {
	if last := p.last.Load(); last != nil && last.String() == text {
		return last, nil
	}
	pattern, err := regexp.Compile(text)
	if err != nil {
		return nil, err
	}
	p.last.Store(pattern)
	return pattern, nil
}
