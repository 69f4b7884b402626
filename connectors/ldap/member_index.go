package ldap

import (
	"context"
	"hash/maphash"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// manyMembers is where one pass over the partition costs less than a request for each member.
const manyMembers = 1000

// memberIndex turns the ways in which a group names its members into ids. It
// knows people whether or not they are in scope, so a change of that scope
// changes no group.
type memberIndex struct {
	people, groups *session
	// whole is set once it has every person and group.
	whole bool
	// byDN is keyed by a digest of the folded DN, which keeps it small.
	seed maphash.Seed
	byDN map[uint64]indexed
	// logins is keyed by folded uid, and primary by primaryOfPerson.
	logins  map[string][]candidate
	primary map[string][]string
	// groupNames has a key of byDN for each group's id, and repeated the ids that several groups have.
	groupNames map[string]uint64
	repeated   map[string]bool
}

type indexed struct {
	id      string
	isGroup bool
	// ambiguous is set when entries with different ids have one key. Nobody is chosen then.
	ambiguous bool
}

func (x *memberIndex) put(key uint64, entry indexed) {
	earlier := x.byDN[key]
	entry.ambiguous = earlier.ambiguous || earlier.id != "" && earlier.id != entry.id && earlier.isGroup == entry.isGroup
	x.byDN[key] = entry
}

type candidate struct {
	id, dn string
}

func newMemberIndex(people, groups *session) *memberIndex {
	return &memberIndex{
		people: people, groups: groups, seed: maphash.MakeSeed(),
		byDN: map[uint64]indexed{}, logins: map[string][]candidate{}, primary: map[string][]string{},
		groupNames: map[string]uint64{}, repeated: map[string]bool{},
	}
}

func (x *memberIndex) dnKey(dn string) uint64 {
	return maphash.String(x.seed, x.people.dialect.parseDN(dn).key())
}

func (x *memberIndex) attributes() []string {
	return append(x.people.scopeAttributes(), "uid", "primaryGroupID", "gidNumber")
}

func (x *memberIndex) addPeople(page []record) error {
	for _, person := range page {
		id, key := x.people.id(person), x.dnKey(person.dn)
		if id == "" || x.people.isSystemEntry(person) || x.byDN[key].id == id || x.byDN[key].isGroup {
			continue
		}
		x.put(key, indexed{id: id})
		x.primary[primaryOfPerson(person)] = append(x.primary[primaryOfPerson(person)], id)
		for _, login := range person.attributes["uid"] {
			x.logins[foldText(login)] = append(x.logins[foldText(login)], candidate{id, person.dn})
		}
	}
	return nil
}

func (x *memberIndex) addGroups(page []record) error {
	for _, group := range page {
		if id := x.groups.id(group); id != "" {
			key := x.dnKey(group.dn)
			if first, repeated := x.groupNames[id]; repeated && first != key {
				x.repeated[id] = true
			}
			x.put(key, indexed{id: id, isGroup: true})
			x.groupNames[id] = key
		}
	}
	return nil
}

func (x *memberIndex) loadPeople(ctx context.Context, filter string) error {
	_, err := x.people.searchPartitions(ctx, allOf(x.people.personFilter(), filter), x.attributes(), x.addPeople)
	return err
}

func (x *memberIndex) loadAll(ctx context.Context) error {
	err := x.loadPeople(ctx, "")
	if err == nil {
		_, err = x.groups.searchPartitions(ctx, x.groups.anyGroupFilter(), []string{x.groups.idAttribute()}, x.addGroups)
	}
	x.whole = err == nil
	return err
}

func (x *memberIndex) loadLogins(ctx context.Context, logins []string) error {
	for batch := range slices.Chunk(logins, lookupBatch) {
		if err := x.loadPeople(ctx, anyValue("uid", batch...)); err != nil {
			return err
		}
	}
	return nil
}

// loadFor loads at least the members of some groups.
func (x *memberIndex) loadFor(ctx context.Context, groups []record) error {
	var dns, logins []string
	var primaries string
	for _, group := range groups {
		dns, logins = append(dns, listedMembers(group)...), append(logins, group.attributes["memberuid"]...)
		if gid, isGID := strings.CutPrefix(primaryOfGroup(group), gidPrefix); isGID {
			primaries += anyValue("gidNumber", gid)
		} else if gid != "" {
			primaries += anyValue("primaryGroupID", gid)
		}
	}
	if x.people.server == nil || len(dns)+len(logins) > manyMembers || len(groups) > lookupBatch {
		return x.loadAll(ctx)
	}
	err := x.loadLogins(ctx, logins)
	if err == nil && primaries != "" {
		err = x.loadPeople(ctx, "(|"+primaries+")")
	}
	for index := 0; err == nil && index < len(dns); index++ {
		err = x.loadDN(ctx, dns[index])
	}
	return err
}

func (x *memberIndex) loadDN(ctx context.Context, dn string) error {
	folded := parseDN(dn)
	if !slices.ContainsFunc(x.people.partitions, func(partition string) bool { return folded.within(parseDN(partition)) }) {
		return nil
	}
	for _, kind := range []struct {
		query
		add func([]record) error
	}{
		{query{dn, x.people.personFilter(), x.attributes()}, x.addPeople},
		{query{dn, x.groups.anyGroupFilter(), []string{x.groups.idAttribute()}}, x.addGroups},
	} {
		if x.byDN[x.dnKey(dn)].id != "" {
			break
		}
		result, err := x.people.server.request(ctx, goldap.ScopeBaseObject, kind.query)
		if err != nil && !goldap.IsErrorAnyOf(err, goldap.LDAPResultNoSuchObject, goldap.LDAPResultReferral, goldap.LDAPResultInvalidDNSyntax) {
			return explainSearch(dn, err)
		}
		for _, entry := range result.Entries {
			_ = kind.add([]record{x.people.server.toRecord(entry)})
		}
	}
	return nil
}

// byLogin returns the id for a memberUid. Among several, only one under the
// bases of people counts, since a leaver elsewhere may have had the same login.
func (x *memberIndex) byLogin(login string) string {
	candidates := x.logins[foldText(login)]
	if len(candidates) > 1 {
		candidates = slices.DeleteFunc(slices.Clone(candidates), func(person candidate) bool { return !x.people.underBases(person.dn) })
	}
	if len(candidates) != 1 {
		return ""
	}
	return candidates[0].id
}

// members returns a group's direct members, and how many were skipped.
func (x *memberIndex) members(group record) (members connectors.Members, skipped int) {
	members.People = slices.Clone(x.primary[primaryOfGroup(group)])
	add := func(found indexed) {
		switch {
		// An id that two groups have would bring in the other's members.
		case found.id == "", found.ambiguous, found.isGroup && x.repeated[found.id]:
			skipped++
		case found.isGroup:
			members.Groups = append(members.Groups, found.id)
		default:
			members.People = append(members.People, found.id)
		}
	}
	for _, dn := range listedMembers(group) {
		if dn != "" { // the usual filler of a groupOfNames that is empty
			add(x.byDN[x.dnKey(dn)])
		}
	}
	for _, login := range group.attributes["memberuid"] {
		add(indexed{id: x.byLogin(login)})
	}
	return members, skipped
}
