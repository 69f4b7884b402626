package scheduler

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// finish ends a job whose plan has no changes left.
func (j *personJob) finish(ctx context.Context, input plan.Input, planned plan.Plan, claim loginClaim) error {
	step := store.Step{Release: &store.Release{}}
	if slices.ContainsFunc(j.refused, func(refused refusal) bool { return refused.reason.Kind == ledger.FailureRetrying }) {
		step.Release, _ = j.retry()
	} else if !planned.LookAgainAt.IsZero() && !j.Rehearse {
		step.Release = &store.Release{Retry: true, After: planned.LookAgainAt.Sub(input.Now)} // in case that is never finished
	}
	j.recordFailure(ctx, &step, ledger.Identify(input), j.reasons(planned.Problems, planned.Conflicts))
	if planned.Waiting {
		claim.wait(&step, input)
	}
	if planned.Forget {
		return j.forget(ctx, step, input)
	}
	if merged := input.Merged(); merged != nil {
		if err := j.erasePasswords(ctx, &step, merged, planned); err != nil {
			return err
		}
		if merged.Departed() {
			if err := j.wakeGroups(ctx, &step, j.stored); err != nil {
				return err
			}
		}
	}
	return j.commit(ctx, step, plan.Settled(input))
}

// erasePasswords drops each pushed password that the pool has, or that nobody will send.
func (j *personJob) erasePasswords(ctx context.Context, step *store.Step, merged *plan.Merged, planned plan.Plan) error {
	for _, contributor := range merged.Voices {
		if !j.Policies[contributor.Source].Pushes {
			continue
		}
		var sealed table.Record[ledger.SealedPassword]
		if err := table.Load(ctx, j.Store, ledger.Sealed.Into(&sealed, contributor.Key)); err != nil {
			return err
		}
		row, outranked := j.stored.Row(contributor.Key), contributor.Source != merged.PasswordFrom.Source
		if sealed.Exists() && (contributor.Password == nil || outranked || sealed.Value.Stamp == j.account.Password) {
			ledger.People.Expect(step, row) // a push writes both rows
			ledger.Sealed.Delete(step, contributor.Key)
		}
		// If its source ever comes first, the erased password must not look like one that has changed.
		if outranked && contributor.Password != nil && len(planned.Withheld)+len(j.refused) == 0 {
			entry := *contributor.Entry
			entry.Password = nil
			ledger.PutPerson(step, row, row.Value.With(entry, j.Policies))
		}
	}
	return nil
}

// forget drops a leaver who has no account any more.
func (j *personJob) forget(ctx context.Context, step store.Step, input plan.Input) error {
	// The account's login is freed first, in a step that leaves the row empty.
	if err := j.commit(ctx, store.Step{}, plan.Account{}); err != nil {
		return err
	}
	contributors := input.Merged().Voices
	for _, contributor := range contributors {
		// A server that is behind may show them again.
		if !contributor.Revision.IsZero() {
			ledger.Departures.Put(&step, ledger.InSource(contributor.Source, contributor.Key), ledger.LastRevision{Revision: contributor.Revision, Gone: input.Now, Deleted: contributor.Deleted})
		}
	}
	for _, row := range j.stored.Rows() {
		rest := row.Value.Without(func(entry plan.Entry) bool {
			return slices.ContainsFunc(contributors, func(contributor plan.Contributor) bool {
				return contributor.Key == row.ID && contributor.Source == entry.Source
			})
		})
		ledger.PutPerson(&step, row, plan.Person{Entries: rest.Entries, Retired: rest.Retired})
		ledger.Accounts.Delete(&step, row.ID)
		if len(rest.Entries) > 0 {
			step.Enqueue = append(step.Enqueue, store.Work{ID: row.ID})
		}
	}
	return j.commit(ctx, step, plan.Account{})
}
