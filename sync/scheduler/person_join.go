package scheduler

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// join looks for the person in other sources. Only a newcomer makes a link: a
// read that is under way has not queued its newcomers, and may have more of them.
func (j *personJob) join(ctx context.Context) error {
	linker, own := joins.Linker{Rows: j.Store, Policies: j.Policies, Resolve: j.Cloud.ResolveSpelled}, j.stored
	own.Account.Value = j.account
	correlations, err := linker.Judge(ctx, own)
	if err != nil {
		return err
	}
	j.correlation = &correlations[0]
	if j.account.ID != "" {
		return nil
	}
	if j.correlation.Host == "" {
		return j.awaitFirstRuns(ctx)
	}
	if !reflect.DeepEqual(j.account, j.stored.Account.Value) {
		j.correlation = nil // the link has to rest on what is stored
		return j.commit(ctx, store.Step{}, j.account)
	}
	primary, step := j.correlation.Host, store.Step{Lease: &j.lease}
	if primary != j.lease.ID {
		step.Enqueue = []store.Work{{ID: primary, Urgent: j.input().Merged().Disabled}}
	}
	if err := errors.Join(linker.Stage(ctx, &step, *j.correlation), j.wakeGroups(ctx, &step, j.stored)); err != nil {
		return err
	}
	if _, err := store.Apply(ctx, j.Store, step); err != nil {
		return err
	}
	hold, err := j.keeper().AdmitMerged(ctx, primary)
	j.announce(hold)
	return errors.Join(err, j.load(ctx))
}

// forward hands the work of a linked id to its primary.
func (j *personJob) forward(ctx context.Context) error {
	step := store.Step{Lease: &j.lease, Release: &store.Release{}, Enqueue: []store.Work{{ID: j.stored.Person.Value.Host, Urgent: j.lease.Urgent}}}
	j.recordFailure(ctx, &step, ledger.Who{}, nil)
	_, err := store.Apply(ctx, j.Store, step)
	return err
}

// awaitFirstRuns keeps a newcomer from getting what may be their second account.
func (j *personJob) awaitFirstRuns(ctx context.Context) error {
	merged := j.input().Merged()
	if merged == nil || merged.Removal != nil {
		return nil
	}
	move, err := j.awaitTakeOver(ctx, merged.Source)
	if err == nil && move.Exists() && !slices.ContainsFunc(merged.Voices, plan.Contributor.CreationDecided) {
		// Only a full run can tell whether they look like somebody under an old id.
		j.awaitsGuard, err = true, ledger.RequestRun(ctx, j.Store, merged.Source)
	}
	if err != nil || len(j.stored.Person.Value.Matches()) == 0 {
		return err
	}
	var unread table.Record[string]
	if err := table.Load(ctx, j.Store, ledger.Unread.Into(&unread, ledger.UnreadSource)); err != nil || !unread.Exists() {
		return err
	}
	return &setback{mapping.Problem{
		Cause: fmt.Sprintf("source %s has never been read in full, and the pool has users that may be its, so this person may have an account already", unread.Value),
		Cure:  "sync that source, or take it out of the configuration",
	}}
}

// awaitTakeOver has nothing created for a source whose first run has been stopped. It returns the source's move to new ids, if any.
func (t *task) awaitTakeOver(ctx context.Context, source string) (move table.Record[ledger.Move], err error) {
	var stopped table.Record[struct{}]
	if err := table.Load(ctx, t.Store, ledger.Stopped.Into(&stopped, source), ledger.Moves.Into(&move, source)); err != nil || !stopped.Exists() {
		return move, err
	}
	return move, &setback{mapping.Problem{
		Cause: fmt.Sprintf("the pool was filled under other ids than those of source %s, so it may have this one already", source),
		Cure:  "do what the error of that source's full run says",
	}}
}
