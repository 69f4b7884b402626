package ldap

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// forGroups returns the same connection as a session whose scope and ids are those of groups.
func (s *session) forGroups() *session {
	settings := s.options.Groups
	groups := &session{directory: s.directory, server: s.server, options: s.options, dialect: s.dialect, root: s.root, partitions: s.partitions, invocationID: s.invocationID}
	groups.options.IDAttribute, groups.options.MemberOf = settings.IDAttribute, nil
	groups.options.Filter, groups.options.LocalFilter = settings.Filter, settings.LocalFilter
	if groups.options.ObjectClasses = settings.ObjectClasses; len(settings.ObjectClasses) == 0 {
		// FreeIPA also has a private group for each user, and groups of hosts, roles and rights.
		if groups.options.ObjectClasses = groupClasses; s.dialect == FreeIPA {
			groups.options.ObjectClasses = []string{"ipaUserGroup"}
		}
	}
	switch {
	case len(settings.Bases) > 0:
		groups.bases = settings.Bases
	case s.baseDN != "":
		groups.bases = []string{s.baseDN}
	default:
		groups.bases = s.partitions
	}
	return groups
}

// groupReader reads groups with their direct members.
type groupReader struct {
	*session
	index *memberIndex
	// cutShort names a group that was visited with only some of its members.
	cutShort *error
	// scoped has the DNs under which each id has been seen in scope.
	scoped map[string][]string
	forest *forest
	walk   *forestWalk
}

func (s *Source) newGroupReader(opened *session) groupReader {
	groups := opened.forGroups()
	return groupReader{
		session: groups, index: newMemberIndex(opened, groups), cutShort: new(error), scoped: map[string][]string{}, forest: &s.forest, walk: s.newForestWalk(),
	}
}

// anyGroupFilter matches whatever can be nested, in scope or not.
func (s *session) anyGroupFilter() string {
	return anyValue("objectClass", slices.Concat(groupClasses, cmp.Or(s.options.Groups, &GroupOptions{}).ObjectClasses)...)
}

// isCopy reports whether an entry is one of FreeIPA's copies. Active Directory's
// built-in groups are no system entries: Domain Users is one.
func (r groupReader) isCopy(group record) bool { return r.dialect == FreeIPA && r.isSystemEntry(group) }

// admit reports whether a group that a search of the scope has found is in it, and notes where.
func (r groupReader) admit(group record) bool {
	if r.isCopy(group) || !r.passesLocalFilter(group) {
		return false
	}
	if id := r.id(group); id != "" && !slices.Contains(r.scoped[id], group.dn) {
		r.scoped[id] = append(r.scoped[id], group.dn)
	}
	return true
}

// scope visits the groups in scope, without their members.
func (r groupReader) scope(ctx context.Context, visit func(record)) error {
	var errs []error
	for _, base := range r.bases {
		err := r.checkBase(ctx, base)
		if err == nil {
			_, err = r.search(ctx, query{base, r.scopeFilter(), append(LocalFilterAttributes(r.options.LocalFilter), r.idAttribute(), "cn")}, func(page []record) error {
				for _, group := range page {
					if r.admit(group) {
						visit(group)
					}
				}
				return nil
			})
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// ReadGroups visits the groups in scope, and those that are nested in them.
// After an error, what was visited is true but not everything.
func (s *Source) ReadGroups(ctx context.Context, visit func(connectors.Group) error) error {
	return s.withSession(ctx, func(opened *session) error {
		if err := opened.reportPosition(ctx); err != nil {
			return err
		}
		reader, inScope := s.newGroupReader(opened), map[string]bool{}
		var visitErr error
		scopeErr := reader.scope(ctx, func(group record) {
			if id := reader.id(group); id != "" {
				inScope[id] = true
			} else if visitErr == nil {
				visitErr = visit(connectors.Group{Entry: connectors.Entry{Ref: connectors.Ref{DN: group.dn}, Attributes: group.attributes}})
			}
		})
		defer func() { s.forest.read.Store(opened.answers()) }()
		if visitErr != nil || len(inScope) == 0 {
			return errors.Join(scopeErr, visitErr)
		}
		if err := reader.index.loadAll(ctx); err != nil {
			return errors.Join(scopeErr, err)
		}
		return errors.Join(scopeErr, reader.descend(ctx, inScope, nil, visit))
	})
}

// LookupGroups visits those of some ids that are groups in scope or are known,
// and the groups nested in them that are not known. If the result is nil, a
// known one that was not visited is gone.
func (s *Source) LookupGroups(ctx context.Context, ids []string, known map[string]bool, visit func(connectors.Group) error) error {
	return s.withSession(ctx, func(opened *session) error {
		if err := opened.reportPosition(ctx); err != nil {
			return err
		}
		reader := s.newGroupReader(opened)
		level, err := reader.inScope(ctx, ids)
		if err != nil {
			return err
		}
		maps.DeleteFunc(level, func(id string, inScope bool) bool { return !inScope && !known[id] })
		visited := map[string]bool{}
		err = reader.descend(ctx, level, known, func(group connectors.Group) error {
			if _, asked := level[group.ID]; asked {
				visited[group.ID] = true
			}
			return visit(group)
		})
		if err != nil || len(visited) == len(ids) {
			return err
		}
		return errors.Join(reader.checkBases(ctx), reader.proveGone(ctx, []connectors.Ref{{}}, nil))
	})
}

// inScope returns for each id whether it is that of a group in scope.
func (r groupReader) inScope(ctx context.Context, ids []string) (map[string]bool, error) {
	if len(ids) > 0 {
		r.learnBases(ctx)
	}
	inScope := make(map[string]bool, len(ids))
	for _, id := range ids {
		inScope[id] = false
	}
	_, err := r.searchIDs(ctx, setOf(slices.Values(ids)), r.scopeFilter(), append(LocalFilterAttributes(r.options.LocalFilter), r.idAttribute()), func(group record) bool {
		inScope[r.id(group)] = r.underBases(group.dn) && r.admit(group) || inScope[r.id(group)]
		return false // another may have the same id
	})
	return inScope, err
}

// descend visits the groups of a level, which tells whether each is in scope,
// and then those below that are not known.
func (r groupReader) descend(ctx context.Context, level, known map[string]bool, visit func(connectors.Group) error) error {
	seen := map[string]bool{}
	for len(level) > 0 {
		var below []string
		for id := range level {
			seen[id] = true
		}
		err := r.fetch(ctx, level, func(group connectors.Group) error {
			for _, id := range group.Members.Groups {
				if !seen[id] && !known[id] {
					seen[id], below = true, append(below, id)
				}
			}
			return visit(group)
		})
		if err == nil {
			level, err = r.inScope(ctx, below)
		}
		if err != nil {
			return err
		}
	}
	return *r.cutShort
}

// mayShareIDs is true for ids that people assign.
func (r groupReader) mayShareIDs() bool { return r.options.IDAttribute != "" || r.server == nil }

func (r groupReader) fetch(ctx context.Context, level map[string]bool, visit func(connectors.Group) error) error {
	attributes := slices.Concat(r.options.Groups.Attributes, r.revisionAttributes(), memberAttributes, r.leftOutAttributes(), []string{r.idAttribute()})
	var postponed []record
	handed := map[string]bool{}
	var visitErr error
	hand := func(found record) {
		if found.lacksMembers {
			*r.cutShort = found.errCutShort()
		}
		if visitErr == nil {
			group := connectors.Group{Entry: connectors.Entry{
				Ref: connectors.Ref{ID: r.id(found), DN: found.dn}, Attributes: found.attributes, Partial: found.partial, OutOfScope: !level[r.id(found)],
				Revision: r.revision(found), LeftOut: r.leftOut(found),
			}}
			group.Twins = slices.DeleteFunc(slices.Clone(r.scoped[group.ID]), func(dn string) bool { return dn == found.dn })
			preferNamingValue(found.dn, "cn", found.attributes["cn"])
			group.Members, group.Skipped = r.index.members(found)
			r.addForeignMembers(ctx, found, &group)
			visitErr = visit(group)
		}
	}
	_, err := r.searchIDs(ctx, setOf(maps.Keys(level)), r.anyGroupFilter(), attributes, func(found record) bool {
		id := r.id(found)
		// Of those with one id, the ones in scope count, or else the first.
		if r.isCopy(found) || handed[found.dn] || level[id] && !slices.Contains(r.scoped[id], found.dn) && r.mayShareIDs() {
			return false
		}
		if handed[found.dn] = true; r.index.whole && found.value("memberurl") == "" && len(r.forest.foreignRefs(found)) == 0 {
			hand(found)
		} else {
			postponed = append(postponed, found) // a connection has one paged search at a time
		}
		return len(r.scoped[id]) < 2
	})
	for index := 0; err == nil && index < len(postponed); index++ {
		*r.cutShort = cmp.Or(r.index.people.addDynamicMembers(ctx, postponed[index]), *r.cutShort)
	}
	if err == nil && len(postponed) > 0 && !r.index.whole {
		err = r.index.loadFor(ctx, postponed)
	}
	for index := 0; err == nil && index < len(postponed); index++ {
		hand(postponed[index])
	}
	return errors.Join(visitErr, err)
}

// GroupCensus returns whether it is in scope, for the id of every group that there is.
func (s *Source) GroupCensus(ctx context.Context) (inScope map[string]bool, err error) {
	inScope = map[string]bool{}
	err = s.withSession(ctx, func(opened *session) error {
		reader := s.newGroupReader(opened)
		_, err := reader.searchPartitions(ctx, reader.anyGroupFilter(), []string{reader.idAttribute()}, func(page []record) error {
			for _, group := range page {
				inScope[reader.id(group)] = false
			}
			return nil
		})
		return errors.Join(err, reader.scope(ctx, func(group record) { inScope[reader.id(group)] = true }))
	})
	delete(inScope, "")
	return inScope, err
}

// Parents returns the ids of the groups that have a person as a direct member,
// by the person's id. Somebody who does not exist has none.
func (s *Source) Parents(ctx context.Context, people []string) (parents map[string][]string, err error) {
	err = s.withShared(ctx, func(opened *session) error {
		if err := opened.reportPosition(ctx); err != nil {
			return err
		}
		reader := s.newGroupReader(opened)
		var found []record
		_, err := opened.searchIDs(ctx, setOf(slices.Values(people)), opened.personFilter(), reader.index.attributes(), func(person record) bool {
			if !opened.isSystemEntry(person) {
				found = append(found, person)
			}
			return !opened.isSystemEntry(person)
		})
		var dynamic []record
		if err == nil && len(found) > 0 {
			dynamic, err = reader.dynamicGroups(ctx)
		}
		parents = map[string][]string{}
		for index := 0; err == nil && index < len(found); index++ {
			parents[opened.id(found[index])], err = reader.parentsOf(ctx, found[index], dynamic)
		}
		return err
	})
	return parents, err
}

func (r groupReader) parentsOf(ctx context.Context, person record, dynamic []record) (ids []string, err error) {
	for _, group := range dynamic {
		if has, err := r.isDynamicMember(ctx, group, person); err != nil {
			return nil, err
		} else if has {
			ids = append(ids, r.id(group))
		}
	}
	filter := anyValue("member", person.dn)
	if rid, err := strconv.ParseUint(primaryOfPerson(person), 10, 32); err == nil && len(person.value("objectsid")) > 4 {
		sid := []byte(person.value("objectsid"))
		filter += anyValue("objectSid", string(binary.LittleEndian.AppendUint32(sid[:len(sid)-4], uint32(rid))))
	} else {
		filter += anyValue("uniqueMember", person.dn)
		if gid := strings.TrimPrefix(primaryOfPerson(person), gidPrefix); gid != "" {
			filter += anyValue("gidNumber", gid)
		}
	}
	if err := r.index.loadLogins(ctx, person.attributes["uid"]); err != nil {
		return nil, err
	}
	for _, login := range person.attributes["uid"] {
		if r.index.byLogin(login) == r.index.people.id(person) {
			filter += r.memberUIDFilter(login)
		}
	}
	_, err = r.searchPartitions(ctx, allOf(r.anyGroupFilter(), "(|"+filter+")"), []string{r.idAttribute()}, func(page []record) error {
		for _, group := range slices.DeleteFunc(page, r.isCopy) {
			ids = append(ids, r.id(group))
		}
		return nil
	})
	return slices.Compact(slices.Sorted(slices.Values(ids))), err
}

// memberUIDFilter ignores case as far as the server can be asked to, since a login does and the attribute does not.
func (r groupReader) memberUIDFilter(login string) string {
	const caseIgnoreIA5Match = "1.3.6.1.4.1.1466.109.114.2"
	filter := anyValue("memberUid", login, strings.ToLower(login))
	if r.server != nil && r.dialect != ActiveDirectory && r.dialect != Generic {
		filter += "(memberUid:" + caseIgnoreIA5Match + ":=" + goldap.EscapeFilter(login) + ")"
	}
	return filter
}

func setOf(ids iter.Seq[string]) map[string]bool {
	set := map[string]bool{}
	for id := range ids {
		set[id] = true
	}
	return set
}
