package ldap

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// A dynamic group has a search in place of a list. Few servers run that for a reader, and no export does, so this file does.

// ldapURL is a search as RFC 4516 writes it.
type ldapURL struct {
	host, base, attributes, scope, filter string
}

func parseLDAPURL(text string) (parsed ldapURL, valid bool) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	parsed.host, rest, _ = strings.Cut(rest, "/")
	parts := append(strings.SplitN(rest, "?", 5), "", "", "")
	for index, part := range []*string{&parsed.base, &parsed.attributes, &parsed.scope, &parsed.filter} {
		var err error
		if *part, err = url.PathUnescape(parts[index]); err != nil {
			*part = parts[index] // servers take a bare % too
		}
	}
	if parsed.scope = strings.ToLower(parsed.scope); parsed.filter == "" {
		parsed.filter = anyEntry
	} else if !strings.HasPrefix(parsed.filter, "(") {
		parsed.filter = "(" + parsed.filter + ")"
	}
	_, err := goldap.CompileFilter(parsed.filter)
	knownScope := slices.Contains([]string{"", "base", "one", "sub", "subord", "subordinate", "children"}, parsed.scope)
	return parsed, err == nil && knownScope && strings.HasPrefix(strings.ToLower(scheme), "ldap")
}

// listsMembers reports whether the attributes that a URL names are those that a group knows its members by.
func (u ldapURL) listsMembers() bool {
	return slices.Contains([]string{"uid", "member", "uniquemember", "memberuid"}, strings.ToLower(u.attributes))
}

// addLabeledSearches has an exported group's labeledURI count as a memberURL, as it does for OpenLDAP's dynlist.
func (r record) addLabeledSearches() {
	for _, text := range r.attributes["labeleduri"] {
		if strings.HasPrefix(strings.ToLower(text), "ldap:///") && r.hasClass(groupClasses...) {
			r.attributes["memberurl"] = append(r.attributes["memberurl"], text)
		}
	}
}

// reaches reports whether an entry is within the search's scope.
func (u ldapURL) reaches(dn string) bool {
	entry, base := parseDN(dn), parseDN(u.base)
	switch depth := len(entry) - len(base); {
	case !entry.within(base):
		return false
	case u.scope == "", u.scope == "base":
		return depth == 0
	case u.scope == "one":
		return depth == 1
	default:
		return u.scope == "sub" || depth > 0
	}
}

// memberSearches returns those that make up a group. It fails if the members cannot be known.
func (s *session) memberSearches(group record) (searches []ldapURL, err error) {
	for _, text := range group.attributes["memberurl"] {
		search, valid := parseLDAPURL(text)
		switch {
		case !valid, search.host != "":
			err = &connectors.ScopeError{Err: fmt.Errorf("the members of %s cannot be told from its memberURL; write that as ldap:///BASE??sub?FILTER, with no host", group.dn)}
		// For OpenLDAP, a URL that names attributes makes a list of their values, which the server itself shows.
		case search.attributes == "", s.dialect == DS389, s.dialect == FreeIPA, s.server == nil && search.listsMembers():
			searches = append(searches, search)
		}
	}
	return searches, err
}

// addDynamicMembers lists in a group's member the people and groups that its searches find. No other search may be under way.
func (s *session) addDynamicMembers(ctx context.Context, group record) error {
	searches, unknown := s.memberSearches(group)
	for _, search := range searches {
		filter := allOf("(|"+s.personFilter()+anyValue("objectClass", groupClasses...)+")", search.filter)
		_, err := s.search(ctx, query{search.base, filter, []string{"1.1"}}, func(page []record) error {
			for _, found := range page {
				if search.reaches(found.dn) {
					group.attributes["member"] = append(group.attributes["member"], found.dn)
				}
			}
			return nil
		})
		if err != nil && !hasResult(err, goldap.LDAPResultNoSuchObject) {
			return fmt.Errorf("find the members of %s: %w", group.dn, err)
		}
	}
	return unknown
}

// dynamicGroups returns the groups whose members a filter on member may not find. OpenLDAP's
// dynlist also works from labeledURI, and then only the group itself can tell.
func (r groupReader) dynamicGroups(ctx context.Context) (groups []record, err error) {
	if r.dialect == ActiveDirectory {
		return nil, nil
	}
	read := func(filter string, attributes ...string) (found []record, err error) {
		_, err = r.searchPartitions(ctx, allOf(r.anyGroupFilter(), filter), append(attributes, r.idAttribute()), func(page []record) error {
			found = append(found, page...)
			return nil
		})
		return found, err
	}
	groups, err = read("(memberURL=*)", "memberURL")
	expanded := "(labeledURI=*)"
	if slices.ContainsFunc(groups, listsValues) {
		expanded = "(|(labeledURI=*)(memberURL=*))"
	}
	if err != nil {
		return nil, err
	}
	more, err := read(expanded, "member", "memberUid")
	return append(groups, more...), err
}

// listsValues reports whether any of a group's searches names attributes.
func listsValues(group record) bool {
	return slices.ContainsFunc(group.attributes["memberurl"], func(text string) bool {
		search, _ := parseLDAPURL(text)
		return search.attributes != ""
	})
}

// isDynamicMember reports whether one of dynamicGroups has a person.
func (r groupReader) isDynamicMember(ctx context.Context, group, person record) (has bool, err error) {
	key := parseDN(person.dn).key()
	has = slices.Contains(keysOf(group.attributes["member"]), key) || slices.ContainsFunc(group.attributes["memberuid"], func(login string) bool {
		return slices.ContainsFunc(person.attributes["uid"], func(own string) bool { return strings.EqualFold(own, login) })
	})
	searches, _ := r.memberSearches(group) // the full run reports one that cannot be used
	for _, search := range searches {
		if has || err != nil || !search.reaches(person.dn) {
			continue
		}
		_, err = r.search(ctx, query{person.dn, search.filter, []string{"1.1"}}, func(page []record) error {
			has = has || slices.ContainsFunc(page, func(found record) bool { return parseDN(found.dn).key() == key })
			return nil
		})
	}
	return has, err
}
