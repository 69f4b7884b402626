package plan

import (
	"cmp"
	"slices"
)

// Member is a person's place in a group.
type Member struct {
	// Key is the id under which the group's source knows the person.
	Key    string `json:"key"`
	UserID string `json:"user_id"`
	Login  string `json:"login"`
}

// Standing says what a person's place in a group should be.
type Standing int

// The standings.
const (
	// Untouched is for somebody who is not ours, has no account, or whose own fate is still open.
	Untouched Standing = iota
	// Coming is for a member whose account is about to be made.
	Coming
	// Belongs is for a member.
	Belongs
	// Out is for somebody who is no member.
	Out
	// LockedOut is like Out, for somebody who loses nothing by it.
	LockedOut
)

// Standing returns the person's standing in a source's group, given which ids
// that has among the members.
func (i Input) Standing(source string, listed func(key string) bool) (Member, Standing) {
	merged := i.Merged()
	if merged == nil {
		return Member{}, Untouched
	}
	member := Member{Key: i.Key, UserID: i.Account.ID, Login: cmp.Or(merged.Login(), i.Account.Login())}
	index := slices.IndexFunc(merged.Voices, func(contributor Contributor) bool {
		return listed(contributor.Key) && !contributor.Left() && !i.knowsAnother(source, contributor)
	})
	if index >= 0 {
		member.Key = merged.Voices[index].Key
	}
	removals := merged.removals()
	// A source that is being retired still decides on the groups that only it has.
	stays := slices.ContainsFunc(i.Rows(), func(row Row) bool {
		return row.Person.IsRetired(source) && row.Person.Entry(source) != nil && listed(row.Key)
	}) && !slices.ContainsFunc(merged.Voices, func(contributor Contributor) bool { return contributor.Source == source || contributor.Left() })
	switch {
	case i.Account.ID == "" && index >= 0 && (i.Account.Intent != nil || i.Account.Unsure || merged.creatable()):
		return member, Coming
	// A held removal holds the person's groups in that source too, and a deletion takes them along.
	case i.Account.ID == "", slices.ContainsFunc(removals, func(contributor Contributor) bool {
		return !contributor.Left() && (contributor.Source == source || listed(contributor.Key))
	}),
		merged.deletes() && len(Make(i).Withheld) == 0:
		return member, Untouched
	case index >= 0, stays:
		return member, Belongs
	case merged.Disabled, slices.ContainsFunc(removals, Contributor.Left):
		return member, LockedOut
	}
	return member, Out
}

// knowsAnother reports whether a source has somebody else under a contributor's id.
func (i Input) knowsAnother(source string, contributor Contributor) bool {
	return slices.ContainsFunc(i.Rows(), func(row Row) bool {
		other := row.Person.Entry(source)
		return row.Key == contributor.Key && other != nil && !row.Person.contributes(source, i.Policies) && other.Removal == nil &&
			!sameLogin(other.Login(), contributor.Login())
	})
}

// Departed reports whether any source's removal locks the account.
func (m *Merged) Departed() bool { return len(m.removals()) > 0 }
