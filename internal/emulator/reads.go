package emulator

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

type poolService struct {
	idp.UnimplementedUserpoolServiceServer
	*Emulator
}

func (s poolService) Get(_ context.Context, request *idp.GetUserpoolRequest) (*idp.Userpool, error) {
	if err := s.checkPool(request.GetUserpoolId()); err != nil {
		return nil, err
	}
	return &idp.Userpool{
		Id: s.options.PoolID, OrganizationId: "bpfemulated", Name: "emulated", Status: idp.Userpool_ACTIVE, Domains: s.options.Domains,
		PasswordQualityPolicy: &idp.PasswordQualityPolicy{ComplexityPolicy: &idp.PasswordQualityPolicy_Fixed_{
			Fixed: &idp.PasswordQualityPolicy_Fixed{MinLength: int64(s.options.minLength()), LowersRequired: true, UppersRequired: true},
		}},
		PasswordLifetimePolicy: &idp.PasswordLifetimePolicy{MaxDaysCount: int64(s.options.PasswordLifetimeDays)},
	}, nil
}

type userService struct {
	idp.UnimplementedUserServiceServer
	*Emulator
}

func (s userService) Get(_ context.Context, request *idp.GetUserRequest) (*idp.User, error) {
	target, err := s.find(request.GetUserId())
	if err != nil {
		return nil, err
	}
	return target.user, nil
}

func (s userService) List(_ context.Context, request *idp.ListUsersRequest) (*idp.ListUsersResponse, error) {
	if err := s.checkPool(request.GetUserpoolId()); err != nil {
		return nil, err
	}
	next, err := strconv.Atoi(cmp.Or(request.GetPageToken(), "0"))
	if err != nil || next < 0 || request.GetFilter() != "" {
		return nil, status.Error(codes.InvalidArgument, "the page token is not valid, or there is a filter, whose syntax is not documented")
	}
	size, now := int(cmp.Or(request.GetPageSize(), 100)), time.Now()
	if s.options.ShortPages {
		if request.GetPageToken() == "" {
			return &idp.ListUsersResponse{NextPageToken: "0"}, nil
		}
		size = min(size, 7)
	}
	page := &idp.ListUsersResponse{}
	for ; next < len(s.order) && len(page.GetUsers()) < size; next++ {
		target := s.order[next]
		user := s.current(target)
		if now.Before(target.listedUntil) {
			user = target.listed
		}
		if user != nil {
			page.Users = append(page.Users, user)
		}
	}
	if next < len(s.order) {
		page.NextPageToken = strconv.Itoa(next)
	}
	return page, nil
}

func (s userService) ResolveExternalIds(_ context.Context, request *idp.ResolveExternalIdsRequest) (*idp.ResolveExternalIdsResponse, error) { //nolint:revive // the API's name
	if err := s.checkPool(request.GetUserpoolId()); err != nil {
		return nil, err
	}
	reply := &idp.ResolveExternalIdsResponse{}
	for _, id := range request.GetExternalIds() {
		if target := s.byExternal[id]; target != nil {
			reply.ResolvedUsers = append(reply.ResolvedUsers, &idp.ResolvedUser{
				UserId: target.user.GetId(), ExternalId: id, UserpoolId: s.options.PoolID, PasswordCreatedAt: target.user.GetPasswordCreatedAt(),
			})
		}
	}
	return reply, nil
}
