package moves

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// action is what the audit log and an account's history call a link.
const action = "rematch"

// claimsOfPeople also returns the keys of the source's entries that have gone in the move.
func (r *rematch) claimsOfPeople(ctx context.Context) (claims []claim, lost []string, err error) {
	err = r.eachPrimary(ctx, func(input plan.Input) error {
		merged := input.Merged()
		if one, concerned := r.claimOf(input, merged); concerned {
			claims = append(claims, one)
		}
		if voice := voiceOf(merged, r.Name); r.unsettled(voice) && input.HasAccount() && !voice.LostInMove {
			lost = append(lost, voice.Key)
		}
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	return claims, lost, ledger.UnmanagedUsers.Scan(ctx, r.Rows, nil, func(users []table.Record[plan.UnmanagedUser]) error {
		users = slices.DeleteFunc(users, func(user table.Record[plan.UnmanagedUser]) bool { return user.Value.ExternalID == "" })
		accounts, err := r.loadOrphans(ctx, users)
		for index := 0; err == nil && index < len(users); index++ {
			user := users[index].Value
			one := claim{value: valueOf(user.Fields, r.request.By), key: users[index].ID, role: asAccount, orphan: true, leaver: user.Suspended}
			if accounts[index].stillOrphan(r.Policies) {
				one.named = r.named(one.value, namesOf(user.ExternalID, user.Fields)...)
			} else {
				one.role = asOther
			}
			claims = append(claims, one)
		}
		return err
	})
}

func namesOf(id string, fields mapping.Fields) []string {
	local, _, _ := strings.Cut(fields[mapping.Username], "@")
	return []string{id, fields[mapping.Username], local, fields[mapping.Email]}
}

// formerVoice returns the contributor that would give way to a new id. Its Entry is nil if there is none.
func (r *rematch) formerVoice(merged *plan.Merged) plan.Contributor {
	if own := voiceOf(merged, r.Name); isGone(own) {
		return own
	}
	if from := voiceOf(merged, r.request.From); from.Entry != nil {
		return from
	}
	if merged != nil && merged.Removal != nil {
		return merged.Voices[0]
	}
	return plan.Contributor{}
}

// newEntry returns the source's present entry in a case, with its key, or nil.
func (r *rematch) newEntry(input plan.Input, merged *plan.Merged) (string, *plan.Entry) {
	if own := voiceOf(merged, r.Name); own.Entry != nil && own.Removal == nil && !isGone(own) {
		return own.Key, own.Entry
	}
	if !input.HasAccount() {
		return "", nil
	}
	return silentEntry(input, merged, r.Name)
}

func (r *rematch) claimOf(input plan.Input, merged *plan.Merged) (one claim, concerned bool) {
	key, entry := r.newEntry(input, merged)
	former, byLogin := r.formerVoice(merged), r.request.By == mapping.Username
	one = claim{key: input.Key, role: asOther, value: valueOf(input.Account.Fields, r.request.By)}
	var names []string
	if entry != nil {
		one.value, one.altered, names = valueOf(entry.Fields, r.request.By), byLogin && entry.LoginAltered, namesOf(key, entry.Fields)
	}
	switch {
	case merged == nil: // the listing has them as an orphan, if the pool has them at all
		return one, false
	case !input.HasAccount():
		one.role, one.named = asEntry, r.named(one.value, names...)
		return one, entry != nil
	case former.Entry == nil, input.Account.Intent != nil:
		return one, one.value != ""
	case entry != nil:
		one.role = asBoth
	default:
		one.role, one.altered = asAccount, byLogin && former.LoginAltered
	}
	one.leaver = former.Disabled || former.Fields.Expired(input.Now) || former.Left() && !r.lostInMove(former)
	one.named = r.named(one.value, slices.Concat(names, namesOf(former.Key, input.Account.Fields))...)
	return one, true
}

// accountCase is the case of an account, which for an orphan may not be stored yet.
type accountCase struct {
	ledger.Case
	unmanaged table.Record[plan.UnmanagedUser]
}

// stillOrphan is false for a second user under the external id of one of ours.
func (a accountCase) stillOrphan(policies plan.Policies) bool {
	input := a.Input(policies, time.Time{})
	return a.unmanaged.Exists() && input.Merged() == nil && input.Person.Host == "" && cmp.Or(input.Account.ID, a.unmanaged.Value.ID) == a.unmanaged.Value.ID
}

func (r *rematch) loadOrphans(ctx context.Context, users []table.Record[plan.UnmanagedUser]) ([]accountCase, error) {
	keys := make([]string, len(users))
	for index, user := range users {
		keys[index] = user.Value.ExternalID
	}
	aliases, err := ledger.Aliases.Get(ctx, r.Rows, keys...)
	for index, alias := range aliases {
		keys[index] = cmp.Or(alias.Value, keys[index])
	}
	cases, casesErr := ledger.Cases(ctx, r.Rows, keys...)
	accounts := make([]accountCase, len(cases))
	for index, found := range cases {
		accounts[index] = accountCase{found, users[index]}
	}
	return accounts, cmp.Or(err, casesErr)
}

// loadSides returns both cases of each match. That of a side which is missing is empty.
func (r *rematch) loadSides(ctx context.Context, matches []match) (accounts []accountCase, entries []ledger.Case, err error) {
	var keys, logins []string
	for _, one := range matches {
		account, entry := cmp.Or(one.account, &claim{}), cmp.Or(one.entry, &claim{})
		if account.orphan {
			logins = append(logins, account.key)
		}
		keys = append(keys, account.key, entry.key)
	}
	users, err := ledger.UnmanagedUsers.Get(ctx, r.Rows, logins...)
	orphans, orphansErr := r.loadOrphans(ctx, users)
	cases, casesErr := ledger.Cases(ctx, r.Rows, keys...)
	if err = cmp.Or(err, orphansErr, casesErr); err != nil {
		return nil, nil, err
	}
	for index, one := range matches {
		account := accountCase{Case: cases[2*index]}
		if one.account != nil && one.account.orphan {
			account, orphans = orphans[0], orphans[1:]
		}
		accounts, entries = append(accounts, account), append(entries, cases[2*index+1])
	}
	return accounts, entries, nil
}

// settlePeople links those of a batch who are paired, and reports them all.
func (r *rematch) settlePeople(ctx context.Context, batch []match) error {
	inPool, err := r.resolveEntries(ctx, batch)
	if err != nil {
		return err
	}
	rows, positions := make([]Row, len(batch)), make([]string, len(batch))
	for index := range batch {
		positions[index] = strconv.Itoa(index)
	}
	err = table.Revise(ctx, r.Rows, positions, func(positions []string) ([]store.Step, error) {
		indexes, matches := make([]int, len(positions)), make([]match, len(positions))
		for at, position := range positions {
			indexes[at], _ = strconv.Atoi(position)
			matches[at] = batch[indexes[at]]
		}
		accounts, entries, err := r.loadSides(ctx, matches)
		steps := make([]store.Step, len(matches))
		var changes []ledger.AccountChange
		for at := 0; err == nil && at < len(matches); at++ {
			one := matches[at]
			if one.outcome == Paired && (inPool[one.entry.key] != "" || !r.stillPair(one, accounts[at], entries[at])) {
				one.outcome = Ambiguous
			}
			var linked plan.Input
			if rows[indexes[at]], linked = r.describe(one, accounts[at], entries[at]); one.outcome == Paired {
				changes = append(changes, r.stageLink(&steps[at], accounts[at], entries[at], linked, rows[indexes[at]])...)
			}
		}
		return steps, cmp.Or(err, ledger.PutAccounts(ctx, r.Rows, changes...))
	})
	if err != nil {
		return err
	}
	return r.report(ctx, rows...)
}

// resolveEntries finds those who have a user of their own that a lagging listing has missed.
func (r *rematch) resolveEntries(ctx context.Context, batch []match) (map[string]string, error) {
	var keys []string
	for _, one := range batch {
		// An id that a provider chose may be that of the very account.
		if one.outcome == Paired && one.entry != one.account && mapping.FitsExternalID(one.entry.key) && !r.Policies[r.Name].Pushes {
			keys = append(keys, one.entry.key)
		}
	}
	if len(keys) == 0 {
		return nil, nil
	}
	return r.cloud.Resolve(ctx, keys...)
}

// stillPair is false if a watch, a push or a worker has changed either side since they were compared.
func (r *rematch) stillPair(one match, account accountCase, entry ledger.Case) bool {
	unchanged := func(before *claim, found ledger.Case) bool {
		input := found.Input(r.Policies, r.Rows.Clock())
		now, concerned := r.claimOf(input, input.Merged())
		return concerned && now == *before
	}
	if one.account.orphan {
		return account.stillOrphan(r.Policies) && unchanged(one.entry, entry)
	}
	return unchanged(one.account, account.Case) && unchanged(one.entry, entry)
}

// describe also returns the account as it is once a pair has been linked.
func (r *rematch) describe(one match, account accountCase, entry ledger.Case) (row Row, linked plan.Input) {
	row = Row{Outcome: one.outcome, Value: cmp.Or(one.entry, one.account).value}
	before, newcomer := account.Input(r.Policies, r.Rows.Clock()), entry.Input(r.Policies, r.Rows.Clock())
	if account.unmanaged.Exists() {
		before.Account = before.Account.Observed(account.unmanaged.Value.PoolUser, before.Now)
	}
	if one.account != nil {
		row.Account = Side{Name: before.Account.Login(), FullName: before.Account.Fields[mapping.FullName], ID: before.ExternalID()}
		if former := r.formerVoice(before.Merged()); former.Entry != nil {
			row.Account.Source, row.Account.ID, row.Account.DN = former.Source, former.Key, former.DN
		}
	}
	if key, found := r.newEntry(newcomer, newcomer.Merged()); found != nil {
		row.Entry = Side{Name: found.Login(), FullName: found.Fields[mapping.FullName], Source: r.Name, ID: key, DN: found.DN}
	}
	if one.outcome != Paired && one.outcome != Leaver {
		return row, linked
	}
	linked = plan.Rematch{To: r.Name, From: r.request.From}.Apply(before, newcomer)
	after := cmp.Or(linked.Merged(), &plan.Merged{})
	for _, field := range mapping.AllFields() {
		switch old := before.Account.Fields[field]; {
		case old == after.Fields[field], slices.Contains(after.Unmanaged, field), field == mapping.Username && strings.EqualFold(old, after.Login()):
		case after.Fields[field] == "":
			row.Clears = append(row.Clears, field)
		default:
			row.Changes = append(row.Changes, field)
		}
	}
	return row, linked
}

func (row Row) detail() string {
	return fmt.Sprintf("from the id %s to the id %s of source %s", row.Account.ID, row.Entry.ID, row.Entry.Source)
}

func (r *rematch) stageLink(step *store.Step, account accountCase, entry ledger.Case, linked plan.Input, row Row) []ledger.AccountChange {
	old := slices.Concat(account.Rows(), entry.Rows())
	for _, next := range linked.Rows() {
		ledger.PutPerson(step, old[slices.IndexFunc(old, func(stored table.Record[plan.Person]) bool { return stored.ID == next.Key })], next.Person)
	}
	linked.Account.Recent = linked.Account.Recent.With(plan.Change{Action: action, Reason: row.detail()}, "", linked.Now)
	changes := []ledger.AccountChange{{Step: step, Old: account.Account, New: linked.Account}}
	if entry.Person.ID != account.Person.ID {
		ledger.Accounts.Remove(step, entry.Account)
		ledger.Failures.Delete(step, entry.Person.ID)
	}
	if account.unmanaged.Exists() {
		ledger.UnmanagedUsers.Remove(step, account.unmanaged)
	}
	step.Enqueue = []store.Work{{ID: linked.Key, Urgent: plan.Make(linked).Urgent(linked.Account)}}
	return changes
}

// report records the links among some rows in the audit log, and hands every row to the caller.
func (r *rematch) report(ctx context.Context, rows ...Row) (err error) {
	var entries []audit.Entry
	for _, row := range rows {
		if row.Outcome == Paired {
			entries = append(entries, audit.Entry{At: r.Rows.Clock(), Actor: r.Name, Action: action, Subject: row.Account.Name, Detail: row.detail(), Keys: []string{row.Account.ID}})
		}
		err = cmp.Or(err, r.emit(row))
	}
	if len(entries) == 0 {
		return err
	}
	return errors.Join(err, audit.Changes.Append(ctx, r.Rows, entries...))
}
