package plan

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/mapping"
)

// MatchOf returns what a user is joined by, or nothing.
func MatchOf(user mapping.User, by mapping.Field) string {
	if by == "" || user.Fields[by] == "" || user.LeftOut {
		return ""
	}
	return string(by) + " " + strings.ToLower(user.Fields[by])
}

func (e *Entry) matches(match string) bool {
	return match != "" && e.Match == match && e.Removal == nil
}

func (e *Entry) matchAltered() bool { return e.LoginAltered && byLogin(e.Match) }

func byLogin(match string) bool { return strings.HasPrefix(match, string(mapping.Username)+" ") }

// Matches returns what the id's entries can be joined by. A leaver has nothing.
func (p Person) Matches() (matches []string) {
	for _, entry := range p.Entries {
		if entry.matches(entry.Match) && !p.IsRetired(entry.Source) && !slices.Contains(matches, entry.Match) {
			matches = append(matches, entry.Match)
		}
	}
	return matches
}

// HasAccount reports whether the person has a pool user, or may have by now.
func (i Input) HasAccount() bool { return i.Account.ID != "" || i.Account.Intent != nil }

// Verdict says what follows from a person's match with others.
type Verdict struct {
	// Host is the primary id, whose account they are all to share.
	Host string
	// Conflict says why they cannot. It keeps a newcomer from getting an account.
	Conflict *mapping.Problem
}

// party is a person who has a match, with the entries that have it.
type party struct {
	Input
	merged   *Merged
	matching []Contributor
}

func (p party) rank() int { return p.Policies[p.matching[0].Source].Rank }

func (p party) has(source string) bool {
	return slices.ContainsFunc(p.merged.Voices, func(contributor Contributor) bool { return contributor.Source == source })
}

// Judge decides whether a person and the others who have one of their matches
// are one. It returns those of the others who count.
func Judge(own Input, others []Input) (Verdict, []Input) {
	var matches []string
	for _, row := range own.Rows() {
		matches = append(matches, row.Person.Matches()...)
	}
	var parties []party
	var counted []Input
	for _, input := range slices.Concat([]Input{own}, others) {
		found := party{Input: input, merged: input.Merged()}
		if found.merged != nil {
			found.matching = slices.DeleteFunc(slices.Clone(found.merged.Voices), func(contributor Contributor) bool { return !slices.ContainsFunc(matches, contributor.matches) })
		}
		if len(found.matching) > 0 {
			parties, counted = append(parties, found), append(counted, input)
		}
	}
	// Two entries of one source alone are two people, whatever they share.
	if len(parties) < 2 || parties[0].Key != own.Key || !slices.ContainsFunc(parties, func(other party) bool {
		return len(other.merged.Voices) > 1 || !other.has(parties[0].matching[0].Source)
	}) {
		return Verdict{}, nil
	}
	return judge(parties[0], parties), counted[1:]
}

func judge(own party, parties []party) Verdict {
	slices.SortFunc(parties, func(a, b party) int { return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(a.Key, b.Key)) })
	holders := slices.DeleteFunc(slices.Clone(parties), func(other party) bool { return !other.HasAccount() })
	cause, cure := obstacle(parties)
	switch {
	case cause == "" && len(holders) < 2:
		return Verdict{Host: slices.Concat(holders, parties)[0].Key}
	case cause == "" && own.Key != holders[0].Key:
		cause, cure = "two of them have a pool user already", "if they are one person, delete the pool user that is not needed; otherwise correct the value"
	case own.HasAccount(), goesAhead(own, parties):
		return Verdict{}
	}
	var names []string
	for _, other := range parties {
		if other.Key != own.Key && len(names) < 3 {
			names = append(names, fmt.Sprintf("%s in source %s", other.matching[0].DN, other.matching[0].Source))
		}
	}
	field, value, _ := strings.Cut(own.matching[0].Match, " ")
	return Verdict{Conflict: &mapping.Problem{
		Field: mapping.Field(field), Cure: cure,
		Cause: fmt.Sprintf("%s matches %s by %s, but %s", own.matching[0].DN, strings.Join(names, " and "), value, cause),
	}}
}

// obstacle says why people who match cannot be taken for one, or nothing.
func obstacle(parties []party) (cause, cure string) {
	const unbind = `if they are the same person, run "idbridge unbind" with the account's login; otherwise give the newcomer another value`
	for index, one := range parties {
		for _, contributor := range one.merged.Voices {
			rival := slices.ContainsFunc(parties, func(other party) bool { return other.Key != one.Key && other.has(contributor.Source) })
			switch {
			case rival && contributor.Removal != nil:
				return fmt.Sprintf("that account is bound to the id %s of source %s, and takes no second id", contributor.Key, contributor.Source), unbind
			case contributor.Removal != nil && !contributor.kept():
				return fmt.Sprintf("that person has left source %s", contributor.Source), unbind
			case rival && slices.ContainsFunc(parties[:index], func(other party) bool { return other.has(contributor.Source) }):
				return fmt.Sprintf("the match is ambiguous: source %s has a second id for it", contributor.Source), "give each person a value of their own"
			}
		}
		if slices.ContainsFunc(one.matching, func(contributor Contributor) bool { return contributor.matchAltered() }) {
			return "a login that had to be altered could be anybody's", "correct the login, or join by another field"
		}
	}
	return "", ""
}

// goesAhead reports whether a newcomer gets an account despite an obstacle.
// Those of one source can, since they are different people in any case, and the
// others can join them once it is cured.
func goesAhead(own party, parties []party) bool {
	return !slices.ContainsFunc(parties, func(other party) bool {
		if other.Key == own.Key {
			return false
		}
		if byLogin(own.matching[0].Match) {
			return other.HasAccount() || Outranks(other.Input, own.Input)
		}
		sameSource := len(other.merged.Voices) == 1 && own.has(other.matching[0].Source)
		return !sameSource && (other.HasAccount() || other.rank() <= own.rank())
	})
}
