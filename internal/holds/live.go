package holds

import (
	"context"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// window is how long a change seen live counts against the guard.
const window = time.Hour

func recentCount(tallies []ledger.Tally, now time.Time) (count int) {
	for _, tally := range tallies {
		if now.Sub(tally.At) <= window {
			count += tally.Count
		}
	}
	return count
}

// withTally adds changes made now, keeping one tally for each minute of the window.
func withTally(tallies []ledger.Tally, count int, now time.Time) []ledger.Tally {
	minute := now.Truncate(time.Minute).Add(time.Minute)
	tallies = slices.DeleteFunc(tallies, func(tally ledger.Tally) bool { return now.Sub(tally.At) > window })
	if last := len(tallies) - 1; last >= 0 && tallies[last].At.Equal(minute) {
		tallies[last].Count += count
		return tallies
	}
	return append(tallies, ledger.Tally{At: minute, Count: count})
}

// DecideLive puts to the guard the risky changes of people whom a watch has
// refreshed. They count together with those let through in the last hour, and
// with those still held. It returns the holds that it has made.
func (k Keeper) DecideLive(ctx context.Context, keys []string) ([]Hold, error) {
	waves := Waves{}
	for batch := range slices.Chunk(keys, table.BatchSize) {
		cases, err := ledger.Hosts(ctx, k.Rows, batch...)
		if err != nil {
			return nil, err
		}
		for _, found := range cases {
			waves.Add(k.undecided(found)...)
		}
	}
	return k.DecideWaves(ctx, waves)
}

func (k Keeper) undecided(found ledger.Case) []plan.Withheld {
	return slices.DeleteFunc(plan.Make(found.Input(k.Policies, k.Rows.Clock()).Expected()).Withheld, func(request plan.Withheld) bool {
		return found.Row(request.Key).Value.Gate(request.Source, request.Risk).Request == request.Request
	})
}

// DecideWaves is DecideLive for changes that have been sorted already.
func (k Keeper) DecideWaves(ctx context.Context, waves Waves) ([]Hold, error) {
	if len(waves) == 0 {
		return nil, nil
	}
	before, err := k.List(ctx)
	if err != nil {
		return nil, err
	}
	for _, wave := range waves {
		if err := k.decideLive(ctx, wave, before); err != nil {
			return nil, err
		}
	}
	after, err := k.List(ctx)
	return slices.DeleteFunc(after, func(hold Hold) bool {
		return slices.ContainsFunc(before, func(old Hold) bool { return old.ID == hold.ID })
	}), err
}

func (k Keeper) decideLive(ctx context.Context, wave Wave, holds []Hold) error {
	var tallies table.Record[[]ledger.Tally]
	if err := table.Load(ctx, k.Rows, ledger.Windows.Into(&tallies, wave.name())); err != nil {
		return err
	}
	count := len(wave.Requests) + recentCount(tallies.Value, k.Rows.Clock())
	for _, hold := range holds {
		if hold.Source == wave.Source && hold.Risk == wave.Risk {
			count += len(hold.Subjects)
		}
	}
	hold, err := k.tripsNow(ctx, wave, count)
	if err == nil && !hold {
		// Counted before the gates open: a crash in between errs towards holding.
		err = ledger.Windows.Update(ctx, k.Rows, wave.name(), func(tallies *[]ledger.Tally) {
			*tallies = withTally(*tallies, len(wave.Requests), k.Rows.Clock())
		})
	}
	if err != nil {
		return err
	}
	return k.decide(ctx, wave, hold, true)
}

// tripsNow counts what the source has only until there is enough to pass.
func (k Keeper) tripsNow(ctx context.Context, wave Wave, count int) (trips bool, err error) {
	if count > k.Policies[wave.Source].Guard.MaxRemovals {
		return true, nil
	}
	if wave.Risk == plan.RiskGroup {
		present, err := countUntil(ctx, k.Rows, ledger.Groups, func(group plan.Group) bool { return group.Source == wave.Source && group.Removal == nil },
			func(present int) bool { return !k.trips(wave, count, present) })
		return k.trips(wave, count, present), err
	}
	present, err := countUntil(ctx, k.Rows, ledger.People, func(person plan.Person) bool {
		entry := person.Entry(wave.Source)
		return entry != nil && entry.Removal == nil
	}, func(present int) bool { return !k.trips(wave, count, present) })
	return k.trips(wave, count, present), err
}

func countUntil[T any](ctx context.Context, rows store.Rows, of table.Of[T], counts func(T) bool, enough func(int) bool) (count int, err error) {
	if enough(0) {
		return 0, nil
	}
	err = of.Scan(ctx, rows, nil, func(records []table.Record[T]) error {
		for _, record := range records {
			if counts(record.Value) {
				count++
			}
		}
		if enough(count) {
			return table.ErrStop
		}
		return nil
	})
	return count, err
}
