package hub

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"google.golang.org/grpc/codes"
)

// ForGroups returns the error of a call about groups. Those need roles of their
// own, so a denial says nothing about the calls for users.
func ForGroups(err error) error {
	failure, ok := errors.AsType[*Error](err)
	if !ok || failure.Code != codes.PermissionDenied {
		return err
	}
	refused := *failure
	refused.Class = Refused
	refused.Cure = "give the service account the roles organization-manager.groups.viewer, .externalCreator and .externalConverter " +
		"on the organization, and .externalManager for groups that another account made"
	return &refused
}

// Organization returns the id of the pool's organization.
func (c *Client) Organization(ctx context.Context) (string, error) {
	if id := c.organization.Load(); id != nil {
		return *id, nil
	}
	pool, err := c.Pool(ctx)
	return pool.GetOrganizationId(), err
}

// Groups returns every group of the organization. Whether List has the external
// ones is not documented, so the pool's are asked for as well.
func (c *Client) Groups(ctx context.Context) ([]*organizationmanager.Group, error) {
	organization, err := c.Organization(ctx)
	if err != nil {
		return nil, err
	}
	byID := map[string]*organizationmanager.Group{}
	keep := func(groups []*organizationmanager.Group) {
		for _, group := range groups {
			byID[group.GetId()] = group
		}
	}
	err = paginate(ctx, c, "list groups", func(ctx context.Context, token string) (*organizationmanager.ListGroupsResponse, error) {
		return c.groups.List(ctx, &organizationmanager.ListGroupsRequest{OrganizationId: organization, PageSize: pageSize, PageToken: token})
	}, func(page *organizationmanager.ListGroupsResponse) error {
		keep(page.GetGroups())
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = paginate(ctx, c, "list groups", func(ctx context.Context, token string) (*organizationmanager.ListExternalGroupsResponse, error) {
		return c.groups.ListExternal(ctx, &organizationmanager.ListExternalGroupsRequest{SubjectContainerId: c.options.PoolID, PageSize: pageSize, PageToken: token})
	}, func(page *organizationmanager.ListExternalGroupsResponse) error {
		keep(page.GetGroups())
		return nil
	})
	return slices.Collect(maps.Values(byID)), err
}

// Group returns a group, or nil if there is none with that id.
func (c *Client) Group(ctx context.Context, id string) (*organizationmanager.Group, error) {
	return find(ctx, c, "get a group", c.groups.Get, &organizationmanager.GetGroupRequest{GroupId: id})
}

// ResolveGroup returns the pool's group with an external id, or nil.
func (c *Client) ResolveGroup(ctx context.Context, externalID string) (*organizationmanager.Group, error) {
	return find(ctx, c, "get a group", c.groups.ResolveExternal,
		&organizationmanager.ResolveExternalGroupRequest{SubjectContainerId: c.options.PoolID, ExternalId: externalID})
}

// Members visits a group's members, a page at a time. Suspended users may be left out.
func (c *Client) Members(ctx context.Context, groupID string, visit func(subjectIDs []string) error) error {
	return paginate(ctx, c, "list a group's members", func(ctx context.Context, token string) (*organizationmanager.ListGroupMembersResponse, error) {
		return c.groups.ListMembers(ctx, &organizationmanager.ListGroupMembersRequest{GroupId: groupID, PageSize: pageSize, PageToken: token})
	}, func(page *organizationmanager.ListGroupMembersResponse) error {
		ids := make([]string, len(page.GetMembers()))
		for index, member := range page.GetMembers() {
			ids[index] = member.GetSubjectId()
		}
		return visit(ids)
	})
}
