// Package joins links the ids that several sources have for one person to one
// account. Each id keeps its own row, so no source writes what another says. The
// id with the account is the primary, and the others are linked to it.
package joins

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Linker makes the links of one store.
type Linker struct {
	Rows     store.Data
	Policies plan.Policies
	// Resolve asks the pool who has a user that the store does not know of. If
	// it is nil, people are bound only to an account that is known.
	Resolve func(ctx context.Context, externalIDs ...string) (map[string]string, error)
}

// Correlation says whether some ids are one person. It keeps the cases that it rests on.
type Correlation struct {
	plan.Verdict
	cases []ledger.Case
	// inPool holds the external ids that only Resolve showed to have a user.
	inPool map[string]string
}

// Judge returns the correlation of each case.
func (b Linker) Judge(ctx context.Context, cases ...ledger.Case) ([]Correlation, error) {
	correlations, err := b.gather(ctx, cases)
	if err != nil {
		return nil, err
	}
	var unknown []string
	for _, correlation := range correlations {
		for _, found := range correlation.cases {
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
	for index := range correlations {
		correlations[index].inPool = inPool
		if len(correlations[index].cases) > 0 {
			correlations[index].decide(b.Policies, b.Rows.Clock())
		}
	}
	return correlations, nil
}

// gather fills in the cases of those who match somebody else, their own first.
func (b Linker) gather(ctx context.Context, cases []ledger.Case) ([]Correlation, error) {
	var sets, keys []string
	var askers, seekers []int
	for index, found := range cases {
		for _, row := range found.Rows() {
			for _, value := range row.Value.Matches() {
				sets, askers = append(sets, ledger.MatchSet(value)), append(askers, index)
			}
		}
	}
	correlations := make([]Correlation, len(cases))
	if len(sets) == 0 {
		return correlations, nil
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
	others, err := ledger.Primaries(ctx, b.Rows, keys...)
	for index, other := range others {
		correlation := &correlations[seekers[index]]
		if len(correlation.cases) == 0 {
			correlation.cases = []ledger.Case{cases[seekers[index]]}
		}
		if !slices.ContainsFunc(correlation.cases, func(known ledger.Case) bool { return known.Person.ID == other.Person.ID }) {
			correlation.cases = append(correlation.cases, other)
		}
	}
	return correlations, err
}

func (r *Correlation) decide(policies plan.Policies, now time.Time) {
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

// Stage adds the link that a correlation calls for to a step, which then depends on every case.
func (b Linker) Stage(ctx context.Context, step *store.Step, correlation Correlation) error {
	var primary ledger.Case
	var linkedKeys []string
	var changes []ledger.AccountChange
	for _, found := range correlation.cases {
		if found.Person.ID == correlation.Host {
			primary = found
			continue
		}
		for _, row := range found.Rows() {
			linked := row.Value
			// An enable from before the link must not lift an administrator's suspension.
			linked.Host, linked.Guests, linked.Enables = correlation.Host, nil, 0
			ledger.PutPerson(step, row, linked)
			linkedKeys = append(linkedKeys, row.ID)
		}
		changes = append(changes, ledger.AccountChange{Step: step, Old: found.Account})
		ledger.Failures.Delete(step, found.Person.ID)
	}
	person, account := primary.Person.Value, primary.Account.Value
	person.Guests = slices.Concat(person.Guests, linkedKeys)
	primary.Expect(step)
	ledger.PutPerson(step, primary.Person, person)
	if input := primary.Input(b.Policies, time.Time{}); !input.HasAccount() && correlation.inPool[input.ExternalID()] != "" {
		account.Unsure = true
		changes = append(changes, ledger.AccountChange{Step: step, Old: primary.Account, New: account})
	}
	return ledger.PutAccounts(ctx, b.Rows, changes...)
}

// LinkAll makes the links that the people with some keys call for, and queues
// those who have a conflict. It leaves the queueing of primaries to the caller.
func (b Linker) LinkAll(ctx context.Context, keys []string) error {
	return table.Revise(ctx, b.Rows, keys, func(keys []string) ([]store.Step, error) {
		cases, err := ledger.Cases(ctx, b.Rows, keys...)
		if err != nil {
			return nil, err
		}
		correlations, err := b.Judge(ctx, cases...)
		steps, staged := make([]store.Step, len(keys)), map[string]bool{}
		for index, correlation := range correlations {
			switch {
			case correlation.Conflict != nil:
				steps[index].Enqueue = []store.Work{{ID: keys[index]}}
			case correlation.Host != "" && !staged[correlation.Host] && b.mayLink(correlation):
				staged[correlation.Host], err = true, cmp.Or(err, b.Stage(ctx, &steps[index], correlation))
			}
		}
		return steps, err
	})
}

// mayLink is false while it is unknown which of the ids has an account.
func (b Linker) mayLink(correlation Correlation) bool {
	if slices.ContainsFunc(correlation.cases, func(found ledger.Case) bool { return found.Account.Value.ID != "" || found.Account.Value.Intent != nil }) {
		return true
	}
	return b.Resolve != nil && !slices.ContainsFunc(correlation.cases, func(found ledger.Case) bool { return found.Account.Value.Unvetted != "" })
}
