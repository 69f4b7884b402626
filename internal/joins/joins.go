// Package joins binds the ids that several sources have for one person to one
// account. Each id keeps its own row, so no source writes what another says. The
// id with the account is the host, and the others are its guests.
package joins

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// Binder makes the bonds of one store.
type Binder struct {
	Rows     store.Data
	Policies plan.Policies
	// Resolve asks the pool who has a user that the store does not know of. If
	// it is nil, people are bound only to an account that is known.
	Resolve func(ctx context.Context, externalIDs ...string) (map[string]string, error)
}

// Ruling is a verdict, with the cases on which it rests.
type Ruling struct {
	plan.Verdict
	cases []ledger.Case
	// inPool holds the external ids that only Resolve showed to have a user.
	inPool map[string]string
}

// Judge returns the ruling for each case.
func (b Binder) Judge(ctx context.Context, cases ...ledger.Case) ([]Ruling, error) {
	rulings, err := b.gather(ctx, cases)
	if err != nil {
		return nil, err
	}
	var unknown []string
	for _, ruling := range rulings {
		for _, found := range ruling.cases {
			if input := found.Input(b.Policies, time.Time{}); !input.HasAccount() && mapping.FitsExternalID(input.ExternalID()) {
				unknown = append(unknown, input.ExternalID())
			}
		}
	}
	var inPool map[string]string
	if b.Resolve != nil && len(unknown) > 0 {
		if inPool, err = b.Resolve(ctx, slices.Compact(slices.Sorted(slices.Values(unknown)))...); err != nil {
			return nil, err
		}
	}
	for index := range rulings {
		if rulings[index].inPool = inPool; len(rulings[index].cases) > 0 {
			rulings[index].decide(b.Policies, b.Rows.Clock())
		}
	}
	return rulings, nil
}

// gather fills in the cases of those who match somebody else, their own first.
func (b Binder) gather(ctx context.Context, cases []ledger.Case) ([]Ruling, error) {
	var sets, keys []string
	var askers, seekers []int
	for index, found := range cases {
		for _, row := range found.Rows() {
			for _, match := range row.Value.Matches() {
				sets, askers = append(sets, ledger.MatchSet(match)), append(askers, index)
			}
		}
	}
	rulings := make([]Ruling, len(cases))
	if len(sets) == 0 {
		return rulings, nil
	}
	// A value that very many share, such as an empty mailbox's, is ambiguous after the first few.
	const enough = 20
	ranges := make([]store.Range, len(sets))
	for index, set := range sets {
		ranges[index] = store.Range{Set: set, Limit: enough}
	}
	pages, err := b.Rows.Members(ctx, ranges)
	if err != nil {
		return nil, err
	}
	for index, page := range pages {
		own := cases[askers[index]].Person
		for _, key := range page.Members {
			if key != own.ID && !slices.Contains(own.Value.Guests, key) {
				keys, seekers = append(keys, key), append(seekers, askers[index])
			}
		}
	}
	others, err := ledger.Hosts(ctx, b.Rows, keys...)
	for index, other := range others {
		ruling := &rulings[seekers[index]]
		if len(ruling.cases) == 0 {
			ruling.cases = []ledger.Case{cases[seekers[index]]}
		}
		if !slices.ContainsFunc(ruling.cases, func(known ledger.Case) bool { return known.Person.ID == other.Person.ID }) {
			ruling.cases = append(ruling.cases, other)
		}
	}
	return rulings, err
}

func (r *Ruling) decide(policies plan.Policies, now time.Time) {
	inputs := make([]plan.Input, len(r.cases))
	for index, found := range r.cases {
		inputs[index] = found.Input(policies, now)
		// A user under an id that a client chose may be somebody else, which only a worker can tell.
		if account := &inputs[index].Account; account.ID == "" && account.Unvetted == "" {
			account.ID = r.inPool[inputs[index].ExternalID()]
		}
	}
	var counted []plan.Input
	r.Verdict, counted = plan.Judge(inputs[0], inputs[1:])
	r.cases = slices.DeleteFunc(r.cases, func(found ledger.Case) bool {
		return found.Person.ID != inputs[0].Key && !slices.ContainsFunc(counted, func(input plan.Input) bool { return input.Key == found.Person.ID })
	})
}

// Stage adds a ruling's bond to a step, which then depends on every case.
func (b Binder) Stage(ctx context.Context, step *store.Step, ruling Ruling) error {
	var host ledger.Case
	var guests []string
	var changes []ledger.AccountChange
	for _, found := range ruling.cases {
		if found.Person.ID == ruling.Host {
			host = found
			continue
		}
		for _, row := range found.Rows() {
			guest := row.Value
			// An enable from before the bond must not lift an administrator's suspension.
			guest.Host, guest.Guests, guest.Enables = ruling.Host, nil, 0
			ledger.PutPerson(step, row, guest)
			guests = append(guests, row.ID)
		}
		changes = append(changes, ledger.AccountChange{Step: step, Old: found.Account})
		ledger.Failures.Delete(step, found.Person.ID)
	}
	person, account := host.Person.Value, host.Account.Value
	person.Guests = slices.Concat(person.Guests, guests)
	host.Expect(step)
	ledger.PutPerson(step, host.Person, person)
	if input := host.Input(b.Policies, time.Time{}); !input.HasAccount() && ruling.inPool[input.ExternalID()] != "" {
		account.Unsure = true
		changes = append(changes, ledger.AccountChange{Step: step, Old: host.Account, New: account})
	}
	return ledger.PutAccounts(ctx, b.Rows, changes...)
}

// Bind makes the bonds that the people with some keys call for, and queues
// those who have a conflict. It leaves the queueing of hosts to the caller.
func (b Binder) Bind(ctx context.Context, keys []string) error {
	return table.Revise(ctx, b.Rows, keys, func(keys []string) ([]store.Step, error) {
		cases, err := ledger.Cases(ctx, b.Rows, keys...)
		if err != nil {
			return nil, err
		}
		rulings, err := b.Judge(ctx, cases...)
		steps, staged := make([]store.Step, len(keys)), map[string]bool{}
		for index, ruling := range rulings {
			switch {
			case ruling.Conflict != nil:
				steps[index].Enqueue = []store.Work{{ID: keys[index]}}
			case ruling.Host != "" && !staged[ruling.Host] && b.mayBind(ruling):
				staged[ruling.Host], err = true, cmp.Or(err, b.Stage(ctx, &steps[index], ruling))
			}
		}
		return steps, err
	})
}

// mayBind is false while it is open who has the account.
func (b Binder) mayBind(ruling Ruling) bool {
	if slices.ContainsFunc(ruling.cases, func(found ledger.Case) bool { return found.Account.Value.ID != "" || found.Account.Value.Intent != nil }) {
		return true
	}
	return b.Resolve != nil && !slices.ContainsFunc(ruling.cases, func(found ledger.Case) bool { return found.Account.Value.Unvetted != "" })
}
