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

// Voice is an entry that has a say in an account.
type Voice struct {
	// Key is the entry's own immutable id.
	Key string
	*Entry
	gates []Gate
}

func (v Voice) opened(request Request) bool { return slices.Contains(v.gates, Gate{Request: request}) }

// kept reports whether the entry has left a source that lets the account be.
func (v Voice) kept() bool { return v.Removal != nil && v.Removal.Action == RemoveKeeps }

// left reports whether the entry's removal has taken effect.
func (v Voice) left() bool {
	return v.Removal != nil && !v.kept() && (v.Disabled || v.opened(v.Request(RiskRemoval)))
}

// Merged is what a person's sources say together. It depends on the entries
// and the configuration alone, never on the order in which they arrived.
type Merged struct {
	// Entry has the Source and DN of the first source that still has the
	// person, and a Removal only if none has.
	Entry
	// Voices are in the order of the sources.
	Voices []Voice
	// PasswordFrom is the entry whose password is to be sent, if it has one.
	PasswordFrom Voice

	login, outranked Voice
	// dormant are the entries of sources that are no longer configured.
	dormant []Voice
	enables int
}

// Rows returns the person's own row, and then those of the guests.
func (i Input) Rows() []Row { return append([]Row{{i.Key, i.Person}}, i.Guests...) }

// Merged returns nil for a guest, and for somebody whom no configured source knows.
func (i Input) Merged() *Merged {
	merged := &Merged{}
	for _, row := range i.Rows() {
		merged.listen(row, i.Policies)
	}
	if len(merged.Voices) == 0 || i.Person.Host != "" {
		return nil
	}
	spareID := merged.Voices[0].SpareID
	slices.SortStableFunc(merged.Voices, func(a, b Voice) int { return cmp.Compare(i.Policies[a.Source].Rank, i.Policies[b.Source].Rank) })
	present := slices.IndexFunc(merged.Voices, func(voice Voice) bool { return voice.Removal == nil })
	lead := merged.Voices[max(present, 0)]
	merged.Entry, merged.login, merged.PasswordFrom = *lead.Entry, lead, lead
	if len(merged.Voices) > 1 {
		merged.SpareID = spareID
		merged.Disabled = slices.ContainsFunc(merged.Voices, func(voice Voice) bool { return voice.Disabled })
		if present >= 0 {
			merged.mergeFields(i.Policies)
			merged.choosePassword(i.Policies, i.Account.Password)
		}
	}
	return merged
}

func (m *Merged) listen(row Row, policies Policies) {
	m.enables += row.Person.Enables
	for index := range row.Person.Entries {
		voice := Voice{Key: row.Key, Entry: &row.Person.Entries[index], gates: row.Person.Gates}
		if row.Person.speaks(voice.Source, policies) {
			m.Voices = append(m.Voices, voice)
		} else if row.Person.owner(policies) == nil || slices.Contains(row.Person.Sharers, voice.Source) {
			m.dormant = append(m.dormant, voice)
		}
	}
}

// ranked returns the voices that may give a field, the preferred first. A
// removal drops an entry's values only once it is past the guard. Even then the
// login and the password do not pass to another source, which would be a risky
// change to an account that is only being locked.
func (m *Merged) ranked(field mapping.Field, policies Policies) []Voice {
	voices := slices.DeleteFunc(slices.Clone(m.Voices), func(voice Voice) bool {
		return voice.kept() || voice.left() && field != mapping.Username && field != mapping.Password
	})
	place := func(voice Voice) int {
		if place, preferred := policies[voice.Source].Prefer[field]; preferred {
			return place
		}
		return len(policies)
	}
	slices.SortStableFunc(voices, func(a, b Voice) int { return cmp.Compare(place(a), place(b)) })
	return voices
}

// Winner returns the entry from which a field's value comes, if any has one.
func (m *Merged) Winner(field mapping.Field, policies Policies) (Voice, bool) {
	for _, voice := range m.ranked(field, policies) {
		if voice.Fields[field] != "" && !slices.Contains(voice.Unmanaged, field) && (field != mapping.FullName || !voice.Nameless) {
			return voice, true
		}
	}
	return Voice{}, false
}

func (m *Merged) mergeFields(policies Policies) {
	user := mapping.User{Fields: mapping.Fields{mapping.FullName: m.Fields[mapping.FullName]}}
	for _, voice := range m.Voices {
		if voice.Removal == nil {
			user.Notes, user.Problems = append(user.Notes, voice.Notes...), append(user.Problems, voice.Problems...)
		}
	}
	for _, field := range mapping.AllFields() {
		if winner, found := m.Winner(field, policies); found {
			if user.Fields[field] = winner.Fields[field]; field == mapping.Username {
				m.login, user.LoginAltered = winner, winner.LoginAltered
			}
			continue
		}
		manages := func(voice Voice) bool { return !slices.Contains(voice.Unmanaged, field) }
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
	voices := m.ranked(mapping.Password, policies)
	m.PasswordFrom = slices.MinFunc(voices, func(a, b Voice) int { return cmp.Compare(policies[a.Source].Rank, policies[b.Source].Rank) })
	for _, voice := range slices.Backward(voices) {
		if _, preferred := policies[voice.Source].Prefer[mapping.Password]; preferred && voice.Password != nil {
			m.PasswordFrom = voice
		}
	}
	if m.Password = m.PasswordFrom.Password; m.PasswordFrom.Removal != nil {
		m.Password = nil
		return
	}
	// A password that went in before the first source arrived would never be changed again.
	// Its source may have changed it since, so any that was delivered counts.
	for _, voice := range voices {
		if m.Password == nil && voice.Password != nil && delivered != "" {
			m.outranked = voice
			m.Password = &Password{Unusable: fmt.Sprintf("source %s comes first for this person, and gives no password", m.PasswordFrom.Source)}
		}
	}
}

// YieldsLogin reports whether the login came from an entry that has been
// removed, so that a newcomer may have it once the account is locked.
func (m *Merged) YieldsLogin() bool { return m.login.Removal != nil }

// removals returns the entries whose removal locks the account.
func (m *Merged) removals() (removed []Voice) {
	for _, voice := range m.Voices {
		if voice.Removal != nil && !voice.kept() {
			removed = append(removed, voice)
		}
	}
	return removed
}

// deletes reports whether no source has the person, and none wants the account kept suspended.
func (m *Merged) deletes() bool {
	removed := m.removals()
	return m.Removal != nil && len(removed) > 0 &&
		!slices.ContainsFunc(removed, func(voice Voice) bool { return !voice.Removal.deletes() }) &&
		!slices.ContainsFunc(m.dormant, func(voice Voice) bool { return voice.Removal == nil })
}

// creatable reports whether some source alone would get the person an account.
func (m *Merged) creatable() bool {
	return slices.ContainsFunc(m.Voices, func(voice Voice) bool { return voice.Removal == nil && len(voice.Problems) == 0 })
}
