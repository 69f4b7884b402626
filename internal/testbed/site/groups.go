package site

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

// WithGroups is the setting that syncs the groups under groupsOU.
const WithGroups = `groups: {bases: ["` + groupsOU + `"]}`

// Group is a group of a world. Its members are people's first logins, or "@" and a group's first name.
type Group struct {
	Name, OU, More string
	Members        []string
}

// AddGroup makes a group, whose id is "gid-" and its first name.
func (w *Export) AddGroup(name string, members ...string) *Group {
	w.Groups[name] = &Group{Name: name, OU: "Groups", Members: members}
	return w.Groups[name]
}

func (w *Export) GroupsLDIF() string {
	if len(w.Groups) == 0 && !strings.Contains(w.Sources, groupsOU) {
		return ""
	}
	var export strings.Builder
	fmt.Fprintf(&export, "dn: %s\nobjectClass: organizationalUnit\n\n", groupsOU)
	dn := func(key string) string {
		return fmt.Sprintf("ou=gid-%s,ou=%s,%s", key, cmp.Or(w.Groups[key], &Group{OU: "Groups"}).OU, testbed.Suffix)
	}
	for _, key := range slices.Sorted(maps.Keys(w.Groups)) {
		fmt.Fprintf(&export, "dn: %s\nobjectClass: groupOfNames\nentryUUID: gid-%s\ncn: %s\n%s", dn(key), key, w.Groups[key].Name, w.Groups[key].More)
		for _, member := range w.Groups[key].Members {
			if nested, isGroup := strings.CutPrefix(member, "@"); isGroup {
				fmt.Fprintf(&export, "member: %s\n", dn(nested))
			} else {
				fmt.Fprintf(&export, "member: cn=id-%s,ou=%s,%s\n", member, cmp.Or(w.Person(member)["ou"], "People"), testbed.Suffix)
			}
		}
		export.WriteString("\n")
	}
	return export.String()
}

// PoolGroups returns each group's members by its name, as "ann bob".
func (s *Site) PoolGroups() map[string]string {
	groups := map[string]string{}
	for _, found := range s.Hub.Groups() {
		groups[found.Name] = strings.ReplaceAll(strings.Join(found.Members, " "), "@"+testbed.Domain, "")
	}
	return groups
}

func (s *Site) WantGroups(want map[string]string) {
	s.T.Helper()
	testbed.Equal(s.T, "groups", s.PoolGroups(), want)
}

func (s *Site) AwaitMembers(name, want string) {
	s.T.Helper()
	testbed.Eventually(s.T, fmt.Sprintf("group %s has %q", name, want), func() bool {
		members, exists := s.PoolGroups()[name]
		return exists && members == want
	})
}

func (s *Site) PoolGroup(name string) emulator.Group {
	for _, found := range s.Hub.Groups() {
		if found.Name == name {
			return found
		}
	}
	return emulator.Group{}
}

func (s *Site) GroupAdmin() organizationmanager.GroupServiceClient {
	return organizationmanager.NewGroupServiceClient(s.Hub.Dial())
}

func (s *Site) CreateGroupInCloud(name string) {
	s.T.Helper()
	_, err := s.GroupAdmin().Create(s.T.Context(), &organizationmanager.CreateGroupRequest{OrganizationId: emulator.OrganizationID, Name: name})
	testbed.Must(s.T, err)
}

func (s *Site) ChangeSalesInCloud(action organizationmanager.MemberDelta_MemberAction, subjectID string) {
	s.T.Helper()
	_, err := s.GroupAdmin().UpdateMembers(s.T.Context(), &organizationmanager.UpdateGroupMembersRequest{
		GroupId: s.PoolGroup("sales").ID, MemberDeltas: []*organizationmanager.MemberDelta{{Action: action, SubjectId: subjectID}},
	})
	testbed.Must(s.T, err)
}
