package hub

import (
	"context"
	"errors"
	"slices"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc"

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
	if err == nil {
		c.organization.Store(new(pool.GetOrganizationId()))
	}
	return pool, err
}

// Users visits every user of the pool, a page at a time.
func (c *Client) Users(ctx context.Context, visit func([]*idp.User) error) error {
	return paginate(ctx, c, "list users", func(ctx context.Context, token string) (*idp.ListUsersResponse, error) {
		return c.users.List(ctx, &idp.ListUsersRequest{UserpoolId: c.options.PoolID, PageSize: pageSize, PageToken: token})
	}, func(page *idp.ListUsersResponse) error { return visit(page.GetUsers()) })
}

func paginate[Page interface{ GetNextPageToken() string }](
	ctx context.Context, c *Client, name string, fetch func(ctx context.Context, token string) (Page, error), visit func(Page) error,
) error {
	for token := ""; ; {
		var page Page
		err := c.insist(ctx, name, func(ctx context.Context) (err error) {
			page, err = fetch(ctx, token)
			return err
		})
		if err == nil {
			err = visit(page)
		}
		// Only an empty token ends the list; an empty page does not.
		if token = page.GetNextPageToken(); err != nil || token == "" {
			return err
		}
	}
}

// User returns a user, or nil if there is none with that id.
func (c *Client) User(ctx context.Context, id string) (*idp.User, error) {
	return find(ctx, c, "get a user", c.users.Get, &idp.GetUserRequest{UserId: id})
}

// find returns nil for what does not exist.
func find[Request, Found any](
	ctx context.Context, c *Client, name string, method func(context.Context, Request, ...grpc.CallOption) (*Found, error), request Request,
) (found *Found, err error) {
	err = c.call(ctx, name, secret.Text{}, func(ctx context.Context) (err error) {
		found, err = method(ctx, request)
		return err
	})
	if isNotFound(err) {
		return nil, nil
	}
	return found, err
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

// CanList asks for one user, to see whether the pool's users may be read.
func (c *Client) CanList(ctx context.Context) error {
	return c.insist(ctx, "list users", func(ctx context.Context) error {
		_, err := c.users.List(ctx, &idp.ListUsersRequest{UserpoolId: c.options.PoolID, PageSize: 1})
		return err
	})
}

// ResolveSpelled is like Resolve, but also finds the users whose external id spells the same GUID in another way.
func (c *Client) ResolveSpelled(ctx context.Context, externalIDs ...string) (map[string]string, error) {
	var spellings []string
	for _, id := range externalIDs {
		spellings = append(spellings, c.options.Spellings(id)...)
	}
	users, err := c.Resolve(ctx, slices.Compact(slices.Sorted(slices.Values(spellings)))...)
	found := map[string]string{}
	for _, id := range externalIDs {
		for _, spelling := range c.options.Spellings(id) {
			if found[id] == "" && users[spelling] != "" {
				found[id] = users[spelling]
			}
		}
	}
	return found, err
}
