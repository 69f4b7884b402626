package ledger

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// prunings holds when the store was last pruned.
const prunings table.Of[time.Time] = "prunings"

// PruneDaily calls Prune if that was last done a day ago.
func PruneDaily(ctx context.Context, rows store.Rows, policies plan.Policies) error {
	var last table.Record[time.Time]
	if err := table.Load(ctx, rows, prunings.Into(&last, "last")); err != nil || rows.Clock().Sub(last.Value) < 24*time.Hour {
		return err
	}
	if last.Exists() {
		if err := Prune(ctx, rows, policies); err != nil {
			return fmt.Errorf("prune the store: %w", err)
		}
	}
	return prunings.Update(ctx, rows, last.ID, func(at *time.Time) { *at = rows.Clock() })
}

// Prune deletes the rows that nothing refers to any more. Most go with their
// person or group; these are what races, conflicts and old settings leave behind.
func Prune(ctx context.Context, rows store.Rows, policies plan.Policies) error {
	now := rows.Clock()
	unconfigured := func(source string) bool {
		_, configured := policies[source]
		return !configured
	}
	longGone := func(last table.Record[LastRevision], _ *store.Step) (bool, error) {
		return !last.Value.Gone.IsZero() && now.Sub(last.Value.Gone) > keepDeparted, nil
	}
	return errors.Join(
		prune(ctx, rows, Accounts, func(account table.Record[plan.Account], step *store.Step) (bool, error) {
			People.Expect(step, table.Record[plan.Person]{ID: account.ID}) // the step fails for somebody who exists
			return reflect.DeepEqual(account.Value, plan.Account{}), nil
		}),
		prune(ctx, rows, Logins, func(login table.Record[Login], _ *store.Step) (bool, error) {
			if login.Value.Holder != "" {
				return false, nil
			}
			waiters, err := Cases(ctx, rows, login.Value.Waiting...)
			return !slices.ContainsFunc(waiters, func(waiter Case) bool { return plan.WantedLogin(waiter.Input(policies, now)) == login.ID }), err
		}),
		prune(ctx, rows, GroupNames, func(claim table.Record[string], _ *store.Step) (bool, error) {
			cases, err := GroupCases(ctx, rows, claim.Value)
			return !cases[0].Input(policies).Claims(claim.ID), err
		}),
		prune(ctx, rows, Windows, func(window table.Record[[]Tally], _ *store.Step) (bool, error) {
			return !slices.ContainsFunc(window.Value, func(tally Tally) bool { return now.Sub(tally.At) < 24*time.Hour }), nil
		}),
		prune(ctx, rows, Writebacks, func(change table.Record[Writeback], _ *store.Step) (bool, error) {
			return !change.Value.Deadline.IsZero() && now.Sub(change.Value.Deadline) > KeepWritebacks, nil
		}),
		prune(ctx, rows, Departures, longGone), prune(ctx, rows, GroupRevisions, longGone),
		prune(ctx, rows, StaleGroups, func(stale table.Record[StaleGroup], _ *store.Step) (bool, error) {
			return !policies[stale.Value.Source].Groups, nil
		}),
		prune(ctx, rows, Watermarks, func(mark table.Record[Watermark], _ *store.Step) (bool, error) { return unconfigured(mark.ID), nil }),
		prune(ctx, rows, Hidden, func(hidden table.Record[map[string]string], _ *store.Step) (bool, error) {
			return unconfigured(hidden.ID), nil
		}),
		prune(ctx, rows, Moves, func(move table.Record[Move], _ *store.Step) (bool, error) { return unconfigured(move.ID), nil }),
		prune(ctx, rows, GroupAliases, func(alias table.Record[string], _ *store.Step) (bool, error) {
			account, err := GroupAccounts.One(ctx, rows, alias.Value)
			return account.Value.ID != alias.ID, err
		}),
		traces.Clear(ctx, rows, nil),
		prune(ctx, rows, Histories, func(history table.Record[History], _ *store.Step) (bool, error) { return unconfigured(history.ID), nil }),
		prune(ctx, rows, Cursors, func(cursor table.Record[Cursor], _ *store.Step) (bool, error) { return unconfigured(cursor.ID), nil }),
	)
}

// prune deletes the rows that are dead, unless they have changed since that was judged.
func prune[T any](ctx context.Context, rows store.Rows, of table.Of[T], dead func(table.Record[T], *store.Step) (bool, error)) error {
	return of.Scan(ctx, rows, nil, func(records []table.Record[T]) error {
		steps := make([]store.Step, len(records))
		for index, record := range records {
			if isDead, err := dead(record, &steps[index]); err != nil {
				return err
			} else if isDead {
				of.Remove(&steps[index], record)
			}
		}
		_, err := table.Commit(ctx, rows, table.IDs(records), steps)
		return err
	})
}
