package emulator

import (
	"cmp"
	"context"
	"slices"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// profileFields have the same names in User and in the requests that set them.
var profileFields = []string{
	"username", "full_name", "given_name", "family_name", "email", "phone_number",
	"company_name", "department", "job_title", "employee_id", "expires_at",
}

func copyFields(user *idp.User, request proto.Message, names []string) {
	to, from := user.ProtoReflect(), request.ProtoReflect()
	for _, name := range names {
		target := to.Descriptor().Fields().ByName(protoreflect.Name(name))
		if source := from.Descriptor().Fields().ByName(protoreflect.Name(name)); from.Has(source) {
			to.Set(target, from.Get(source))
		} else {
			to.Clear(target)
		}
	}
}

func (s userService) Create(ctx context.Context, request *idp.CreateUserRequest) (*operation.Operation, error) {
	id, created := newID(userPrefix), &account{}
	return s.start(ctx, change{
		metadata: &idp.CreateUserMetadata{UserId: id},
		begin: func() error {
			if err := cmp.Or(s.checkPool(request.GetUserpoolId()), s.checkLogin(request.GetUsername(), nil),
				s.checkExternalID(request.GetExternalId()), s.options.checkPassword(request.GetPasswordSpec()),
				s.options.checkQuota(len(s.byID)+1, s.options.Quota, "subjects")); err != nil {
				return err
			}
			user := &idp.User{
				Id: id, UserpoolId: s.options.PoolID, Status: idp.User_CREATING, ExternalId: request.GetExternalId(), CreatedAt: timestamppb.Now(),
			}
			copyFields(user, request, profileFields)
			s.order = append(s.order, created)
			s.replace(created, user)
			return nil
		},
		finish: func() (proto.Message, error) {
			created.hash, created.password = request.GetPasswordHash(), request.GetPasswordSpec().GetPassword()
			created.mustChange = request.GetPasswordChangeRequired() || created.hash == nil
			return s.edit(created, func(user *idp.User) {
				user.Status, user.PasswordCreatedAt = idp.User_ACTIVE, cmp.Or(created.hash.GetCreatedAt(), timestamppb.Now())
				if request.GetIsActive() != nil && !request.GetIsActive().GetValue() {
					user.Status = idp.User_SUSPENDED
				}
			}), nil
		},
	})
}

// checkQuota refuses a count that is past a limit, unless that is 0.
func (b Behaviour) checkQuota(count, limit int, what string) error {
	if limit == 0 || count <= limit {
		return nil
	}
	refusal := status.Newf(codes.ResourceExhausted, "the quota of %d %s is used up", limit, what)
	if !b.QuotaWithoutDetail {
		if detailed, err := refusal.WithDetails(&errdetails.QuotaFailure{}); err == nil {
			refusal = detailed
		}
	}
	return refusal.Err()
}

// modify runs a change to an existing user. The check is made both during the
// call and when the operation ends, as the pool can change in between.
func (s userService) modify(
	ctx context.Context, id string, metadata proto.Message, check func(*account) error, apply func(*account) proto.Message,
) (*operation.Operation, error) {
	checked := func() (*account, error) {
		target, err := s.find(id)
		switch {
		case err != nil:
			return nil, err
		case target.user.GetStatus() == idp.User_CREATING:
			return nil, status.Error(codes.FailedPrecondition, "the user is still being created")
		case check != nil:
			return target, check(target)
		}
		return target, nil
	}
	return s.start(ctx, change{
		metadata: metadata,
		begin: func() error {
			_, err := checked()
			return err
		},
		finish: func() (proto.Message, error) {
			target, err := checked()
			if err != nil {
				return nil, err
			}
			return apply(target), nil
		},
	})
}

func (s userService) Update(ctx context.Context, request *idp.UpdateUserRequest) (*operation.Operation, error) {
	paths := request.GetUpdateMask().GetPaths()
	if len(paths) == 0 {
		paths = profileFields // with no mask, whatever is left out is reset
	}
	return s.modify(ctx, request.GetUserId(), &idp.UpdateUserMetadata{UserId: request.GetUserId()}, func(target *account) error {
		for _, path := range paths {
			if !slices.Contains(profileFields, path) {
				return status.Errorf(codes.InvalidArgument, "update_mask: %q cannot be updated", path)
			}
		}
		if slices.Contains(paths, "full_name") && request.GetFullName() == "" {
			return status.Error(codes.InvalidArgument, "full_name: is required")
		}
		if slices.Contains(paths, "username") {
			return s.checkLogin(request.GetUsername(), target)
		}
		return nil
	}, func(target *account) proto.Message {
		return s.edit(target, func(user *idp.User) { copyFields(user, request, paths) })
	})
}

func (s userService) setStatus(ctx context.Context, id string, metadata proto.Message, wanted idp.User_Status) (*operation.Operation, error) {
	return s.modify(ctx, id, metadata, func(target *account) error {
		if s.options.RepeatIsError && target.user.GetStatus() == wanted {
			return status.Errorf(codes.FailedPrecondition, "the user is already %s", wanted)
		}
		if wanted == idp.User_ACTIVE && expired(target.user) {
			return status.Error(codes.FailedPrecondition, "the user has expired")
		}
		return nil
	}, func(target *account) proto.Message {
		s.edit(target, func(user *idp.User) { user.Status = wanted })
		return &emptypb.Empty{}
	})
}

func (s userService) Suspend(ctx context.Context, request *idp.SuspendUserRequest) (*operation.Operation, error) {
	return s.setStatus(ctx, request.GetUserId(), &idp.SuspendUserMetadata{UserId: request.GetUserId()}, idp.User_SUSPENDED)
}

func (s userService) Reactivate(ctx context.Context, request *idp.ReactivateUserRequest) (*operation.Operation, error) {
	return s.setStatus(ctx, request.GetUserId(), &idp.ReactivateUserMetadata{UserId: request.GetUserId()}, idp.User_ACTIVE)
}

func (s userService) Delete(ctx context.Context, request *idp.DeleteUserRequest) (*operation.Operation, error) {
	return s.modify(ctx, request.GetUserId(), &idp.DeleteUserMetadata{UserId: request.GetUserId()}, nil, func(target *account) proto.Message {
		for _, among := range s.groupsByID {
			delete(among.members, target.user.GetId())
		}
		s.replace(target, nil)
		return &emptypb.Empty{}
	})
}

func (s userService) SetPasswordHash(ctx context.Context, request *idp.SetPasswordHashRequest) (*operation.Operation, error) {
	return s.modify(ctx, request.GetUserId(), &idp.SetPasswordHashMetadata{UserId: request.GetUserId()}, func(*account) error {
		if request.GetHash() == nil {
			return status.Error(codes.InvalidArgument, "hash: is required")
		}
		return nil
	}, func(target *account) proto.Message {
		target.hash, target.password, target.mustChange = request.GetHash(), "", request.GetNeedChange()
		s.edit(target, func(user *idp.User) { user.PasswordCreatedAt = cmp.Or(target.hash.GetCreatedAt(), timestamppb.Now()) })
		return &emptypb.Empty{}
	})
}

func (s userService) SetOthersPassword(ctx context.Context, request *idp.SetOthersPasswordRequest) (*operation.Operation, error) {
	return s.modify(ctx, request.GetUserId(), &idp.SetOthersPasswordMetadata{UserId: request.GetUserId()}, func(*account) error {
		return s.options.checkPassword(request.GetPasswordSpec())
	}, func(target *account) proto.Message {
		target.hash, target.password, target.mustChange = nil, request.GetPasswordSpec().GetPassword(), true
		s.edit(target, func(user *idp.User) { user.PasswordCreatedAt = timestamppb.Now() })
		return &emptypb.Empty{}
	})
}

func (s userService) ConvertToExternal(ctx context.Context, request *idp.ConvertToExternalUserRequest) (*operation.Operation, error) {
	metadata := &idp.ConvertToExternalUserMetadata{UserId: request.GetUserId(), ExternalId: request.GetExternalId()}
	return s.modify(ctx, request.GetUserId(), metadata, func(target *account) error {
		if target.user.GetExternalId() != "" {
			return status.Error(codes.FailedPrecondition, "the user already has an external id")
		}
		return s.checkExternalID(request.GetExternalId())
	}, func(target *account) proto.Message {
		return s.edit(target, func(user *idp.User) { user.ExternalId = request.GetExternalId() })
	})
}
