package scim

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/testbed"
)

// The endpoint as a whole is tested in test/, from HTTP to the pool.

var users, groups = newKinds(Extensions{"urn:x:h-r": {"grade": "integer", "tags": "strings", "hired": "dateTime"}})

const sampleUser = `{"userName":"Ann \"Ж\\","externalId":"X1","active":true,"title":"","name":{"givenName":"Ann","familyName":"Elm"},
	"emails":[{"value":"a@work","type":"work","primary":true},{"value":"a@home","type":"home"}],
	"urn:x:h-r":{"grade":12345678901234567,"tags":["a","b"],"hired":"2020-01-01T03:00:00+03:00"}}`

func applyAll(attributes document, operations []operation, err error) (document, error) {
	edit := patcher{attributes: attributes.clone()}
	for index := 0; err == nil && index < len(operations); index++ {
		err = edit.apply(operations[index])
	}
	return edit.attributes, err
}

func decodeUser(body string) (document, error) {
	operations, err := parseResource(users, []byte(body))
	return applyAll(nil, operations, err)
}

func patch(of *kind, attributes document, operations string) (document, error) {
	parsed, err := parsePatch(of, []byte(`{"Operations":[`+operations+`]}`))
	return applyAll(attributes, parsed, err)
}

func bindFilter(of *kind, text string) (*condition, error) {
	parsed, err := parseFilter(text)
	if err != nil {
		return nil, err
	}
	return binder{kind: of}.bind(parsed, nil)
}

func sample(t testing.TB) document {
	t.Helper()
	attributes, err := decodeUser(sampleUser)
	testbed.Must(t, err)
	return attributes
}

func TestFilters(t *testing.T) {
	for text, want := range map[string]bool{
		`USERNAME Eq "ann \"\u0436\\"`: true, `externalId eq "x1"`: false, `userName sw "AN" and userName ew "\\" and userName co "ж"`: true,
		`urn:ietf:params:scim:schemas:core:2.0:User:name.familyName ge "elm"`: true, `name.familyName lt "Elm"`: false,
		`name.familyName eq Elm and hired gt 2015-10-10T14:38:21.8617979-07:00`: true,
		`title pr`: false, `name pr`: true, `nickName eq null`: true, `name ne null`: true, `nickName ne "x"`: true,
		`active eq true`: true, `active eq "False"`: false, `emails co "@HOME"`: true,
		`emails.type eq "home" and emails.primary eq true`: true, `emails[type eq "home" and primary eq true]`: false,
		`emails[(type eq "x" or type eq "work") and value pr and not (primary eq false)]`: true,
		`emails[type eq "work"].value eq "a@home"`:                                        false,
		`name pr or title pr and title pr`:                                                true, `(name pr or title pr) and title pr`: false,
		`urn:x:h-r:grade gt 12345678901234566`: true, `grade lt 9`: false, `tags eq "B"`: true, `tags[value eq "c"]`: false,
		`hired eq "2020-01-01T00:00:00Z"`: true, `  not( not(name pr) )  `: true,
	} {
		filter, err := bindFilter(users, text)
		testbed.Must(t, err)
		testbed.Equal(t, text, filter.matches(sample(t)), want)
	}
	for _, text := range []string{
		``, `title`, `title eq`, `title is "x"`, `title eq "x`, `title eq 'x'`, `title eq "\q"`, `title pr title pr`, `(title pr`, `not title pr`, `title pr and`,
		`active gt true`, `grade eq "many"`, `hired gt "soon"`, `name eq "x"`, `title gt null`, `emails[emails[type pr]]`, `emails[nothing pr]`,
	} {
		_, err := bindFilter(users, text)
		testbed.Equal(t, text+" is refused", err != nil, true)
	}
}

func TestPatch(t *testing.T) {
	const work, home = `{"value":"a@work","type":"work","primary":true}`, `{"value":"a@home","type":"home"}`
	for operations, want := range map[string]string{
		`{"op":"add","path":"emails","value":[{"value":"A@HOME","type":"home","primary":true}]}`:                                                                  `"emails":[{"value":"a@work","type":"work","primary":false},{"value":"A@HOME","type":"home","primary":true}]`,
		`{"op":"add","path":"emails","value":{"value":"new"}}`:                                                                                                    `"emails":[` + work + `,` + home + `,{"value":"new"}]`,
		`{"op":"add","path":"emails","value":[]}`:                                                                                                                 `"emails":[` + work + `,` + home + `]`,
		`{"op":"replace","path":"emails","value":[` + home + `]}`:                                                                                                 `"emails":[` + home + `]`,
		`{"op":"replace","path":"emails[type eq \"work\"]","value":{"value":"b"}}`:                                                                                `"emails":[{"value":"b","type":"work"},` + home + `]`,
		`{"op":"replace","path":"emails[value co \"@\"].type","value":"other"}`:                                                                                   `"emails":[{"value":"a@work","type":"other","primary":true},{"value":"a@home","type":"other"}]`,
		`{"op":"remove","path":"emails[type eq \"work\"]"}`:                                                                                                       `"emails":[` + home + `]`,
		`{"op":"remove","path":"emails","value":[{"value":"a@work"}]}`:                                                                                            `"emails":[` + home + `]`,
		`{"op":"remove","path":"emails[type eq \"work\"].primary"}`:                                                                                               `"emails":[{"value":"a@work","type":"work"},` + home + `]`,
		`{"op":"remove","path":"emails","value":[{"value":"a@work","type":"home"},{}]}`:                                                                           `"emails":[` + work + `,` + home + `]`,
		`{"op":"replace","path":"emails","value":[` + home + `,` + home + `]}`:                                                                                    `"emails":[` + home + `]`,
		`{"op":"add","path":"addresses","value":[{"locality":"A","type":"home"},{"locality":"B"}]},{"op":"remove","path":"addresses","value":[{"locality":"A"}]}`: `"addresses":[{"locality":"B"}]`,
		`{"op":"Replace","path":"active","value":[{"$ref":null,"value":"False"}]}`:                                                                                `"active":false`,
		`{"op":"replace","value":[{"active":false}]}`:                                                                                                             `"active":false`,
		`{"op":"add","path":"manager","value":{"value":"m","$ref":"r"}},{"op":"replace","path":"manager.value","value":"n"}`:                                      `{"manager":{"value":"n"}}`,
		`{"op":"remove","path":"emails[type eq \"none\"]"}`:                                                                                                       `"emails":[` + work + `,` + home + `]`,
		`{"op":"replace","path":"name","value":{"middleName":"M","givenName":null}}`:                                                                              `"name":{"familyName":"Elm","middleName":"M"}`,
		`{"op":"remove","path":"name.givenName"},{"op":"replace","value":{"name.familyName":null}}`:                                                               `\\","title"`,
		`{"op":"replace","path":"urn:x:h-r","value":{"grade":1,"tags":null}}`:                                                                                     `"urn:x:h-r":{"grade":1,"hired"`,
		`{"op":"remove","path":"urn:x:h-r"},{"op":"add","path":"shoeSize","value":9}`:                                                                             home + `]}`,
		`{"op":"add","path":"manager","value":{"value":"m","$ref":"r"}},{"op":"add","path":"manager","value":"n"}`:                                                `{"manager":{"value":"n"}}`,
	} {
		patched, err := patch(users, sample(t), operations)
		testbed.Must(t, err)
		testbed.Contains(t, string(render(users, patched, selection{})), want)
	}
}

// drawFilter returns a filter on emails' sub-attributes, with what it should make of a value.
func drawFilter(t *rapid.T, depth int) (string, func(element) bool) {
	switch form := rapid.IntRange(0, min(depth, 1)*3).Draw(t, "form"); form {
	case 0:
		sub, text := rapid.SampledFrom([]string{subValue, subType}).Draw(t, "sub"), rapid.SampledFrom(words).Draw(t, "text")
		return fmt.Sprintf("%s eq %s", sub, quote(text)), func(value element) bool { return strings.EqualFold(value[sub], text) }
	case 1:
		text, holds := drawFilter(t, depth-1)
		return "not (" + text + ")", func(value element) bool { return !holds(value) }
	default:
		left, leftHolds := drawFilter(t, depth-1)
		right, rightHolds := drawFilter(t, depth-1)
		if form == 2 {
			return left + " and " + right, func(value element) bool { return leftHolds(value) && rightHolds(value) }
		}
		return "(" + left + " or " + right + ")", func(value element) bool { return leftHolds(value) || rightHolds(value) }
	}
}

var words = []string{"a", "A", "b", `") or (`, "я\\"}

func drawEmails(t *rapid.T) []element {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) element {
		return element{subValue: rapid.SampledFrom(words).Draw(t, "value"), subType: rapid.SampledFrom(words).Draw(t, "type")}
	}), 0, 5).Draw(t, "emails")
}

func TestFiltersAndRemovalsAgreeWithAModel(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		text, holds := drawFilter(t, 4)
		attributes, path := document{}, "emails["+text+"]"
		attributes.set(keyEmails, drawEmails(t))
		filter, err := bindFilter(users, path)
		if err != nil || filter.matches(attributes) != slices.ContainsFunc(attributes[keyEmails], holds) {
			t.Fatalf("%s on %v: %v", path, attributes, err)
		}
		if values, pinned := filter.children[0].pinnedValues(); pinned {
			for _, value := range attributes[keyEmails] {
				if holds(value) && !slices.ContainsFunc(values, func(text string) bool { return strings.EqualFold(text, value[subValue]) }) {
					t.Fatalf("%s selects %v, which is not among %q", path, value, values)
				}
			}
		}
		patched, err := patch(users, attributes, fmt.Sprintf(`{"op":"remove","path":%s}`, quote(path)))
		if attributes.set(keyEmails, slices.DeleteFunc(attributes[keyEmails], holds)); err != nil || !patched.equal(attributes) {
			t.Fatalf("removing %s gave %v, %v", path, patched, err)
		}
	})
}

// A group's PATCH sees only the members that it names, and must end as if it had seen them all.
func TestAPatchOfSomeMembersEqualsOneOfAll(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		var operations []string
		for range rapid.IntRange(1, 4).Draw(t, "count") {
			filter, _ := drawFilter(t, 2)
			list, _ := json.Marshal(drawEmails(t))
			operations = append(operations, rapid.SampledFrom([]string{
				`{"op":"add","path":"members","value":` + string(list) + `}`, `{"op":"remove","path":"members","value":` + string(list) + `}`,
				`{"op":"replace","value":{"members":` + string(list) + `}}`, `{"op":"remove","path":` + string(quote("members["+filter+"]")) + `}`,
			}).Draw(t, "operation"))
		}
		parsed, err := parsePatch(groups, []byte(`{"Operations":[`+strings.Join(operations, ",")+`]}`))
		scope, all := change{operations: parsed, patching: true}.memberScope(), byID(drawEmails(t))
		seen, unseen := maps.Clone(all), maps.Clone(all)
		named := func(id string, _ element) bool {
			return scope.all || slices.ContainsFunc(scope.ids, func(other string) bool { return foldText(other) == id })
		}
		maps.DeleteFunc(unseen, named)
		maps.DeleteFunc(seen, func(id string, member element) bool { return !named(id, member) })

		whole, wholeErr := applyAll(document{keyMembers: slices.Collect(maps.Values(all))}, parsed, err)
		part, partErr := applyAll(document{keyMembers: slices.Collect(maps.Values(seen))}, parsed, err)
		maps.Copy(unseen, byID(part[keyMembers]))
		if wholeErr != nil || partErr != nil || !maps.EqualFunc(unseen, byID(whole[keyMembers]), maps.Equal) {
			t.Fatalf("%v gave %v, not %v (%v, %v)", operations, unseen, whole, partErr, wholeErr)
		}
	})
}

func TestCommonLookUpsUseAnIndex(t *testing.T) {
	for text, want := range map[string]bool{
		`id eq "x"`: true, `userName eq "x"`: true, `externalId eq "x" or displayName eq "x"`: true, `emails eq "x"`: true,
		`active eq true and emails[type eq "work"].value eq "x"`: true, `members[value eq "x"]`: true, `members.value eq "x"`: true,
		`userName eq "x" or title eq "x"`: false, `not (id eq "x")`: false, `emails.type eq "x"`: false, `userName sw "x"`: false,
	} {
		of := users
		if strings.HasPrefix(text, keyMembers) {
			of = groups
		}
		filter, err := bindFilter(of, text)
		testbed.Must(t, err)
		_, indexed := newCollection(Options{}, of).indexedTerms(filter)
		testbed.Equal(t, text, indexed, want)
	}
}

func FuzzFilter(f *testing.F) {
	f.Add(`not (emails[type eq "work"].value co "a") or urn:x:h-r:grade ge 1e3 and hired lt "2021-01-01"`)
	attributes := sample(f)
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = parseQuery(text)
		filter, err := bindFilter(users, text)
		negated, negatedErr := bindFilter(users, "not ("+text+")")
		if err == nil && negatedErr == nil {
			newCollection(Options{}, users).indexedTerms(filter)
			testbed.Equal(t, "the negation", negated.matches(attributes), !filter.matches(attributes))
		}
	})
}

func FuzzPatch(f *testing.F) {
	f.Add(`{"op":"Add","path":"emails[type eq \"x\"].value","value":"y"},{"op":"replace","value":{"urn:x:h-r":{"grade":"3"},"manager":[{"value":"m"}]}}`)
	f.Add(`{"op":"remove","path":"tags[value eq \"a\"]"},{"op":"replace","path":"name[givenName pr]","value":{"middleName":null}}`)
	attributes := sample(f)
	f.Fuzz(func(t *testing.T, operations string) {
		patched, err := patch(users, attributes, operations)
		if err != nil {
			testbed.Equal(t, "the error is the client's", isClientError(err), true)
			return
		}
		// Whatever is accepted can be sent back, and is then the same.
		patched[keyUserName] = simple("x")
		again, err := decodeUser(string(render(users, patched, selection{})))
		testbed.Must(t, err)
		testbed.Equal(t, "read back", again, patched)
	})
}
