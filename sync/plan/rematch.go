package plan

import (
	"slices"

	"github.com/idbridge/idbridge/mapping"
)

// Rematch says that the source To now governs an account, in place of whichever had it under another id.
type Rematch struct {
	To string
	// From, if set, is a source that still has the person, and is being retired.
	From string
}

// Replaces reports whether an entry of the account gives way.
func (r Rematch) Replaces(entry *Entry, policies Policies) bool {
	_, configured := policies[entry.Source]
	return !configured || entry.Source == r.From || entry.Source == r.To && entry.Reported().Removal != nil
}

// Apply returns an account's input once the ids of a newcomer are linked to it. The
// newcomer may be the account itself, if only entries of its own change places.
// The result has every row of both; a row without a Host, but for the first, is to be deleted.
func (r Rematch) Apply(account, newcomer Input) Input {
	rows, abandoned := account.Rows(), true
	for _, row := range rows {
		abandoned = abandoned && !slices.ContainsFunc(row.Person.Entries, func(entry Entry) bool {
			return row.Person.counts(entry.Source, account.Policies) && entry.Present() && entry.Source != r.From && entry.Source != r.To
		})
	}
	for index := range rows {
		rows[index].Person = r.handOver(rows[index].Person, abandoned, account.Policies)
	}
	if newcomer.Key != account.Key {
		for _, row := range newcomer.Rows() {
			// An enable from before the link must not lift an administrator's suspension.
			row.Person.Host, row.Person.Guests, row.Person.Enables = account.Key, nil, 0
			rows = append(rows, Row{row.Key, row.Person.WithoutDecision(CreateRequest(r.To))})
		}
	}
	primary := &rows[0].Person
	primary.Guests = nil
	for index := 1; index < len(rows); index++ {
		if linked := &rows[index].Person; len(linked.Entries) > 0 {
			primary.Guests = append(primary.Guests, rows[index].Key)
		} else {
			primary.Enables, *linked = primary.Enables+linked.Enables, Person{} // the sum stays, or it would look like an enable
		}
	}
	account.Person, account.Guests = *primary, rows[1:]
	return account.settleRematch()
}

// handOver returns one of the account's rows without the entries that give way.
// Abandoned is set when no third source has the person, whose removals then stop counting too.
func (r Rematch) handOver(person Person, abandoned bool, policies Policies) Person {
	retired := slices.Clone(person.Retired)
	rest := person.Without(func(entry Entry) bool {
		_, configured := policies[entry.Source]
		switch gone := entry.Reported().Removal != nil; {
		case entry.Source == r.To && !gone:
			retired = slices.DeleteFunc(retired, func(source string) bool { return source == r.To })
			return false
		case r.Replaces(&entry, policies), gone && abandoned:
			retired = append(retired, entry.Source)
			return gone || !configured
		}
		return false
	})
	rest.Retired = slices.Compact(slices.Sorted(slices.Values(retired)))
	rest.Gates = slices.DeleteFunc(rest.Gates, func(decision Decision) bool { return rest.IsRetired(decision.Source) })
	return rest
}

// settleRematch allows the new login, which the administrator has seen, and lets the old password stand until there is a new one.
func (i Input) settleRematch() Input {
	merged := i.Merged()
	if merged == nil {
		return i
	}
	if merged.Password == nil || merged.Password.Stamp != i.Account.Password {
		i.Account.Password = ""
	}
	if merged.Fields[mapping.Username] == "" || sameLogin(merged.Login(), i.Account.Login()) {
		return i
	}
	allowed := Decision{Request: merged.login.Request(RiskLogin)}
	if merged.login.Key == i.Key {
		i.Person = i.Person.WithDecision(allowed, i.Policies, i.Now)
	}
	for index, row := range i.Guests {
		if row.Key == merged.login.Key {
			i.Guests[index].Person = row.Person.WithDecision(allowed, i.Policies, i.Now)
		}
	}
	return i
}
