package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/idbridge/idbridge/connectors"
)

// forest is the other domains of Active Directory that have a source, in one forest or across trusts.
type forest struct {
	others []*Source

	mu sync.Mutex
	// borrowed has what was last read of each group with members from other domains, by its id.
	borrowed map[string]borrowing
	// read is set once that covers every group.
	read atomic.Bool
}

type borrowing struct {
	refs, people []string
}

func (f *forest) remember(id string, refs, people []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.borrowed == nil {
		f.borrowed = map[string]borrowing{}
	}
	if f.borrowed[id] = (borrowing{refs, people}); len(refs) == 0 {
		delete(f.borrowed, id)
	}
}

var (
	// foreignPrincipal matches what stands for a member from across a trust, and captures its SID.
	foreignPrincipal = regexp.MustCompile(`(?i)^CN=(S-1-5-21(-\d+){4}),CN=ForeignSecurityPrincipals,`)
	domainOfDN       = regexp.MustCompile(`(?i)(,\s*DC=[^,]+)+$`)
)

// refOf returns how a member is found in its own domain: by its SID, or else by its DN.
func refOf(member string) string {
	if found := foreignPrincipal.FindStringSubmatch(member); found != nil {
		return strings.ToUpper(found[1])
	}
	return member
}

func isSIDRef(ref string) bool { return strings.HasPrefix(ref, "S-1-") }

func refKey(ref string) string {
	if isSIDRef(ref) {
		return ref
	}
	return ActiveDirectory.parseDN(ref).key()
}

// foreignRefs returns a group's members that are of other domains, if any such domain has a source.
func (f *forest) foreignRefs(group record) (refs []string) {
	if len(f.others) == 0 {
		return nil
	}
	own := domainOfDN.FindString(group.dn)
	for _, member := range group.attributes["member"] {
		if ref := refOf(member); isSIDRef(ref) || !strings.EqualFold(domainOfDN.FindString(member), own) {
			refs = append(refs, ref)
		}
	}
	return refs
}

// principal is a person, with an id, or a group, with the keys of its members.
type principal struct {
	id      string
	members []string
}

// forestWalk follows groups through every domain, and asks about each member once.
type forestWalk struct {
	domains []*Source
	// known has nil for a key that no domain has.
	known map[string]*principal
	// faults are those of the domains that could not be asked.
	faults map[*Source]error
}

func (s *Source) newForestWalk() *forestWalk {
	return &forestWalk{domains: append([]*Source{s}, s.forest.others...), known: map[string]*principal{}, faults: map[*Source]error{}}
}

// people returns the ids behind some members at any depth, and how many of those members were found.
// With an error, some may be missing.
func (w *forestWalk) people(ctx context.Context, refs []string) (ids []string, found int, err error) {
	for level := refs; len(level) > 0; {
		level = w.load(ctx, level)
	}
	keys, seen, missing := make([]string, len(refs)), map[string]bool{}, false
	for index, ref := range refs {
		if keys[index] = refKey(ref); w.known[keys[index]] != nil {
			found++
		}
	}
	for ; len(keys) > 0; keys = keys[1:] {
		switch member := w.known[keys[0]]; {
		case member == nil:
			missing = true
		case seen[keys[0]]:
		case member.id != "":
			ids = append(ids, member.id)
		default:
			keys = append(keys, member.members...)
		}
		seen[keys[0]] = true
	}
	if missing {
		for _, domain := range w.domains {
			err = errors.Join(err, w.faults[domain])
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(ids))), found, err
}

// load asks the domains about those of some members who are not known yet, and returns the members of the groups among them.
func (w *forestWalk) load(ctx context.Context, refs []string) (below []string) {
	wanted := map[string]string{}
	for _, ref := range refs {
		key := refKey(ref)
		if _, asked := w.known[key]; !asked {
			wanted[key], w.known[key] = ref, nil
		}
	}
	for _, domain := range w.domains {
		if len(wanted) == 0 || w.faults[domain] != nil {
			continue
		}
		if err := domain.withShared(ctx, func(opened *session) error {
			members, err := w.loadFrom(ctx, opened, wanted)
			below = append(below, members...)
			return err
		}); err != nil {
			w.faults[domain] = err
		}
	}
	return below
}

// loadFrom takes what it finds in one domain off the wanted.
func (w *forestWalk) loadFrom(ctx context.Context, domain *session, wanted map[string]string) (below []string, err error) {
	groups := map[string]record{}
	attributes := append(domain.scopeAttributes(), "objectClass", "member")
	visit := func(page []record) error {
		for _, entry := range page {
			for _, key := range []string{refKey(entry.dn), idText("objectsid", entry.value("objectsid"))} {
				switch {
				case wanted[key] == "":
				case entry.hasClass("group"):
					groups[key] = entry
				case !domain.isSystemEntry(entry) && domain.id(entry) != "":
					w.known[key] = &principal{id: domain.id(entry)}
					delete(wanted, key)
				}
			}
		}
		return nil
	}
	for _, filter := range domain.refFilters(slices.Collect(maps.Values(wanted))) {
		if _, err := domain.searchPartitions(ctx, allOf("(|"+domain.personFilter()+"(objectClass=group))", filter), attributes, visit); err != nil {
			return nil, err
		}
	}
	for key, entry := range groups {
		if entry.lacksMembers {
			return below, entry.errCutShort()
		}
		group := &principal{}
		for _, member := range entry.attributes["member"] {
			below, group.members = append(below, refOf(member)), append(group.members, refKey(refOf(member)))
		}
		if err := w.addPrimaryMembers(ctx, domain, entry, group); err != nil {
			return below, err
		}
		w.known[key] = group
		delete(wanted, key)
	}
	return below, nil
}

// addPrimaryMembers matters most for another domain's Domain Users, which lists nobody.
func (w *forestWalk) addPrimaryMembers(ctx context.Context, domain *session, entry record, group *principal) error {
	rid := primaryOfGroup(entry)
	if rid == "" {
		return nil
	}
	_, err := domain.searchPartitions(ctx, allOf(domain.personFilter(), anyValue("primaryGroupID", rid)), domain.scopeAttributes(), func(page []record) error {
		for _, person := range page {
			if id := domain.id(person); id != "" && !domain.isSystemEntry(person) {
				w.known[refKey(person.dn)], group.members = &principal{id: id}, append(group.members, refKey(person.dn))
			}
		}
		return nil
	})
	return err
}

// refFilters returns filters that together match those of some members whom the domain may have.
func (s *session) refFilters(refs []string) (filters []string) {
	if s.server == nil {
		return []string{""}
	}
	var terms []string
	own := domainOfDN.FindString("," + cmp.Or(s.root.value("defaultnamingcontext"), s.partitions[0]))
	for _, ref := range refs {
		if isSIDRef(ref) {
			terms = append(terms, anyValue("objectSid", ref))
		} else if strings.EqualFold(domainOfDN.FindString(ref), own) {
			terms = append(terms, anyValue("distinguishedName", ref))
		}
	}
	if len(terms) > scanInstead {
		return []string{""}
	}
	for batch := range slices.Chunk(terms, lookupBatch) {
		filters = append(filters, "(|"+strings.Join(batch, "")+")")
	}
	return filters
}

// addForeignMembers completes a group with the people of other domains. Their groups are
// flattened, since nesting is recorded for one source at a time.
func (r groupReader) addForeignMembers(ctx context.Context, entry record, group *connectors.Group) {
	refs := r.forest.foreignRefs(entry)
	people, found, err := r.walk.people(ctx, refs)
	group.Members.People, group.Skipped = append(group.Members.People, people...), max(group.Skipped-found, 0)
	if err != nil {
		group.Unresolved = fmt.Sprintf("another domain cannot be read: %v", err)
	}
	r.forest.remember(group.ID, refs, people)
}

// changedBorrowers returns the groups whose members from other domains are no longer those that were last read.
func (s *Source) changedBorrowers(ctx context.Context) (ids []string) {
	if !s.forest.read.Load() { // as when another replica makes the full runs
		_ = s.ReadGroups(ctx, func(connectors.Group) error { return nil })
	}
	s.forest.mu.Lock()
	borrowed := maps.Clone(s.forest.borrowed)
	s.forest.mu.Unlock()
	walk := s.newForestWalk()
	for id, last := range borrowed {
		// A domain that is down is reported by its own source.
		if people, _, err := walk.people(ctx, last.refs); err == nil && !slices.Equal(people, last.people) {
			s.forest.remember(id, nil, nil) // until it is read again, which a deleted group never is
			ids = append(ids, id)
		}
	}
	return ids
}
