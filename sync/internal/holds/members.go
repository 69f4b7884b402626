package holds

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// GroupLosses are the members whom one group is to lose without the guard's leave so far.
type GroupLosses struct {
	Losses []membership.Loss
	// Size is how many of our users the group has now.
	Size int
}

const addAgain = "add to the group again"

func lossRequest(loss membership.Loss) plan.Withheld {
	request := plan.Request{Source: loss.Source, Risk: plan.RiskMembers, Value: "remove from the group"}
	if loss.Regain {
		request.Value = addAgain
	}
	answer := plan.Decision{Request: request, Hold: loss.Hold, Live: loss.Live, Reason: loss.Reason, Since: loss.Since, Rejected: loss.Rejected}
	return plan.Withheld{Key: loss.ID(), Request: request, Answer: answer}
}

func withAnswer(loss membership.Loss, decision plan.Decision) membership.Loss {
	loss.Hold, loss.Live, loss.Reason, loss.Since, loss.Rejected = decision.Hold, decision.Live, decision.Reason, decision.Since, decision.Rejected
	return loss
}

// DecideLosses is Decide for the members of all of a source's groups. Each group
// counts alone, and they count together, since a lost read right takes only a few
// from each small group.
func (k Keeper) DecideLosses(ctx context.Context, source string, groups []GroupLosses) error {
	wave, people, losses, memberships := Wave{Source: source, Risk: plan.RiskMembers}, map[string]bool{}, 0, 0
	for _, group := range groups {
		losses, memberships = losses+len(group.Losses), memberships+group.Size
		for _, loss := range group.Losses {
			people[loss.Key] = true
		}
	}
	if losses == 0 {
		return nil
	}
	// The count is of people, since one who changes jobs leaves many groups. The share is of memberships.
	reason := k.reason(wave, len(people), len(people)*memberships/losses)
	all := reason != ""
	var held, passed []membership.Loss
	for _, group := range groups {
		if own := k.reason(wave, len(group.Losses), group.Size); all || own != "" {
			held, reason = append(held, group.Losses...), cmp.Or(reason, own)
		} else {
			passed = append(passed, group.Losses...)
		}
	}
	_, err := k.setLosses(ctx, held, reason, false)
	if err == nil {
		_, err = k.setLosses(ctx, passed, "", false)
	}
	return err
}

// DecideLiveLosses decides the losses that one group's worker has met. They
// count with those of the last hour. It returns the id of a hold that it has made.
func (k Keeper) DecideLiveLosses(ctx context.Context, losses []membership.Loss) (hold string, err error) {
	group, wave := losses[0].ExternalID, Wave{Source: losses[0].Source, Risk: plan.RiskMembers}
	earlier, err := membership.LossesOf(ctx, k.Rows, group)
	if err != nil {
		return "", err
	}
	held := len(slices.DeleteFunc(earlier, func(loss membership.Loss) bool { return loss.Hold == "" || loss.Rejected }))
	var reason string
	err = table.Transact(ctx, k.Rows, group, func(step *store.Step) error {
		inSource, sourceErr := k.tally(ctx, step, wave.name(), len(losses))
		inGroup, groupErr := k.tally(ctx, step, LossWindow(group), len(losses))
		gone := inGroup - len(losses)
		size, err := countUntil(ctx, k.Rows, membership.Grants(group), func(membership.Grant) bool { return true },
			func(size int) bool {
				return inGroup+held > k.Policies[wave.Source].Guard.MaxRemovals || k.reason(wave, inGroup+held, size+gone) == ""
			})
		reason = cmp.Or(k.reason(wave, inSource, unknownTotal), k.reason(wave, inGroup+held, size+gone))
		if reason != "" {
			*step = store.Step{} // what is held does not count as made
		}
		return errors.Join(sourceErr, groupErr, err)
	})
	if err != nil {
		return "", err
	}
	return k.setLosses(ctx, losses, withinTheHour(reason), true)
}

// LossWindow names the row of ledger.Windows that counts one group's losses.
func LossWindow(group string) string { return "/" + group }

func (k Keeper) setLosses(ctx context.Context, losses []membership.Loss, reason string, live bool) (id string, err error) {
	if len(losses) == 0 {
		return "", nil
	}
	wave := Wave{Source: losses[0].Source, Risk: plan.RiskMembers, Requests: map[string]plan.Withheld{}}
	byID := make(map[string]membership.Loss, len(losses))
	for _, loss := range losses {
		wave.Requests[loss.ID()], byID[loss.ID()] = lossRequest(loss), loss
	}
	decision := k.decision(wave, reason, live)
	return decision.Hold, k.reviseLosses(ctx, slices.Collect(maps.Keys(byID)), func(old table.Record[membership.Loss]) (membership.Loss, bool) {
		return withAnswer(byID[old.ID], decision), !old.Exists() || k.replaces(wave, lossRequest(old.Value).Answer, decision)
	})
}

func (k Keeper) redecideLosses(ctx context.Context, ids []string, choose chooser) error {
	return k.reviseLosses(ctx, ids, func(old table.Record[membership.Loss]) (membership.Loss, bool) {
		request := lossRequest(old.Value)
		decision, set := choose(request.Request, request.Answer)
		return withAnswer(old.Value, decision), set
	})
}

// reviseLosses stores every change before it queues any, so that removals are sent in full batches.
func (k Keeper) reviseLosses(ctx context.Context, ids []string, change func(table.Record[membership.Loss]) (membership.Loss, bool)) error {
	opened := map[string]bool{}
	err := membership.Losses.Edit(ctx, k.Rows, ids, func(step *store.Step, old table.Record[membership.Loss]) error {
		if loss, changed := change(old); changed {
			k.noteCause(step, loss.ExternalID)
			membership.Losses.Replace(step, old, loss)
			if loss.Hold == "" {
				membership.Leaving(loss.ExternalID).Put(step, loss.Key, struct{}{})
				opened[loss.ExternalID] = true
			}
		}
		return nil
	})
	var step store.Step
	for group := range opened {
		step.Enqueue = append(step.Enqueue, ledger.GroupWork(group, true))
	}
	return errors.Join(err, table.Write(ctx, k.Rows, step)) // if this fails, the next full run queues them
}

func (k Keeper) listLosses(ctx context.Context, byID listing) error {
	groups, err := ledger.Groups.All(ctx, k.Rows)
	if err != nil {
		return err
	}
	synced := make(map[string]bool, len(groups))
	for _, group := range groups {
		synced[group.ID] = group.Value.Removal == nil && k.Policies[group.Value.Source].Groups
	}
	return membership.Losses.Scan(ctx, k.Rows, nil, func(losses []table.Record[membership.Loss]) error {
		for _, loss := range losses {
			if request := lossRequest(loss.Value); loss.Value.Hold != "" && synced[loss.Value.ExternalID] {
				byID.add(Held{Who: loss.Value.Who, Change: request.Value, Withheld: request})
			}
		}
		return nil
	})
}
