package hub

import (
	"context"
	"errors"
	"slices"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/secret"
)

// pageSize is the most that List and ResolveExternalIds take.
const pageSize = 1000

// Pool returns the user pool.
func (c *Client) Pool(ctx context.Context) (pool *idp.Userpool, err error) {
	err = c.insist(ctx, "get the user pool", func(ctx context.Context) (err error) {
		pool, err = c.pools.Get(ctx, &idp.GetUserpoolRequest{UserpoolId: c.options.PoolID})
		return err
	})
	if failure, ok := errors.AsType[*Error](err); ok && failure.Class == Refused {
		failure.Cure = "check hub.userpool_id and hub.region"
	}
	return pool, err
}

// Users visits every user of the pool, a page at a time.
func (c *Client) Users(ctx context.Context, visit func([]*idp.User) error) error {
	request := &idp.ListUsersRequest{UserpoolId: c.options.PoolID, PageSize: pageSize}
	for {
		var page *idp.ListUsersResponse
		err := c.insist(ctx, "list users", func(ctx context.Context) (err error) {
			page, err = c.users.List(ctx, request)
			return err
		})
		if err != nil {
			return err
		}
		if err := visit(page.GetUsers()); err != nil {
			return err
		}
		// Only an empty token ends the list; an empty page does not.
		if request.PageToken = page.GetNextPageToken(); request.GetPageToken() == "" {
			return nil
		}
	}
}

// User returns a user, or nil if there is none with that id.
func (c *Client) User(ctx context.Context, id string) (user *idp.User, err error) {
	err = c.call(ctx, "get a user", secret.Text{}, func(ctx context.Context) (err error) {
		user, err = c.users.Get(ctx, &idp.GetUserRequest{UserId: id})
		return err
	})
	if isNotFound(err) {
		return nil, nil
	}
	return user, err
}

// Resolve returns the user id for each of the external ids that has a user.
func (c *Client) Resolve(ctx context.Context, externalIDs ...string) (map[string]string, error) {
	found := map[string]string{}
	for chunk := range slices.Chunk(externalIDs, pageSize) {
		err := c.insist(ctx, "resolve external ids", func(ctx context.Context) error {
			reply, err := c.users.ResolveExternalIds(ctx, &idp.ResolveExternalIdsRequest{UserpoolId: c.options.PoolID, ExternalIds: chunk})
			for _, user := range reply.GetResolvedUsers() {
				found[user.GetExternalId()] = user.GetUserId()
			}
			return err
		})
		if err != nil && !isNotFound(err) {
			return nil, err
		}
	}
	return found, nil
}

// GeneratePassword returns a password that the pool's policy cannot refuse.
func (c *Client) GeneratePassword(ctx context.Context) (spec *idp.PasswordSpec, err error) {
	err = c.call(ctx, "generate a password", secret.Text{}, func(ctx context.Context) error {
		reply, err := c.users.GeneratePassword(ctx, &idp.GeneratePasswordRequest{})
		spec = reply.GetPasswordSpec()
		return err
	})
	return spec, err
}
