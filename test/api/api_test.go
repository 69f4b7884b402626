// Package api checks that every exported Go name of a release is still there,
// with its type. testdata has a list of those names for each release.
package api

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

var (
	release  = flag.String("release", "", "write the list for the release with this name")
	checkout = flag.String("checkout", "../..", "the folder that has the module")
)

const module = "github.com/idbridge/idbridge/"

// publicPackages returns the packages that another module can import.
func publicPackages(t *testing.T) (public []*types.Package) {
	t.Helper()
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./connectors/...", "./mapping/...", "./sync/...")
	list.Dir, list.Stderr = *checkout, os.Stderr
	output, err := list.Output()
	testbed.Must(t, err)
	exportFiles := map[string]string{}
	for line := range strings.Lines(string(output)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exportFiles[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) })
	for path := range exportFiles {
		if strings.HasPrefix(path, module) && !strings.Contains(path, "/internal/") {
			imported, err := compiled.Import(path)
			testbed.Must(t, err)
			public = append(public, imported)
		}
	}
	return public
}

// describe names packages without their folder, since a caller cannot tell where an internal one is.
// It leaves out the names of parameters too.
func describe(of types.Type) string {
	signature, isFunction := of.(*types.Signature)
	if !isFunction {
		return types.TypeString(of, (*types.Package).Name)
	}
	list := func(values *types.Tuple) string {
		var described []string
		for value := range values.Variables() {
			described = append(described, describe(value.Type()))
		}
		return "(" + strings.Join(described, ", ") + ")"
	}
	if signature.Variadic() {
		return "variadic func" + list(signature.Params()) + " " + list(signature.Results())
	}
	return "func" + list(signature.Params()) + " " + list(signature.Results())
}

// typeFeatures returns what a caller can rely on in a type.
func typeFeatures(of types.Type) (features []string) {
	if types.Comparable(of) {
		features = append(features, "is comparable")
	}
	switch underlying := of.Underlying().(type) {
	case *types.Struct:
		features = append(features, "is a struct")
		features = append(features, fieldFeatures(underlying)...)
	case *types.Interface:
		// A new method would break whoever implements it.
		features = append(features, fmt.Sprintf("is an interface of %d methods", underlying.NumMethods()))
	default:
		features = append(features, "is a "+describe(underlying))
	}
	for receiver, set := range map[string]*types.MethodSet{"value": types.NewMethodSet(of), "pointer": types.NewMethodSet(types.NewPointer(of))} {
		for method := range set.Methods() {
			if method.Obj().Exported() {
				features = append(features, fmt.Sprintf("%s method %s %s", receiver, method.Obj().Name(), describe(method.Type())))
			}
		}
	}
	return features
}

func fieldFeatures(of *types.Struct) (features []string) {
	for field := range of.Fields() {
		if field.Exported() {
			features = append(features, fmt.Sprintf("field %s %s", field.Name(), describe(field.Type())))
		}
		if inner, isStruct := field.Type().Underlying().(*types.Struct); isStruct && field.Embedded() {
			features = append(features, fieldFeatures(inner)...)
		}
	}
	return features
}

// currentAPI returns a line for each feature, and the type that each alias stands for.
func currentAPI(t *testing.T) (lines []string, aliases map[string]string) {
	t.Helper()
	aliases = map[string]string{}
	for _, public := range publicPackages(t) {
		for _, name := range public.Scope().Names() {
			if !token.IsExported(name) {
				continue
			}
			var features []string
			switch object := public.Scope().Lookup(name).(type) {
			case *types.TypeName:
				features = typeFeatures(types.Unalias(object.Type()))
				aliases[public.Name()+"."+name] = describe(types.Unalias(object.Type()))
			case *types.Const:
				features = []string{fmt.Sprintf("const %s = %s", describe(object.Type()), object.Val().ExactString())}
			default:
				features = []string{describe(object.Type())}
			}
			for _, feature := range features {
				lines = append(lines, fmt.Sprintf("%s %s: %s", strings.TrimPrefix(public.Path(), module), name, feature))
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(lines))), aliases
}

var qualifiedName = regexp.MustCompile(`\b[a-z]\w*\.[A-Z]\w*`)

func TestEveryReleasedNameKeepsItsType(t *testing.T) {
	lines, aliases := currentAPI(t)
	if *release != "" {
		testbed.WriteFile(t, "testdata", *release+".txt", strings.Join(lines, "\n")+"\n")
	}
	withoutAliases := func(line string) string {
		return qualifiedName.ReplaceAllStringFunc(strings.TrimSpace(line), func(name string) string {
			if actual, declared := aliases[name]; declared {
				return actual
			}
			return name
		})
	}
	current := map[string]bool{}
	for _, line := range lines {
		current[withoutAliases(line)] = true
	}
	files, err := filepath.Glob("testdata/*.txt")
	testbed.Must(t, err)
	testbed.Equal(t, "some release is listed", len(files) > 0, true)
	for _, file := range files {
		released, err := os.ReadFile(file)
		testbed.Must(t, err)
		for line := range strings.Lines(string(released)) {
			if !current[withoutAliases(line)] {
				t.Errorf("%s has this, which is gone or has changed: %s", file, line)
			}
		}
	}
}
