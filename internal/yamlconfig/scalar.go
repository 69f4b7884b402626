package yamlconfig

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/goccy/go-yaml/ast"

	"github.com/idbridge/idbridge/internal/secret"
)

// scalar reads a single value. The key's type decides how: YAML's own guess
// is ignored.
func (d *decoder) scalar(key string, node ast.Node, into reflect.Value) error {
	var text string
	switch value := node.(type) {
	case *ast.StringNode:
		text = value.Value
	case *ast.LiteralNode:
		text = value.Value.Value
	case ast.ScalarNode:
		text = value.GetToken().Value
	default:
		return errors.New("expected a single value; put text that starts with [ or { in quotes")
	}
	text, err := d.expand(text)
	isUnneededSecret := d.NeedsOnly != "" && !strings.HasPrefix(key, d.NeedsOnly+".") && into.Type() == reflect.TypeFor[secret.Text]()
	if err != nil && isUnneededSecret {
		text, err = Placeholder(key), nil
	}
	if err != nil {
		return err
	}
	switch target := into.Addr().Interface().(type) {
	case *secret.Text:
		*target = secret.NewText(text)
	case *Path:
		*target = Path(d.Resolve(text))
	case *bool:
		*target, err = parseBool(text)
	case *Duration:
		*target, err = parseDuration(text)
	case *int:
		if *target, err = strconv.Atoi(text); err != nil || *target < 0 {
			return errors.New("expected a whole number, 0 or more")
		}
	case *float64:
		if *target, err = strconv.ParseFloat(text, 64); err != nil || *target < 0 || math.IsNaN(*target) || math.IsInf(*target, 0) {
			return errors.New("expected a number, 0 or more, such as 10 or 2.5")
		}
	default:
		if into.Kind() != reflect.String {
			return fmt.Errorf("cannot read a %s", into.Type())
		}
		into.SetString(text)
	}
	return err
}

var variableReference = regexp.MustCompile(`\$?\$\{[A-Za-z_][A-Za-z0-9_]*\}`)

// expand replaces ${VAR}. $${VAR} stands for the text ${VAR} itself.
func (d *decoder) expand(text string) (string, error) {
	var unset error
	expanded := variableReference.ReplaceAllStringFunc(text, func(reference string) string {
		if strings.HasPrefix(reference, "$$") {
			return reference[1:]
		}
		name := reference[2 : len(reference)-1]
		value, ok := d.lookupEnv(name)
		if !ok {
			unset = fmt.Errorf("the environment variable %s is not set", name)
		}
		return value
	})
	return expanded, unset
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, errors.New("expected true or false")
}

func parseDuration(text string) (Duration, error) {
	const day, maxDays = 24 * time.Hour, 36_500
	if number, ok := strings.CutSuffix(text, "d"); ok {
		if days, err := strconv.Atoi(number); err == nil && days > 0 && days <= maxDays {
			return Duration(time.Duration(days) * day), nil
		}
	} else if duration, err := time.ParseDuration(text); err == nil && duration > 0 {
		return Duration(duration), nil
	}
	return 0, errors.New("expected a length of time above zero, such as 30s, 12h or 30d")
}
