package emulator

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// PasswordChange is a change or a reset that waits for an agent.
type PasswordChange struct {
	emulator *Emulator
	item     *idp.GetPasswordChangesResponse
	commits  []CommitResult
	// committed is closed at the first commit.
	committed chan struct{}
}

// CommitResult is what an agent has said of a change.
type CommitResult struct {
	// Result is Changed, the code of a failure, or NoAnswer.
	Result  string `json:"result"`
	Message string `json:"message,omitempty"`
}

// The results that are no failure's code.
const (
	Changed  = "changed"
	NoAnswer = "no answer"
)

// ChangePassword does what a person does in the cloud, or with no old password what an administrator does.
// It does not check the old password. It returns nil if there is no such user.
func (e *Emulator) ChangePassword(login, oldPassword, newPassword string, mustChange bool) *PasswordChange {
	e.mu.Lock()
	defer e.mu.Unlock()
	target := e.byLogin[e.loginKey(login)]
	if target == nil {
		return nil
	}
	change := &PasswordChange{emulator: e, committed: make(chan struct{}), item: &idp.GetPasswordChangesResponse{
		ExternalUserId: target.user.GetExternalId(), Password: newPassword, OldPassword: oldPassword, NeedChange: mustChange, ModifyingOperationId: newID("ek1"),
		Offset: int64(len(e.passwordChanges)) + 1, OperationExpiresAt: timestamppb.New(time.Now().Add(cmp.Or(e.options.WritebackDeadline, time.Minute))),
	}}
	if !e.options.Writeback || target.user.GetExternalId() == "" {
		change.commit(target, CommitResult{Result: Changed})
		return change
	}
	e.passwordChanges = append(e.passwordChanges, change)
	e.wakeStreams()
	return change
}

func (c *PasswordChange) commit(target *account, result CommitResult) {
	if result.Result == Changed && target != nil {
		target.hash, target.password, target.mustChange = nil, c.item.GetPassword(), c.item.GetNeedChange()
		c.emulator.edit(target, func(user *idp.User) { user.PasswordCreatedAt = timestamppb.Now() })
	}
	if c.commits = append(c.commits, result); len(c.commits) == 1 {
		close(c.committed)
	}
}

// Wait returns the first commit.
func (c *PasswordChange) Wait(ctx context.Context) CommitResult {
	select {
	case <-c.committed:
		return c.Commits()[0]
	case <-ctx.Done():
		return CommitResult{Result: NoAnswer}
	}
}

// Commits returns all that have come so far, apart from replays of an idempotency key.
func (c *PasswordChange) Commits() []CommitResult {
	c.emulator.mu.Lock()
	defer c.emulator.mu.Unlock()
	return slices.Clone(c.commits)
}

func (e *Emulator) wakeStreams() {
	close(e.news)
	e.news = make(chan struct{})
}

func (s userService) GetPasswordChanges(stream grpc.BidiStreamingServer[idp.GetPasswordChangesRequest, idp.GetPasswordChangesResponse]) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	go func() { // later requests only acknowledge
		for stream.RecvMsg(&idp.GetPasswordChangesRequest{}) == nil {
			continue
		}
	}()
	call := Call{Method: "UserService.GetPasswordChanges", Request: request}
	s.mu.Lock()
	s.calls[call.Method]++
	s.streams++
	own, intercept, sent := s.streams, s.intercept, min(int(max(request.GetOffset(), 0)), len(s.passwordChanges))
	if s.options.RedeliverAll {
		sent = 0
	} else if s.options.ZeroIsNow && request.GetOffset() == 0 {
		sent = len(s.passwordChanges)
	}
	s.mu.Unlock()
	if intercept != nil {
		err = intercept(call)
	}
	for err == nil {
		s.mu.Lock()
		unsent, news := s.passwordChanges[sent:], s.news
		switch err = s.checkPool(request.GetUserpoolId()); {
		case !s.accepts(incoming(stream.Context(), "authorization")):
			err = status.Error(codes.Unauthenticated, "the token is missing, unknown or expired")
		case !s.options.Writeback:
			err = status.Error(codes.FailedPrecondition, "password writeback is not enabled")
		case s.options.LatestStreamOnly && own != s.streams:
			unsent = nil
		}
		s.mu.Unlock()
		for index := 0; err == nil && index < len(unsent); index++ {
			err, sent = stream.Send(unsent[index].item), sent+1
		}
		if err == nil {
			select {
			case <-news:
			case <-stream.Context().Done():
				err = stream.Context().Err()
			}
		}
	}
	return err
}

func (s userService) CommitPassword(ctx context.Context, request *idp.CommitPasswordRequest) (*operation.Operation, error) {
	result := CommitResult{Result: Changed}
	if details := request.GetErrorDetails(); details != nil {
		result = CommitResult{details.GetErrorCode().String(), details.GetErrorMessage()}
	}
	var waiting *PasswordChange
	return s.start(ctx, change{
		metadata: &idp.CommitPasswordMetadata{ExternalUserId: request.GetExternalUserId(), ModifyingOperationId: request.GetModifyingOperationId(), UserpoolId: request.GetUserpoolId()},
		begin: func() error {
			index := slices.IndexFunc(s.passwordChanges, func(change *PasswordChange) bool {
				return change.item.GetModifyingOperationId() == request.GetModifyingOperationId() && change.item.GetExternalUserId() == request.GetExternalUserId()
			})
			if index < 0 || s.passwordChanges[index].item.GetPassword() != request.GetPassword() {
				return status.Error(codes.NotFound, "there is no such password change")
			}
			if waiting = s.passwordChanges[index]; len(waiting.commits) > 0 && !s.options.RepeatCommitApplies {
				waiting.commits = append(waiting.commits, result)
				return status.Error(codes.FailedPrecondition, "the change has been committed")
			}
			return s.checkPool(request.GetUserpoolId())
		},
		finish: func() (proto.Message, error) {
			waiting.commit(s.byExternal[request.GetExternalUserId()], result)
			return &emptypb.Empty{}, nil
		},
	})
}
