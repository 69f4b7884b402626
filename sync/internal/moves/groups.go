package moves

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// groupSides are the groups of the store and of the pool.
type groupSides struct {
	claims []claim
	// inPool has the pool's group for each key that has one. An orphan's key is its external id.
	inPool map[string]plan.PoolGroup
}

func (r *rematch) listGroups(ctx context.Context) (sides groupSides, err error) {
	cases, err := ledger.AllGroupCases(ctx, r.Rows)
	// A provider that pushes no groups needs no role for them.
	if err != nil || !r.Policies[r.Name].Groups || !slices.ContainsFunc(cases, func(found ledger.GroupCase) bool { return found.Group.Value.Source == r.Name }) {
		return sides, err
	}
	listed, err := r.cloud.Groups(ctx)
	if err != nil {
		return sides, hub.ForGroups(err)
	}
	sides.inPool = map[string]plan.PoolGroup{}
	owned, known := map[string]bool{}, map[string]bool{}
	for _, found := range cases {
		if account := found.Account.Value; found.Group.Value.Successor == "" {
			known[found.Group.ID] = true
			if account.ID != "" {
				owned[account.ID], sides.inPool[found.Group.ID] = true, account.PoolGroup
			}
		}
	}
	for _, group := range listed {
		if group.GetSubjectContainerId() != r.poolID || owned[group.GetId()] {
			continue
		}
		// After the loss of the store, no worker has found the groups again yet.
		ids := append([]string{group.GetExternalId()}, mapping.Readings(group.GetExternalId())...)
		key := ids[max(slices.IndexFunc(ids, func(id string) bool { return known[id] }), 0)]
		if sides.inPool[key] = plan.ListedGroup(group); !known[key] {
			sides.claims = append(sides.claims, claim{
				value: strings.ToLower(group.GetName()), key: key, role: asAccount, orphan: true, named: r.named("", group.GetName(), key),
			})
		}
	}
	for _, found := range cases {
		if one, concerned := r.claimOfGroup(found, sides.inPool[found.Group.ID]); concerned {
			sides.claims = append(sides.claims, one)
		}
	}
	return sides, nil
}

func (r *rematch) claimOfGroup(found ledger.GroupCase, inPool plan.PoolGroup) (one claim, concerned bool) {
	group := found.Group.Value
	_, configured := r.Policies[group.Source]
	one = claim{value: strings.ToLower(cmp.Or(group.Name, inPool.Name)), key: found.Group.ID, role: asOther}
	switch present := group.Source == r.Name && group.Removal == nil; {
	case found.Account.Value.Intent != nil:
		return one, true
	case present && inPool.ID == "":
		one.role = asEntry
	case inPool.ID == "":
		return one, false
	case group.Removal != nil, group.Source == r.request.From && group.Rival == "", !configured:
		one.role = asAccount
		// A group that was emptied before the move still has its role bindings.
		one.leaver = group.Request() != plan.Request{} && !group.Withheld() && (!r.Moving() || !r.sinceMove(group.Removal.At))
	default:
		return one, present
	}
	one.named = r.named("", group.Name, inPool.Name, found.Group.ID)
	return one, true
}

func (r *rematch) settleGroup(ctx context.Context, sides groupSides, one match) error {
	oldKey, newKey := cmp.Or(one.account, &claim{}).key, cmp.Or(one.entry, &claim{}).key
	cases, err := ledger.GroupCases(ctx, r.Rows, oldKey, newKey)
	if err != nil {
		return err
	}
	old, next := cases[0].Group.Value, cases[1].Group.Value
	row := Row{Outcome: one.outcome, Group: true, Value: cmp.Or(one.entry, one.account).value}
	if one.account != nil {
		row.Account = Side{Name: sides.inPool[oldKey].Name, Source: old.Source, ID: oldKey, DN: old.DN}
	}
	if one.entry != nil {
		row.Entry = Side{Name: next.Name, Source: next.Source, ID: newKey, DN: next.DN}
	}
	if one.outcome == Paired {
		err = r.linkGroup(ctx, cases[0], cases[1], sides.inPool[oldKey], row)
	}
	if errors.Is(err, store.ErrConflict) {
		row.Outcome, err = Ambiguous, nil // it has just changed, and the next rematch sees how
	}
	if err != nil {
		return err
	}
	return r.report(ctx, row)
}

// linkGroup gives a pool group to a new key. What is known of its members goes along,
// since the cloud need not list those who are suspended.
func (r *rematch) linkGroup(ctx context.Context, old, next ledger.GroupCase, inPool plan.PoolGroup, row Row) error {
	if next.Account.Value.ID != "" || next.Account.Value.Intent != nil || old.Account.Value.Intent != nil {
		return store.ErrConflict
	}
	err := membership.Grants(old.Group.ID).Scan(ctx, r.Rows, nil, func(grants []table.Record[membership.Grant]) error {
		var step store.Step
		for _, grant := range grants {
			membership.Grants(next.Group.ID).Put(&step, grant.ID, grant.Value)
		}
		return table.Write(ctx, r.Rows, step)
	})
	if err != nil {
		return err
	}
	var step store.Step
	former, successor := old.Group.Value, next.Group.Value
	successor.Successor, successor.Predecessors = "", slices.DeleteFunc(former.Predecessors, func(key string) bool { return key == next.Group.ID })
	if old.Group.Exists() {
		successor.Predecessors = append(successor.Predecessors, old.Group.ID)
		former.Successor, former.Predecessors, former.Gate = next.Group.ID, nil, plan.Decision{}
		ledger.Groups.Replace(&step, old.Group, former)
		ledger.GroupAccounts.Remove(&step, old.Account)
		step.Enqueue = append(step.Enqueue, ledger.GroupWork(old.Group.ID, false))
	}
	recent := old.Account.Value.Recent.With(plan.Change{Action: action, Reason: row.detail()}, "", r.Rows.Clock())
	ledger.Groups.Replace(&step, next.Group, successor)
	ledger.GroupAccounts.Replace(&step, next.Account, plan.GroupAccount{PoolGroup: inPool, Recent: recent})
	ledger.GroupAliases.Put(&step, inPool.ID, next.Group.ID)
	ledger.Failures.Delete(&step, ledger.GroupWork(next.Group.ID, false).ID)
	if _, err = store.Apply(ctx, r.Rows, step); err != nil {
		return errors.Join(err, membership.Grants(next.Group.ID).Clear(ctx, r.Rows, nil))
	}
	return membership.Wipe(ctx, r.Rows, old.Group.ID, nil)
}
