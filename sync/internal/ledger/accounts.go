package ledger

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// AccountChange is the replacement of an account, as part of Step.
type AccountChange struct {
	Step *store.Step
	Old  table.Record[plan.Account]
	New  plan.Account
}

// PutAccounts adds each change to its step, with what follows for the index of
// logins: a login that is given up wakes those who wait for it. A step depends
// on its account not having changed.
func PutAccounts(ctx context.Context, rows store.Rows, changes ...AccountChange) error {
	type move struct {
		change AccountChange
		takes  bool
	}
	var moves []move
	var logins []string
	for _, change := range changes {
		Accounts.Replace(change.Step, change.Old, change.New)
		if alias := change.Old.Value.Alias; alias != change.New.Alias && alias != "" {
			Aliases.Delete(change.Step, alias)
		} else if alias != change.New.Alias {
			Aliases.Put(change.Step, change.New.Alias, change.Old.ID)
		}

		if id := change.Old.Value.ID; id != change.New.ID && id != "" {
			Users.Delete(change.Step, id)
		}
		if id := change.New.ID; id != change.Old.Value.ID && id != "" {
			Users.Put(change.Step, id, change.Old.ID)
		}
		before, after := change.Old.Value.Logins(), change.New.Logins()
		for _, login := range slices.Concat(before, after) {
			if takes := slices.Contains(after, login); takes != slices.Contains(before, login) {
				moves, logins = append(moves, move{change, takes}), append(logins, login)
			}
		}
	}
	if len(logins) == 0 {
		return nil
	}
	records, err := Logins.Get(ctx, rows, logins...)
	if err != nil {
		return err
	}
	for index, record := range records {
		step, key := moves[index].change.Step, moves[index].change.Old.ID
		if moves[index].takes {
			takeLogin(step, record, key)
		} else if record.Value.Holder == key {
			freeLogin(step, record)
		}
	}
	return nil
}

func takeLogin(step *store.Step, record table.Record[Login], key string) {
	Logins.Expect(step, record)
	waiting := slices.DeleteFunc(record.Value.Waiting, func(waiter string) bool { return waiter == key })
	Logins.Put(step, record.ID, Login{Holder: key, Waiting: waiting})
}

func freeLogin(step *store.Step, record table.Record[Login]) {
	Logins.Expect(step, record)
	for _, waiter := range record.Value.Waiting {
		step.Enqueue = append(step.Enqueue, store.Work{ID: waiter})
	}
	if len(record.Value.Waiting) > 1 {
		Logins.Put(step, record.ID, Login{Waiting: record.Value.Waiting}) // they still have to be ranked
	} else {
		Logins.Delete(step, record.ID)
	}
}

// Doubt has workers ask the pool about some people's accounts.
func Doubt(ctx context.Context, rows store.Rows, keys []string) error {
	return Accounts.Edit(ctx, rows, keys, func(step *store.Step, account table.Record[plan.Account]) error {
		step.Enqueue = []store.Work{{ID: account.ID}}
		if account.Value.Intent == nil {
			account.Value.Unsure = true
			Accounts.Replace(step, account, account.Value)
		}
		return nil
	})
}
