package hub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/secret"
)

const (
	minPollDelay = 100 * time.Millisecond
	maxPollDelay = 2 * time.Second
	// lostAfter is how long an operation may stay unknown to the cloud, as a
	// new one can be at first, before it counts as lost.
	lostAfter = 10 * time.Second
)

// Operation is a change that the cloud has accepted.
type Operation struct {
	ID string
	// CreatedID is the id that a creation gave its user or group.
	CreatedID string
	Done      bool
	// ModifiedAt is by the cloud's clock. It is zero if the cloud does not say.
	ModifiedAt time.Time

	requestID string
	call      string
	hidden    secret.Text
	failure   error
	interval  time.Duration
}

// Resume returns an operation that another process started.
func Resume(id string) *Operation { return &Operation{ID: id, call: "operation " + id} }

func (o *Operation) absorb(reply *operation.Operation, header metadata.MD) {
	// An error can show before the operation is done, while it is being undone.
	o.ID, o.Done = reply.GetId(), reply.GetDone()
	if o.requestID == "" {
		o.requestID = requestID(header)
	}
	if reply.GetModifiedAt() != nil {
		o.ModifiedAt = reply.GetModifiedAt().AsTime()
	}
	if o.Done {
		if failure := classify(o.call, status.ErrorProto(reply.GetError()), o.hidden); failure != nil {
			failure.Ended, failure.RequestID, o.failure = true, o.requestID, failure
		}
	}
	o.CreatedID = cmp.Or(createdID(reply.GetMetadata()), createdID(reply.GetResponse()), o.CreatedID)
	for _, text := range header.Get("x-operation-poll-interval") {
		if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds > 0 {
			o.interval = time.Duration(min(seconds, 60) * float64(time.Second))
		}
	}
}

func createdID(packed *anypb.Any) string {
	unpacked, _ := packed.UnmarshalNew()
	switch message := unpacked.(type) {
	case *idp.CreateUserMetadata:
		return message.GetUserId()
	case *organizationmanager.CreateExternalGroupMetadata:
		return message.GetGroupId()
	case interface{ GetId() string }:
		return message.GetId()
	}
	return ""
}

type mutation func(context.Context, ...grpc.CallOption) (*operation.Operation, error)

func bind[Request any](method func(context.Context, Request, ...grpc.CallOption) (*operation.Operation, error), request Request) mutation {
	return func(ctx context.Context, options ...grpc.CallOption) (*operation.Operation, error) {
		return method(ctx, request, options...)
	}
}

// Submit sends a change. Sending it again with the same key gives the same
// operation, for as long as the cloud remembers the key.
func (c *Client) Submit(ctx context.Context, idempotencyKey string, request proto.Message) (*Operation, error) {
	if update, ok := request.(interface{ GetUpdateMask() *fieldmaskpb.FieldMask }); ok && len(update.GetUpdateMask().GetPaths()) == 0 {
		return nil, errors.New("an update with no mask would reset every field")
	}
	started := &Operation{}
	var send mutation
	switch request := request.(type) {
	case *idp.CreateUserRequest:
		started.call, send = "create the user", bind(c.users.Create, request)
		started.hidden = secret.NewText(request.GetPasswordHash().GetPasswordHash() + request.GetPasswordSpec().GetPassword())
	case *idp.UpdateUserRequest:
		started.call, send = "update the user", bind(c.users.Update, request)
	case *idp.SuspendUserRequest:
		started.call, send = SuspendCall, bind(c.users.Suspend, request)
	case *idp.ReactivateUserRequest:
		started.call, send = "reactivate the user", bind(c.users.Reactivate, request)
	case *idp.SetPasswordHashRequest:
		started.call, send = "set the password", bind(c.users.SetPasswordHash, request)
		started.hidden = secret.NewText(request.GetHash().GetPasswordHash())
	case *idp.SetOthersPasswordRequest:
		started.call, send = "set a temporary password", bind(c.users.SetOthersPassword, request)
		started.hidden = secret.NewText(request.GetPasswordSpec().GetPassword())
	case *idp.CommitPasswordRequest:
		started.call, send = "commit the password", bind(c.users.CommitPassword, request)
		started.hidden = secret.NewText(request.GetPassword())
	case *idp.DeleteUserRequest:
		started.call, send = "delete the user", bind(c.users.Delete, request)
	case *idp.ConvertToExternalUserRequest:
		started.call, send = "adopt the user", bind(c.users.ConvertToExternal, request)
	case *organizationmanager.CreateExternalGroupRequest:
		started.call, send = "create the group", bind(c.groups.CreateExternal, request)
	case *organizationmanager.ConvertToExternalGroupRequest:
		started.call, send = "adopt the group", bind(c.groups.ConvertToExternal, request)
	case *organizationmanager.UpdateGroupRequest:
		started.call, send = "update the group", bind(c.groups.Update, request)
	case *organizationmanager.DeleteGroupRequest:
		started.call, send = "delete the group", bind(c.groups.Delete, request)
	case *organizationmanager.UpdateGroupMembersRequest:
		started.call, send = "change the group's members", bind(c.groups.UpdateMembers, request)
	default:
		return nil, fmt.Errorf("%T is not a change", request)
	}
	ctx = metadata.AppendToOutgoingContext(ctx, "idempotency-key", idempotencyKey)
	if err := c.call(ctx, started.call, started.hidden, started.exchange(send)); err != nil {
		return nil, err
	}
	return started, nil
}

// exchange returns a call that records its reply in the operation.
func (o *Operation) exchange(send mutation) func(context.Context) error {
	return func(ctx context.Context) error {
		var header metadata.MD
		reply, err := send(ctx, grpc.Header(&header))
		if err == nil {
			o.absorb(reply, header)
		}
		return err
	}
}

// Wait polls an operation until it is done, and returns its failure. Between
// polls it takes up no place among the calls in flight.
func (c *Client) Wait(ctx context.Context, tracked *Operation) error {
	ctx, span := startSpan(ctx, "operation")
	err := c.poll(ctx, tracked)
	endSpan(span, err, attribute.String("idbridge.operation_id", tracked.ID))
	return err
}

func (c *Client) poll(ctx context.Context, tracked *Operation) error {
	began, first := time.Now(), c.firstPoll.get()
	poll := tracked.exchange(bind(c.operations.Get, &operation.GetOperationRequest{OperationId: tracked.ID}))
	for polls, lastSeen := 0, began; !tracked.Done; polls++ {
		delay := first
		if polls > 0 {
			delay = backoff.Delay(polls, minPollDelay, maxPollDelay)
		}
		if err := backoff.Sleep(ctx, max(delay, tracked.interval)); err != nil {
			return err
		}
		err := c.call(ctx, "poll an operation", tracked.hidden, poll)
		if polls == 0 {
			c.firstPoll.learn(first, tracked.Done)
		}
		switch {
		case isNotFound(err) && time.Since(lastSeen) > min(lostAfter, c.options.Patience):
			return &Error{Call: tracked.call, Class: Transient, Code: codes.NotFound, Message: "the cloud has lost the operation", Ended: true, Lost: true}
		case isNotFound(err):
		case ClassOf(err) == Refused, ClassOf(err) == Quota:
			// It is the poll that was refused, which says nothing about the change.
			return &Error{Call: tracked.call, Class: Transient, Code: codes.Unknown, Message: err.Error(), Ended: true, Lost: true}
		case err != nil:
			return err
		case !tracked.Done && time.Since(began) > c.options.Patience:
			return &Error{Call: tracked.call, Class: Transient, Code: codes.DeadlineExceeded, Message: "operation " + tracked.ID + " is still running"}
		default:
			lastSeen = time.Now()
		}
	}
	return tracked.failure
}

// pollEstimate learns how long operations take, so that most need one poll.
// Polls count against the rate limit as writes do.
type pollEstimate struct {
	mu    sync.Mutex
	delay time.Duration
}

func (e *pollEstimate) get() time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	return max(e.delay, minPollDelay)
}

func (e *pollEstimate) learn(waited time.Duration, done bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if done {
		e.delay -= e.delay / 4000
	} else {
		e.delay = min(max(e.delay, waited*3/2), maxPollDelay)
	}
}
