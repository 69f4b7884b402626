package ingest

import (
	"context"
	"errors"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// A directory that has been rebuilt or replaced lacks every change that was seen before, as a
// replica that lags does, but it will never catch up. This file tells the two apart.

// errBehind ends a read before anything of it has been weighed.
var errBehind = errors.New("the server is behind")

// forgetIfReplaced makes the server the new standard if most of its ids are new, and most of those that we know are gone.
func (s Reader) forgetIfReplaced(ctx context.Context, rows store.Data) error {
	present := ledger.NewDigests[struct{}]()
	if s.Directory.Census(ctx, func(ref connectors.Ref) { present.Put(ref.ID, struct{}{}) }) != nil {
		return nil //nolint:nilerr // the read that follows reports the directory's faults
	}
	var kept, gone int
	var waiting []string
	err := ledger.People.Scan(ctx, rows, nil, func(people []table.Record[plan.Person]) error {
		for _, person := range people {
			switch entry := person.Value.Entry(s.Name); {
			case entry == nil:
			case entry.Removal != nil && entry.Proposal(plan.RiskStale) != nil && person.Value.Host == "":
				waiting = append(waiting, person.ID)
			case entry.Removal != nil:
			case present.Has(person.ID):
				kept++
			default:
				gone++
			}
		}
		return nil
	})
	if err != nil || gone <= kept || present.Len()-kept <= kept {
		return err
	}
	// Those whom a watch has met meanwhile become newcomers again.
	err = table.Revise(ctx, rows, waiting, func(keys []string) ([]store.Step, error) {
		cases, err := ledger.Cases(ctx, rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, found := range cases {
			if !found.Input(s.Policies, rows.Clock()).HasAccount() {
				ledger.PutPerson(&steps[index], found.Person, found.Person.Value.Without(func(entry plan.Entry) bool { return entry.Source == s.Name }))
			}
		}
		return steps, err
	})
	if err != nil {
		return err
	}
	return ledger.Watermarks.Update(ctx, rows, s.Name, func(mark *ledger.Watermark) { *mark = mark.Restarted() })
}
