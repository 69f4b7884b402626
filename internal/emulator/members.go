package emulator

import (
	"context"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
)

// userPrefix starts the id of every pool user. Any other id is taken for that
// of a service account.
const userPrefix = "ek0"

type member struct {
	id string
}

func (s groupService) ListMembers(_ context.Context, request *organizationmanager.ListGroupMembersRequest) (*organizationmanager.ListGroupMembersResponse, error) {
	target, err := s.findGroup(request.GetGroupId())
	if err != nil {
		return nil, err
	}
	members, token, err := paginate(s.options.Behaviour, request, target.order, func(listed *member) *organizationmanager.GroupMember {
		switch user := s.byID[listed.id]; {
		case target.members[listed.id] != listed, user != nil && s.options.HideSuspendedMembers && s.current(user).GetStatus() == idp.User_SUSPENDED:
			return nil
		case user == nil:
			return &organizationmanager.GroupMember{SubjectId: listed.id, SubjectType: "serviceAccount"}
		}
		return &organizationmanager.GroupMember{SubjectId: listed.id, SubjectType: "userAccount"}
	})
	return &organizationmanager.ListGroupMembersResponse{Members: members, NextPageToken: token}, err
}

func (s groupService) UpdateMembers(ctx context.Context, request *organizationmanager.UpdateGroupMembersRequest) (*operation.Operation, error) {
	run := func(apply bool) error {
		target, err := s.findGroup(request.GetGroupId())
		if err != nil {
			return err
		}
		valid, err := s.checkDeltas(target, request.GetMemberDeltas())
		if err == nil && apply || err != nil && s.options.PartialBatches {
			target.apply(request.GetMemberDeltas()[:valid])
		}
		return err
	}
	return s.start(ctx, change{
		metadata: &organizationmanager.UpdateGroupMembersMetadata{GroupId: request.GetGroupId()},
		begin:    func() error { return run(false) },
		finish:   func() (proto.Message, error) { return &emptypb.Empty{}, run(true) },
	})
}

// checkDeltas returns how many come before the first that is refused.
func (s groupService) checkDeltas(target *group, deltas []*organizationmanager.MemberDelta) (valid int, err error) {
	size := len(target.members)
	for index, delta := range deltas {
		id, adding := delta.GetSubjectId(), delta.GetAction() == organizationmanager.MemberDelta_ADD
		switch present := target.members[id] != nil; {
		case adding && strings.HasPrefix(id, userPrefix) && (s.byID[id] == nil || s.byID[id].user.GetStatus() == idp.User_CREATING):
			err = status.Errorf(codes.NotFound, "subject %s not found", id)
		case adding == present && s.options.StrictMembers:
			err = status.Errorf(codes.FailedPrecondition, "the delta for subject %s changes nothing", id)
		case adding && !present:
			size++
			err = s.options.checkQuota(size, s.options.MemberQuota, "members of group "+target.message.GetId())
		case !adding && present:
			size--
		}
		if err != nil {
			return index, err
		}
	}
	return len(deltas), nil
}

func (g *group) apply(deltas []*organizationmanager.MemberDelta) {
	for _, delta := range deltas {
		if id := delta.GetSubjectId(); delta.GetAction() == organizationmanager.MemberDelta_REMOVE {
			delete(g.members, id)
		} else if g.members[id] == nil {
			g.members[id] = &member{id}
			g.order = append(g.order, g.members[id])
		}
	}
}

// Group is a group with all its members, for a test or a rehearsal to look at.
type Group struct {
	ID          string `json:"id"`
	Name        string `json:"name"`
	Description string `json:"description"`
	ExternalID  string `json:"external_id"`
	// Members are sorted. Each is a user's login, or another subject's id.
	Members []string `json:"members"`
}

// Groups returns the organization's groups, in order of name.
func (e *Emulator) Groups() []Group {
	e.mu.Lock()
	defer e.mu.Unlock()
	groups := []Group{}
	for id, target := range e.groupsByID {
		shown := Group{ID: id, Name: target.message.GetName(), Description: target.message.GetDescription(), ExternalID: target.message.GetExternalId(), Members: []string{}}
		for subject := range target.members {
			if user := e.byID[subject]; user != nil {
				subject = user.user.GetUsername()
			}
			shown.Members = append(shown.Members, subject)
		}
		slices.Sort(shown.Members)
		groups = append(groups, shown)
	}
	slices.SortFunc(groups, func(a, b Group) int { return strings.Compare(a.Name, b.Name) })
	return groups
}
