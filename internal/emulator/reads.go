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
		Id: s.options.PoolID, OrganizationId: OrganizationID, Name: "emulated", Status: idp.Userpool_ACTIVE, Domains: s.options.Domains,
		PasswordQualityPolicy: &idp.PasswordQualityPolicy{ComplexityPolicy: &idp.PasswordQualityPolicy_Fixed_{
			Fixed: &idp.PasswordQualityPolicy_Fixed{MinLength: int64(s.options.minLength()), LowersRequired: true, UppersRequired: true},
		}},
		UserSettings:           &idp.UserSettings{AllowEditSelfPassword: s.options.SelfServicePasswords},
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
	if err := cmp.Or(s.checkPool(request.GetUserpoolId()), checkFilter(request.GetFilter())); err != nil {
		return nil, err
	}
	now := time.Now()
	users, token, err := paginate(s.options.Behaviour, request, s.order, func(target *account) *idp.User {
		if user := s.current(target); !now.Before(target.listedUntil) {
			return user
		}
		return target.listed
	})
	return &idp.ListUsersResponse{Users: users, NextPageToken: token}, err
}

func checkFilter(filter string) error {
	if filter != "" {
		return status.Error(codes.InvalidArgument, "there is a filter, whose syntax is not documented")
	}
	return nil
}

type pageRequest interface {
	GetPageToken() string
	GetPageSize() int64
}

// paginate returns a page of what show makes of a list, which leaves out nil.
func paginate[Stored, Shown any](behaviour Behaviour, request pageRequest, all []Stored, show func(Stored) *Shown) (page []*Shown, token string, err error) {
	next, err := strconv.Atoi(cmp.Or(request.GetPageToken(), "0"))
	if err != nil || next < 0 {
		return nil, "", status.Error(codes.InvalidArgument, "the page token is not valid")
	}
	size := int(cmp.Or(request.GetPageSize(), 100))
	if behaviour.ShortPages {
		if request.GetPageToken() == "" {
			return nil, "0", nil
		}
		size = min(size, 7)
	}
	for ; next < len(all) && len(page) < size; next++ {
		if shown := show(all[next]); shown != nil {
			page = append(page, shown)
		}
	}
	if next < len(all) {
		token = strconv.Itoa(next)
	}
	return page, token, nil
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
