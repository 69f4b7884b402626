package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

// membership is the groups of member_of with all that are nested in them. A nil
// one includes everybody.
type membership struct {
	dialect Dialect
	// groups and members are keyed by folded DN.
	groups, members map[string]bool
	// groupIDs tell a watch which groups matter.
	groupIDs map[string]bool
	// logins come from memberUid, and primary holds RIDs and gidNumbers: a
	// person's primary group is in neither member nor memberOf.
	logins, primary map[string]bool
	// revisions are those of the groups, by DN.
	revisions map[string]connectors.Revision
}

func (m *membership) includes(entry record) bool {
	return m == nil || m.primary[primaryOfPerson(entry)] ||
		len(m.members) > 0 && m.members[m.dialect.parseDN(entry.dn).key()] ||
		slices.ContainsFunc(entry.attributes["uid"], func(login string) bool { return m.logins[foldText(login)] }) ||
		m.isParentOf(entry)
}

func (m *membership) isParentOf(entry record) bool {
	return slices.ContainsFunc(entry.attributes["memberof"], func(group string) bool { return m.groups[m.dialect.parseDN(group).key()] })
}

// optionalUID is the suffix that a uniqueMember may carry.
var optionalUID = regexp.MustCompile(`#'[01]*'B$`)

func listedMembers(group record) []string {
	dns := slices.Clone(group.attributes["member"])
	for _, member := range group.attributes["uniquemember"] {
		dns = append(dns, optionalUID.ReplaceAllString(member, ""))
	}
	return dns
}

// primaryOfGroup returns what primaryOfPerson is for those whose primary group this is, or nothing.
func primaryOfGroup(group record) string {
	if rid, ok := relativeID(group); ok {
		return strconv.FormatUint(uint64(rid), 10)
	}
	if gid := strings.TrimSpace(group.value("gidnumber")); gid != "" {
		return gidPrefix + gid
	}
	return ""
}

const gidPrefix = "gid:"

func primaryOfPerson(person record) string {
	return cmp.Or(strings.TrimSpace(person.value("primarygroupid")), gidPrefix+strings.TrimSpace(person.value("gidnumber")))
}

func (m *membership) add(id string, revision connectors.Revision, group record) {
	m.revisions[group.dn] = revision
	m.groups[m.dialect.parseDN(group.dn).key()], m.groupIDs[id] = true, true
	if number := primaryOfGroup(group); number != "" {
		m.primary[number] = true
	}
	for _, member := range listedMembers(group) {
		m.members[m.dialect.parseDN(member).key()] = true
	}
	for _, login := range group.attributes["memberuid"] {
		m.logins[foldText(login)] = true
	}
}

var groupClasses = []string{"group", "groupOfNames", "groupOfUniqueNames", "groupOfMembers", "posixGroup", "groupOfURLs"}

// memberAttributes are all the ways in which a group says who is in it.
var memberAttributes = []string{"objectSid", "gidNumber", "member", "uniqueMember", "memberUid", "memberURL"}

// resolveMembership returns, even with an error, people who are surely in scope.
func (s *session) resolveMembership(ctx context.Context) (*membership, error) {
	if len(s.options.MemberOf) == 0 {
		return nil, nil
	}
	members := &membership{
		dialect: s.dialect, groups: map[string]bool{}, members: map[string]bool{}, groupIDs: map[string]bool{}, logins: map[string]bool{}, primary: map[string]bool{},
		revisions: map[string]connectors.Revision{},
	}
	resolve := s.resolveFromAllGroups
	if s.dialect == ActiveDirectory && s.server != nil {
		resolve = s.resolveByMemberOf
	}
	dns, unresolved, err := s.scopeGroups(ctx)
	if err == nil {
		err = resolve(ctx, dns, members)
	}
	if err != nil {
		return members, err
	}
	for _, dn := range dns {
		if !members.groups[s.dialect.parseDN(dn).key()] {
			unresolved = append(unresolved, fmt.Errorf("the group %s does not exist, or the bind account may not read it; check users.member_of", dn))
		}
	}
	if len(unresolved) > 0 {
		return members, &connectors.ScopeError{Err: errors.Join(unresolved...)}
	}
	return members, nil
}

// scopeGroups returns the groups of member_of, with each name replaced by its one group's DN.
func (s *session) scopeGroups(ctx context.Context) (dns []string, unresolved []error, err error) {
	for _, name := range s.options.MemberOf {
		if strings.Contains(name, "=") {
			dns = append(dns, s.spellingOf(ctx, name))
			continue
		}
		var found []string
		_, err := s.searchPartitions(ctx, allOf(s.anyGroupFilter(), anyValue("cn", name)), []string{"1.1"}, func(page []record) error {
			for _, group := range page {
				if s.dialect != FreeIPA || !s.isSystemEntry(group) {
					found = append(found, group.dn)
				}
			}
			return nil
		})
		switch {
		case err != nil:
			return nil, nil, err
		case len(found) == 1:
			dns = append(dns, found[0])
		default:
			unresolved = append(unresolved, fmt.Errorf("%d groups that the bind account may read have the name %s; give a DN in users.member_of", len(found), name))
		}
	}
	return dns, unresolved, nil
}

// spellingOf returns the server's own DN of an entry, which may differ from a typed one in more than we fold.
func (s *session) spellingOf(ctx context.Context, dn string) string {
	if s.server == nil {
		return dn
	}
	entry, _, _ := s.server.get(ctx, dn, []string{"1.1"}) // the search that follows reports any fault
	return cmp.Or(entry.dn, dn)
}

// resolveByMemberOf reads only the groups concerned, and none of their member
// lists, since a controller keeps memberOf on every entry.
func (s *session) resolveByMemberOf(ctx context.Context, dns []string, members *membership) error {
	attributes := append(s.revisionAttributes(), s.idAttribute(), "objectSid")
	var level []string
	add := func(page []record) error {
		for _, group := range page {
			if !members.groups[s.dialect.parseDN(group.dn).key()] {
				members.add(s.id(group), s.revision(group), group)
				level = append(level, group.dn)
			}
		}
		return nil
	}
	for _, dn := range dns {
		if group, found, err := s.server.get(ctx, dn, attributes); err != nil {
			return explainSearch(dn, err)
		} else if found {
			_ = add([]record{group})
		}
	}
	for len(level) > 0 {
		parents := level[:min(len(level), lookupBatch)]
		level = level[len(parents):]
		if _, err := s.searchPartitions(ctx, allOf("(objectClass=group)", anyValue("memberOf", parents...)), attributes, add); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) resolveFromAllGroups(ctx context.Context, dns []string, members *membership) error {
	var rest []record
	attributes := slices.Concat(s.revisionAttributes(), memberAttributes, []string{s.idAttribute(), "memberOf"})
	if _, err := s.searchPartitions(ctx, s.anyGroupFilter(), attributes, func(page []record) error {
		rest = append(rest, page...)
		return nil
	}); err != nil {
		return err
	}
	var cutShort error
	named := map[string]bool{}
	for _, dn := range dns {
		named[s.dialect.parseDN(dn).key()] = true
	}
	for before := -1; before != len(rest); {
		before = len(rest)
		rest = slices.DeleteFunc(rest, func(group record) bool {
			key := s.dialect.parseDN(group.dn).key()
			reached := named[key] || members.members[key] || members.isParentOf(group)
			if reached && group.lacksMembers {
				cutShort = group.errCutShort()
			}
			if reached {
				cutShort = cmp.Or(s.addDynamicMembers(ctx, group), cutShort)
				members.add(s.id(group), s.revision(group), group)
			}
			return reached
		})
	}
	return cutShort
}
