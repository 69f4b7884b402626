package test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
)

const groupsOU = "ou=Groups," + testbed.Suffix

// withGroups is the setting that syncs the groups under groupsOU.
const withGroups = `groups: {bases: ["` + groupsOU + `"]}`

// group is a group of a world. Its members are people's first logins, or "@" and a group's first name.
type group struct {
	name, ou, more string
	members        []string
}

// addGroup makes a group, whose id is "gid-" and its first name.
func (w *world) addGroup(name string, members ...string) *group {
	w.groups[name] = &group{name: name, ou: "Groups", members: members}
	return w.groups[name]
}

func (w *world) groupsLDIF() string {
	if len(w.groups) == 0 && !strings.Contains(w.sources, groupsOU) {
		return ""
	}
	var export strings.Builder
	fmt.Fprintf(&export, "dn: %s\nobjectClass: organizationalUnit\n\n", groupsOU)
	dn := func(key string) string {
		return fmt.Sprintf("ou=gid-%s,ou=%s,%s", key, cmp.Or(w.groups[key], &group{ou: "Groups"}).ou, testbed.Suffix)
	}
	for _, key := range slices.Sorted(maps.Keys(w.groups)) {
		fmt.Fprintf(&export, "dn: %s\nobjectClass: groupOfNames\nentryUUID: gid-%s\ncn: %s\n%s", dn(key), key, w.groups[key].name, w.groups[key].more)
		for _, member := range w.groups[key].members {
			if nested, isGroup := strings.CutPrefix(member, "@"); isGroup {
				fmt.Fprintf(&export, "member: %s\n", dn(nested))
			} else {
				fmt.Fprintf(&export, "member: cn=id-%s,ou=%s,%s\n", member, cmp.Or(w.person(member)["ou"], "People"), testbed.Suffix)
			}
		}
		export.WriteString("\n")
	}
	return export.String()
}

// poolGroups returns each group's members by its name, as "ann bob".
func (s *site) poolGroups() map[string]string {
	groups := map[string]string{}
	for _, found := range s.hub.Groups() {
		groups[found.Name] = strings.ReplaceAll(strings.Join(found.Members, " "), "@"+testbed.Domain, "")
	}
	return groups
}

func (s *site) wantGroups(want map[string]string) {
	s.t.Helper()
	testbed.Equal(s.t, "groups", s.poolGroups(), want)
}

func (s *site) awaitMembers(name, want string) {
	s.t.Helper()
	testbed.Eventually(s.t, fmt.Sprintf("group %s has %q", name, want), func() bool {
		members, exists := s.poolGroups()[name]
		return exists && members == want
	})
}

func (s *site) poolGroup(name string) emulator.Group {
	for _, found := range s.hub.Groups() {
		if found.Name == name {
			return found
		}
	}
	return emulator.Group{}
}

func (s *site) groupAdmin() organizationmanager.GroupServiceClient {
	return organizationmanager.NewGroupServiceClient(s.hub.Dial())
}

func (s *site) createGroupInCloud(name string) {
	s.t.Helper()
	_, err := s.groupAdmin().Create(s.t.Context(), &organizationmanager.CreateGroupRequest{OrganizationId: emulator.OrganizationID, Name: name})
	testbed.Must(s.t, err)
}

func (s *site) changeSalesInCloud(action organizationmanager.MemberDelta_MemberAction, subjectID string) {
	s.t.Helper()
	_, err := s.groupAdmin().UpdateMembers(s.t.Context(), &organizationmanager.UpdateGroupMembersRequest{
		GroupId: s.poolGroup("sales").ID, MemberDeltas: []*organizationmanager.MemberDelta{{Action: action, SubjectId: subjectID}},
	})
	testbed.Must(s.t, err)
}

// converge makes a run that must leave nothing for a person, and then one that must write nothing.
func (w *world) converge(want map[string]string) {
	w.t.Helper()
	result := w.sync()
	testbed.Must(w.t, result.ReadError())
	testbed.Equal(w.t, "failures", causes(result), nil)
	testbed.Equal(w.t, "holds", result.Holds, nil)
	w.wantGroups(want)
	w.writes()
	w.settle()
}
