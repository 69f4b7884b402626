package emulator

import (
	"context"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

type trackedOperation struct {
	id                string
	started, modified time.Time
	metadata          proto.Message
	polls             int
	done              bool
	err               error
	response          proto.Message
}

func (o *trackedOperation) snapshot() (*operation.Operation, error) {
	metadata, err := anypb.New(o.metadata)
	reply := &operation.Operation{Id: o.id, CreatedAt: timestamppb.New(o.started), ModifiedAt: timestamppb.New(o.modified), Done: o.done, Metadata: metadata}
	if o.err != nil {
		reply.Result = &operation.Operation_Error{Error: status.Convert(o.err).Proto()} // even before it is done
	} else if o.done && err == nil {
		result := &operation.Operation_Response{}
		result.Response, err = anypb.New(o.response)
		reply.Result = result
	}
	return reply, err
}

// change is the work of one operation.
type change struct {
	metadata proto.Message
	// begin runs during the call, and can refuse it.
	begin func() error
	// finish runs when the operation ends, unless begin refused.
	finish func() (proto.Message, error)
}

// start runs a change as an operation, or replays the one with the same key.
func (e *Emulator) start(ctx context.Context, work change) (*operation.Operation, error) {
	key, now := incoming(ctx, "idempotency-key"), time.Now()
	if first := e.byKey[key]; first != nil && !outlived(first.started, e.options.KeyLifetime) && (first.err == nil || !e.options.RerunFailed) {
		return first.snapshot()
	}
	tracked := &trackedOperation{id: newID("ek1"), started: now, modified: now, metadata: work.metadata, err: work.begin()}
	if tracked.err != nil && !e.options.RefuseInOperation {
		return nil, tracked.err
	}
	e.operations[tracked.id] = tracked
	if key != "" {
		e.byKey[key] = tracked
	}
	finish := func() {
		if tracked.done = true; tracked.err == nil {
			tracked.response, tracked.err = work.finish()
		}
		tracked.modified = time.Now()
	}
	if e.options.OperationDelay == 0 {
		finish()
	} else {
		time.AfterFunc(e.options.OperationDelay, func() {
			e.mu.Lock()
			defer e.mu.Unlock()
			finish()
		})
	}
	return tracked.snapshot()
}

func outlived(started time.Time, lifetime time.Duration) bool {
	return lifetime > 0 && time.Since(started) >= lifetime
}

type operationService struct {
	operation.UnimplementedOperationServiceServer
	*Emulator
}

func (s operationService) Get(_ context.Context, request *operation.GetOperationRequest) (*operation.Operation, error) {
	if tracked := s.operations[request.GetOperationId()]; tracked != nil && !outlived(tracked.started, s.options.OperationLifetime) {
		if tracked.polls++; tracked.polls > s.options.HiddenPolls {
			return tracked.snapshot()
		}
	}
	return nil, status.Errorf(codes.NotFound, "operation %s not found", request.GetOperationId())
}
