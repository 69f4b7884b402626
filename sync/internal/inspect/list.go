package inspect

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// The states by which a list can be narrowed. Somebody can be in several.
const (
	stateActive     = "active"
	stateSuspended  = "suspended"
	stateNoPassword = "no-password"
	stateFailed     = "failed"
	stateHeld       = "held"
	stateOrphan     = "orphan"
)

// States lists them.
func States() []string {
	return []string{stateActive, stateSuspended, stateNoPassword, stateFailed, stateHeld, stateOrphan}
}

// Match is a person or a group in a list.
type Match struct {
	ledger.Who
	// Key is what Explain finds exactly this one by.
	Key      string `json:"key"`
	FullName string `json:"full_name,omitempty"`
	Email    string `json:"email,omitempty"`
	// Status is active, suspended, orphan, or "no account". States has that and whatever else holds, such as failed, held or left.
	Status string   `json:"status"`
	States []string `json:"states"`
}

// ListQuery narrows a list. Whatever is empty does not.
type ListQuery struct {
	State, Source string
	// Group is a synced group's name or id.
	Group string
	// Text has words that must all be in the login, name, email, DN or id. It finds groups too.
	Text string
	// Limit is 0 for everybody after the first Offset.
	Offset, Limit int
}

// List is one page, in the order of logins.
type List struct {
	People []Match `json:"people"`
	// Total counts those on every page.
	Total int `json:"total"`
}

type lister struct {
	*runner.Runner
	ListQuery
	words []string
	// failed and held are by id in the queue, and members by pool user id. That is nil without a Group.
	failed, held, members map[string]bool
	list                  List
}

// ReadList goes through the whole store, and keeps only what can still be on the page.
func ReadList(ctx context.Context, opened *runner.Runner, query ListQuery) (List, error) {
	l := &lister{Runner: opened, ListQuery: query, words: strings.Fields(foldName(query.Text)), list: List{People: []Match{}}}
	if err := l.prepare(ctx); err != nil {
		return l.list, err
	}
	err := ledger.People.Scan(ctx, opened.Store, nil, func(people []table.Record[plan.Person]) error {
		cases, err := ledger.CasesOf(ctx, opened.Store, slices.DeleteFunc(people, func(person table.Record[plan.Person]) bool { return person.Value.Host != "" }))
		for _, found := range cases {
			l.addPerson(found)
		}
		return err
	})
	if err == nil {
		err = l.addOthers(ctx)
	}
	l.trim()
	l.list.People = l.list.People[min(query.Offset, len(l.list.People)):]
	return l.list, err
}

func (l *lister) prepare(ctx context.Context) error {
	_, knownSource := l.Policies[l.Source]
	switch {
	case l.State != "" && !slices.Contains(States(), l.State):
		return yamlconfig.Errorf("the state %q is not one of %s", l.State, strings.Join(States(), ", "))
	case l.Source != "" && !knownSource:
		return yamlconfig.Errorf("there is no source named %q", l.Source)
	case l.Offset < 0, l.Limit < 0:
		return yamlconfig.Errorf("the offset and the limit cannot be negative")
	}
	failures, err := ledger.Failures.All(ctx, l.Store)
	holds, holdsErr := l.Holds().List(ctx)
	l.failed, l.held = map[string]bool{}, map[string]bool{}
	for _, failure := range failures {
		l.failed[failure.ID] = true
	}
	for _, hold := range holds {
		for _, held := range hold.Subjects {
			for key := range strings.SplitSeq(held.ID(), "\t") {
				l.held[key] = true
			}
		}
	}
	if err = cmp.Or(err, holdsErr); err != nil || l.Group == "" {
		return err
	}
	return l.loadMembers(ctx)
}

func (l *lister) loadMembers(ctx context.Context) error {
	groups, err := ledger.AllGroupCases(ctx, l.Store)
	index := slices.IndexFunc(groups, func(found ledger.GroupCase) bool {
		return found.Account.Value.ID != "" && slices.ContainsFunc([]string{found.Group.ID, found.Account.Value.ID, found.Account.Value.Name}, l.isGroup)
	})
	if index < 0 { // by its name in the source
		index = slices.IndexFunc(groups, func(found ledger.GroupCase) bool {
			return slices.ContainsFunc([]string{found.Group.ID, found.Group.Value.Name, found.Group.Value.DN, found.Group.Value.Description}, l.isGroup)
		})
	}
	if err != nil || index < 0 {
		return cmp.Or(err, yamlconfig.Errorf("there is no synced group %q", l.Group))
	}
	l.members = map[string]bool{}
	return membership.Grants(groups[index].Group.ID).Scan(ctx, l.Store, nil, func(grants []table.Record[membership.Grant]) error {
		for _, grant := range grants {
			l.members[grant.ID] = true
		}
		return nil
	})
}

func (l *lister) isGroup(name string) bool { return strings.EqualFold(name, l.Group) }

// foldName also takes е for ё, which people type either way.
func foldName(text string) string { return nameFolder.Replace(strings.ToLower(text)) }

var nameFolder = strings.NewReplacer("ё", "е", ",", " ")

func (l *lister) addPerson(found ledger.Case) {
	input := found.Input(l.Policies, l.Store.Clock())
	merged, account := input.Merged(), input.Account
	if merged == nil {
		return // the pool's listing has them among the orphans
	}
	match := Match{Who: ledger.Identify(input), Key: input.Key, FullName: merged.Fields[mapping.FullName], Email: merged.Fields[mapping.Email], Status: stateActive}
	switch {
	case account.ID == "":
		match.Status = "no account"
	case account.Suspended, account.Fields.Expired(input.Now):
		match.Status = stateSuspended
	}
	ofSource, held, texts := l.Source == "", false, []string{account.Login()}
	for _, voice := range merged.Voices {
		ofSource, held = ofSource || voice.Source == l.Source, held || l.held[voice.Key]
		texts = append(texts, voice.Key, voice.DN, voice.Login(), voice.Fields[mapping.FullName], voice.Fields[mapping.GivenName], voice.Fields[mapping.FamilyName], voice.Fields[mapping.Email])
	}
	revoked := merged.Password != nil && account.Password == "" && merged.Password.Unusable != "" && slices.ContainsFunc(account.Recent, func(past plan.Past) bool { return past.Action == plan.RevokePassword })
	match.States = statesOf(match.Status, map[string]bool{
		"left": merged.Departed(), "disabled": merged.Disabled, stateNoPassword: account.First != "" || revoked, stateFailed: l.failed[input.Key], stateHeld: held,
	})
	if ofSource && (account.ID != "" || !merged.LeftOut) {
		l.add(match, account.ID, texts...)
	}
}

func statesOf(status string, more map[string]bool) []string {
	var states []string
	for state, holds := range more {
		if holds {
			states = append(states, state)
		}
	}
	slices.Sort(states)
	return append([]string{status}, states...)
}

// addOthers adds the orphans, and to a search the groups.
func (l *lister) addOthers(ctx context.Context) error {
	err := ledger.UnmanagedUsers.Scan(ctx, l.Store, nil, func(users []table.Record[plan.UnmanagedUser]) error {
		for _, row := range users {
			if user := row.Value; user.ExternalID != "" && l.Source == "" {
				match := Match{
					Who: ledger.Who{ExternalID: user.ExternalID, Login: user.Login()}, Key: user.Login(), FullName: user.Fields[mapping.FullName], Email: user.Fields[mapping.Email],
					Status: stateOrphan, States: statesOf(stateOrphan, map[string]bool{stateSuspended: user.Suspended}),
				}
				l.add(match, user.ID, match.Login, match.FullName, match.Email, user.ExternalID)
			}
		}
		return nil
	})
	if err != nil || len(l.words) == 0 {
		return err
	}
	groups, err := ledger.AllGroupCases(ctx, l.Store)
	for _, found := range groups {
		said, pool, status := found.Group.Value, found.Account.Value, stateActive
		if pool.ID == "" {
			status = "no group"
		}
		states := statesOf(status, map[string]bool{"left": said.Removal != nil, stateFailed: l.failed[ledger.GroupWork(found.Group.ID, false).ID], stateHeld: l.held[found.Group.ID]})
		if l.Source == "" || said.Source == l.Source {
			l.add(Match{Who: found.Who(), Key: found.Group.ID, Status: status, States: states}, "", found.Group.ID, said.Name, said.Description, said.DN, pool.Name, pool.ID)
		}
	}
	return err
}

func (l *lister) add(match Match, userID string, texts ...string) {
	if l.State != "" && !slices.Contains(match.States, l.State) || l.members != nil && !l.members[userID] {
		return
	}
	if len(l.words) > 0 {
		text := foldName(strings.Join(texts, " "))
		if slices.ContainsFunc(l.words, func(word string) bool { return !strings.Contains(text, word) }) {
			return
		}
	}
	l.list.People, l.list.Total = append(l.list.People, match), l.list.Total+1
	if l.Limit > 0 && len(l.list.People) > 2*(l.Offset+l.Limit)+table.BatchSize {
		l.trim()
	}
}

// trim sorts the list, and drops what lies past the page.
func (l *lister) trim() {
	slices.SortFunc(l.list.People, func(a, b Match) int {
		return cmp.Or(strings.Compare(a.Name(), b.Name()), strings.Compare(a.Key, b.Key))
	})
	if l.Limit > 0 {
		l.list.People = l.list.People[:min(len(l.list.People), l.Offset+l.Limit)]
	}
}
