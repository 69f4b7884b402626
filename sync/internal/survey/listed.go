package survey

import (
	"cmp"
	"context"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/batch"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

func (s *surveyor) listPool(ctx context.Context) error {
	known, err := ledger.UnmanagedUsers.All(ctx, s.Rows)
	if err != nil {
		return err
	}
	s.unmanaged = make(map[string]plan.UnmanagedUser, len(known))
	for _, unmanaged := range known {
		s.unmanaged[unmanaged.ID] = unmanaged.Value
	}
	if err := s.comparePages(ctx); err != nil {
		return err
	}
	var gone store.Step
	for login := range s.unmanaged {
		ledger.UnmanagedUsers.Delete(&gone, login)
	}
	return table.Write(ctx, s.Rows, gone)
}

// listedPage is some of the pool's users, with the key and the case of each.
type listedPage struct {
	users []*idp.User
	keys  []string
	cases []ledger.Case
}

// comparePages lists, loads and compares side by side. A case that has changed in between is left to a worker, as always.
func (s *surveyor) comparePages(ctx context.Context) error {
	loadErr, err := batch.Pipe(ctx, batch.Then(s.Cloud.Users, s.loadPage), func(page listedPage) error { return s.comparePage(ctx, page) })
	return cmp.Or(err, loadErr)
}

func (s *surveyor) loadPage(ctx context.Context, users []*idp.User) (listedPage, error) {
	keys := make([]string, len(users))
	for index, user := range users {
		keys[index] = user.GetExternalId()
	}
	cases, err := ledger.Cases(ctx, s.Rows, keys...)
	if err == nil {
		err = s.followAliases(ctx, keys, cases)
	}
	if err == nil {
		err = s.followSpellings(ctx, keys, cases)
	}
	return listedPage{users, keys, cases}, err
}

func (s *surveyor) comparePage(ctx context.Context, page listedPage) error {
	steps := make([]store.Step, len(page.users))
	var changes []ledger.AccountChange
	for index, user := range page.users {
		changes = append(changes, s.compare(&steps[index], user, page.cases[index])...)
	}
	s.report.Users += len(page.users)
	s.Progress(s.report.Users)
	return s.commit(ctx, page.keys, steps, changes)
}

// followAliases replaces each external id that is an alias with its person's key and case.
func (s *surveyor) followAliases(ctx context.Context, keys []string, cases []ledger.Case) error {
	var unknown []string
	var positions []int
	for index, found := range cases {
		if !found.Person.Exists() && keys[index] != "" {
			unknown, positions = append(unknown, keys[index]), append(positions, index)
		}
	}
	aliases, err := ledger.Aliases.Get(ctx, s.Rows, unknown...)
	if err != nil {
		return err
	}
	var owners []string
	var aliased []int
	for index, alias := range aliases {
		if alias.Exists() {
			owners, aliased = append(owners, alias.Value), append(aliased, positions[index])
		}
	}
	found, err := ledger.Cases(ctx, s.Rows, owners...)
	for index, position := range aliased {
		keys[position], cases[position] = owners[index], found[index]
	}
	return err
}

func (s *surveyor) compare(step *store.Step, user *idp.User, found ledger.Case) (changes []ledger.AccountChange) {
	listed, atRest := plan.Listed(user)
	input := found.Input(s.Policies, s.Rows.Clock())
	unmanaged := plan.UnmanagedUser{PoolUser: listed, ExternalID: user.GetExternalId()}
	if unmanaged.ExternalID != input.Key && input.MayBeRespelled() && !input.HasAccount() {
		input.Account.Alias = unmanaged.ExternalID
	}
	// External ids are only thought to be unique, so a second user with one is not ours either.
	if unmanaged.ExternalID == "" || unmanaged.ExternalID != input.ExternalID() || input.Disowns(listed) || s.listed.Has(input.Key) {
		s.report.Unmanaged++
		s.noteUnmanaged(step, unmanaged)
		return nil
	}
	s.listed.Put(input.Key, struct{}{})

	switch active := atRest && !listed.Suspended; {
	case input.Merged() != nil:
		s.noteRecognised(input)
	case active && s.ClaimOrphans != "" && input.Person.Host == "" && len(input.Guests) == 0:
		input.Person = s.claim(input.Person, listed)
		ledger.PutPerson(step, found.Person, input.Person)
	case active:
		s.report.Orphans = append(s.report.Orphans, Orphan{UserID: listed.ID, Login: listed.Login(), ExternalID: unmanaged.ExternalID})
		s.noteUnmanaged(step, unmanaged)
	default:
		s.report.Unmanaged++
		s.noteUnmanaged(step, unmanaged)
	}

	account := input.Account
	dated, passwordDiffers := account.ObservedPassword(user.GetPasswordCreatedAt().AsTime())
	switch {
	case account.Intent != nil, account.ID == "" && input.Merged() == nil:
	case account.ID == "" && atRest:
		input = meetAccount(step, found, input, listed)
		input.Account = account.Observed(listed, input.Now)
		changes = append(changes, ledger.AccountChange{Step: step, Old: found.Account, New: input.Account})
	case !atRest || !account.Equal(listed) || passwordDiffers:
		input.Account = dated.Observed(listed, input.Now)
		changes = append(changes, s.doubt(step, found))
	}
	s.review(step, input, plan.PoolUser{})
	return changes
}

// meetAccount has the guard count the fields that a person's first sync would empty in a user who exists already.
func meetAccount(step *store.Step, found ledger.Case, input plan.Input, user plan.PoolUser) plan.Input {
	if person, differs := input.MeetingAccount(user); differs {
		input.Person = person
		ledger.PutPerson(step, found.Person, person)
	}
	return input
}

// claim makes an orphan into somebody whom the claiming source has removed.
func (s *surveyor) claim(person plan.Person, listed plan.PoolUser) plan.Person {
	entry := plan.Entry{Source: s.ClaimOrphans, DN: "a claimed orphan", User: mapping.User{Fields: listed.Fields}}
	return person.With(person.Removed(entry, s.Policies[s.ClaimOrphans], s.Rows.Clock()), s.Policies)
}

func (s *surveyor) noteUnmanaged(step *store.Step, unmanaged plan.UnmanagedUser) {
	login := mapping.FoldLogin(unmanaged.Login())
	if old := s.unmanaged[login]; !old.Equal(unmanaged.PoolUser) || old.ExternalID != unmanaged.ExternalID {
		ledger.UnmanagedUsers.Put(step, login, unmanaged)
	}
	if s.adoptable != nil && unmanaged.ExternalID == "" {
		s.adoptable[login] = unmanaged.PoolUser
	}
	delete(s.unmanaged, login)
	if unmanaged.ExternalID != "" && (len(s.FirstContact) > 0 || s.Unread != "") {
		s.foreign.Put(login, unmanaged.ExternalID)
	}
}
