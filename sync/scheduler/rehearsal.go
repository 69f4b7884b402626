package scheduler

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

const (
	// newID starts the id of a user or a group that exists only in a rehearsal.
	newID = "(new) "
	// rehearsalKey is the idempotency key of every change that a rehearsal begins.
	rehearsalKey = "rehearsal"
)

// useStandIns replaces the cloud and the password sources, so that the workers
// can do exactly what they always do, and nothing is changed or fetched.
func (s *Scheduler) useStandIns() {
	s.newIdempotencyKey = func() string { return rehearsalKey }
	s.options.Cloud = &standInCloud{Cloud: s.options.Cloud, rows: s.options.Store, members: map[string]map[string]bool{}}
	s.options.Passwords = map[string]PasswordSource{}
	for source := range s.options.Policies {
		s.options.Passwords[source] = standInPasswords{rows: s.options.Store, source: source}
	}
}

// standInPasswords answers with the stamp that was last read, and with no hash.
type standInPasswords struct {
	rows   store.Rows
	source string
}

func (p standInPasswords) Password(ctx context.Context, ref connectors.Ref) (connectors.Password, plan.Password, error) {
	person, err := ledger.People.One(ctx, p.rows, ref.ID)
	if entry := person.Value.Entry(p.source); entry != nil && entry.Password != nil {
		return connectors.Password{}, *entry.Password, err
	}
	return connectors.Password{}, plan.Password{}, cmp.Or(err, connectors.ErrGone)
}

// standInCloud reads from the real cloud, takes every change as made without
// sending it, and from then on answers as if it had been.
type standInCloud struct {
	Cloud
	// rows has the state of each user who has been changed, so only their ids need be kept here.
	rows         store.Rows
	changedUsers sync.Map
	// changedGroups holds a group by its id, or nil for one that has been deleted.
	changedGroups sync.Map

	mu sync.Mutex
	// members tells by group and subject whether the subject has been added, or else removed.
	members map[string]map[string]bool
}

func (c *standInCloud) GeneratePassword(context.Context) (*idp.PasswordSpec, error) { return nil, nil }

func (c *standInCloud) Organization(context.Context) (string, error) { return "", nil }

// Submit cannot tell the outcome of a change that a real run has begun. The worker then asks the pool.
func (c *standInCloud) Submit(ctx context.Context, idempotencyKey string, request proto.Message) (*hub.Operation, error) {
	if idempotencyKey != rehearsalKey {
		return nil, errOutcomeUnknown
	}
	operation := &hub.Operation{Done: true}
	switch request := request.(type) {
	case *idp.CreateUserRequest:
		operation.CreatedID = newID + request.GetExternalId()
	case interface{ GetUserId() string }:
		c.changedUsers.Store(request.GetUserId(), struct{}{})
	case *organizationmanager.CreateExternalGroupRequest:
		operation.CreatedID = newID + request.GetExternalId()
		c.changeGroup(&organizationmanager.Group{Id: operation.CreatedID}, request)
	case *organizationmanager.DeleteGroupRequest:
		c.changedGroups.Store(request.GetGroupId(), (*organizationmanager.Group)(nil))
	case *organizationmanager.UpdateGroupMembersRequest:
		c.changeMembers(request)
	case interface {
		proto.Message
		GetGroupId() string
	}:
		group, err := c.Group(ctx, request.GetGroupId())
		if group == nil {
			return operation, err
		}
		c.changeGroup(proto.CloneOf(group), request)
	}
	return operation, nil
}

func (c *standInCloud) Wait(_ context.Context, operation *hub.Operation) error {
	if !operation.Done {
		return errOutcomeUnknown
	}
	return nil
}

func (c *standInCloud) User(ctx context.Context, id string) (*idp.User, error) {
	if _, changed := c.changedUsers.Load(id); !changed && !strings.HasPrefix(id, newID) {
		return c.Cloud.User(ctx, id)
	}
	key, err := ledger.Users.One(ctx, c.rows, id)
	if !key.Exists() {
		return nil, err
	}
	account, err := ledger.Accounts.One(ctx, c.rows, key.Value)
	user := &idp.User{Id: id, ExternalId: cmp.Or(account.Value.Alias, key.Value), Status: idp.User_ACTIVE}
	if account.Value.Suspended {
		user.Status = idp.User_SUSPENDED
	}
	applyRequest(user, mapping.UpdateRequest(id, account.Value.Fields))
	return user, err
}

func (c *standInCloud) changeGroup(group *organizationmanager.Group, request proto.Message) {
	applyRequest(group, request)
	c.changedGroups.Store(group.GetId(), group)
}

func (c *standInCloud) Group(ctx context.Context, id string) (*organizationmanager.Group, error) {
	if group, changed := c.changedGroups.Load(id); changed {
		return group.(*organizationmanager.Group), nil
	}
	return c.Cloud.Group(ctx, id)
}

func (c *standInCloud) ResolveGroup(ctx context.Context, externalID string) (*organizationmanager.Group, error) {
	group, err := c.Cloud.ResolveGroup(ctx, externalID)
	if _, changed := c.changedGroups.Load(group.GetId()); changed {
		return c.Group(ctx, group.GetId())
	}
	return group, err
}

// changeMembers spares the memory for a new group, whose members are never listed.
func (c *standInCloud) changeMembers(request *organizationmanager.UpdateGroupMembersRequest) {
	id := request.GetGroupId()
	if strings.HasPrefix(id, newID) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members[id] == nil {
		c.members[id] = map[string]bool{}
	}
	for _, delta := range request.GetMemberDeltas() {
		c.members[id][delta.GetSubjectId()] = delta.GetAction() == organizationmanager.MemberDelta_ADD
	}
}

func (c *standInCloud) Members(ctx context.Context, groupID string, visit func(subjectIDs []string) error) error {
	c.mu.Lock()
	changed := maps.Clone(c.members[groupID])
	c.mu.Unlock()
	err := c.Cloud.Members(ctx, groupID, func(ids []string) error {
		return visit(slices.DeleteFunc(ids, func(id string) bool {
			_, known := changed[id]
			return known
		}))
	})
	maps.DeleteFunc(changed, func(_ string, added bool) bool { return !added })
	return cmp.Or(err, visit(slices.Collect(maps.Keys(changed))))
}

// applyRequest copies the fields that a request sets, or that its mask names, into those of a resource with the same names.
func applyRequest(resource, request proto.Message) {
	var masked []string
	if update, isUpdate := request.(interface{ GetUpdateMask() *fieldmaskpb.FieldMask }); isUpdate {
		masked = update.GetUpdateMask().GetPaths()
	}
	from, to := request.ProtoReflect(), resource.ProtoReflect()
	for index := range to.Descriptor().Fields().Len() {
		target := to.Descriptor().Fields().Get(index)
		switch field := from.Descriptor().Fields().ByName(target.Name()); {
		case field != nil && from.Has(field):
			to.Set(target, from.Get(field))
		case slices.Contains(masked, string(target.Name())):
			to.Clear(target)
		}
	}
}
