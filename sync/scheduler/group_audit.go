package scheduler

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
)

// rescanMembers marks everybody for whom the source and the grants disagree.
func (g *groupJob) rescanMembers(ctx context.Context, roster membership.Roster) error {
	differences, err := roster.Differences(ctx)
	if err != nil {
		return err
	}
	err = roster.Each(ctx, slices.Concat(differences.Surplus, differences.Missing), func(keys []string, verdicts []membership.Verdict) error {
		step := store.Step{Lease: &g.lease}
		for index, verdict := range verdicts {
			if verdict.Need == membership.Remove || verdict.Need == membership.Ask {
				membership.Leaving(g.key).Put(&step, keys[index], struct{}{})
			} else if verdict.Need != membership.Nothing {
				membership.Joining(g.key).Put(&step, keys[index], struct{}{})
			}
		}
		_, err := store.Apply(ctx, g.Store, step)
		return err
	})
	if err != nil {
		return err
	}
	losses, err := membership.LossesOf(ctx, g.Store, g.key)
	if err != nil {
		return err
	}
	var step store.Step
	for _, loss := range losses {
		membership.Leaving(g.key).Put(&step, loss.Key, struct{}{}) // it lapses for whoever is back
	}
	ledger.Rescans.Remove(&step, g.rescan)
	g.rescanned = true
	return g.commit(ctx, step, g.account)
}

// auditMembers compares the grants with what the cloud lists. Subjects who are
// not our users get no grant, so nothing ever touches them.
func (g *groupJob) auditMembers(ctx context.Context, roster membership.Roster) error {
	listed := map[string]bool{}
	err := g.Cloud.Members(ctx, g.account.ID, func(ids []string) error {
		for _, id := range ids {
			listed[id] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if g.doubted {
		g.listed = maps.Clone(listed)
	}
	err = membership.Grants(g.key).Scan(ctx, g.Store, nil, func(grants []table.Record[membership.Grant]) error {
		return g.auditMissing(ctx, roster, slices.DeleteFunc(grants, func(grant table.Record[membership.Grant]) bool {
			shown := listed[grant.ID]
			if !grant.Value.Unsure {
				delete(listed, grant.ID)
			}
			return shown
		}))
	})
	for batch := range slices.Chunk(slices.Collect(maps.Keys(listed)), table.BatchSize) {
		if err == nil {
			err = g.auditFound(ctx, batch)
		}
	}
	if err != nil {
		return err
	}
	var step store.Step
	ledger.Audits.Remove(&step, g.audit)
	return g.commit(ctx, step, g.account)
}

// auditMissing doubts the grants that were not listed, unless ListMembers may be hiding their users.
func (g *groupJob) auditMissing(ctx context.Context, roster membership.Roster, grants []table.Record[membership.Grant]) error {
	if len(grants) == 0 {
		return nil
	}
	keys := make([]string, len(grants))
	for index, grant := range grants {
		keys[index] = grant.Value.Key
	}
	verdicts, err := roster.Judge(ctx, keys)
	restored, restoredErr := g.restored(ctx)
	if err = cmp.Or(err, restoredErr); err != nil {
		return err
	}
	step := store.Step{Lease: &g.lease}
	for index, grant := range grants {
		switch verdict := verdicts[index]; {
		case verdict.UserID != grant.ID:
			membership.Grants(g.key).Delete(&step, grant.ID)
		case verdict.MayBeHidden:
			continue
		default:
			membership.Grants(g.key).Put(&step, grant.ID, membership.Grant{Key: keys[index], Unsure: true})
			if restored && !grant.Value.Unsure && verdict.Need == membership.Nothing {
				g.announce(g.keeper().HoldRestoredMember(&step, verdict.Loss.Value))
			}
		}
		membership.Joining(g.key).Put(&step, keys[index], struct{}{})
	}
	return table.Write(ctx, g.Store, step)
}

// auditFound gives a grant to each listed subject who is one of our users.
func (g *groupJob) auditFound(ctx context.Context, subjects []string) error {
	users, err := ledger.Users.Get(ctx, g.Store, subjects...)
	if err != nil {
		return err
	}
	step := store.Step{Lease: &g.lease}
	for _, user := range users {
		if user.Exists() {
			membership.Grants(g.key).Put(&step, user.ID, membership.Grant{Key: user.Value})
			membership.Joining(g.key).Put(&step, user.Value, struct{}{})
		}
	}
	return table.Write(ctx, g.Store, step)
}
