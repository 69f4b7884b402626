package ingest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// Inbox records what a source pushes. It only adds to the caller's step, so
// that the source's own record and the work are stored together or not at all.
type Inbox struct {
	Source
	Rows store.Data
	// EachUser visits what the source has pushed so far.
	EachUser  func(context.Context, func([]connectors.Entry) (logins []string, err error)) error
	EachGroup func(context.Context, func([]connectors.Entry) error) error
	Passwords bool
	// MinPasswordLength returns the pool's. A hash would get past that rule.
	MinPasswordLength func(context.Context) int
	Log               *slog.Logger
	// Digest, if set, is that of the source's settings, to compare with the newest in the store.
	Digest string

	superseded bool
}

// Put stages a person's new state, and returns their id and login.
func (i *Inbox) Put(ctx context.Context, step *store.Step, push connectors.Push) (id, login string, err error) {
	if i, err = i.underNewest(ctx, step); err != nil {
		return "", "", err
	}
	old, err := i.find(ctx, push)
	if err != nil {
		return "", "", err
	}
	push.Entry.ID = old.ID
	before := old.Value.Entry(i.Name)
	entry := i.entryOf(push.Entry, old.Value)
	if len(entry.Problems) > 0 && !push.Force {
		problem := entry.Problems[0]
		return "", "", &connectors.RefusedError{Cause: fmt.Sprintf("%s: %s", problem.Field, problem.Cause), Cure: problem.Cure}
	}
	login = entry.Login()
	if i.superseded && before != nil {
		entry = i.withOwnLocks(*before, *entry.Reported(), i.Rows)
	}
	if old.Value.IsRetired(i.Name) {
		push.Password, push.ClearPassword = secret.Text{}, false // nobody would send it, or erase it
	}
	if before == nil && old.ID != push.SpareID {
		entry.SpareID = push.SpareID
	}
	if err := i.stagePassword(ctx, step, old.ID, push, &entry); err != nil {
		return "", "", err
	}

	person := old.Value.With(entry, i.Policies)
	if push.ClearPassword {
		person = person.WithDecision(plan.Decision{Request: entry.Request(plan.RiskPassword)}, i.Policies, i.Rows.Clock())
	}
	switch renamed := before != nil && entry.Login() != "" && mapping.FoldLogin(entry.Login()) != mapping.FoldLogin(before.Login()); {
	case renamed && entry.Disabled: // this is not counted, and stands if they are enabled before it has been made
		person = person.WithDecision(plan.Decision{Request: entry.Request(plan.RiskLogin)}, i.Policies, i.Rows.Clock())
	case renamed:
		if person, err = i.admit(ctx, step, old.ID, person, plan.RiskLogin); err != nil {
			return "", "", err
		}
	}
	person.Cause = ledger.CausePush
	ledger.PutPerson(step, old, person)
	if before == nil {
		account := plan.Account{Unsure: true}
		if entry.SpareID != "" {
			account.Unvetted = entry.Login()
		}
		ledger.Accounts.Put(step, old.ID, account)
	}
	// A newcomer who was mapped by outdated settings waits for the full run.
	if before != nil || !i.superseded {
		urgent := before != nil && (push.Disables || locksOut(*before, entry, i.Rows.Clock()))
		step.Enqueue = append(step.Enqueue, store.Work{ID: cmp.Or(person.Host, old.ID), Urgent: urgent})
	}
	return old.ID, login, nil
}

// find returns the person's record, which for a new person is an absent one
// under the id that they are to have. A leaver keeps an id until their account is gone.
func (i *Inbox) find(ctx context.Context, push connectors.Push) (found table.Record[plan.Person], err error) {
	if push.Entry.ID != "" {
		return found, table.Load(ctx, i.Rows, ledger.People.Into(&found, push.Entry.ID))
	}
	if !usableID(push.WantedID) {
		return found, &connectors.RefusedError{
			Cause: "externalId is longer than the pool's limit of 256 bytes, or holds control characters", Cure: "send another, or none",
		}
	}
	if strings.TrimSpace(push.WantedID) != "" {
		var alias table.Record[string]
		err = table.Load(ctx, i.Rows, ledger.People.Into(&found, push.WantedID), ledger.Aliases.Into(&alias, push.WantedID))
		if err != nil || !found.Exists() && !alias.Exists() {
			return found, err
		}
	}
	return table.Record[plan.Person]{ID: push.SpareID}, nil
}

func usableID(id string) bool {
	return mapping.FitsExternalID(id) && !strings.ContainsFunc(id, unicode.IsControl)
}

// entryOf keeps what a push does not repeat, and holds back what only a change of our settings has caused.
func (i *Inbox) entryOf(pushed connectors.Entry, person plan.Person) plan.Entry {
	entry, before := i.observe(pushed).entry, person.Entry(i.Name)
	if before == nil {
		return entry
	}
	entry.SpareID = before.SpareID
	setAside(&entry, pushed.ID, before)
	if i.Passwords {
		entry.Password = before.Password
	}
	return person.Weigh(entry, plan.Evidence{
		Now: i.Rows.Clock(), Pushed: true, Mapper: i.Mapper, Has: pushed.Has,
		Absence: func(string) connectors.Absence { return connectors.AbsenceUnexplained },
	})
}

// setAside gives a legal login to a disabled user whose new name makes none. Entra ID deletes
// softly by putting 32 digits before the name, and the old one must then be free.
func setAside(entry *plan.Entry, id string, before *plan.Entry) {
	ofLogin := func(problem mapping.Problem) bool { return problem.Field == mapping.Username }
	if !entry.Disabled || before.Login() == "" || !slices.ContainsFunc(entry.Problems, ofLogin) {
		return
	}
	entry.Fields[mapping.Username], entry.LoginAltered = plan.AsideLogin(id, before.Login()), true
	entry.Problems = slices.DeleteFunc(entry.Problems, ofLogin)
	entry.Unmanaged = slices.DeleteFunc(entry.Unmanaged, func(field mapping.Field) bool { return field == mapping.Username })
	entry.Notes = append(entry.Notes, "the login is set aside, since the user is inactive and their name makes no legal one")
}

func (i *Inbox) stagePassword(ctx context.Context, step *store.Step, id string, push connectors.Push, entry *plan.Entry) error {
	if push.ClearPassword {
		entry.Password = &plan.Password{Unusable: "the source has removed the password"}
		ledger.Sealed.Delete(step, id)
	}
	if push.Password.IsZero() {
		return nil
	}
	if least := i.MinPasswordLength(ctx); utf8.RuneCountInString(push.Password.Reveal()) < least {
		return &connectors.RefusedError{Cause: fmt.Sprintf("password is shorter than the pool's minimum of %d characters", least), Cure: "send a longer one"}
	}
	hash := secret.NTHash(push.Password.Reveal())
	box, err := i.Key.Seal(id, hash)
	if err != nil {
		return err
	}
	if stamp := i.Describe(id, connectors.Password{Version: hash}).Stamp; entry.Password == nil || entry.Password.Stamp != stamp {
		entry.Password = &plan.Password{Stamp: stamp, SetAt: i.Rows.Clock().Truncate(time.Second)}
	}
	ledger.Sealed.Put(step, id, ledger.SealedPassword{Password: *entry.Password, Box: box})
	return nil
}

// Password opens a person's sealed hash.
func (i *Inbox) Password(ctx context.Context, ref connectors.Ref) (connectors.Password, plan.Password, error) {
	var sealed table.Record[ledger.SealedPassword]
	if err := table.Load(ctx, i.Rows, ledger.Sealed.Into(&sealed, ref.ID)); err != nil || !sealed.Exists() {
		return connectors.Password{}, plan.Password{Unusable: "the pushed password was erased once it had been delivered"}, err
	}
	hash, err := i.Key.Open(ref.ID, sealed.Value.Box)
	return connectors.Password{Type: connectors.HashNT, Hash: hash, SetAt: sealed.Value.SetAt}, sealed.Value.Password, err
}

func (i *Inbox) admit(ctx context.Context, step *store.Step, id string, person plan.Person, risk plan.Risk) (plan.Person, error) {
	keeper := holds.Keeper{Rows: i.Rows, Policies: i.Policies}
	decision, err := keeper.Admit(ctx, step, id, person.Entry(i.Name).Request(risk))
	if decision.Hold != "" {
		i.Log.Warn(holds.Announcement, "hold", decision.Hold, "kind", risk, "login", person.Entry(i.Name).Login())
	}
	return person.WithDecision(decision, i.Policies, i.Rows.Clock()), err
}

// Remove stages a deletion, which follows on_remove.
func (i *Inbox) Remove(ctx context.Context, step *store.Step, id string) error {
	acting, err := i.underNewest(ctx, step)
	if err != nil {
		return err
	}
	return acting.remove(ctx, step, id, acting.Policies[i.Name].OnRemove)
}

// Retire stages the end of a person whom the source has replaced without deleting them.
func (i *Inbox) Retire(ctx context.Context, step *store.Step, id string) error {
	return i.remove(ctx, step, id, plan.RemoveSuspends)
}

func (i *Inbox) remove(ctx context.Context, step *store.Step, id string, action plan.OnRemove) error {
	// A leaver joins nobody, so a link that no worker has made yet is made now.
	if i.JoinBy != "" {
		if err := (joins.Linker{Rows: i.Rows, Policies: i.Policies}).LinkAll(ctx, []string{id}); err != nil {
			return err
		}
	}
	var old table.Record[plan.Person]
	if err := table.Load(ctx, i.Rows, ledger.People.Into(&old, id)); err != nil || old.Value.Entry(i.Name) == nil {
		return err
	}
	entry := *old.Value.Entry(i.Name)
	// An explicit deletion is no guess, so its lock-out never waits for the guard.
	entry.Disabled = entry.Disabled || action != plan.RemoveKeeps
	entry.Removal, entry.Latest, entry.Proposals = &plan.Removal{At: i.Rows.Clock(), Action: action}, nil, nil
	person := old.Value.With(entry, i.Policies)
	if action == plan.RemoveDeletes && !person.IsRetired(i.Name) {
		var err error
		if person, err = i.admit(ctx, step, id, person, plan.RiskRemoval); err != nil {
			return err
		}
	}
	person.Cause = ledger.CausePush
	ledger.PutPerson(step, old, person)
	ledger.Sealed.Delete(step, id)
	step.Enqueue = append(step.Enqueue, store.Work{ID: cmp.Or(person.Host, id), Urgent: true})
	return nil
}
