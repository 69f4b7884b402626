package holds

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/ledger"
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
	waves, err := k.undecidedWaves(ctx, keys)
	if err != nil {
		return nil, err
	}
	return k.decideWaves(ctx, waves)
}

func (k Keeper) undecidedWaves(ctx context.Context, keys []string) (Waves, error) {
	waves := Waves{}
	for batch := range slices.Chunk(keys, table.BatchSize) {
		cases, err := ledger.Primaries(ctx, k.Rows, batch...)
		if err != nil {
			return nil, err
		}
		for _, found := range cases {
			waves.Add(k.undecided(found)...)
		}
	}
	return waves, nil
}

// withSequels runs a decision that may let people back in, and then puts to the guard what
// only that has brought to light, such as a login that changed while they were away.
func (k Keeper) withSequels(ctx context.Context, keys []string, decide func() error) error {
	before, err := k.undecidedWaves(ctx, keys)
	if err != nil {
		return err
	}
	if err := decide(); err != nil {
		return err
	}
	after, err := k.undecidedWaves(ctx, keys)
	if err != nil {
		return err
	}
	for name, wave := range after {
		maps.DeleteFunc(wave.Requests, func(key string, _ plan.Withheld) bool { return before[name].Requests[key].Key != "" })
		if len(wave.Requests) == 0 {
			delete(after, name)
		}
	}
	_, err = k.decideWaves(ctx, after)
	return err
}

func (k Keeper) undecided(found ledger.Case) []plan.Withheld {
	withheld := plan.Make(found.Input(k.Policies, k.Rows.Clock()).Expected()).Withheld
	return slices.DeleteFunc(withheld, func(request plan.Withheld) bool { return !isUndecided(request) })
}

// DecideLiveGroups is DecideLive for the removals of groups, and for what servers that are behind say of groups.
func (k Keeper) DecideLiveGroups(ctx context.Context, removals []plan.Withheld) ([]Hold, error) {
	stale, err := k.StaleGroups(ctx)
	if err != nil {
		return nil, err
	}
	waves := Waves{}
	waves.Add(removals...)
	waves.Add(slices.DeleteFunc(stale, func(request plan.Withheld) bool { return !isUndecided(request) })...)
	return k.decideWaves(ctx, waves)
}

func (k Keeper) decideWaves(ctx context.Context, waves Waves) ([]Hold, error) {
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
	wave, err := k.passHarmless(ctx, wave)
	if err != nil || len(wave.Requests) == 0 {
		return err
	}
	if wave.Doubt != "" || k.allows(wave) {
		return k.decide(ctx, wave, k.reason(wave, len(wave.Requests), 0), true)
	}
	var tallies table.Record[[]ledger.Tally]
	if err := table.Load(ctx, k.Rows, ledger.Windows.Into(&tallies, wave.name())); err != nil {
		return err
	}
	reason, err := k.reasonNow(ctx, wave, len(wave.Requests)+recentCount(tallies.Value, k.Rows.Clock()), holds)
	if err == nil && reason == "" {
		// Counted before they are allowed: a crash in between errs towards holding.
		err = ledger.Windows.Update(ctx, k.Rows, wave.name(), func(tallies *[]ledger.Tally) {
			*tallies = withTally(*tallies, len(wave.Requests), k.Rows.Clock())
		})
	}
	if err != nil {
		return err
	}
	return k.decide(ctx, wave, withinTheHour(reason), true)
}

func withinTheHour(reason string) string {
	if reason == "" {
		return ""
	}
	return "counted with the last hour's, " + reason
}

// reasonNow counts what the source has only until there is enough to pass.
func (k Keeper) reasonNow(ctx context.Context, wave Wave, count int, holds []Hold) (reason string, err error) {
	// Changes that come one by one are an administrator's daily work, in a company of any size.
	if wave.Risk.Ordinary() && len(wave.Requests) == 1 {
		return k.reason(wave, count, unknownTotal), nil
	}
	for _, hold := range holds {
		if waveOf(hold.Subjects[0].Withheld).name() == wave.name() {
			count += len(hold.Subjects)
		}
	}
	if count > k.Policies[wave.Source].Guard.MaxRemovals {
		return k.reason(wave, count, 0), nil
	}
	var present int
	passes := func(present int) bool { return k.reason(wave, count, present) == "" }
	if wave.Risk == plan.RiskGroup {
		present, err = countUntil(ctx, k.Rows, ledger.Groups, func(group plan.Group) bool { return group.Source == wave.Source && group.Removal == nil }, passes)
	} else {
		present, err = countUntil(ctx, k.Rows, ledger.People, func(person plan.Person) bool {
			entry := person.Entry(wave.Source)
			return entry != nil && entry.Present()
		}, passes)
	}
	return k.reason(wave, count, present), err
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
