package inspect

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// askTimeout is how long a directory or the cloud is waited for.
const askTimeout = 5 * time.Second

// Explanation is all that is known under one name. Its JSON is the output of "explain".
type Explanation struct {
	People []Story `json:"people"`
	Groups []Story `json:"groups"`
	// Unsynced are the entries and pool users with that name that are none of those people.
	Unsynced []Unsynced `json:"unsynced"`
	// Warnings tell what could not be asked.
	Warnings []string `json:"warnings"`
}

// Story is that of one person or group.
type Story struct {
	ledger.Who
	// Verdict says in a sentence whether the person can sign in, or why not.
	Verdict string  `json:"verdict"`
	Sources []Said  `json:"sources"`
	Fields  []Field `json:"fields"`
	// Pool is nil if there is no such user or group.
	Pool *Pool `json:"pool"`
	// MemberOf names a person's synced groups.
	MemberOf []string        `json:"member_of,omitempty"`
	Pending  []string        `json:"pending"`
	Failures []ledger.Reason `json:"failures"`
	Holds    []string        `json:"holds"`
	// Held has the changes in those holds, and Rejected those that an administrator has refused.
	Held     []HeldChange `json:"held"`
	Rejected []HeldChange `json:"rejected"`
	// Recent is newest first.
	Recent []plan.Past `json:"recent"`

	// Keys are the ids in each source.
	Keys []string `json:"-"`
}

// HeldChange is one change that the guard has kept back.
type HeldChange struct {
	Hold   string    `json:"hold"`
	Kind   plan.Risk `json:"kind"`
	Change string    `json:"change"`
	Reason string    `json:"reason"`
	Since  time.Time `json:"since,omitzero"`
}

func changesOf(all []holds.Hold, keys []string) []HeldChange {
	changes := []HeldChange{}
	for _, hold := range all {
		for _, held := range hold.Subjects {
			if !held.Concerns(keys) {
				continue
			}
			change := HeldChange{Hold: hold.ID, Kind: hold.Risk, Change: held.Change, Reason: hold.Reason, Since: hold.Since}
			if held.Group != "" {
				change.Change = held.Name() + ": " + held.Change
			}
			changes = append(changes, change)
		}
	}
	return changes
}

// Said is what one source says.
type Said struct {
	Source string `json:"source"`
	ID     string `json:"id"`
	DN     string `json:"dn,omitempty"`
	// State is enabled, disabled, removed, retired or not configured.
	State    string         `json:"state"`
	Fields   mapping.Fields `json:"fields"`
	Password string         `json:"password,omitempty"`
	Notes    []string       `json:"notes,omitempty"`
}

// Field is what a field should be, who decided that, and what it is.
type Field struct {
	Field  mapping.Field `json:"field"`
	Value  string        `json:"value"`
	Source string        `json:"source,omitempty"`
	InPool string        `json:"in_pool"`
}

// Pool is a user or a group as the cloud has it.
type Pool struct {
	ID string `json:"id"`
	// State is active or suspended.
	State string `json:"state"`
	// Current is false if the cloud could not be asked, and this is what was last known.
	Current bool `json:"current"`
}

// Unsynced is an entry or a pool user, and why it is not synced.
type Unsynced struct {
	// Source is empty for a pool user.
	Source string `json:"source,omitempty"`
	ID     string `json:"id,omitempty"`
	DN     string `json:"dn,omitempty"`
	Reason string `json:"reason"`
	// InScope is set for an entry that has only not been read yet.
	InScope bool `json:"in_scope"`
}

// Empty reports whether nobody has the name.
func (e Explanation) Empty() bool { return len(e.People)+len(e.Groups)+len(e.Unsynced) == 0 }

// Explain tells of whoever has a login, an email, an id or a group's name.
func Explain(ctx context.Context, opened *runner.Runner, who string) (Explanation, error) {
	e := &explainer{Runner: opened, Explanation: Explanation{People: []Story{}, Groups: []Story{}, Unsynced: []Unsynced{}, Warnings: []string{}}}
	who = withoutDomain(who)
	if who == "" {
		return e.Explanation, nil
	}
	cases, groups, err := find(ctx, opened, who)
	if err == nil {
		e.held, err = opened.Holds().List(ctx)
	}
	if err == nil {
		e.rejected, err = opened.Holds().Rejected(ctx)
	}
	for index := 0; err == nil && index < len(cases); index++ {
		err = e.explainPerson(ctx, cases[index])
	}
	for index := 0; err == nil && index < len(groups); index++ {
		err = e.explainGroup(ctx, groups[index])
	}
	if err != nil || len(e.People)+len(e.Groups) > 0 {
		return e.Explanation, err
	}
	return e.Explanation, e.explainUnknown(ctx, who)
}

type explainer struct {
	*runner.Runner
	Explanation
	held, rejected []holds.Hold
	cloudDown      bool
}

func (e *explainer) locate(ctx context.Context, source *runner.Source, who string) []ldap.Located {
	if source.Connector == nil || e.Config.StoreOnly {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	located, err := source.Connector.Locate(ctx, who)
	if err != nil {
		e.Warnings = append(e.Warnings, fmt.Sprintf("source %s could not be asked: %v", source.Name, err))
		return nil
	}
	return located
}

func (e *explainer) explainUnknown(ctx context.Context, who string) error {
	var known []string
	for _, source := range e.Sources {
		for _, entry := range e.locate(ctx, source, who) {
			cases, err := primaries(ctx, e.Runner, []string{entry.ID})
			switch {
			case err == nil && len(cases) == 0:
				reason := "out of scope: " + entry.Excluded
				if entry.Excluded == "" {
					reason = `in scope, but not read yet; "idbridge sync --user" does that now`
				}
				e.Unsynced = append(e.Unsynced, Unsynced{Source: source.Name, ID: entry.ID, DN: entry.DN, Reason: reason, InScope: entry.Excluded == ""})
			case err == nil && !slices.Contains(known, cases[0].Person.ID): // under another login
				known, err = append(known, cases[0].Person.ID), e.explainPerson(ctx, cases[0])
			}
			if err != nil {
				return err
			}
		}
	}
	var unmanaged table.Record[plan.UnmanagedUser]
	err := table.Load(ctx, e.Store, ledger.UnmanagedUsers.Into(&unmanaged, mapping.FoldLogin(who)))
	if unmanaged.Exists() {
		e.Unsynced = append(e.Unsynced, Unsynced{ID: unmanaged.Value.ID, Reason: "a pool user whom no source accounts for, and who is left alone"})
	}
	return err
}

// begin returns what the stories of people and groups have in common.
func (e *explainer) begin(ctx context.Context, who ledger.Who, workID string, keys []string, recent plan.Recent) (Story, error) {
	story := Story{Who: who, Keys: keys, Sources: []Said{}, Fields: []Field{}, Pending: []string{}, Holds: []string{}, Recent: append([]plan.Past{}, recent...)}
	slices.Reverse(story.Recent)
	story.Held, story.Rejected = changesOf(e.held, keys), changesOf(e.rejected, keys)
	for _, hold := range e.held {
		if hold.Concerns(keys) {
			story.Holds = append(story.Holds, hold.ID)
		}
	}
	var failure table.Record[ledger.Failure]
	err := table.Load(ctx, e.Store, ledger.Failures.Into(&failure, workID))
	story.Failures = append([]ledger.Reason{}, failure.Value.Reasons...)
	return story, err
}

// ask reports whether the cloud has answered. Once it has not, it is not waited for again.
func (e *explainer) ask(ctx context.Context, question func(context.Context) error) bool {
	if e.cloudDown || e.Config.StoreOnly {
		return false
	}
	ctx, cancel := context.WithTimeout(hub.WithUrgency(ctx), askTimeout)
	defer cancel()
	if err := question(ctx); err != nil {
		e.cloudDown, e.Warnings = true, append(e.Warnings, fmt.Sprintf("the cloud could not be asked, so its state is the last that was known: %v", err))
	}
	return !e.cloudDown
}

func (e *explainer) explainGroup(ctx context.Context, found ledger.GroupCase) error {
	group, account := found.Group.Value, found.Account.Value
	story, err := e.begin(ctx, found.Who(), ledger.GroupWork(found.Group.ID, false).ID, []string{found.Group.ID}, account.Recent)
	if err != nil {
		return err
	}
	current := account.ID != "" && e.ask(ctx, func(ctx context.Context) error {
		listed, err := e.Cloud.Group(ctx, account.ID)
		if err == nil {
			account.PoolGroup = plan.ListedGroup(listed)
		}
		return err
	})
	members := 0
	err = membership.Grants(found.Group.ID).Scan(ctx, e.Store, nil, func(grants []table.Record[membership.Grant]) error {
		members += len(grants)
		return nil
	})
	said := plan.PoolGroup{Name: group.Name, Description: group.Description}.Fields()
	story.Sources = []Said{{Source: group.Source, ID: found.Group.ID, DN: group.DN, State: e.stateOf(group.Source, false, group.Removal), Fields: said}}
	for _, field := range []mapping.Field{mapping.GroupName, mapping.GroupDescription} {
		story.Fields = append(story.Fields, Field{Field: field, Value: said[field], Source: group.Source, InPool: account.Fields()[field]})
	}
	story.Verdict = "The pool has no such group."
	if group.Successor != "" {
		story.Verdict = "Its pool group has been rematched to the id " + group.Successor + "."
	}
	if account.ID != "" {
		story.Pool, story.Verdict = &Pool{ID: account.ID, State: "active", Current: current}, fmt.Sprintf("The group has %d of our users.", members)
	}
	e.Groups = append(e.Groups, story)
	return err
}

func (e *explainer) stateOf(source string, disabled bool, removal *plan.Removal) string {
	switch _, configured := e.Policies[source]; {
	case !configured:
		return "not configured"
	case removal != nil:
		return "removed"
	case disabled:
		return "disabled"
	}
	return "enabled"
}
