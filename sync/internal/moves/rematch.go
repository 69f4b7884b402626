package moves

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Request describes a rematch.
type Request struct {
	// Source has the new ids. From, if set, is a source that is being retired.
	Source, From string
	// By is email, employee_id or username.
	By mapping.Field
	// Only, if set, narrows the rematch to the people and groups with these names, and includes them even if they are leavers.
	Only []string
	// Visit is given each row, in order of outcome, after any link has been stored.
	Visit func(Row) error
}

// Outcome says what a rematch does with somebody.
type Outcome string

// The outcomes, in the order in which rows come.
const (
	Paired Outcome = "paired"
	// Leaver is a pair whose account was locked before the move. It is made only when named.
	Leaver    Outcome = "leaver"
	Ambiguous Outcome = "ambiguous"
	Unmatched Outcome = "unmatched"
)

// Row is a pair, or one side that has no partner.
type Row struct {
	Outcome Outcome `json:"outcome"`
	Group   bool    `json:"group,omitempty"`
	// Value is what was compared.
	Value string `json:"value"`
	// Account is what the pool has, and Entry what the source has under a new id.
	Account Side `json:"account,omitzero"`
	Entry   Side `json:"entry,omitzero"`
	// Changes and Clears are the account's fields that get another value, or lose theirs.
	Changes []mapping.Field `json:"changes,omitempty"`
	Clears  []mapping.Field `json:"clears,omitempty"`
}

// Side names a person or a group.
type Side struct {
	// Name is the login, or the group's name.
	Name     string `json:"name"`
	FullName string `json:"full_name,omitempty"`
	// Source is empty for an orphan.
	Source string `json:"source,omitempty"`
	ID     string `json:"id"`
	DN     string `json:"dn,omitempty"`
}

// Summary counts the rows by outcome.
type Summary struct {
	People   map[Outcome]int `json:"people"`
	Groups   map[Outcome]int `json:"groups"`
	Warnings []string        `json:"warnings"`
}

// Cloud is the part of the pool's API that a rematch reads.
type Cloud interface {
	Resolve(ctx context.Context, externalIDs ...string) (map[string]string, error)
	Groups(ctx context.Context) ([]*organizationmanager.Group, error)
}

// role is what somebody has to do with a rematch.
type role uint8

const (
	// asEntry is an entry of the source that has no account.
	asEntry role = iota
	// asAccount is an account whose id has gone.
	asAccount
	// asBoth is an account that already has the entry, which only has to take over.
	asBoth
	// asOther is anybody else, who only makes their value ambiguous.
	asOther
)

// claim is somebody's value. It is small, since everybody has one.
type claim struct {
	value string
	// key is that of the case. For an orphan it is the folded login.
	key                   string
	role                  role
	orphan, leaver, named bool
	// altered is set when the value is a login that had to be made legal.
	altered bool
}

// match is a row that has not been described yet. Either side may be nil.
type match struct {
	outcome        Outcome
	account, entry *claim
}

type rematch struct {
	Source
	request Request
	cloud   Cloud
	poolID  string
	// hits has, for each name of Only, the values of the people whom it means. A group's is empty.
	hits    map[string][]string
	summary Summary
}

// Rematch links the source's new ids to the accounts of old ones. The source must have
// just been read, and the pool listed. To see what it would do, give it a copy of the store.
func (s Source) Rematch(ctx context.Context, cloud Cloud, poolID string, request Request, begin func() error) (Summary, error) {
	r := &rematch{Source: s, request: request, cloud: cloud, poolID: poolID, hits: map[string][]string{}}
	r.summary = Summary{People: zeroCounts(), Groups: zeroCounts(), Warnings: []string{}}
	people, lost, err := r.claimsOfPeople(ctx)
	if err != nil {
		return r.summary, err
	}
	groups, err := r.listGroups(ctx)
	if err = cmp.Or(err, r.vetNames()); err != nil {
		return r.summary, err
	}
	if err := begin(); err != nil {
		return r.summary, err
	}
	if err := errors.Join(r.noteWave(ctx), r.markLost(ctx, lost)); err != nil {
		return r.summary, err
	}
	sortClaims(people)
	sortClaims(groups.claims)
	for _, outcome := range []Outcome{Paired, Leaver, Ambiguous, Unmatched} {
		if err := inBatches(r.matches(people, outcome), func(batch []match) error { return r.settlePeople(ctx, batch) }); err != nil {
			return r.summary, err
		}
		for one := range r.matches(groups.claims, outcome) {
			if err := r.settleGroup(ctx, groups, one); err != nil {
				return r.summary, err
			}
		}
	}
	return r.summary, r.releaseNewcomers(ctx)
}

func zeroCounts() map[Outcome]int {
	return map[Outcome]int{Paired: 0, Leaver: 0, Ambiguous: 0, Unmatched: 0}
}

func sortClaims(claims []claim) {
	slices.SortFunc(claims, func(a, b claim) int {
		return cmp.Or(cmp.Compare(a.value, b.value), cmp.Compare(a.role, b.role), cmp.Compare(a.key, b.key))
	})
}

func inBatches(matches iter.Seq[match], visit func([]match) error) error {
	var batch []match
	for one := range matches {
		if batch = append(batch, one); len(batch) == table.BatchSize {
			if err := visit(batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return visit(batch)
}

// matches returns those with one outcome, from claims that are sorted.
func (r *rematch) matches(claims []claim, outcome Outcome) iter.Seq[match] {
	return func(yield func(match) bool) {
		for rest := claims; len(rest) > 0; {
			size := 1
			for size < len(rest) && rest[size].value == rest[0].value && rest[0].value != "" {
				size++
			}
			for _, one := range judge(rest[:size], len(r.request.Only) > 0) {
				if one.outcome == outcome && !yield(one) {
					return
				}
			}
			rest = rest[size:]
		}
	}
}

// judge decides on all who have one value. With onlyNamed, it leaves out those whom nobody has named.
func judge(claims []claim, onlyNamed bool) (matches []match) {
	var entries, accounts []*claim
	pair := func(account, entry *claim) {
		switch named := account.named || entry.named; {
		case onlyNamed && !named:
		case account.leaver && !named:
			matches = append(matches, match{Leaver, account, entry})
		default:
			matches = append(matches, match{Paired, account, entry})
		}
	}
	for index := range claims {
		switch one := &claims[index]; one.role {
		case asEntry:
			entries = append(entries, one)
		case asAccount:
			accounts = append(accounts, one)
		case asBoth:
			pair(one, one)
		default:
		}
	}
	bothSides := len(entries) > 0 && len(accounts) > 0
	// A login that had to be made legal could be anybody's, unless the old one was made in the same way.
	if bothSides && len(claims) == 2 && (entries[0].altered == accounts[0].altered || accounts[0].orphan) {
		pair(accounts[0], entries[0])
		return matches
	}
	if onlyNamed && !slices.ContainsFunc(claims, func(one claim) bool { return one.named }) {
		return matches
	}
	outcome := Unmatched
	if bothSides {
		outcome = Ambiguous
	}
	for _, account := range accounts {
		if bothSides || !account.leaver || account.named {
			matches = append(matches, match{outcome: outcome, account: account})
		}
	}
	for _, entry := range entries {
		matches = append(matches, match{outcome: outcome, entry: entry})
	}
	return matches
}

// named reports whether Only has any of somebody's names, and notes that.
func (r *rematch) named(value string, names ...string) (named bool) {
	for _, wanted := range r.request.Only {
		if slices.ContainsFunc(names, func(name string) bool { return name != "" && strings.EqualFold(name, strings.TrimSpace(wanted)) }) {
			named, r.hits[wanted] = true, append(r.hits[wanted], value)
		}
	}
	return named
}

func (r *rematch) vetNames() error {
	for _, name := range r.request.Only {
		values := slices.Compact(slices.Sorted(slices.Values(r.hits[name])))
		if len(values) == 0 {
			return yamlconfig.Errorf("--only %s: nobody with that name has a new id without an account, or an account whose id has gone", name)
		}
		if len(slices.DeleteFunc(values, func(value string) bool { return value == "" })) > 1 {
			return yamlconfig.Errorf("--only %s: several people have that name; give an id", name)
		}
	}
	return nil
}

// noteWave has the source's newcomers wait for the guard until every wave is through.
func (r *rematch) noteWave(ctx context.Context) error {
	move := r.move.Value
	move.Rematched = r.Rows.Clock()
	if r.request.From != "" && !slices.Contains(move.From, r.request.From) {
		move.From = append(move.From, r.request.From)
	}
	var step store.Step
	ledger.Moves.Put(&step, r.Name, move)
	return table.Write(ctx, r.Rows, step)
}

// releaseNewcomers ends the holds that pointed to a rematch. The next full run decides afresh on whoever is left.
func (r *rematch) releaseNewcomers(ctx context.Context) error {
	held, err := ledger.Held.All(ctx, r.Rows)
	if err != nil {
		return err
	}
	request := plan.CreateRequest(r.Name)
	return ledger.People.Edit(ctx, r.Rows, table.IDs(held), func(step *store.Step, old table.Record[plan.Person]) error {
		if decision := old.Value.DecisionFor(request); decision.Hold != "" && !decision.Rejected {
			ledger.PutPerson(step, old, old.Value.WithoutDecision(request))
		}
		return nil
	})
}

func (r *rematch) emit(row Row) error {
	if row.Group {
		r.summary.Groups[row.Outcome]++
	} else {
		r.summary.People[row.Outcome]++
	}
	if r.request.Visit == nil {
		return nil
	}
	return r.request.Visit(row)
}
