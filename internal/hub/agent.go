package hub

import (
	"cmp"
	"context"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
)

// OpenAgentSession returns the id of a vendor's agent that has a session open on the pool, or nothing.
func (c *Client) OpenAgentSession(ctx context.Context) (agentID string, err error) {
	sessions := idp.NewSynchronizationSessionServiceClient(c.connections[0])
	err = paginate(ctx, c, "list synchronization sessions", func(ctx context.Context, token string) (*idp.ListSessionsResponse, error) {
		return sessions.ListSessions(ctx, &idp.ListSessionsRequest{SubjectContainerId: c.options.PoolID, PageSize: pageSize, PageToken: token})
	}, func(page *idp.ListSessionsResponse) error {
		for _, session := range page.GetSessions() {
			// Between its runs, an agent has only sessions that have lately ended.
			open := session.GetStatus() == idp.SessionStatus_OPENED || session.GetStatus() == idp.SessionStatus_PENDING
			if open || time.Since(session.GetClosedAt().AsTime()) < 15*time.Minute {
				agentID = cmp.Or(session.GetAgentId(), "unnamed")
			}
		}
		return nil
	})
	if isNotFound(err) {
		return "", nil
	}
	return agentID, err
}

// WritesPasswordsBack reports whether the pool has password writeback switched on, and whether it has such settings at all.
func (c *Client) WritesPasswordsBack(ctx context.Context) (on, known bool, err error) {
	settings, err := find(ctx, c, "get the synchronization settings", idp.NewSynchronizationServiceClient(c.connections[0]).GetSynchronizationSettings,
		&idp.GetSynchronizationSettingsRequest{SubjectContainerId: c.options.PoolID})
	return settings.GetEnablePasswordWriteback(), settings != nil, err
}
