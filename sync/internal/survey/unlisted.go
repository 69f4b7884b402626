package survey

import (
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// resolveBatch is the most ids that one ResolveExternalIds takes.
const resolveBatch = 1000

// findUnlisted deals with the people whom the pool did not show: newcomers,
// accounts that were deleted behind our back, and those that a listing missed.
func (s *surveyor) findUnlisted(ctx context.Context) error {
	var pending []table.Record[plan.Person]
	err := ledger.People.Scan(ctx, s.Rows, s.listed.Has, func(people []table.Record[plan.Person]) error {
		for _, person := range people {
			if person.Value.Host != "" {
				continue
			}
			pending = append(pending, person)
			if len(pending) == resolveBatch {
				if err := s.compareUnlisted(ctx, pending); err != nil {
					return err
				}
				pending = pending[:0]
			}
		}
		return nil
	})
	if err != nil || len(pending) == 0 {
		return err
	}
	return s.compareUnlisted(ctx, pending)
}

func (s *surveyor) compareUnlisted(ctx context.Context, people []table.Record[plan.Person]) error {
	keys := table.IDs(people)
	cases, err := ledger.CasesOf(ctx, s.Rows, people)
	if err != nil {
		return err
	}
	// A listing that lags must not get anybody created twice.
	existing, err := s.Cloud.Resolve(ctx, slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !mapping.FitsExternalID(key) })...)
	if err != nil {
		return err
	}
	steps := make([]store.Step, len(keys))
	var changes []ledger.AccountChange
	for index, found := range cases {
		account, input := found.Account, found.Input(s.Policies, s.Rows.Clock())
		var adoptable plan.PoolUser
		switch userID := existing[account.ID]; {
		case account.Value.Intent != nil:
		case account.Value.ID != "":
			changes = append(changes, s.doubt(&steps[index], found))
		case userID != "" && account.Value.Alias == "" && account.Value.Unvetted == "":
			// The guard has to know the user in this run, so a worker cannot be left to ask.
			user, err := s.Cloud.User(ctx, userID)
			if err != nil {
				return err
			}
			if user != nil {
				changes = append(changes, s.compare(&steps[index], user, found)...)
				continue
			}
		default:
			if err := s.noteRivals(ctx, input); err != nil {
				return err
			}
			adoptable = s.adoptableBy(input)
			if adoptable.ID != "" {
				input = meetAccount(&steps[index], found, input, adoptable)
			}
		}
		s.review(&steps[index], input, adoptable)
	}
	return s.commit(ctx, keys, steps, changes)
}

// adoptableBy returns the unmanaged user that a newcomer would take over, or the zero user.
func (s *surveyor) adoptableBy(input plan.Input) plan.PoolUser {
	if len(s.adoptable) == 0 || input.Merged() == nil || !s.Policies[input.Merged().Source].Adopt {
		return plan.PoolUser{}
	}
	return s.adoptable[plan.WantedLogin(input)]
}
