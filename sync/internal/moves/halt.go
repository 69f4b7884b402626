package moves

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// wavePatience is how long after a rematch another wave is expected.
const wavePatience = 90 * 24 * time.Hour

// tally sorts a source's people by what the move has done to them.
type tally struct {
	// kept have an account under their present id, and fresh have none and could get one.
	kept, fresh int
	// gone are the keys of the unsettled entries.
	gone []string
}

func (t *tally) add(s Source, input plan.Input, merged *plan.Merged) {
	switch voice := voiceOf(merged, s.Name); {
	case awaitsAccount(input, voice):
		if len(voice.Problems) == 0 && !voice.LeftOut {
			t.fresh++
		}
	case voice.Entry == nil, !input.HasAccount():
	case s.unsettled(voice):
		t.gone = append(t.gone, voice.Key)
		// The source may have gone back to its old ids.
		if _, retired := silentEntry(input, merged, s.Name); retired != nil {
			t.fresh++
		}
	case !isGone(voice):
		t.kept++
	}
}

// awaitsAccount is false once an administrator has answered for the newcomer.
func awaitsAccount(input plan.Input, voice plan.Contributor) bool {
	if voice.Entry == nil || voice.Removal != nil || input.HasAccount() {
		return false
	}
	answer := voice.Answer(plan.CreateRequest(voice.Source))
	return !voice.CreationDecided() || answer.Hold != "" && !answer.Rejected
}

func (t *tally) replaced() bool { return len(t.gone) > t.kept && t.fresh > t.kept }

func (s Source) unguarded() bool { return slices.Contains(s.Policies[s.Name].Allow, plan.RiskCreation) }

// Suspect reports whether a watch must leave some changes to a full run, as the source's ids may be new.
// Known are the ids that it has just recorded, and arriving counts the entries that it has yet to.
func (s Source) Suspect(ctx context.Context, known []string, arriving int) (bool, error) {
	if s.move.Value.Halted != "" || s.unguarded() {
		return !s.unguarded(), nil
	}
	mostGone := 0
	for batch := range slices.Chunk(known, table.BatchSize) {
		people, err := ledger.People.Get(ctx, s.Rows, batch...)
		if err != nil {
			return false, err
		}
		for _, person := range people {
			if entry := person.Value.Entry(s.Name); entry != nil && entry.Reported().Removal != nil {
				mostGone++
			}
		}
	}
	if mostGone+arriving == 0 {
		return false, nil
	}
	held, err := ledger.Held.All(ctx, s.Rows)
	if mostGone += len(held); err != nil || mostGone == 0 {
		return false, err
	}
	counted := tally{fresh: arriving}
	err = s.eachPrimary(ctx, func(input plan.Input) error {
		if counted.add(s, input, input.Merged()); counted.kept >= mostGone {
			return table.ErrStop
		}
		return nil
	})
	return counted.kept < mostGone && counted.replaced(), err
}

// comparison is the tally of a full run, with what it takes to tell who looks like whom.
type comparison struct {
	tally
	newcomers []newcomer
	// accounts has each account's values. It is true for those that a later wave may want.
	accounts ledger.Digests[bool]
	// vacant counts those accounts.
	vacant int
}

type newcomer struct {
	key    string
	values []string
	held   bool
}

func valuesOf(fields mapping.Fields) (values []string) {
	for index, field := range Fields() {
		if value := valueOf(fields, field); value != "" {
			values = append(values, fmt.Sprint(index, value))
		}
	}
	return values
}

func (c *comparison) addAccount(fields mapping.Fields, vacant bool) {
	for _, value := range valuesOf(fields) {
		earlier, _ := c.accounts.Get(value)
		c.accounts.Put(value, vacant || earlier)
	}
	if vacant {
		c.vacant++
	}
}

func (s Source) compare(ctx context.Context) (*comparison, error) {
	c := &comparison{accounts: ledger.NewDigests[bool]()}
	err := s.eachPrimary(ctx, func(input plan.Input) error {
		merged := input.Merged()
		c.add(s, input, merged)
		voice := voiceOf(merged, s.Name)
		if awaitsAccount(input, voice) {
			c.newcomers = append(c.newcomers, newcomer{voice.Key, valuesOf(voice.Fields), voice.CreationDecided()})
		} else if merged != nil && input.Account.ID != "" {
			unmoved := voice.Entry == nil && slices.Contains(s.move.Value.From, merged.Source) && !merged.Disabled && !merged.Departed()
			c.addAccount(input.Account.Fields, unmoved || s.lostInMove(voice))
		}
		return nil
	})
	return c, errors.Join(err, ledger.UnmanagedUsers.Scan(ctx, s.Rows, nil, func(users []table.Record[plan.UnmanagedUser]) error {
		for _, user := range users {
			if user.Value.ExternalID != "" {
				c.addAccount(user.Value.Fields, !user.Value.Suspended)
			}
		}
		return nil
	}))
}

// lookalikes counts the newcomers who share a value with an account. A value that many share counts once.
func (c *comparison) lookalikes() (count int) {
	used := ledger.NewDigests[struct{}]()
	for _, one := range c.newcomers {
		if index := slices.IndexFunc(one.values, func(value string) bool { return c.accounts.Has(value) && !used.Has(value) }); index >= 0 {
			count++
			used.Put(one.values[index], struct{}{})
		}
	}
	return count
}

func (c *comparison) wantsVacant(one newcomer) bool {
	return slices.ContainsFunc(one.values, func(value string) bool {
		vacant, _ := c.accounts.Get(value)
		return vacant
	})
}

func (s Source) advice() string {
	return fmt.Sprintf(`if they are the same people, run "idbridge rematch --source %s --by email"`, s.Name)
}

// whyHalt is empty if the source may go on. Read is how many people it has shown.
func (s Source) whyHalt(c *comparison, read int) string {
	switch alike := c.lookalikes(); {
	case s.unguarded():
		return ""
	case c.replaced():
		return fmt.Sprintf("%d of the %d ids of source %s are new, and %d known ones are gone, so it creates and removes nobody; %s",
			c.fresh, c.fresh+c.kept, s.Name, len(c.gone), s.advice())
	case alike > 1 && 2*alike > c.fresh && 2*c.fresh > read:
		return fmt.Sprintf("%d of the %d new ids of source %s have the login, email or employee id of an account under another id, so it creates and removes nobody; "+
			"%s, with --from for a source that is being retired, or set join if both are to stay", alike, c.fresh, s.Name, s.advice())
	}
	return ""
}

// Verdict is what a source's move means for the removals of a full run.
type Verdict struct {
	// Halted says why the source creates and removes nobody, or is empty.
	Halted string
	// Wanted has the keys of those who have gone, and whose account a held newcomer may be meant to get. WhyWanted is the reason for their hold.
	Wanted    map[string]bool
	WhyWanted string
}

// Guard decides on the source's newcomers in a full run, before any is queued.
func (s Source) Guard(ctx context.Context, read int) (verdict Verdict, err error) {
	c, err := s.compare(ctx)
	if err != nil {
		return verdict, err
	}
	move := s.move.Value
	move.Halted = s.whyHalt(c, read)
	inWaves := c.vacant > 0 && s.Rows.Clock().Sub(move.Rematched) < wavePatience && !s.unguarded()
	var step store.Step
	switch {
	case move.Halted != "", inWaves:
		ledger.Moves.Put(&step, s.Name, move)
	case s.Moving():
		ledger.Moves.Delete(&step, s.Name)
	}
	if err := table.Write(ctx, s.Rows, step); err != nil {
		return verdict, err
	}
	if move.Halted != "" {
		return Verdict{Halted: move.Halted}, errors.Join(s.markLost(ctx, c.gone), s.Impose(ctx, s.creations(c, func(newcomer) bool { return true }), move.Halted))
	}
	waits := func(one newcomer) bool { return inWaves && c.wantsVacant(one) }
	verdict.WhyWanted = "an entry without an account has their login, email or employee id; " + s.advice()
	verdict.Wanted, err = s.wantedBy(ctx, c, waits)
	return verdict, errors.Join(err,
		s.Impose(ctx, s.creations(c, waits), "they have the login, email or employee id of an account that has not been rematched yet; "+s.advice()),
		s.Impose(ctx, s.creations(c, func(one newcomer) bool { return !waits(one) && (inWaves || one.held) }), ""))
}

// wantedBy returns the keys of the unsettled entries whose account shares a value with a chosen newcomer.
func (s Source) wantedBy(ctx context.Context, c *comparison, chosen func(newcomer) bool) (map[string]bool, error) {
	values, wanted := ledger.NewDigests[struct{}](), map[string]bool{}
	for _, one := range c.newcomers {
		if chosen(one) {
			for _, value := range one.values {
				values.Put(value, struct{}{})
			}
		}
	}
	if values.Len() == 0 {
		return nil, nil
	}
	for keys := range slices.Chunk(c.gone, table.BatchSize) {
		cases, err := ledger.Primaries(ctx, s.Rows, keys...)
		if err != nil {
			return nil, err
		}
		for index, found := range cases {
			if slices.ContainsFunc(valuesOf(found.Account.Value.Fields), values.Has) {
				wanted[keys[index]] = true
			}
		}
	}
	return wanted, nil
}

func (s Source) creations(c *comparison, chosen func(newcomer) bool) holds.Wave {
	wave := holds.Wave{Source: s.Name, Risk: plan.RiskCreation, Requests: map[string]plan.Withheld{}}
	for _, one := range c.newcomers {
		if chosen(one) {
			wave.Requests[one.key] = plan.Withheld{Key: one.key, Request: plan.CreateRequest(s.Name)}
		}
	}
	return wave
}
