package ledger

import (
	"context"
	"errors"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// Case is everything stored about one key.
type Case struct {
	Person  table.Record[plan.Person]
	Account table.Record[plan.Account]
	Linked  []table.Record[plan.Person]
}

// Input returns the planner's view of the case, as if nobody else wanted the login.
func (c Case) Input(policies plan.Policies, now time.Time) plan.Input {
	input := plan.Input{Key: c.Person.ID, Person: c.Person.Value, Account: c.Account.Value, Policies: policies, Now: now}
	for _, linked := range c.Linked {
		input.Guests = append(input.Guests, plan.Row{Key: linked.ID, Person: linked.Value})
	}
	return input
}

// Rows returns the person's own row, and then those of the linked ids.
func (c Case) Rows() []table.Record[plan.Person] {
	return append([]table.Record[plan.Person]{c.Person}, c.Linked...)
}

// Row returns the row of the person, or of one of the linked ids.
func (c Case) Row(key string) table.Record[plan.Person] {
	for _, linked := range c.Linked {
		if linked.ID == key {
			return linked
		}
	}
	return c.Person
}

// Expect makes a step depend on no source having said anything new.
func (c Case) Expect(step *store.Step) {
	for _, row := range c.Rows() {
		People.Expect(step, row)
	}
}

// Cases returns one case for each key, in order.
func Cases(ctx context.Context, rows store.Rows, keys ...string) ([]Case, error) {
	cases := make([]Case, len(keys))
	reads := make([]table.Read, 0, 2*len(keys))
	for index, key := range keys {
		reads = append(reads, People.Into(&cases[index].Person, key), Accounts.Into(&cases[index].Account, key))
	}
	if err := table.Load(ctx, rows, reads...); err != nil {
		return nil, err
	}
	return cases, LoadLinked(ctx, rows, cases)
}

// CasesOf is Cases for people who have been read.
func CasesOf(ctx context.Context, rows store.Rows, people []table.Record[plan.Person]) ([]Case, error) {
	cases, reads := make([]Case, len(people)), make([]table.Read, len(people))
	for index, person := range people {
		cases[index].Person, reads[index] = person, Accounts.Into(&cases[index].Account, person.ID)
	}
	return cases, errors.Join(table.Load(ctx, rows, reads...), LoadLinked(ctx, rows, cases))
}

// LoadLinked completes cases whose Person has been read.
func LoadLinked(ctx context.Context, rows store.Rows, cases []Case) error {
	var reads []table.Read
	for index := range cases {
		found := &cases[index]
		found.Linked = make([]table.Record[plan.Person], len(found.Person.Value.Guests))
		for position, key := range found.Person.Value.Guests {
			reads = append(reads, People.Into(&found.Linked[position], key))
		}
	}
	if len(reads) == 0 {
		return nil
	}
	return table.Load(ctx, rows, reads...)
}

// Primaries is like Cases, but returns the primary's case for a linked id.
func Primaries(ctx context.Context, rows store.Rows, keys ...string) ([]Case, error) {
	cases, err := Cases(ctx, rows, keys...)
	var primaryKeys []string
	for _, found := range cases {
		if primary := found.Person.Value.Host; primary != "" {
			primaryKeys = append(primaryKeys, primary)
		}
	}
	if len(primaryKeys) == 0 {
		return cases, err
	}
	primaries, err := Cases(ctx, rows, primaryKeys...)
	if err != nil {
		return nil, err
	}
	for index, found := range cases {
		if found.Person.Value.Host != "" {
			cases[index], primaries = primaries[0], primaries[1:]
		}
	}
	return cases, nil
}
