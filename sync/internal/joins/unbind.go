package joins

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// Unbind has the account with a login forget its ids in the sources that no
// longer have the person, so that their removals stop counting and new ids can
// join. It returns those ids. The account must keep a source that has the person.
func (b Linker) Unbind(ctx context.Context, login string) (forgotten []ledger.Who, err error) {
	var holder table.Record[ledger.Login]
	if err := table.Load(ctx, b.Rows, ledger.Logins.Into(&holder, mapping.FoldLogin(login))); err != nil {
		return nil, err
	}
	err = table.Revise(ctx, b.Rows, []string{holder.Value.Holder}, func(keys []string) ([]store.Step, error) {
		cases, err := ledger.Cases(ctx, b.Rows, keys...)
		if err != nil {
			return nil, err
		}
		if merged := cases[0].Input(b.Policies, b.Rows.Clock()).Merged(); merged == nil || merged.Removal != nil {
			return nil, fmt.Errorf("%w %s; give the whole login, with its domain", ErrNobody, login)
		}
		var step store.Step
		forgotten = b.stageUnbind(&step, cases[0])
		err = membership.Wake(ctx, b.Rows, &step, b.Policies, table.IDs(cases[0].Rows())...)
		return []store.Step{step}, err
	})
	if err != nil {
		return forgotten, err
	}
	return forgotten, b.relink(ctx, holder.Value.Holder)
}

// relink queues an account once the ids that were waiting for it have joined,
// since one of them may be disabled.
func (b Linker) relink(ctx context.Context, key string) error {
	if err := b.LinkAll(ctx, []string{key}); err != nil {
		return err
	}
	cases, err := ledger.Cases(ctx, b.Rows, key)
	if err != nil {
		return err
	}
	step := store.Step{Enqueue: []store.Work{{ID: key}}}
	if err := membership.Wake(ctx, b.Rows, &step, b.Policies, table.IDs(cases[0].Rows())...); err != nil {
		return err
	}
	_, err = store.Apply(ctx, b.Rows, step)
	return err
}

// ErrNobody reports that there is no account to unbind.
var ErrNobody = errors.New("no source has a person whose account has the login")

func (b Linker) stageUnbind(step *store.Step, found ledger.Case) (forgotten []ledger.Who) {
	primary := found.Person.Value
	primary.Guests = nil
	for _, row := range slices.Backward(found.Rows()) {
		if row.ID == found.Person.ID {
			row.Value.Guests, row.Value.Enables = primary.Guests, primary.Enables
		}
		rest := row.Value.Without(func(entry plan.Entry) bool {
			_, configured := b.Policies[entry.Source]
			if configured && entry.Removal == nil {
				return false
			}
			forgotten = append(forgotten, ledger.Who{Source: entry.Source, ExternalID: row.ID, DN: entry.DN, Login: found.Account.Value.Login()})
			return true
		})
		if row.ID != found.Person.ID && len(rest.Entries) == 0 {
			rest.Retired = nil
		}
		ledger.PutPerson(step, found.Row(row.ID), rest)
		switch {
		case row.ID == found.Person.ID:
		case len(rest.Entries) > 0:
			primary.Guests = append(primary.Guests, row.ID)
		default:
			primary.Enables += rest.Enables // the sum stays, or it would look like an enable
			ledger.Accounts.Delete(step, row.ID)
		}
	}
	return forgotten
}
