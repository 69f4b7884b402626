package ledger

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// Case is everything stored about one key.
type Case struct {
	Person  table.Record[plan.Person]
	Account table.Record[plan.Account]
	Guests  []table.Record[plan.Person]
}

// Input returns the planner's view of the case, with no login contested.
func (c Case) Input(policies plan.Policies, now time.Time) plan.Input {
	input := plan.Input{Key: c.Person.ID, Person: c.Person.Value, Account: c.Account.Value, Policies: policies, Now: now}
	for _, guest := range c.Guests {
		input.Guests = append(input.Guests, plan.Row{Key: guest.ID, Person: guest.Value})
	}
	return input
}

// Rows returns the person's own row, and then those of the guests.
func (c Case) Rows() []table.Record[plan.Person] {
	return append([]table.Record[plan.Person]{c.Person}, c.Guests...)
}

// Row returns the row of the person, or of one of the guests.
func (c Case) Row(key string) table.Record[plan.Person] {
	for _, guest := range c.Guests {
		if guest.ID == key {
			return guest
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
	return cases, LoadGuests(ctx, rows, cases)
}

// LoadGuests completes cases whose Person has been read.
func LoadGuests(ctx context.Context, rows store.Rows, cases []Case) error {
	var reads []table.Read
	for index := range cases {
		found := &cases[index]
		found.Guests = make([]table.Record[plan.Person], len(found.Person.Value.Guests))
		for position, key := range found.Person.Value.Guests {
			reads = append(reads, People.Into(&found.Guests[position], key))
		}
	}
	if len(reads) == 0 {
		return nil
	}
	return table.Load(ctx, rows, reads...)
}

// Hosts is like Cases, but returns the host's case for a guest's key.
func Hosts(ctx context.Context, rows store.Rows, keys ...string) ([]Case, error) {
	cases, err := Cases(ctx, rows, keys...)
	var hostKeys []string
	for _, found := range cases {
		if host := found.Person.Value.Host; host != "" {
			hostKeys = append(hostKeys, host)
		}
	}
	if len(hostKeys) == 0 {
		return cases, err
	}
	hosts, err := Cases(ctx, rows, hostKeys...)
	if err != nil {
		return nil, err
	}
	for index, found := range cases {
		if found.Person.Value.Host != "" {
			cases[index], hosts = hosts[0], hosts[1:]
		}
	}
	return cases, nil
}
