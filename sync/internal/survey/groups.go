package survey

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
)

// surveyGroups puts the run's losses of groups and members to the guard, and
// only then queues each group to be compared with the cloud.
func (s *surveyor) surveyGroups(ctx context.Context) error {
	if len(s.GroupsComplete) == 0 {
		return nil
	}
	all, err := ledger.AllGroupCases(ctx, s.Rows)
	if err != nil {
		return err
	}
	cases := slices.DeleteFunc(slices.Clone(all), func(found ledger.GroupCase) bool {
		_, inRun := s.GroupsComplete[found.Group.Value.Source]
		return !inRun
	})
	// A provider that pushes no groups needs no role for them.
	if len(cases) == 0 {
		return nil
	}
	inPool, err := s.listGroups(ctx, all, cases)
	if err != nil {
		return err
	}
	if err := s.reserveNames(ctx, cases); err != nil {
		return err
	}
	for source, complete := range s.GroupsComplete {
		own := slices.DeleteFunc(slices.Clone(cases), func(found ledger.GroupCase) bool { return found.Group.Value.Source != source })
		if err := s.guardGroups(ctx, source, own, inPool, complete); err != nil {
			return err
		}
	}
	steps := make([]store.Step, len(cases))
	for index, found := range cases {
		if successor := found.Group.Value.Successor; successor != "" {
			ledger.Rescan(&steps[index], successor, false)
		}
		ledger.Audits.Put(&steps[index], found.Group.ID, ledger.Audit{Restored: slices.Contains(s.restored, found.Group.Value.Source)})
		ledger.Rescan(&steps[index], found.Group.ID, false)
	}
	for batch := range slices.Chunk(steps, table.BatchSize) {
		if _, err := s.Rows.Commit(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// listGroups notes orphans and the quota, and returns the external ids that the pool has.
func (s *surveyor) listGroups(ctx context.Context, all, inRun []ledger.GroupCase) (map[string]bool, error) {
	listed, err := s.Cloud.Groups(ctx)
	if hub.ClassOf(hub.ForGroups(err)) == hub.Refused {
		return nil, nil // the workers meet the same refusal, and report it
	}
	known, inPool, names := map[string]bool{}, map[string]bool{}, map[string]bool{}
	owners := map[string]string{}
	for _, found := range all {
		_, known[found.Group.ID] = s.Policies[found.Group.Value.Source]
		owners[found.Account.Value.ID] = found.Group.ID
	}
	for _, group := range listed {
		if group.GetSubjectContainerId() != s.Pool.GetId() {
			names[group.GetName()] = true
			continue
		}
		ids := append([]string{owners[group.GetId()], group.GetExternalId()}, mapping.Readings(group.GetExternalId())...)
		if index := slices.IndexFunc(ids, func(id string) bool { return known[id] }); index >= 0 {
			inPool[ids[index]] = true
		} else {
			s.report.OrphanGroups = append(s.report.OrphanGroups, group.GetName())
		}
	}
	slices.Sort(s.report.OrphanGroups)
	s.report.Groups = len(listed)
	after := len(listed)
	for _, found := range inRun {
		if group := found.Group.Value; group.Removal == nil && group.Successor == "" && group.Name != "" && !inPool[found.Group.ID] && !names[group.Name] {
			after++
		}
	}
	s.warnOfQuota("groups in an organization", defaultGroups, len(listed), after)
	return inPool, err
}

// reserveNames lets rank decide which of several groups gets a free name, and
// not which worker is quicker. A name as written beats one that was made legal.
func (s *surveyor) reserveNames(ctx context.Context, cases []ledger.GroupCase) error {
	best, disputed := map[string]ledger.GroupCase{}, map[string]bool{}
	for _, found := range cases {
		name := strings.ToLower(found.Input(s.Policies).WantedName())
		first, taken := best[name]
		if !taken || first.Group.Value.NameAltered && !found.Group.Value.NameAltered {
			best[name] = found
		}
		if taken && name != "" {
			disputed[name] = true
		}
	}
	return ledger.GroupNames.Edit(ctx, s.Rows, slices.Collect(maps.Keys(disputed)), func(step *store.Step, claim table.Record[string]) error {
		if !claim.Exists() {
			ledger.GroupNames.Replace(step, claim, best[claim.ID].Group.ID)
		}
		return nil
	})
}

func (s *surveyor) guardGroups(ctx context.Context, source string, cases []ledger.GroupCase, inPool map[string]bool, complete bool) error {
	keeper, removals := holds.Keeper{Rows: s.Rows, Policies: s.Policies}, holds.Waves{}
	var losses []holds.GroupLosses
	for _, found := range cases {
		if group := found.Group.Value; group.Removal != nil && group.Withheld() {
			removals.Add(group.Awaiting(found.Group.ID))
		} else if group.Removal == nil && group.Successor == "" {
			lost, err := s.compareMembers(ctx, found, inPool[found.Group.ID])
			if err != nil {
				return err
			}
			losses = append(losses, lost)
		}
	}
	// After an incomplete read, what was marked earlier may be back unseen.
	if !complete {
		return nil
	}
	for _, wave := range removals {
		if err := s.decide(ctx, wave, len(losses)); err != nil {
			return err
		}
	}
	return keeper.DecideLosses(ctx, source, losses)
}

// compareMembers returns whom a group is to lose, and warns if it is to grow past the quota.
func (s *surveyor) compareMembers(ctx context.Context, found ledger.GroupCase, inPool bool) (lost holds.GroupLosses, err error) {
	roster, err := membership.NewRoster(ctx, s.Rows, s.Policies, found)
	if err != nil {
		return lost, err
	}
	differences, err := roster.Differences(ctx)
	if err != nil {
		return lost, err
	}
	keys, after := differences.Surplus, differences.Granted
	sizeKnown := !inPool || found.Account.Value.ID != ""
	if sizeKnown && after <= defaultMembers && after+len(differences.Missing) > defaultMembers {
		keys = slices.Concat(keys, differences.Missing)
	}
	lost.Size = differences.Granted
	err = roster.Each(ctx, keys, func(_ []string, verdicts []membership.Verdict) error {
		for _, verdict := range verdicts {
			switch verdict.Need {
			case membership.Add, membership.Wait:
				after++
			case membership.Ask:
				if !verdict.Loss.Value.Rejected {
					lost.Losses = append(lost.Losses, verdict.Loss.Value)
					after--
				}
			case membership.Remove:
				after--
			}
		}
		return nil
	})
	s.warnOfQuota("members in a group such as "+found.Who().Group, defaultMembers, lost.Size, after)
	return lost, err
}
