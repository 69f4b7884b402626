package inspect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// maxMatches is the most people that one name can stand for.
const maxMatches = 50

// scan goes through the whole store, since only logins and ids have an index.
func scan(ctx context.Context, opened *runner.Runner, person func(string, plan.Entry) bool, group func(string) bool) ([]ledger.Case, []ledger.GroupCase, error) {
	var keys []string
	err := ledger.People.Scan(ctx, opened.Store, nil, func(people []table.Record[plan.Person]) error {
		for _, row := range people {
			if slices.ContainsFunc(row.Value.Entries, func(entry plan.Entry) bool { return person(row.ID, entry) }) {
				keys = append(keys, row.ID)
				if len(keys) == maxMatches {
					return table.ErrStop
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	cases, err := primaries(ctx, opened, keys)
	groups, groupErr := ledger.AllGroupCases(ctx, opened.Store)
	return cases, slices.DeleteFunc(groups, func(found ledger.GroupCase) bool {
		said, pool := found.Group.Value, found.Account.Value
		return !slices.ContainsFunc([]string{found.Group.ID, said.Name, said.Description, said.DN, pool.Name, pool.ID}, group)
	}), errors.Join(err, groupErr)
}

// primaries returns the cases of those keys that exist, each once.
func primaries(ctx context.Context, opened *runner.Runner, keys []string) ([]ledger.Case, error) {
	cases, err := ledger.Primaries(ctx, opened.Store, keys...)
	seen := map[string]bool{}
	return slices.DeleteFunc(cases, func(found ledger.Case) bool {
		repeated := seen[found.Person.ID]
		seen[found.Person.ID] = true
		return repeated || !found.Person.Exists()
	}), err
}

// find returns whoever has a login, an email or an id. Those who only want a login are found too.
func find(ctx context.Context, opened *runner.Runner, who string) ([]ledger.Case, []ledger.GroupCase, error) {
	var login table.Record[ledger.Login]
	var user, alias table.Record[string]
	err := table.Load(ctx, opened.Store, ledger.Logins.Into(&login, mapping.FoldLogin(who)), ledger.Users.Into(&user, who), ledger.Aliases.Into(&alias, who))
	if err != nil {
		return nil, nil, err
	}
	cases, err := primaries(ctx, opened, append([]string{who, login.Value.Holder, user.Value, alias.Value}, login.Value.Waiting...))
	if err != nil || len(cases) > 0 {
		return cases, nil, err
	}
	is := func(value string) bool { return strings.EqualFold(value, who) }
	return scan(ctx, opened, func(key string, entry plan.Entry) bool {
		local, _, _ := strings.Cut(entry.Login(), "@")
		// A provider's own id for a user ends their DN.
		return slices.ContainsFunc([]string{key, entry.Login(), local, entry.Fields[mapping.Email], entry.Fields[mapping.FullName], entry.DN, strings.TrimPrefix(entry.DN, "Users/")}, is)
	}, is)
}

// Subjects finds in the store whom each name means, for an answer to a hold.
func Subjects(ctx context.Context, opened *runner.Runner, names []string) ([]runner.Subject, error) {
	subjects := make([]runner.Subject, len(names))
	for index, name := range names {
		if withoutDomain(name) == "" {
			return nil, fmt.Errorf("%w: the name is empty", ErrNotOne)
		}
		cases, groups, err := find(ctx, opened, withoutDomain(name))
		if err != nil {
			return nil, err
		}
		subjects[index].Name = name
		logins := map[string]bool{}
		for _, found := range cases {
			subjects[index].Keys = append(subjects[index].Keys, table.IDs(found.Rows())...)
			logins[mapping.FoldLogin(ledger.Identify(found.Input(opened.Policies, time.Time{})).Login)] = true
		}
		if len(logins) > 1 {
			return nil, fmt.Errorf("%w: %s is %s; give a login or an id", ErrNotOne, name, words.People(len(cases)))
		}
		for _, found := range groups {
			subjects[index].Keys = append(subjects[index].Keys, found.Group.ID)
		}
	}
	return subjects, nil
}

// withoutDomain turns CORP\name into name.
func withoutDomain(who string) string {
	if domain, name, downLevel := strings.Cut(who, `\`); downLevel && !strings.Contains(domain, "=") {
		who = name
	}
	return strings.TrimSpace(who)
}

// Audit returns a page of the audit log.
func Audit(ctx context.Context, opened *runner.Runner, query audit.Query) (audit.Page, error) {
	var subject audit.Subject
	if query.Who = withoutDomain(query.Who); query.Who != "" {
		cases, groups, err := find(ctx, opened, query.Who)
		if err != nil {
			return audit.Page{}, err
		}
		for _, found := range cases {
			subject.Keys = append(subject.Keys, table.IDs(found.Rows())...)
			subject.Names = append(subject.Names, ledger.Identify(found.Input(opened.Policies, time.Time{})).Name())
		}
		for _, found := range groups {
			subject.Keys, subject.Names = append(subject.Keys, found.Group.ID), append(subject.Names, found.Who().Name())
		}
	}
	query.Action = strings.Join(strings.Fields(strings.ToLower(query.Action)), "_") // the console shows "add members"
	if query.Limit < 1 {
		return audit.Page{}, yamlconfig.Errorf("the limit must be at least 1")
	}
	return audit.Search(ctx, opened.Store, query, subject)
}
