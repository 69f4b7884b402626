package emulator

import (
	"context"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// sessionService and settingsService show only the traces that the vendor's agent leaves.
type sessionService struct {
	idp.UnimplementedSynchronizationSessionServiceServer
	*Emulator
}

func (s sessionService) ListSessions(_ context.Context, request *idp.ListSessionsRequest) (*idp.ListSessionsResponse, error) {
	reply := &idp.ListSessionsResponse{}
	if s.options.AgentRunning {
		reply.Sessions = []*idp.SynchronizationSession{{SessionId: "emulated", AgentId: "emulated", Status: idp.SessionStatus_OPENED}}
	}
	return reply, s.checkPool(request.GetSubjectContainerId())
}

type settingsService struct {
	idp.UnimplementedSynchronizationServiceServer
	*Emulator
}

func (s settingsService) GetSynchronizationSettings(_ context.Context, request *idp.GetSynchronizationSettingsRequest) (*idp.SynchronizationSettings, error) {
	if s.options.HideSettings {
		return nil, status.Error(codes.PermissionDenied, "permission denied")
	}
	if !s.options.Writeback {
		return nil, status.Error(codes.NotFound, "the pool has no synchronization settings")
	}
	return &idp.SynchronizationSettings{SubjectContainerId: s.options.PoolID, EnablePasswordWriteback: true}, s.checkPool(request.GetSubjectContainerId())
}
