package site

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

// Entry is a person's attributes, with "ou" for the container.
type Entry map[string]string

func PasswordOf(name string) string { return "Pass-of-" + strings.ToUpper(fmt.Sprintf("%x", name)) }

func NTHash(password string) string { return secret.NTHash(password).Reveal() }

var Trio = []string{"ann", "bob", "cat"}

func Crowd(size int) []string {
	names := make([]string, size)
	for index := range names {
		names[index] = fmt.Sprintf("u%02d", index)
	}
	return names
}

// Export is a site whose source is an LDIF file.
type Export struct {
	*Site
	// People are keyed by id.
	People map[string]Entry
	Groups map[string]*Group
	// Trailer is appended to the file.
	Trailer string
}

// NewExport returns a site with the given people. A person's id is "id-" and their first login.
func NewExport(t testing.TB, storeKind string, names []string) *Export {
	t.Helper()
	w := &Export{Site: New(t, storeKind), People: map[string]Entry{}, Groups: map[string]*Group{}}
	w.Configure("")
	for _, name := range names {
		w.Add(name)
	}
	return w
}

// Configure gives the source more settings.
func (w *Export) Configure(settings string) {
	w.Sources = fmt.Sprintf(`  - {name: corp, type: ldap, url: "file:people.ldif", domain: example.com, passwords: true, users: {bases: [%q]}, %s}`,
		testbed.PeopleOU, settings)
}

func (w *Export) Add(name string) Entry {
	w.People["id-"+name] = Entry{
		"ou": "People", "entryUUID": "id-" + name, "uid": name, "cn": "Person " + name, "sambaNTPassword": NTHash(PasswordOf(name)),
	}
	return w.Person(name)
}

func (w *Export) Person(name string) Entry { return w.People["id-"+name] }

func (w *Export) Remove(names ...string) {
	for _, name := range names {
		delete(w.People, "id-"+name)
	}
}

func (w *Export) WriteExport() {
	export := fmt.Sprintf("dn: %s\nobjectClass: organizationalUnit\n\n", testbed.PeopleOU)
	for _, id := range slices.Sorted(maps.Keys(w.People)) {
		export += fmt.Sprintf("dn: cn=%s,ou=%s,%s\nobjectClass: inetOrgPerson\n", id, w.People[id]["ou"], testbed.Suffix)
		for name, value := range w.People[id] {
			export += name + ": " + value + "\n"
		}
		export += "\n"
	}
	testbed.WriteFile(w.T, w.Folder, "people.ldif", export+w.GroupsLDIF()+w.Trailer)
}
