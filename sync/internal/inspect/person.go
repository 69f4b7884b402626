package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

func (e *explainer) explainPerson(ctx context.Context, found ledger.Case) error {
	input, keys := found.Input(e.Policies, e.Store.Clock()), table.IDs(found.Rows())
	story, err := e.begin(ctx, ledger.Identify(input), input.Key, keys, input.Account.Recent)
	if err != nil {
		return err
	}
	current := input.Account.ID != "" && e.ask(ctx, func(ctx context.Context) error {
		user, err := e.Cloud.User(ctx, input.Account.ID)
		if listed, _ := plan.Listed(user); err == nil {
			input.Account, _ = input.Account.Observed(listed, input.Now).ObservedPassword(user.GetPasswordCreatedAt().AsTime())
		}
		return err
	})
	if account := input.Account; account.ID != "" {
		story.Pool = &Pool{ID: account.ID, State: "active", Current: current}
		if account.Suspended {
			story.Pool.State = "suspended"
		}
	}
	for _, row := range input.Rows() {
		for _, entry := range row.Person.Entries {
			said := e.said(ctx, row.Key, entry)
			if row.Person.IsRetired(entry.Source) {
				said.State = "retired"
			}
			story.Sources = append(story.Sources, said)
		}
	}
	slices.SortStableFunc(story.Sources, func(a, b Said) int { return cmp.Compare(e.Policies[a.Source].Rank, e.Policies[b.Source].Rank) })
	story.Fields = append(story.Fields, fieldsOf(input)...)
	planned := plan.Make(input)
	for _, change := range planned.Changes {
		story.Pending = append(story.Pending, strings.TrimSuffix(string(change.Action)+": "+change.Detail(), ": "))
	}
	story.Verdict = verdict(input, planned, story) + heldNote(story)

	groupKeys, err := membership.GroupsOf(ctx, e.Store, e.Policies, keys...)
	if err != nil {
		return err
	}
	groups, err := ledger.GroupCases(ctx, e.Store, groupKeys...)
	for _, group := range groups {
		story.MemberOf = append(story.MemberOf, cmp.Or(group.Account.Value.Name, group.Who().Group))
	}
	slices.Sort(story.MemberOf)
	e.People = append(e.People, story)
	return err
}

func (e *explainer) said(ctx context.Context, key string, entry plan.Entry) Said {
	said := Said{Source: entry.Source, ID: key, DN: entry.DN, State: e.stateOf(entry.Source, entry.Disabled, entry.Removal), Fields: entry.Fields, Notes: entry.Notes}
	if len(entry.Locks) > 0 {
		said.Notes = append(slices.Clone(said.Notes), "disabled by "+strings.Join(entry.Locks, " and "))
	}
	switch password := entry.Password; {
	case password == nil:
	case password.Unusable != "":
		said.Password = "cannot be carried: " + password.Unusable
	case password.SetAt.IsZero():
		said.Password = "can be carried"
	default:
		said.Password = "set at " + words.Moment(password.SetAt)
	}
	if entry.Removal == nil {
		return said
	}
	note := "removed at " + words.Moment(entry.Removal.At)
	if sources, err := e.Select([]string{entry.Source}); err == nil {
		for _, located := range e.locate(ctx, sources[0], key) {
			if located.ID == key {
				note += fmt.Sprintf("; it is now %s, and %s", located.DN, cmp.Or(located.Excluded, "in scope again"))
			}
		}
	}
	said.Notes = append(said.Notes, note)
	return said
}

func fieldsOf(input plan.Input) (fields []Field) {
	merged := input.Merged()
	for _, name := range mapping.AllFields() {
		field := Field{Field: name, InPool: input.Account.Fields[name]}
		if merged != nil {
			field.Value, field.Source = merged.Fields[name], merged.Source
			if winner, won := merged.Winner(name, input.Policies); won {
				field.Source = winner.Source
			} else if field.Value == "" {
				field.Source = ""
			}
		}
		if field.Value+field.InPool != "" {
			fields = append(fields, field)
		}
	}
	if merged != nil && merged.Password != nil && merged.Password.Stamp != "" {
		password := Field{Field: mapping.Password, Value: "(synced)", Source: merged.PasswordFrom.Source, InPool: "(another)"}
		if account := input.Account; account.Password == merged.Password.Stamp && account.CloudPassword != plan.CloudPasswordChanged || account.HasWrittenBack(merged.Password) {
			password.InPool = password.Value
		} else if input.Account.ID == "" {
			password.InPool = ""
		}
		fields = append(fields, password)
	}
	return fields
}

// verdict answers "why can't this person sign in?".
func verdict(input plan.Input, planned plan.Plan, story Story) string {
	merged, account := input.Merged(), input.Account
	lock := ""
	if index := slices.IndexFunc(story.Sources, func(said Said) bool {
		return said.State == "disabled" || said.State == "removed" && input.Policies[said.Source].OnRemove != plan.RemoveKeeps
	}); index >= 0 {
		lock = fmt.Sprintf("%s in source %s", story.Sources[index].State, story.Sources[index].Source)
	}
	switch {
	case merged == nil:
		return "No configured source knows this person, so the account is left alone."
	case account.ID == "" && slices.ContainsFunc(story.Held, func(change HeldChange) bool { return change.Kind == plan.RiskCreation }):
		return "Cannot sign in: the guard holds the creation of their account."
	case account.ID == "" && len(story.Failures) > 0:
		return "Cannot sign in: no account could be made, as " + story.Failures[0].Cause + "."
	case account.ID == "" && len(planned.Changes) > 0:
		return "Cannot sign in: the pool has no account for them yet. The next sync makes it, unless --limit leaves them out."
	case account.ID == "":
		return "Cannot sign in: the pool has no account for them."
	case account.Suspended && lock != "":
		return "Cannot sign in: suspended, being " + lock + "."
	case account.Suspended && merged.Disabled:
		return "Cannot sign in: suspended, having been disabled in a source that they have left. That stands until they are in its scope again."
	case account.Fields.Expired(input.Now):
		return "Cannot sign in: the account expired at " + account.Fields[mapping.ExpiresAt] + "."
	case planned.StaysSuspended:
		return "Cannot sign in: suspended, and not by idbridge. That stands until it is lifted in the cloud, or the source disables and enables them."
	case account.Suspended:
		return "Cannot sign in: suspended, and waiting to be reactivated."
	case lock != "" && len(story.Holds) > 0:
		return "Can still sign in, though " + lock + ": the guard holds that."
	case lock != "" && len(story.Rejected) > 0 && len(planned.Changes) == 0:
		return "Can still sign in, though " + lock + ": an administrator has rejected that change."
	case lock != "":
		return "Can still sign in, though " + lock + ": the suspension has not been made yet."
	}
	return passwordVerdict(input)
}

// heldNote tells that the source says something else by now than what the verdict rests on.
func heldNote(story Story) string {
	decides := func(change HeldChange) bool {
		return change.Kind == plan.RiskReactivation || change.Kind == plan.RiskLockout || change.Kind == plan.RiskStale
	}
	switch {
	case slices.ContainsFunc(story.Held, decides):
		return " A later read says otherwise, and the guard holds that."
	case slices.ContainsFunc(story.Rejected, decides):
		return " A later read says otherwise, and an administrator has rejected that."
	}
	return ""
}

func passwordVerdict(input plan.Input) string {
	merged, account := input.Merged(), input.Account
	switch password := merged.Password; {
	case account.HasWrittenBack(password):
		return fmt.Sprintf("Can sign in as %s, with the password that was written back to source %s.", account.Login(), merged.PasswordFrom.Source)
	case account.First != "" && (password == nil || password.Unusable != ""):
		why := cmp.Or(cmp.Or(password, &plan.Password{}).Unusable, "no source gives one")
		return fmt.Sprintf(`Active as %s, but has been given no password, as %s. "idbridge temp-passwords" issues one.`, account.Login(), why)
	case password == nil:
		return "Active as " + account.Login() + ". No source gives a password, so they need one that is set in the cloud."
	case password.Unusable != "":
		return fmt.Sprintf("Active as %s, but the password of source %s is not synced, as %s.", account.Login(), merged.PasswordFrom.Source, password.Unusable)
	case password.Stamp != account.Password:
		return "Active as " + account.Login() + ", but their latest password has not reached the pool yet."
	case input.SetsPasswordBack():
		return fmt.Sprintf("Active as %s, but the password was changed in the cloud. The next sync sets it back to that of source %s.", account.Login(), merged.PasswordFrom.Source)
	case account.CloudPassword == plan.CloudPasswordChanged:
		return fmt.Sprintf("Active as %s, with a password that was changed in the cloud. That stands until source %s gives a new one.", account.Login(), merged.PasswordFrom.Source)
	case password.MustChange():
		return fmt.Sprintf("Active as %s, but source %s wants the password changed at the next sign-in.", account.Login(), merged.PasswordFrom.Source)
	}
	return fmt.Sprintf("Can sign in as %s, with the password of source %s.", account.Login(), merged.PasswordFrom.Source)
}

// ErrNotOne reports a name that does not mean exactly one person who can be synced.
var ErrNotOne = errors.New("there is not exactly one person to act on")

// Keys returns the ids, in every source, of the one person who has a name.
func Keys(ctx context.Context, opened *runner.Runner, who string) ([]string, error) {
	explained, err := Explain(ctx, opened, who)
	if err != nil {
		return nil, err
	}
	var keys []string
	for _, story := range explained.People {
		keys = append(keys, story.Keys...)
	}
	reason := "no source has them"
	for _, entry := range explained.Unsynced {
		reason = strings.TrimSpace(entry.DN + " is " + entry.Reason)
		if entry.InScope {
			keys = append(keys, entry.ID)
		}
	}
	switch {
	case len(explained.People) > 1 && slices.ContainsFunc(explained.People, func(other Story) bool { return !strings.EqualFold(other.Login, explained.People[0].Login) }):
		return nil, fmt.Errorf("%w: %s is %s; give a login or an id", ErrNotOne, who, words.People(len(explained.People)))
	case len(keys) == 0:
		return nil, fmt.Errorf("%w for %s: %s", ErrNotOne, who, strings.Join(append([]string{reason}, explained.Warnings...), "; "))
	}
	return keys, nil
}
