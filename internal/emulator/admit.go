package emulator

import (
	"context"
	"strconv"
	"strings"

	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/idbridge/idbridge/internal/backoff"
)

const issueTokenMethod = "IamTokenService.Create"

func incoming(ctx context.Context, name string) string {
	if values := metadata.ValueFromIncomingContext(ctx, name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// admit does what every call has in common. Handlers run under the lock.
func (e *Emulator) admit(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	message, _ := request.(proto.Message)
	call := Call{
		Method:         strings.ReplaceAll(info.FullMethod[strings.LastIndexByte(info.FullMethod, '.')+1:], "/", "."),
		IdempotencyKey: incoming(ctx, "idempotency-key"),
		Request:        message,
	}
	_ = grpc.SetHeader(ctx, metadata.Pairs("x-request-id", uuid.NewString()))
	e.mu.Lock()
	e.calls[call.Method]++
	behaviour, intercept, err := e.options.Behaviour, e.intercept, e.gate(ctx, call)
	e.mu.Unlock()

	if behaviour.Latency > 0 {
		if err := backoff.Sleep(ctx, behaviour.Latency); err != nil {
			return nil, status.FromContextError(err).Err()
		}
	}
	if err == nil && intercept != nil {
		err = intercept(call)
	}
	if err != nil {
		return nil, err
	}
	if err := validate(message.ProtoReflect(), behaviour.LengthInBytes); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if behaviour.PollInterval > 0 {
		_ = grpc.SetHeader(ctx, metadata.Pairs("x-operation-poll-interval", strconv.Itoa(behaviour.PollInterval)))
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	reply, err := handler(ctx, request)
	if err == nil && IsChange(call.Method) {
		if e.changes++; behaviour.LoseReplyEvery > 0 && e.changes%behaviour.LoseReplyEvery == 0 {
			return nil, status.Error(codes.DeadlineExceeded, "the reply was lost")
		}
	}
	return reply, err
}

func (e *Emulator) gate(ctx context.Context, call Call) error {
	switch {
	case call.Method == issueTokenMethod:
		return nil
	case !e.accepts(incoming(ctx, "authorization")):
		return status.Error(codes.Unauthenticated, "the token is missing, unknown or expired")
	case e.limiter != nil && !e.limiter.Allow():
		return status.Error(codes.ResourceExhausted, "too many requests")
	case e.options.DenyWrites && IsChange(call.Method), e.options.DenyGroups && strings.HasPrefix(call.Method, "GroupService."):
		return status.Error(codes.PermissionDenied, "permission denied")
	case call.IdempotencyKey != "" && uuid.Validate(call.IdempotencyKey) != nil:
		return status.Error(codes.InvalidArgument, "idempotency-key is not a UUID")
	}
	return nil
}
