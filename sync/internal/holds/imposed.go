package holds

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// This file has the holds that do not depend on a count, but on a doubt about the store itself.

const restoredReason = "the store was imported from a backup, and the source may have said otherwise since"

// Impose holds a wave for a reason that no limit overrides. With no reason, it lets the wave through.
func (k Keeper) Impose(ctx context.Context, wave Wave, reason string) error {
	return k.decide(ctx, wave, reason, false)
}

// Reclaim holds the lifting of suspensions that may be an administrator's.
func (k Keeper) Reclaim(ctx context.Context, wave Wave) error {
	wave.Doubt = "the source has them enabled, but the pool does not tell idbridge's suspensions from an administrator's"
	return k.decide(ctx, wave, k.reason(wave, 0, 0), false)
}

// afterRestore returns the decision on undoing something that has happened in the pool since a backup was taken.
func (k Keeper) afterRestore(key string, request plan.Request) plan.Decision {
	wave := Wave{Source: request.Source, Risk: request.Risk, Doubt: restoredReason, Requests: map[string]plan.Withheld{key: {Request: request}}}
	decision := k.decision(wave, k.reason(wave, 0, 0), true)
	decision.Request = request
	return decision
}

// HoldRestored adds to a step the hold of a request for somebody whom a provider has pushed. It returns the hold's id, if it makes one.
func (k Keeper) HoldRestored(step *store.Step, found ledger.Case, request func(source string) plan.Request) string {
	return k.holdRestored(step, found, request, true)
}

// HoldQueuedEnable is HoldRestored for a reactivation that was waiting, which a directory that is down could not take back either.
func (k Keeper) HoldQueuedEnable(step *store.Step, found ledger.Case) string {
	if hold := k.HoldRestored(step, found, plan.LiftRequest); hold != "" {
		return hold
	}
	return k.holdRestored(step, found, plan.LiftRequest, false)
}

func (k Keeper) holdRestored(step *store.Step, found ledger.Case, request func(source string) plan.Request, pushes bool) string {
	merged := found.Input(k.Policies, k.Rows.Clock()).Merged()
	if merged == nil {
		return ""
	}
	index := slices.IndexFunc(merged.Voices, func(contributor plan.Contributor) bool {
		return k.Policies[contributor.Source].Pushes == pushes && found.Row(contributor.Key).Value.Asks(request(contributor.Source), k.Policies)
	})
	if index < 0 {
		return ""
	}
	pushed := merged.Voices[index]
	row, decision := found.Row(pushed.Key), k.afterRestore(pushed.Key, request(pushed.Source))
	if decision.Hold != "" {
		ledger.PutPerson(step, row, row.Value.WithDecision(decision, k.Policies, k.Rows.Clock()))
	}
	return decision.Hold
}

// HoldRestoredGroup is HoldRestored for the re-creation of a group.
func (k Keeper) HoldRestoredGroup(step *store.Step, found ledger.GroupCase) string {
	group := found.Group.Value
	group.Gate = k.afterRestore(found.Group.ID, plan.RecreateGroupRequest(group.Source))
	if group.Removal != nil || group.Gate.Hold == "" {
		return ""
	}
	ledger.Groups.Replace(step, found.Group, group)
	return group.Gate.Hold
}

// HoldRestoredMember is HoldRestored for a member whom the pool's group has lost.
func (k Keeper) HoldRestoredMember(step *store.Step, loss membership.Loss) string {
	loss.Regain = true
	decision := k.afterRestore(loss.ID(), lossRequest(loss).Request)
	if decision.Hold != "" {
		membership.Losses.Put(step, loss.ID(), withAnswer(loss, decision))
	}
	return decision.Hold
}
