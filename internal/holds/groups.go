package holds

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/membership"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

func (k Keeper) setGroupGates(ctx context.Context, wave Wave, choose chooser) error {
	return table.Revise(ctx, k.Rows, slices.Sorted(maps.Keys(wave.Requests)), func(keys []string) ([]store.Step, error) {
		groups, err := ledger.Groups.Get(ctx, k.Rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, old := range groups {
			if gate, set := choose(wave.Requests[old.ID], old.Value.Gate); set && gate.Request == old.Value.Request() {
				ledger.Groups.Expect(&steps[index], old)
				ledger.Groups.Put(&steps[index], old.ID, old.Value.WithGate(gate, k.Policies, k.Rows.Clock()))
				ledger.Rescan(&steps[index], old.ID, gate.Hold == "")
			}
		}
		return steps, err
	})
}

func (k Keeper) listGroups(ctx context.Context, byID listing) error {
	cases, err := ledger.AllGroupCases(ctx, k.Rows)
	for _, found := range cases {
		if group := found.Group.Value; group.Withheld() && group.Gate.Hold != "" && k.Policies[group.Source].Groups {
			held := Held{Who: found.Who(), Change: k.describe(group.Request()), Withheld: plan.Withheld{Key: found.Group.ID, Request: group.Request()}}
			held.Group = cmp.Or(found.Account.Value.Name, held.Group)
			byID.add(group.Gate.Hold, held)
		}
	}
	return err
}

// GroupLosses are the members whom one group is to lose without the guard's leave so far.
type GroupLosses struct {
	Losses []membership.Loss
	// Size is how many of our users the group has now.
	Size int
}

func lossRequest(loss membership.Loss) plan.Withheld {
	return plan.Withheld{Key: loss.ID(), Request: plan.Request{Source: loss.Source, Risk: plan.RiskMembers, Value: "remove from the group"}}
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
	all := k.trips(wave, len(people), len(people)*memberships/losses)
	var held, passed []membership.Loss
	for _, group := range groups {
		if all || k.trips(wave, len(group.Losses), group.Size) {
			held = append(held, group.Losses...)
		} else {
			passed = append(passed, group.Losses...)
		}
	}
	_, err := k.setLosses(ctx, held, true, false)
	if err == nil {
		_, err = k.setLosses(ctx, passed, false, false)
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
	held := len(slices.DeleteFunc(earlier, func(loss membership.Loss) bool { return loss.Hold == "" }))
	trips := false
	err = table.Revise(ctx, k.Rows, []string{group}, func([]string) ([]store.Step, error) {
		var step store.Step
		inSource, sourceErr := k.tally(ctx, &step, wave.name(), len(losses))
		inGroup, groupErr := k.tally(ctx, &step, LossWindow(group), len(losses))
		gone := inGroup - len(losses)
		size, err := countUntil(ctx, k.Rows, membership.Grants(group), func(membership.Grant) bool { return true },
			func(size int) bool {
				return inGroup+held > k.Policies[wave.Source].Guard.MaxRemovals || !k.trips(wave, inGroup+held, size+gone)
			})
		if trips = inSource > k.Policies[wave.Source].Guard.MaxRemovals || k.trips(wave, inGroup+held, size+gone); trips {
			step = store.Step{}
		}
		return []store.Step{step}, errors.Join(sourceErr, groupErr, err)
	})
	if err != nil {
		return "", err
	}
	return k.setLosses(ctx, losses, trips, true)
}

// LossWindow names the row of ledger.Windows that counts one group's losses.
func LossWindow(group string) string { return "/" + group }

func (k Keeper) setLosses(ctx context.Context, losses []membership.Loss, hold, live bool) (id string, err error) {
	waves := Waves{}
	for _, loss := range losses {
		waves.Add(lossRequest(loss))
	}
	for _, wave := range waves {
		if hold {
			id = wave.holdID()
		}
	}
	byID := make(map[string]membership.Loss, len(losses))
	for _, loss := range losses {
		loss.Hold, loss.Live = id, hold && live
		byID[loss.ID()] = loss
	}
	return id, k.reviseLosses(ctx, slices.Collect(maps.Keys(byID)), func(old table.Record[membership.Loss]) (membership.Loss, bool) {
		return byID[old.ID], !old.Exists() || !stands(old.Value.Hold, old.Value.Live, hold)
	})
}

func (k Keeper) approveLosses(ctx context.Context, hold string, ids []string) error {
	return k.reviseLosses(ctx, ids, func(old table.Record[membership.Loss]) (membership.Loss, bool) {
		approved := old.Value
		approved.Hold, approved.Live = "", false
		return approved, old.Value.Hold == hold
	})
}

// reviseLosses stores every change before it queues any, so that removals are sent in full batches.
func (k Keeper) reviseLosses(ctx context.Context, ids []string, change func(table.Record[membership.Loss]) (membership.Loss, bool)) error {
	opened := map[string]bool{}
	err := table.Revise(ctx, k.Rows, ids, func(ids []string) ([]store.Step, error) {
		records, err := membership.Losses.Get(ctx, k.Rows, ids...)
		steps := make([]store.Step, len(ids))
		for index, old := range records {
			if loss, changed := change(old); changed {
				membership.Losses.Expect(&steps[index], old)
				membership.Losses.Put(&steps[index], old.ID, loss)
				if loss.Hold == "" {
					membership.Leaving(loss.ExternalID).Put(&steps[index], loss.Key, struct{}{})
					opened[loss.ExternalID] = true
				}
			}
		}
		return steps, err
	})
	var step store.Step
	for group := range opened {
		step.Enqueue = append(step.Enqueue, ledger.GroupWork(group, true))
	}
	_, queueErr := table.Commit(ctx, k.Rows, []string{""}, []store.Step{step}) // if this fails, the next full run queues them
	return errors.Join(err, queueErr)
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
				byID.add(loss.Value.Hold, Held{Who: loss.Value.Who, Change: request.Value, Withheld: request})
			}
		}
		return nil
	})
}
