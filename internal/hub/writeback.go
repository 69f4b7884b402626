package hub

import (
	"context"
	"errors"
	"io"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/secret"
)

const (
	streamCall = "follow password changes"
	agentID    = "idbridge"
)

// PasswordStream brings the passwords that are changed in the cloud. One goroutine may receive while another acknowledges.
type PasswordStream struct {
	client *Client
	stream grpc.BidiStreamingClient[idp.GetPasswordChangesRequest, idp.GetPasswordChangesResponse]
	token  secret.Text
}

// FollowPasswords opens the stream after the last change that was finished. It lasts as long as the context.
func (c *Client) FollowPasswords(ctx context.Context, offset int64) (*PasswordStream, error) {
	token, err := c.tokens.get(ctx)
	opened := &PasswordStream{client: c, token: token}
	if err == nil {
		opened.stream, err = c.users.GetPasswordChanges(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token.Reveal()))
	}
	if err != nil {
		return nil, classify(streamCall, err, token)
	}
	opened.Acknowledge(offset)
	return opened, nil
}

// Acknowledge tells of the last change that was finished. If that fails, so does Next.
func (s *PasswordStream) Acknowledge(offset int64) {
	_ = s.stream.Send(&idp.GetPasswordChangesRequest{UserpoolId: s.client.options.PoolID, AgentId: agentID, Offset: offset})
}

// Next waits for a change.
func (s *PasswordStream) Next() (*idp.GetPasswordChangesResponse, error) {
	change, err := s.stream.Recv()
	if err == nil {
		return change, nil
	}
	if errors.Is(err, io.EOF) {
		err = status.Error(codes.Unavailable, "the cloud has ended the stream")
	}
	failure := classify(streamCall, err, s.token)
	if failure.Code == codes.Unauthenticated {
		s.client.tokens.discard(s.token)
	}
	if failure.Class == Refused {
		failure.Cure = "have support enable the preview, and switch enable_password_writeback on in the pool's synchronization settings"
	}
	return nil, failure
}
