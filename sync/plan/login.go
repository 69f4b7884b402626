package plan

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/mapping"
)

// UnmanagedUser is a pool user that no source accounts for.
type UnmanagedUser struct {
	PoolUser
	ExternalID string `json:"external_id,omitempty"`
}

// Holder is whoever has, or comes first for, a login that a person wants.
type Holder struct {
	// Stranger is set when the holder is not one of ours.
	Stranger *UnmanagedUser
	// Key and Entry describe a holder of ours. Entry is nil if their source is
	// no longer configured.
	Key   string
	Entry *Merged
	// RingBreaker is set when the holder, through any number of others, is
	// waiting for this person's login. It is the key of the one who steps aside.
	RingBreaker string
}

// WantedLogin returns the folded login that the person is free to ask for and
// does not have yet, or nothing.
func WantedLogin(input Input) string {
	entry := input.Merged()
	switch {
	case entry == nil, entry.Removal != nil, sameLogin(entry.Login(), input.Account.Login()):
		return ""
	case input.Account.ID == "" && (!entry.creatable() || input.JoinConflict != nil):
		return ""
	case input.Account.ID != "" && (entry.YieldsLogin() || !entry.RenamesFreely() && !entry.login.opened(entry.login.Request(RiskLogin))):
		return ""
	}
	return mapping.FoldLogin(entry.Login())
}

// Outranks reports whether a comes before b for a login that is free. An
// enabled person beats a disabled one, and a login as written beats one that
// was made legal. The key breaks ties, so that plan and sync agree.
func Outranks(a, b Input) bool {
	rank := func(input Input) (rank int) {
		entry := input.Merged()
		if entry.Disabled {
			rank += 2
		}
		if entry.LoginAltered {
			rank++
		}
		return rank
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Key, b.Key)) < 0
}

// mayAdopt never allows an altered login, which could be anybody's.
func (p *planner) mayAdopt() bool {
	unmanaged := p.Holder.Stranger
	return unmanaged != nil && unmanaged.ExternalID == "" && !p.entry.LoginAltered &&
		slices.ContainsFunc(p.entry.Voices, func(contributor Contributor) bool { return p.Policies[contributor.Source].Adopt })
}

// wait records a conflict. If the holder is about to give the login up, that
// wakes this person, and the conflict is gone before anybody sees it.
func (p *planner) wait() {
	holder, cure := p.describeHolder()
	p.plan.Waiting = true
	p.plan.Conflicts = append(p.plan.Conflicts, mapping.Problem{
		Field: mapping.Username,
		Cause: fmt.Sprintf("%s wants the login %s, which belongs to %s", p.entry.DN, p.entry.Login(), holder),
		Cure:  cure,
	})
}

func (p *planner) describeHolder() (holder, cure string) {
	const renameEither = "rename that pool user, or give this person another login"
	const orRematch = `; if it is this person's under an old id, run "idbridge rematch"`
	unmanaged, entry := p.Holder.Stranger, p.Holder.Entry
	switch {
	case unmanaged != nil && unmanaged.ExternalID != "":
		return fmt.Sprintf("pool user %s (%s), whose external id %s is in no source",
			unmanaged.ID, unmanaged.Fields[mapping.FullName], unmanaged.ExternalID), renameEither + orRematch
	case unmanaged != nil:
		holder = fmt.Sprintf("the unmanaged pool user %s (%s)", unmanaged.ID, unmanaged.Fields[mapping.FullName])
		if p.Account.ID != "" || p.entry.LoginAltered {
			return holder, renameEither
		}
		return holder, "set adopt: true if they are the same person, or " + renameEither
	case entry == nil:
		return fmt.Sprintf("the pool user with external id %s, whose source is no longer configured", p.Holder.Key), renameEither + orRematch
	case entry.Removal != nil:
		return fmt.Sprintf("%s (id %s), who has left source %s but keeps the account", entry.DN, p.Holder.Key, entry.Source),
			"approve that removal if it is held, or " + renameEither + orRematch
	case entry.Source != p.entry.Source && p.entry.Match == "":
		return fmt.Sprintf("%s (id %s) in source %s", entry.DN, p.Holder.Key, entry.Source),
			"set join if they are the same person, or give one of the two another login"
	default:
		return fmt.Sprintf("%s (id %s) in source %s", entry.DN, p.Holder.Key, entry.Source), "give one of the two another login"
	}
}

func (p *planner) asideLogin() string { return AsideLogin(p.Key, p.Account.Login()) }

// AsideLogin returns a login that frees another. It is derived from
// the key, so that planning again gives the same one.
func AsideLogin(key, login string) string {
	const maxLocalPart, maxLogin = 64, 254
	digest := sha256.Sum256([]byte(key))
	suffix := fmt.Sprintf(".former-%x", digest[:4])
	local, domain, _ := strings.Cut(login, "@")
	local = strings.TrimSuffix(local, suffix)
	room := max(min(maxLocalPart, maxLogin-len(domain)-1)-len(suffix), 0)
	return local[:min(len(local), room)] + suffix + "@" + domain
}
