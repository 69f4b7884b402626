package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file has what the state machine of intent.go needs of a group.

// begin makes a change, unless a source has since taken it back or another group has taken the name.
func (g *groupJob) begin(ctx context.Context, change plan.Change, claim table.Record[string]) error {
	if change.Action == plan.CreateGroup || change.Action == plan.AdoptGroup {
		if _, err := g.awaitTakeOver(ctx, g.stored.Group.Value.Source); err != nil {
			return err
		}
	}
	var preconditions store.Step
	ledger.Groups.Expect(&preconditions, g.stored.Group)
	if claim.ID != "" && claim.ID == strings.ToLower(change.Fields[mapping.GroupName]) {
		ledger.GroupNames.Replace(&preconditions, claim, g.key)
	}
	return g.perform(ctx, change, preconditions)
}

func (g *groupJob) intent() *plan.Intent { return g.account.Intent }

func (g *groupJob) saveIntent(ctx context.Context, step store.Step, intent plan.Intent) error {
	account := g.account
	account.Intent = &intent
	return g.commit(ctx, step, account)
}

func (g *groupJob) plans(action plan.Action) bool {
	return plan.MakeGroup(g.input()).Change.Action == action
}

func (g *groupJob) lateCall() ledger.LateCall {
	return ledger.LateCall{Change: g.account.Intent.Change}
}

// classify makes a missing role this group's own failure, so that it does not stop the suspending of leavers.
func (g *groupJob) classify(err error) error { return hub.ForGroups(err) }

func (g *groupJob) request(ctx context.Context, change plan.Change) (proto.Message, error) {
	name, description := change.Fields[mapping.GroupName], change.Fields[mapping.GroupDescription]
	switch change.Action {
	case plan.CreateGroup:
		organization, err := g.Cloud.Organization(ctx)
		if err != nil {
			return nil, err
		}
		return &organizationmanager.CreateExternalGroupRequest{
			OrganizationId: organization, SubjectContainerId: g.PoolID, ExternalId: g.key, Name: name, Description: description, MakeEditor: true,
		}, nil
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

func (g *groupJob) succeed(ctx context.Context, operation *hub.Operation, reread bool) error {
	change := g.account.Intent.Change
	event := Event{Who: g.who(), Change: change, Before: g.account.Fields(), OperationID: operation.ID}
	event.Who.Group = cmp.Or(change.Fields[mapping.GroupName], g.account.Name)
	g.record(event)
	var step store.Step
	switch change.Action {
	case plan.CreateGroup:
		change.GroupID = operation.CreatedID
	case plan.AddMembers, plan.RemoveMembers:
		g.stageMade(&step, change)
		g.batch = min(2*g.batch, maxDeltas)
	}
	account := g.account.Applied(change)
	account.Recent = g.account.Recent.With(change, operation.ID, g.Store.Clock())
	idUnknown := change.Action == plan.CreateGroup && account.ID == ""
	account.Unsure = idUnknown || reread && account.ID != ""
	if old := strings.ToLower(g.account.Name); old != "" && old != strings.ToLower(account.Name) {
		if err := g.dropClaim(ctx, old); err != nil {
			return err
		}
	}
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
	ledger.GroupNames.Remove(&step, claim)
	return table.Write(ctx, g.Store, step)
}

// withdraw is abandon, since a batch of members may have been made in part.
func (g *groupJob) withdraw(ctx context.Context) error { return g.abandon(ctx) }

func (g *groupJob) abandon(ctx context.Context) error {
	var step store.Step
	account := g.account
	g.doubtMembers(&step, account.Intent.Change.Members)
	account.Intent, account.Unsure = nil, len(step.Writes) == 0
	return g.commit(ctx, step, account)
}

// doubtMembers has members sent again, since it is unknown whether the group has them.
func (g *groupJob) doubtMembers(step *store.Step, members []plan.Member) {
	for _, member := range members {
		membership.Grants(g.key).Put(step, member.UserID, membership.Grant{Key: member.Key, Unsure: true})
	}
}

func (g *groupJob) refuse(ctx context.Context, failure *hub.Error, refused *refusal, _ bool) error {
	if len(refused.change.Members) > 0 {
		return g.failMembers(ctx, failure, *refused)
	}
	if failure.Code == codes.AlreadyExists {
		g.scheduler.groupNames.outdate()
	}
	return g.abandon(ctx)
}

// yieldToLockout gives up nothing, since no suspension waits behind a group's change.
func (g *groupJob) yieldToLockout(*hub.Error, refusal) bool { return false }
