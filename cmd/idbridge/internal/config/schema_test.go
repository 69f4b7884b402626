package config

import (
	"encoding/json"
	"errors"
	"flag"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/google/jsonschema-go/jsonschema"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/yamlconfig"
)

var updateSchema = flag.Bool("update", false, "write deploy/idbridge.schema.json again")

// schemaOf describes a key by its type and by its row in the reference page, which it must have.
func schemaOf(t *testing.T, reference, key string, of reflect.Type) *jsonschema.Schema {
	t.Helper()
	key = strings.Replace(key, "writeback.bind", "bind", 1) // the reference has those keys once
	if of.Kind() != reflect.Struct || of == reflect.TypeFor[secret.Text]() {
		row := regexp.MustCompile("(?m)^\\| `" + regexp.QuoteMeta(key) + "` \\|[^|]*\\| (.*) \\|$").FindStringSubmatch(reference)
		if row == nil {
			t.Fatalf("docs/configuration.md has no row for %s", key)
		}
		schema := valueSchema(key, of)
		schema.Description = regexp.MustCompile(`\[(.*?)\]\(.*?\)`).ReplaceAllString(row[1], "$1")
		return schema
	}
	schema := &jsonschema.Schema{Types: []string{"object", "null"}, Properties: map[string]*jsonschema.Schema{}, AdditionalProperties: &jsonschema.Schema{Not: &jsonschema.Schema{}}}
	for _, field := range reflect.VisibleFields(of) {
		switch name := field.Tag.Get("yaml"); name {
		case "":
		case "sources":
			source := schemaOf(t, reference, "", field.Type.Elem())
			source.Required = []string{"name", "type"}
			schema.Properties[name], schema.Required = &jsonschema.Schema{Type: "array", Items: source}, []string{"hub", "sources"}
		case "tokens":
			schema.Properties[name] = &jsonschema.Schema{Type: "array", Items: schemaOf(t, reference, key+".tokens", field.Type.Elem())}
		default:
			schema.Properties[name] = schemaOf(t, reference, strings.TrimPrefix(key+"."+name, "."), field.Type)
		}
	}
	return schema
}

// choices holds the values of each key that has a fixed set, by the key's last part. They are what the errors name.
var choices = func() map[string][]string {
	_, err := parse(yamlconfig.NewDocument(""), "", `{hub: {region: x, hashes: {hex_case: x}}, log: {format: x, level: x}, join: {by: x}, sources: [{type: x, dialect: x, on_remove: x, guard: {allow: x}}]}`, os.LookupEnv)
	found := map[string][]string{}
	for _, match := range regexp.MustCompile(`(\w+)(?:\[0])?: is "x", and must be one of (.*)`).FindAllStringSubmatch(err.Error(), -1) {
		found[match[1]] = strings.Split(match[2], ", ")
	}
	return found
}()

// valueSchema allows a variable in place of any value, and a single value in place of a list.
func valueSchema(key string, of reflect.Type) *jsonschema.Schema {
	orVariable := func(schema *jsonschema.Schema) *jsonschema.Schema {
		return &jsonschema.Schema{AnyOf: []*jsonschema.Schema{schema, {Type: "string", Pattern: `\$\{\w+\}`}}}
	}
	switch allowed := choices[key[strings.LastIndexByte(key, '.')+1:]]; {
	case allowed != nil:
		schema := &jsonschema.Schema{}
		for _, choice := range allowed {
			schema.Enum = append(schema.Enum, choice)
		}
		if of.Kind() == reflect.Slice {
			schema = &jsonschema.Schema{AnyOf: []*jsonschema.Schema{schema, {Type: "array", Items: orVariable(schema.CloneSchemas())}}}
		}
		return orVariable(schema)
	case of == reflect.TypeFor[yamlconfig.Duration]():
		return orVariable(&jsonschema.Schema{Type: "string", Pattern: `^(\d+d|([\d.]+(ns|us|ms|s|m|h))+)$`})
	case of.Kind() == reflect.Slice:
		return &jsonschema.Schema{Types: []string{"array", "string"}, Items: valueSchema("", of.Elem())}
	case of.Kind() == reflect.Map:
		return &jsonschema.Schema{Type: "object", AdditionalProperties: valueSchema("", of.Elem())}
	}
	if name := map[reflect.Kind]string{reflect.Bool: "boolean", reflect.Int: "integer", reflect.Float64: "number"}[of.Kind()]; name != "" {
		return orVariable(&jsonschema.Schema{Type: name})
	}
	return &jsonschema.Schema{Types: []string{"string", "number", "null"}}
}

func TestTheSchemaAndTheReferenceAreCurrent(t *testing.T) {
	schema := schemaOf(t, repositoryFile(t, "docs/configuration.md"), "", reflect.TypeFor[Config]())
	schema.Schema, schema.Title = "https://json-schema.org/draft/2020-12/schema", "idbridge.yaml"
	text, err := json.MarshalIndent(schema, "", "  ")
	testbed.Must(t, err)
	if *updateSchema {
		testbed.WriteFile(t, "../../../../deploy", "idbridge.schema.json", string(text)+"\n")
	}
	if repositoryFile(t, "deploy/idbridge.schema.json") != string(text)+"\n" {
		t.Fatal(`the schema is stale; run "go test ./cmd/idbridge/internal/config -update"`)
	}
	resolved, err := schema.Resolve(nil)
	testbed.Must(t, err)
	validate := func(text string) error {
		var document any
		asJSON, err := yaml.YAMLToJSON([]byte(text))
		testbed.Must(t, errors.Join(err, json.Unmarshal(asJSON, &document)))
		return resolved.Validate(document)
	}
	testbed.Must(t, validate(repositoryFile(t, "config.example.yaml")))
	for _, mistake := range []string{"    typo: 1\n", "    on_remove: shred\n", "    passwords: perhaps\n", "    timeout: soon\n"} {
		testbed.Fails(t, validate(minimal+mistake))
	}

	var configMap struct {
		Data map[string]string `yaml:"data"`
	}
	testbed.Must(t, yaml.Unmarshal([]byte(repositoryFile(t, "deploy/kubernetes.yaml")), &configMap))
	for _, carried := range []string{
		configMap.Data["idbridge.yaml"], repositoryFile(t, "deploy/compose/idbridge.yaml"),
		strings.Replace(repositoryFile(t, "deploy/package/idbridge.yaml"), "userpool_id:", "userpool_id: ek0example", 1),
	} {
		_, err := parse(yamlconfig.NewDocument("idbridge.yaml"), "idbridge.yaml", carried, func(name string) (string, bool) { return "made-up-value-of-" + name, true })
		testbed.Must(t, errors.Join(err, validate(carried)))
	}
}
