package scim

import (
	"maps"
	"slices"
	"strings"

	"github.com/elimity-com/scim/optional"
	"github.com/elimity-com/scim/schema"
)

const enterpriseURN = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User"

// The keys of the attributes that the code treats specially.
const (
	keyID          = "id"
	keyExternalID  = "externalId"
	keyMeta        = "meta"
	keySchemas     = "schemas"
	keyUserName    = "userName"
	keyDisplayName = "displayName"
	keyEmails      = "emails"
	keyActive      = "active"
	keyPassword    = "password"
	keyGroups      = "groups"
	keyMembers     = "members"

	subValue   = "value"
	subType    = "type"
	subPrimary = "primary"
)

// attribute is a top-level attribute, or a sub-attribute.
type attribute struct {
	schema.CoreAttribute
	// key names it in a document or an element. An extension's attributes have its URN in front.
	key       string
	extension string
	dataType  string
	readOnly  bool
	subs      []*attribute
}

func newAttribute(definition schema.CoreAttribute, extension string) *attribute {
	found := &attribute{
		CoreAttribute: definition, key: strings.TrimPrefix(extension+":"+definition.Name(), ":"), extension: extension,
		dataType: definition.AttributeType(), readOnly: definition.Mutability() == "readOnly",
	}
	for _, sub := range definition.SubAttributes() {
		found.subs = append(found.subs, newAttribute(sub, ""))
	}
	return found
}

func (a *attribute) sub(name string) *attribute {
	for _, sub := range a.subs {
		if strings.EqualFold(sub.key, name) {
			return sub
		}
	}
	return nil
}

// kind is a resource type.
type kind struct {
	name, endpoint string
	core           schema.Schema
	extensions     []schema.Schema
	// unique is the key of the attribute that names a resource.
	unique string
	// attributes are in the order in which they are written.
	attributes []*attribute
	// byName has each attribute under its lower-case name, with and without its schema's URN.
	byName map[string]*attribute
	// urns maps each spelling of a schema's URN, in lower case, to the right one.
	urns map[string]string
}

func newKinds(custom Extensions) (users, groups *kind) {
	extensions := []schema.Schema{schema.ExtensionEnterpriseUser()}
	for _, urn := range slices.Sorted(maps.Keys(custom)) {
		extension := schema.Schema{ID: urn, Name: optional.NewString("CustomUser"), Description: optional.NewString("Custom attributes")}
		for _, name := range slices.Sorted(maps.Keys(custom[urn])) {
			extension.Attributes = append(extension.Attributes, schema.SimpleCoreAttribute(customAttribute(name, custom[urn][name])))
		}
		extensions = append(extensions, extension)
	}
	users = newKind("User", keyUserName, schema.CoreUserSchema(), extensions)
	users.urns["urn:scim:schemas:extension:enterprise:2.0"] = enterpriseURN // OneLogin's, from a draft
	return users, newKind("Group", keyDisplayName, schema.CoreGroupSchema(), nil)
}

func customAttribute(name, dataType string) schema.SimpleParams {
	switch dataType {
	case "boolean":
		return schema.SimpleBooleanParams(schema.BooleanParams{Name: name})
	case "integer":
		return schema.SimpleNumberParams(schema.NumberParams{Name: name, Type: schema.AttributeTypeInteger()})
	case "decimal":
		return schema.SimpleNumberParams(schema.NumberParams{Name: name, Type: schema.AttributeTypeDecimal()})
	case "dateTime":
		return schema.SimpleDateTimeParams(schema.DateTimeParams{Name: name})
	}
	return schema.SimpleStringParams(schema.StringParams{Name: name, MultiValued: dataType == "strings"})
}

func newKind(name, unique string, core schema.Schema, extensions []schema.Schema) *kind {
	k := &kind{
		name: name, endpoint: name + "s", core: core, extensions: extensions, unique: unique,
		byName: map[string]*attribute{}, urns: map[string]string{"urn:scim:schemas:core:2.0": core.ID},
	}
	add := func(urn, extension string, definitions []schema.CoreAttribute) {
		k.urns[strings.ToLower(urn)] = urn
		for _, definition := range definitions {
			found, short := newAttribute(definition, extension), strings.ToLower(definition.Name())
			k.attributes, k.byName[urn+":"+short] = append(k.attributes, found), found
			if k.byName[short] == nil {
				k.byName[short] = found
			}
		}
	}
	add(core.ID, "", slices.Concat(commonAttributes(), core.Attributes))
	for _, extension := range extensions {
		add(extension.ID, extension.ID, extension.Attributes)
	}
	return k
}

// commonAttributes are those of every resource, which no schema lists.
func commonAttributes() []schema.CoreAttribute {
	readOnly := schema.AttributeMutabilityReadOnly()
	text := func(name string) schema.SimpleParams {
		return schema.SimpleStringParams(schema.StringParams{Name: name, CaseExact: true})
	}
	moment := func(name string) schema.SimpleParams {
		return schema.SimpleDateTimeParams(schema.DateTimeParams{Name: name})
	}
	return []schema.CoreAttribute{
		schema.SimpleCoreAttribute(schema.SimpleStringParams(schema.StringParams{Name: keySchemas, MultiValued: true, Mutability: readOnly})),
		schema.SimpleCoreAttribute(text(keyID)).WithMutability(readOnly),
		schema.SimpleCoreAttribute(text(keyExternalID)),
		schema.ComplexCoreAttribute(schema.ComplexParams{Name: keyMeta, Mutability: readOnly, SubAttributes: []schema.SimpleParams{
			text("resourceType"), moment("created"), moment("lastModified"), text("location"), text("version"),
		}}),
	}
}

// schemaNamed returns the URN of the schema that a whole path names, if it does.
func (k *kind) schemaNamed(path string) (urn string, found bool) {
	urn, found = k.urns[strings.ToLower(path)]
	return urn, found
}

// resolve finds the attribute, and any sub-attribute, that a path without a
// filter names. It returns nil for one that is not declared.
func (k *kind) resolve(path string) (found, sub *attribute) {
	var prefix string
	path = strings.ToLower(path)
	if colon := strings.LastIndexByte(path, ':'); colon >= 0 {
		urn, known := k.urns[path[:colon]]
		if !known {
			return nil, nil
		}
		prefix, path = urn+":", path[colon+1:]
	}
	name, subName, hasSub := strings.Cut(path, ".")
	if found = k.byName[prefix+name]; found == nil || !hasSub {
		return found, nil
	}
	if sub = found.sub(subName); sub == nil {
		return nil, nil
	}
	return found, sub
}
