package scheduler

import (
	"context"
	"errors"
	"reflect"

	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/joins"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
)

// join looks for the person in other sources. Only a newcomer makes a bond: a
// read that is under way has not queued its newcomers, and may have more of them.
func (j *job) join(ctx context.Context) error {
	binder, own := joins.Binder{Rows: j.Store, Policies: j.Policies, Resolve: j.Cloud.ResolveSpelled}, j.stored
	own.Account.Value = j.account
	rulings, err := binder.Judge(ctx, own)
	if err != nil {
		return err
	}
	if j.ruling = &rulings[0]; j.ruling.Host == "" || j.account.ID != "" {
		return nil
	}
	if !reflect.DeepEqual(j.account, j.stored.Account.Value) {
		j.ruling = nil // the bond has to rest on what is stored
		return j.commit(ctx, store.Step{}, j.account)
	}
	host, step := j.ruling.Host, store.Step{Lease: &j.lease}
	if host != j.lease.ID {
		step.Enqueue = []store.Work{{ID: host, Urgent: j.input().Merged().Disabled}}
	}
	if err := errors.Join(binder.Stage(ctx, &step, *j.ruling), j.wakeGroups(ctx, &step, j.stored)); err != nil {
		return err
	}
	if _, err := store.Apply(ctx, j.Store, step); err != nil {
		return err
	}
	hold, err := holds.Keeper{Rows: j.Store, Policies: j.Policies}.AdmitMerged(ctx, host)
	if hold != "" {
		j.OnHold(hold)
	}
	return errors.Join(err, j.load(ctx))
}

// forward hands a guest's work to the host.
func (j *job) forward(ctx context.Context) error {
	step := store.Step{Lease: &j.lease, Release: &store.Release{}, Enqueue: []store.Work{{ID: j.stored.Person.Value.Host, Urgent: j.lease.Urgent}}}
	j.recordFailure(ctx, &step, ledger.Who{}, nil)
	_, err := store.Apply(ctx, j.Store, step)
	return err
}
