package emulator

import (
	"cmp"
	"context"
	"regexp"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// OrganizationID is the id of the emulated pool's organization.
const OrganizationID = "bpfemulated"

// group is one group. Like a user's, its message is replaced and never changed.
type group struct {
	// message is nil once deleted.
	message *organizationmanager.Group
	// members holds each subject's place in order, which keeps those who have
	// left, so that page tokens stay valid.
	members map[string]*member
	order   []*member
	// listedFrom is when a lagging List starts to show it.
	listedFrom time.Time
}

type groupService struct {
	organizationmanager.UnimplementedGroupServiceServer
	*Emulator
}

func (e *Emulator) findGroup(id string) (*group, error) {
	if found := e.groupsByID[id]; found != nil {
		return found, nil
	}
	return nil, status.Errorf(codes.NotFound, "group %s not found", id)
}

func checkOrganization(id string) error {
	if id != OrganizationID {
		return status.Errorf(codes.NotFound, "organization %s not found", id)
	}
	return nil
}

// checkUnique refuses a name or an external id that another group has.
func (e *Emulator) checkUnique(wanted *organizationmanager.Group) error {
	for id, other := range e.groupsByID {
		switch message := other.message; {
		case id == wanted.GetId():
		case e.loginKey(message.GetName()) == e.loginKey(wanted.GetName()):
			return status.Error(codes.AlreadyExists, "a group with this name already exists")
		case wanted.GetExternalId() != "" && message.GetExternalId() == wanted.GetExternalId() && message.GetSubjectContainerId() == wanted.GetSubjectContainerId():
			return status.Error(codes.AlreadyExists, "a group with this external id already exists")
		}
	}
	return nil
}

func (s groupService) create(ctx context.Context, message *organizationmanager.Group, metadata proto.Message) (*operation.Operation, error) {
	return s.start(ctx, change{
		metadata: metadata,
		begin: func() error {
			if err := cmp.Or(checkOrganization(message.GetOrganizationId()), s.checkUnique(message),
				s.options.checkQuota(len(s.groupsByID)+1, s.options.GroupQuota, "groups")); err != nil {
				return err
			}
			message.CreatedAt = timestamppb.Now()
			created := &group{message: message, members: map[string]*member{}, listedFrom: time.Now().Add(s.options.ListLag)}
			s.groups, s.groupsByID[message.GetId()] = append(s.groups, created), created
			return nil
		},
		finish: func() (proto.Message, error) { return message, nil },
	})
}

func (s groupService) Create(ctx context.Context, request *organizationmanager.CreateGroupRequest) (*operation.Operation, error) {
	message := &organizationmanager.Group{Id: newID("aje"), OrganizationId: request.GetOrganizationId(), Name: request.GetName(), Description: request.GetDescription()}
	return s.create(ctx, message, &organizationmanager.CreateGroupMetadata{GroupId: message.GetId()})
}

func (s groupService) CreateExternal(ctx context.Context, request *organizationmanager.CreateExternalGroupRequest) (*operation.Operation, error) {
	message := &organizationmanager.Group{
		Id: newID("aje"), OrganizationId: request.GetOrganizationId(), Name: request.GetName(), Description: request.GetDescription(),
		SubjectContainerId: request.GetSubjectContainerId(), ExternalId: request.GetExternalId(),
	}
	return s.create(ctx, message, &organizationmanager.CreateExternalGroupMetadata{GroupId: message.GetId()})
}

// modify runs a change to an existing group. Like a user's, it is checked both
// during the call and when the operation ends.
func (s groupService) modify(ctx context.Context, id string, metadata proto.Message, edit func(*organizationmanager.Group) error) (*operation.Operation, error) {
	edited := func() (*group, *organizationmanager.Group, error) {
		target, err := s.findGroup(id)
		if err != nil {
			return nil, nil, err
		}
		message := proto.CloneOf(target.message)
		return target, message, cmp.Or(edit(message), s.checkUnique(message))
	}
	return s.start(ctx, change{
		metadata: metadata,
		begin: func() error {
			_, _, err := edited()
			return err
		},
		finish: func() (proto.Message, error) {
			target, message, err := edited()
			if err == nil {
				target.message = message
			}
			return message, err
		},
	})
}

var groupName = regexp.MustCompile(`^[a-zA-Z]([-a-zA-Z0-9._-]{0,61}[a-zA-Z0-9])?$`)

func (s groupService) Update(ctx context.Context, request *organizationmanager.UpdateGroupRequest) (*operation.Operation, error) {
	paths := request.GetUpdateMask().GetPaths()
	if len(paths) == 0 {
		paths = []string{"name", "description"} // with no mask, whatever is left out is reset
	}
	return s.modify(ctx, request.GetGroupId(), &organizationmanager.UpdateGroupMetadata{GroupId: request.GetGroupId()}, func(message *organizationmanager.Group) error {
		for _, path := range paths {
			switch {
			case path == "name" && groupName.MatchString(request.GetName()):
				message.Name = request.GetName()
			case path == "description":
				message.Description = request.GetDescription()
			default:
				return status.Errorf(codes.InvalidArgument, "%s cannot be updated to that", path)
			}
		}
		return nil
	})
}

func (s groupService) ConvertToExternal(ctx context.Context, request *organizationmanager.ConvertToExternalGroupRequest) (*operation.Operation, error) {
	return s.modify(ctx, request.GetGroupId(), &organizationmanager.ConvertToExternalGroupMetadata{GroupId: request.GetGroupId()}, func(message *organizationmanager.Group) error {
		if message.GetExternalId() != "" {
			return status.Error(codes.FailedPrecondition, "the group is external already")
		}
		message.SubjectContainerId, message.ExternalId = request.GetSubjectContainerId(), request.GetExternalId()
		return s.checkPool(request.GetSubjectContainerId())
	})
}

func (s groupService) Delete(ctx context.Context, request *organizationmanager.DeleteGroupRequest) (*operation.Operation, error) {
	return s.start(ctx, change{
		metadata: &organizationmanager.DeleteGroupMetadata{GroupId: request.GetGroupId()},
		begin: func() error {
			_, err := s.findGroup(request.GetGroupId())
			return err
		},
		finish: func() (proto.Message, error) {
			target, err := s.findGroup(request.GetGroupId())
			if err == nil {
				*target = group{}
				delete(s.groupsByID, request.GetGroupId())
			}
			return &emptypb.Empty{}, err
		},
	})
}

func (s groupService) Get(_ context.Context, request *organizationmanager.GetGroupRequest) (*organizationmanager.Group, error) {
	target, err := s.findGroup(request.GetGroupId())
	if err != nil {
		return nil, err
	}
	return target.message, nil
}

func (s groupService) ResolveExternal(_ context.Context, request *organizationmanager.ResolveExternalGroupRequest) (*organizationmanager.Group, error) {
	for _, target := range s.groupsByID {
		if target.message.GetExternalId() == request.GetExternalId() && target.message.GetSubjectContainerId() == request.GetSubjectContainerId() {
			return target.message, nil
		}
	}
	return nil, status.Error(codes.NotFound, "no group has this external id")
}

func (s groupService) list(request pageRequest, shows func(*organizationmanager.Group) bool) ([]*organizationmanager.Group, string, error) {
	return paginate(s.options.Behaviour, request, s.groups, func(target *group) *organizationmanager.Group {
		if time.Now().Before(target.listedFrom) || !shows(target.message) {
			return nil
		}
		return target.message
	})
}

func (s groupService) List(_ context.Context, request *organizationmanager.ListGroupsRequest) (*organizationmanager.ListGroupsResponse, error) {
	groups, token, err := s.list(request, func(message *organizationmanager.Group) bool {
		return !s.options.ListHidesExternal || message.GetExternalId() == ""
	})
	return &organizationmanager.ListGroupsResponse{Groups: groups, NextPageToken: token}, cmp.Or(err, checkOrganization(request.GetOrganizationId()), checkFilter(request.GetFilter()))
}

func (s groupService) ListExternal(_ context.Context, request *organizationmanager.ListExternalGroupsRequest) (*organizationmanager.ListExternalGroupsResponse, error) {
	groups, token, err := s.list(request, func(message *organizationmanager.Group) bool {
		return message.GetSubjectContainerId() == request.GetSubjectContainerId()
	})
	return &organizationmanager.ListExternalGroupsResponse{Groups: groups, NextPageToken: token}, cmp.Or(err, checkFilter(request.GetFilter()))
}
