package plan

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/idbridge/idbridge/mapping"
)

// Row is a Person with its key.
type Row struct {
	Key    string
	Person Person
}

// Contributor is an entry that has a say in an account.
type Contributor struct {
	// Key is the entry's own immutable id.
	Key string
	*Entry
	decisions []Decision
}

func (v Contributor) opened(request Request) bool {
	return slices.Contains(v.decisions, Decision{Request: request})
}

// kept reports whether the entry has left a source that lets the account be.
func (v Contributor) kept() bool { return v.Removal != nil && v.Removal.Action == RemoveKeeps }

// Left reports whether the entry's removal has taken effect.
func (v Contributor) Left() bool {
	return v.Removal != nil && !v.kept() && (v.Disabled || v.opened(v.Request(RiskRemoval)))
}

// Merged is what a person's sources say together. It depends on the entries
// and the configuration alone, never on the order in which they arrived.
type Merged struct {
	// Entry has the Source and DN of the first source that still has the
	// person, and a Removal only if none has.
	Entry
	// Voices are the contributors, in the order of the sources.
	Voices []Contributor
	// PasswordFrom is the entry whose password is to be sent, if it has one.
	PasswordFrom Contributor

	login, outranked Contributor
	// dormant are the entries of sources that are no longer configured.
	dormant []Contributor
	enables int
}

// Rows returns the person's own row, and then those of the linked ids.
func (i Input) Rows() []Row { return append([]Row{{i.Key, i.Person}}, i.Guests...) }

// Merged returns nil for a linked id, and for somebody whom no configured source knows.
func (i Input) Merged() *Merged { return i.mergeInto(&Merged{}) }

// mergeInto is apart so that Merged is inlined, and its large result can stay on the caller's stack.
func (i *Input) mergeInto(merged *Merged) *Merged {
	merged.addRow(Row{i.Key, i.Person}, i.Policies)
	for _, row := range i.Guests {
		merged.addRow(row, i.Policies)
	}
	if len(merged.Voices) == 0 || i.Person.Host != "" {
		return nil
	}
	spareID := merged.Voices[0].SpareID
	slices.SortStableFunc(merged.Voices, func(a, b Contributor) int { return cmp.Compare(i.Policies[a.Source].Rank, i.Policies[b.Source].Rank) })
	present := slices.IndexFunc(merged.Voices, func(contributor Contributor) bool { return contributor.Removal == nil })
	lead := merged.Voices[max(present, 0)]
	merged.Entry, merged.login, merged.PasswordFrom = *lead.Entry, lead, lead
	if len(merged.Voices) > 1 {
		merged.SpareID = spareID
		merged.Disabled = slices.ContainsFunc(merged.Voices, func(contributor Contributor) bool { return contributor.Disabled })
		if present >= 0 {
			merged.mergeFields(i.Policies)
			merged.choosePassword(i.Policies, i.Account.Password)
		}
	}
	return merged
}

func (m *Merged) addRow(row Row, policies Policies) {
	m.enables += row.Person.Enables
	for index := range row.Person.Entries {
		contributor := Contributor{Key: row.Key, Entry: &row.Person.Entries[index], decisions: row.Person.Gates}
		switch {
		case row.Person.contributes(contributor.Source, policies):
			m.Voices = append(m.Voices, contributor)
		case row.Person.IsRetired(contributor.Source):
		case row.Person.owner(policies) == nil, slices.Contains(row.Person.Sharers, contributor.Source):
			m.dormant = append(m.dormant, contributor)
		}
	}
}

// ranked returns the contributors that may give a field, the preferred first. A
// removal drops an entry's values only once it is past the guard. Even then the
// login and the password do not pass to another source, which would be a risky
// change to an account that is only being locked.
func (m *Merged) ranked(field mapping.Field, policies Policies) []Contributor {
	contributors := slices.DeleteFunc(slices.Clone(m.Voices), func(contributor Contributor) bool {
		return contributor.kept() || contributor.Left() && field != mapping.Username && field != mapping.Password
	})
	place := func(contributor Contributor) int {
		if place, preferred := policies[contributor.Source].Prefer[field]; preferred {
			return place
		}
		return len(policies)
	}
	slices.SortStableFunc(contributors, func(a, b Contributor) int { return cmp.Compare(place(a), place(b)) })
	return contributors
}

// Winner returns the entry from which a field's value comes, if any has one.
func (m *Merged) Winner(field mapping.Field, policies Policies) (Contributor, bool) {
	for _, contributor := range m.ranked(field, policies) {
		if contributor.Fields[field] != "" && !slices.Contains(contributor.Unmanaged, field) && (field != mapping.FullName || !contributor.Nameless) {
			return contributor, true
		}
	}
	return Contributor{}, false
}

func (m *Merged) mergeFields(policies Policies) {
	user := mapping.User{Fields: mapping.Fields{mapping.FullName: m.Fields[mapping.FullName]}}
	for _, contributor := range m.Voices {
		if contributor.Removal == nil {
			user.Notes, user.Problems = append(user.Notes, contributor.Notes...), append(user.Problems, contributor.Problems...)
		}
	}
	for _, field := range mapping.AllFields() {
		if winner, found := m.Winner(field, policies); found {
			user.Fields[field] = winner.Fields[field]
			if field == mapping.Username {
				m.login, user.LoginAltered = winner, winner.LoginAltered
			}
			continue
		}
		manages := func(contributor Contributor) bool { return !slices.Contains(contributor.Unmanaged, field) }
		concerns := func(problem mapping.Problem) bool { return problem.Field == field }
		if !slices.ContainsFunc(m.ranked(field, policies), manages) || slices.ContainsFunc(user.Problems, concerns) {
			user.Unmanaged = append(user.Unmanaged, field)
		}
	}
	m.User = user
}

// choosePassword takes the first preferred source that has a password, or else
// the person's first source, whether or not that has one.
func (m *Merged) choosePassword(policies Policies, delivered string) {
	contributors := m.ranked(mapping.Password, policies)
	m.PasswordFrom = slices.MinFunc(contributors, func(a, b Contributor) int { return cmp.Compare(policies[a.Source].Rank, policies[b.Source].Rank) })
	for _, contributor := range slices.Backward(contributors) {
		if _, preferred := policies[contributor.Source].Prefer[mapping.Password]; preferred && contributor.Password != nil {
			m.PasswordFrom = contributor
		}
	}
	m.Password = m.PasswordFrom.Password
	if m.PasswordFrom.Removal != nil {
		m.Password = nil
		return
	}
	// A password that went in before the first source arrived would never be changed again.
	// Its source may have changed it since, so any that was delivered counts.
	for _, contributor := range contributors {
		if m.Password == nil && contributor.Password != nil && delivered != "" {
			m.outranked = contributor
			m.Password = &Password{Unusable: fmt.Sprintf("source %s comes first for this person, and gives no password", m.PasswordFrom.Source)}
		}
	}
}

// YieldsLogin reports whether the login came from an entry that has been
// removed, so that a newcomer may have it once the account is locked.
func (m *Merged) YieldsLogin() bool { return m.login.Removal != nil }

// RenamesFreely reports whether a new login needs no leave of the guard: somebody who stays disabled loses nothing with theirs.
func (m *Merged) RenamesFreely() bool {
	return slices.ContainsFunc(m.Voices, func(contributor Contributor) bool { return contributor.Disabled && contributor.Reported().Disabled })
}

// removals returns the entries whose removal locks the account.
func (m *Merged) removals() (removed []Contributor) {
	for _, contributor := range m.Voices {
		if contributor.Removal != nil && !contributor.kept() {
			removed = append(removed, contributor)
		}
	}
	return removed
}

// deletes reports whether no source has the person, and none wants the account kept suspended.
func (m *Merged) deletes() bool {
	removed := m.removals()
	return m.Removal != nil && len(removed) > 0 &&
		!slices.ContainsFunc(removed, func(contributor Contributor) bool { return !contributor.Removal.deletes() }) &&
		!slices.ContainsFunc(m.dormant, func(contributor Contributor) bool { return contributor.Removal == nil })
}

// creatable reports whether some source alone would get the person an account.
func (m *Merged) creatable() bool {
	return slices.ContainsFunc(m.Voices, func(contributor Contributor) bool {
		return contributor.Removal == nil && len(contributor.Problems) == 0 && !contributor.LeftOut
	})
}
