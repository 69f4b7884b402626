package scheduler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/membership"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// perform makes one change: the intent is stored, and only then sent.
func (g *groupJob) perform(ctx context.Context, change plan.Change, claim table.Record[string]) error {
	if change.Action == plan.CreateGroup || change.Action == plan.AdoptGroup {
		if err := g.awaitTakeOver(ctx, g.stored.Group.Value.Source); err != nil {
			return err
		}
	}
	var step store.Step
	ledger.Groups.Expect(&step, g.stored.Group) // never act on what a source has since taken back
	if claim.ID != "" && claim.ID == strings.ToLower(change.Fields[mapping.GroupName]) {
		ledger.GroupNames.Expect(&step, claim)
		ledger.GroupNames.Put(&step, claim.ID, g.key)
	}
	account := g.account
	account.Intent = &plan.Intent{Change: change, IdempotencyKey: uuid.NewString()}
	if err := g.commit(ctx, step, account); err != nil {
		return err
	}
	return g.send(ctx, false)
}

// resume finishes the change that an earlier holder of the key began.
func (g *groupJob) resume(ctx context.Context) error {
	switch intent := g.account.Intent; {
	// A deletion cannot be undone, so one that may never have been sent is not sent now.
	case g.Rehearse, intent.OperationID == "" && intent.Change.Action == plan.DeleteGroup && plan.MakeGroup(g.input()).Change.Action != plan.DeleteGroup:
		return g.abandon(ctx)
	case intent.OperationID != "":
		return g.track(ctx, hub.Resume(intent.OperationID), true)
	}
	return g.send(ctx, true)
}

func (g *groupJob) request(ctx context.Context, change plan.Change) (proto.Message, error) {
	name, description := change.Fields[mapping.GroupName], change.Fields[mapping.GroupDescription]
	switch change.Action {
	case plan.CreateGroup:
		organization, err := g.Cloud.Organization(ctx)
		return &organizationmanager.CreateExternalGroupRequest{
			OrganizationId: organization, SubjectContainerId: g.PoolID, ExternalId: g.key, Name: name, Description: description, MakeEditor: true,
		}, err
	case plan.AdoptGroup:
		return &organizationmanager.ConvertToExternalGroupRequest{GroupId: change.GroupID, SubjectContainerId: g.PoolID, ExternalId: g.key, MakeEditor: true}, nil
	case plan.UpdateGroup:
		mask := &fieldmaskpb.FieldMask{}
		for _, field := range slices.Sorted(maps.Keys(change.Fields)) {
			mask.Paths = append(mask.Paths, string(field))
		}
		return &organizationmanager.UpdateGroupRequest{GroupId: change.GroupID, UpdateMask: mask, Name: name, Description: description}, nil
	case plan.DeleteGroup:
		return &organizationmanager.DeleteGroupRequest{GroupId: change.GroupID}, nil
	case plan.AddMembers, plan.RemoveMembers:
		request, action := &organizationmanager.UpdateGroupMembersRequest{GroupId: change.GroupID}, organizationmanager.MemberDelta_ADD
		if change.Action == plan.RemoveMembers {
			action = organizationmanager.MemberDelta_REMOVE
		}
		for _, member := range change.Members {
			request.MemberDeltas = append(request.MemberDeltas, &organizationmanager.MemberDelta{Action: action, SubjectId: member.UserID})
		}
		return request, nil
	}
	return nil, fmt.Errorf("the store holds an intent of the unknown kind %q", change.Action)
}

func (g *groupJob) send(ctx context.Context, resumed bool) error {
	intent := *g.account.Intent
	if g.Rehearse {
		g.scheduler.rehearsed.Store(g.lease.ID, struct{}{})
		return g.succeed(ctx, &hub.Operation{CreatedID: rehearsedID(g.key)})
	}
	request, err := g.request(ctx, intent.Change)
	if err != nil {
		return err
	}
	operation, err := g.submit(ctx, intent.IdempotencyKey, request, ledger.Stray{Change: intent.Change})
	if err != nil {
		return g.fail(ctx, err, resumed)
	}
	if !operation.Done {
		account := g.account
		intent.OperationID, account.Intent = operation.ID, &intent
		if err := g.commit(ctx, store.Step{}, account); err != nil {
			return err
		}
	}
	return g.track(ctx, operation, resumed)
}

func (g *groupJob) track(ctx context.Context, operation *hub.Operation, resumed bool) error {
	if err := g.await(ctx, operation); err != nil {
		return g.fail(ctx, err, resumed)
	}
	return g.succeed(ctx, operation)
}

func (g *groupJob) succeed(ctx context.Context, operation *hub.Operation) error {
	change := g.account.Intent.Change
	event := Event{Who: g.who(), Change: change, Before: g.account.Fields(), OperationID: operation.ID}
	event.Who.Group = cmp.Or(change.Fields[mapping.GroupName], g.account.Name)
	var step store.Step
	switch change.Action {
	case plan.CreateGroup:
		change.GroupID = operation.CreatedID
	case plan.DeleteGroup:
		g.scheduler.quotas.Delete(plan.CreateGroup)
	case plan.AddMembers, plan.RemoveMembers:
		g.stageMade(&step, change)
		g.batch = min(2*g.batch, maxDeltas)
	}
	account := g.account.Applied(change)
	account.Recent = g.account.Recent.With(change, operation.ID, g.Store.Clock())
	account.Unsure = change.Action == plan.CreateGroup && account.ID == ""
	if old := strings.ToLower(g.account.Name); old != "" && old != strings.ToLower(account.Name) {
		if err := g.dropClaim(ctx, old); err != nil {
			return err
		}
	}
	g.fresh, g.suspect = true, nil
	if err := g.become(context.WithoutCancel(ctx), step, account, change.Action == plan.AdoptGroup); err != nil {
		return err
	}
	g.OnChange(ctx, event)
	return nil
}

func (g *groupJob) dropClaim(ctx context.Context, name string) error {
	var claim table.Record[string]
	if err := table.Load(ctx, g.Store, ledger.GroupNames.Into(&claim, name)); err != nil || claim.Value != g.key {
		return err
	}
	step := store.Step{Lease: &g.lease}
	ledger.GroupNames.Expect(&step, claim)
	ledger.GroupNames.Delete(&step, name)
	_, err := table.Commit(ctx, g.Store, []string{name}, []store.Step{step})
	return err
}

// abandon ends the intent in a way that leaves open what of it was made. Whether
// a batch of members is atomic is not documented.
func (g *groupJob) abandon(ctx context.Context) error {
	var step store.Step
	account := g.account
	for _, member := range account.Intent.Change.Members {
		membership.Grants(g.key).Put(&step, member.UserID, membership.Grant{Key: member.Key, Unsure: true})
	}
	account.Intent, account.Unsure = nil, len(step.Writes) == 0
	return g.commit(ctx, step, account)
}

// fail decides what a failed call or operation means for the intent. It
// returns nil when the job can go on.
func (g *groupJob) fail(ctx context.Context, err error, resumed bool) error {
	failure, ok := errors.AsType[*hub.Error](hub.ForGroups(err))
	if !ok {
		return err
	}
	intent := g.account.Intent
	refused := newRefusal(intent.Change, failure)
	switch {
	case failure.Class == hub.Quota:
		g.refuseForQuota(refused)
	case failure.Class == hub.Refused && len(intent.Change.Members) > 0:
		return g.failMembers(ctx, failure, refused)
	case failure.Class == hub.Refused:
		if failure.Code == codes.AlreadyExists {
			g.scheduler.groupNames.outdate()
		}
		// A repeat of an old request may be refused for being one.
		if !resumed {
			g.suspect = &refused
		}
	default:
		if again := g.replay(intent, failure); again != nil {
			g.account.Intent = again
			return nil
		}
		if failure.Ended {
			return cmp.Or(g.abandon(ctx), err)
		}
		return err
	}
	return g.abandon(ctx)
}
