package agent

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/mapping"
)

func (t *translator) scope() {
	const filter = syncSettings + "filter."
	var baseDN string
	if domain := t.take(filter + "domain"); domain != "" {
		baseDN = "DC=" + strings.ReplaceAll(domain, ".", ",DC=")
	}
	t.set(2, "base_dn", baseDN)
	bases, id := t.list(filter+"organization_units"), t.take(ldapSettings+"external_id_attribute")
	for index, base := range bases {
		if !strings.Contains(base, "=") {
			bases[index] = strings.TrimSuffix("OU="+ldap.EscapeDN(base)+","+baseDN, ",")
		}
	}
	t.line(2, "users:")
	t.setList(3, "bases", bases)
	t.setList(3, "member_of", t.list(filter+"groups"))
	t.filters(filter + "attributes.users")
	class := t.take(ldapSettings + "user_object_class")
	t.set(3, "object_class", class)
	if attribute, value := t.take(ldapSettings+"account_disabled_attribute"), t.take(ldapSettings+"account_disabled_value"); attribute != "" {
		t.set(3, "disabled_attribute", attribute)
		t.set(3, "disabled_value", cmp.Or(value, "TRUE"))
		t.take(ldapSettings + "account_enabled_value") // any other value is
	}
	t.mapping(2, syncSettings+"user_attribute_mapping", id, mapping.AllFields(), agentDefaults(class))

	t.line(2, "groups:")
	t.line(3, fmt.Sprint("adopt: ", t.flag(syncSettings+"allow_to_capture_groups")))
	t.setList(3, "bases", bases)
	if !t.filters(filter+"attributes.groups") && len(bases) == 0 {
		t.note("Every group of the directory is in scope: for the agent too, filter.groups narrows only people. groups.bases and groups.filter narrow that.")
	}
	t.set(3, "object_class", t.take(ldapSettings+"group_object_class"))
	t.mapping(3, syncSettings+"group_attribute_mapping", id, []mapping.Field{mapping.GroupName, mapping.GroupDescription}, map[mapping.Field]string{})
	for _, key := range slices.Sorted(maps.Keys(t.settings)) {
		if strings.HasPrefix(key, filter) {
			t.fail("%s is not known, and leaving it out could change who is synced; correct it, or take it out", key)
		}
	}
}

// patterns are the operators as LDAP filters, with $ for the value.
var patterns = map[string]string{"equals": "$", "starts_with": "$*", "ends_with": "*$", "contains": "*$*", "is_not_null": "*"}

// holdsDN has the attributes, in lower case, of which no server matches a part. It is true for an entry's own DN, which not all match whole.
var holdsDN = map[string]bool{"distinguishedname": true, "dn": true, "entrydn": true, "memberof": false, "member": false, "manager": false, "managedby": false, "objectcategory": false}

// filters writes the rules as LDAP filters, and reports whether there are any. A rule that
// is not understood is an error, since leaving it out would change who is synced.
func (t *translator) filters(path string) bool {
	var parts, local []string
	for _, rule := range t.items(path + ".rules") {
		field, operator, value := t.take(rule+".field"), strings.ToLower(t.take(rule+".operator")), t.take(rule+".value")
		operator, negated := strings.CutPrefix(strings.Replace(operator, "is_null", "not_is_not_null", 1), "not_")
		pattern := patterns[operator]
		if pattern == "" || !mapping.IsAttributeName(field) || value == "" && pattern != "*" || t.has(rule) {
			t.fail("%s needs a field, a known operator and a value, and nothing else", rule)
		}
		part := "(" + field + "=" + strings.Replace(pattern, "$", ldap.EscapeFilter(value), 1) + ")"
		if negated {
			part = "(!" + part + ")"
		}
		if own, isDN := holdsDN[strings.ToLower(field)]; own || isDN && pattern != "$" && pattern != "*" {
			local = append(local, part)
		} else {
			parts = append(parts, part)
		}
	}
	joint := map[string]string{"": "&", "and": "&", "or": "|"}[strings.ToLower(t.take(path+".combine_with"))]
	if joint == "" || t.has(path) {
		t.fail("%s must have only rules, and combine_with as and or or", path)
	}
	if joint == "|" && len(local) > 0 {
		parts, local = nil, append(parts, local...)
	}
	t.set(3, "filter", combine(joint, parts))
	t.set(3, "local_filter", combine(joint, local))
	return len(parts)+len(local) > 0
}

func combine(joint string, parts []string) string {
	if len(parts) < 2 {
		return strings.Join(parts, "")
	}
	return "(" + joint + strings.Join(parts, "") + ")"
}

// agentDefaults returns the agent's own rules for a class, where they differ from ours.
func agentDefaults(class string) map[mapping.Field]string {
	rules := map[mapping.Field]string{}
	if strings.EqualFold(class, "posixAccount") {
		for _, field := range mapping.AllFields() {
			if field != mapping.Username && field != mapping.ExpiresAt {
				rules[field] = "null"
			}
		}
		rules[mapping.FullName], rules[mapping.EmployeeID] = "cn", "uidNumber"
	}
	return rules
}

// mapping writes the agent's rules over some defaults.
func (t *translator) mapping(depth int, path, id string, fields []mapping.Field, rules map[mapping.Field]string) {
	if id != "" {
		rules[mapping.ExternalID] = quote(id)
	}
	bare := func(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "")) }
	for _, item := range t.items(path) {
		source, target, kind := t.take(item+".source"), t.take(item+".target"), strings.ToLower(t.take(item+".type"))
		switch index := slices.IndexFunc(fields, func(field mapping.Field) bool { return bare(string(field)) == bare(target) }); {
		case index < 0:
			t.note("%s: the target %s has no equivalent.", item, target)
		case kind != "direct" && kind != "empty" && kind != "":
			t.note("%s: its type has no equivalent, so %s keeps its default.", item, target)
		case kind != "empty" && source != "":
			rules[fields[index]] = quote(source)
		case fields[index] == mapping.Username || fields[index] == mapping.GroupName:
			t.note("%s: %s is required, so it keeps its default.", item, target)
		default:
			rules[fields[index]] = "null"
		}
	}
	if len(rules) > 0 {
		t.line(depth, "mapping:")
	}
	for _, field := range slices.Sorted(maps.Keys(rules)) {
		t.line(depth+1, string(field)+": "+rules[field])
	}
}
