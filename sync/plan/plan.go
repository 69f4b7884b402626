package plan

import (
	"fmt"
	"slices"
	"time"

	"github.com/idbridge/idbridge/mapping"
)

// Action is a kind of call.
type Action string

// The calls that a plan can hold.
const (
	Create         Action = "create"
	Adopt          Action = "adopt"
	Update         Action = "update"
	Suspend        Action = "suspend"
	Reactivate     Action = "reactivate"
	SetPassword    Action = "set_password"
	RevokePassword Action = "revoke_password"
	Delete         Action = "delete"

	CreateGroup   Action = "create_group"
	AdoptGroup    Action = "adopt_group"
	UpdateGroup   Action = "update_group"
	DeleteGroup   Action = "delete_group"
	AddMembers    Action = "add_members"
	RemoveMembers Action = "remove_members"
)

// Actions lists every Action, in the order in which totals are shown.
func Actions() []Action {
	return []Action{
		Create, Adopt, Update, SetPassword, RevokePassword, Suspend, Reactivate, Delete,
		CreateGroup, AdoptGroup, UpdateGroup, DeleteGroup, AddMembers, RemoveMembers,
	}
}

// Change is one call.
type Change struct {
	Action Action `json:"action"`
	// UserID is empty for Create, until the cloud has chosen one.
	UserID string `json:"user_id,omitempty"`
	// GroupID is likewise for a group's change.
	GroupID string   `json:"group_id,omitempty"`
	Members []Member `json:"members,omitempty"`
	// Fields are all that there are for a creation or an adoption, and those that change for an update.
	Fields mapping.Fields `json:"fields,omitempty"`
	// Suspended is the state of a created or adopted user.
	Suspended bool `json:"suspended,omitempty"`
	// Password is the stamp of the password to send. A user who is created
	// without one gets a generated password.
	Password string `json:"password,omitempty"`
	Reason   string `json:"reason,omitempty"`
}

// Input is everything that a plan depends on.
type Input struct {
	// Key is the person's immutable id.
	Key      string
	Person   Person
	Guests   []Row
	Account  Account
	Policies Policies
	Now      time.Time
	// Holder is whoever stands between the person and WantedLogin, if anybody does.
	Holder *Holder
	// JoinConflict is the Conflict of the person's Verdict.
	JoinConflict *mapping.Problem
	// LoginWanted is set when somebody else is waiting for the account's login.
	LoginWanted bool
	// Deferred keeps a newcomer for a later wave.
	Deferred bool
	// Refused lists the actions that have just failed. The plan does what it
	// safely can without them.
	Refused []Action
	// HashRefused is set when it is the cloud that has refused SetPassword, for good.
	HashRefused bool
}

// Plan is what to do for one person.
type Plan struct {
	// Changes are in the order in which to make them.
	Changes []Change
	// Withheld lists the changes that need the guard's leave.
	Withheld []Withheld
	// Problems are faults in the entry, and Conflicts are clashes with somebody else.
	Problems, Conflicts []mapping.Problem
	// Waiting is set when the person is kept from WantedLogin.
	Waiting bool
	// Forget is set when both the person and the account are gone.
	Forget bool
	// StaysSuspended is set when a cloud administrator's suspension is left standing.
	StaysSuspended bool
	// LookAgainAt is set while the password is left alone for a writeback that is under way.
	LookAgainAt time.Time
}

// Urgent reports whether the plan locks somebody out, or replaces a synced password.
func (p Plan) Urgent(account Account) bool {
	return slices.ContainsFunc(p.Changes, func(change Change) bool {
		return change.Action == Suspend || change.Action == RevokePassword ||
			change.Action == Delete && !account.Suspended ||
			change.Action == SetPassword && account.Password != ""
	})
}

// Make returns the plan for one person.
func Make(input Input) Plan {
	entry := input.Merged()
	if entry == nil {
		return Plan{} // not ours, so left alone
	}
	planner := planner{Input: input, entry: entry}
	planner.findConflicts()
	planner.withholdProposals()
	switch {
	case entry.Removal != nil:
		planner.planLeaver()
	case input.Account.ID == "":
		planner.planNewcomer()
	default:
		planner.planMember()
	}
	return planner.plan
}

type planner struct {
	Input
	entry *Merged
	plan  Plan
}

// add appends a change unless it has just been refused, and reports which.
func (p *planner) add(change Change) bool {
	if slices.Contains(p.Refused, change.Action) {
		return false
	}
	if change.UserID == "" {
		change.UserID = p.Account.ID
	}
	p.plan.Changes = append(p.plan.Changes, change)
	return true
}

// allowed reports whether a risky change may go ahead, and asks for it if not.
func (p *planner) allowed(contributor Contributor, request Request) bool {
	if contributor.opened(request) {
		return true
	}
	p.plan.Withheld = append(p.plan.Withheld, Withheld{Key: contributor.Key, Request: request, Answer: decisionFor(contributor.decisions, request)})
	return false
}

func (p *planner) findConflicts() {
	if p.JoinConflict != nil {
		p.plan.Conflicts = append(p.plan.Conflicts, *p.JoinConflict)
	}
	for _, row := range p.Rows() {
		for _, other := range row.Person.Entries {
			if row.Person.counts(other.Source, p.Policies) && other.Removal == nil && !row.Person.contributes(other.Source, p.Policies) {
				owner := row.Person.owner(p.Policies)
				p.plan.Conflicts = append(p.plan.Conflicts, mapping.Problem{
					Field: mapping.ExternalID,
					Cause: fmt.Sprintf("%s in source %s has the same id as %s in source %s, which keeps the account",
						other.DN, other.Source, owner.DN, owner.Source),
					Cure: "narrow the scope of one of the two sources",
				})
			}
		}
	}
}

func (p *planner) planNewcomer() {
	p.plan.Problems = p.entry.Problems
	held := p.heldBack(RiskCreation)
	// A holder who has gone is what the hold is about, and no conflict besides.
	if held && (p.Holder == nil || p.Holder.Entry != nil && p.Holder.Entry.Departed()) || !p.entry.creatable() || p.JoinConflict != nil || p.Deferred {
		return
	}
	if p.Holder != nil {
		if p.mayAdopt() && !held {
			user := p.Holder.Stranger.PoolUser
			p.add(Change{Action: Adopt, UserID: user.ID, Fields: user.Fields, Suspended: user.Suspended})
		} else {
			p.wait()
		}
		return
	}
	locked := p.entry.Disabled || p.entry.Fields.Expired(p.Now) || len(p.entry.removals()) > 0
	change := Change{Action: Create, Fields: p.entry.Fields, Suspended: locked}
	if password := p.entry.Password; password != nil {
		change.Password, change.Reason = password.Stamp, password.Unusable
	} else {
		change.Reason = "the source gives no password, or passwords is off"
	}
	p.add(change)
}

func (p *planner) planMember() {
	p.plan.Problems = p.entry.Problems
	lockedOut := p.lockOut(false)
	expired := p.entry.Fields.Expired(p.Now)
	// The pool suspends by itself when a date that it has is reached.
	if expired && !lockedOut && !p.Account.Fields.Expired(p.Now) {
		p.suspend(reasonExpired)
	}
	passwordCurrent := p.planPassword()
	fields := p.planFields()
	p.yieldLogin(lockedOut)
	stateUnknown := slices.ContainsFunc(p.entry.Voices, func(contributor Contributor) bool { return contributor.StateUnknown })
	if lockedOut || stateUnknown || len(p.entry.removals()) > 0 || !p.Account.Suspended || expired || fields.Expired(p.Now) {
		return
	}
	// Taking a source out of the configuration lets in nobody whom it had locked out.
	dormantLock := slices.ContainsFunc(p.entry.dormant, func(contributor Contributor) bool { return contributor.Disabled || contributor.Left() })
	switch {
	case p.heldBack(RiskReactivation):
	case (!p.Account.Locked || dormantLock) && p.Account.Enables == p.entry.enables:
		p.plan.StaysSuspended = true
	case passwordCurrent: // or else a password that the source has replaced would work again
		p.add(Change{Action: Reactivate})
	}
}

const (
	reasonDisabled = "disabled in the source"
	reasonRemoved  = "removed from the source"
	reasonExpired  = "expired in the source"
)

func (p *planner) suspend(reason string) {
	if !p.Account.Suspended {
		p.add(Change{Action: Suspend, Reason: reason})
	}
}

// planPassword reports whether the pool will be left with no outdated password.
func (p *planner) planPassword() bool {
	switch password, writeback := p.entry.Password, p.Account.Writeback; {
	case p.Now.Before(writeback.Until):
		p.plan.LookAgainAt = writeback.Until
		return false
	case p.Account.HasWrittenBack(password):
		return true
	case password != nil && writeback.outdates(password):
		return p.Account.Password == "" || p.add(Change{Action: RevokePassword, Reason: "the NT hash is older than the password beside it"})
	case p.SetsPasswordBack():
		return p.add(Change{Action: SetPassword, Password: password.Stamp, Reason: reasonChangedInCloud})
	case password == nil, password.Stamp == p.Account.Password:
		return true
	case password.Unusable != "":
		contributor, request := p.entry.PasswordFrom, p.entry.PasswordFrom.Request(RiskPassword)
		if p.entry.outranked.Entry != nil {
			contributor, request = p.entry.outranked, p.entry.outranked.outranked()
		}
		return p.allowed(contributor, request) && p.add(Change{Action: RevokePassword, Reason: password.Unusable})
	case p.HashRefused && p.Account.Password != "" && !sameSecret(password.Stamp, p.Account.Password):
		return p.add(Change{Action: RevokePassword, Reason: "the cloud refuses the new password"})
	default:
		return p.add(Change{Action: SetPassword, Password: password.Stamp})
	}
}

// planFields returns the fields that the account will then have.
func (p *planner) planFields() mapping.Fields {
	change := Change{Action: Update, Fields: mapping.Fields{}}
	for _, field := range mapping.AllFields() {
		wanted := p.entry.Fields[field]
		if field != mapping.Username && wanted != p.Account.Fields[field] && !slices.Contains(p.entry.Unmanaged, field) {
			change.Fields[field] = wanted
		}
	}
	if login := p.entry.Login(); login != "" && !sameLogin(login, p.Account.Login()) && !p.entry.YieldsLogin() && !p.entry.login.StateUnknown &&
		(p.entry.RenamesFreely() || p.allowed(p.entry.login, p.entry.login.Request(RiskLogin))) {
		switch {
		case p.Holder == nil:
			change.Fields[mapping.Username] = login
		case p.Holder.RingBreaker == p.Key:
			change.Fields[mapping.Username], change.Reason = p.asideLogin(), "steps aside so that logins can be swapped"
		default:
			p.wait()
		}
	}
	if len(change.Fields) == 0 || !p.add(change) {
		return p.Account.Fields
	}
	return p.Account.Applied(change).Fields
}

func (p *planner) planLeaver() {
	mayBeBack := slices.ContainsFunc(p.entry.Voices, Contributor.Present)
	if p.Account.ID == "" {
		p.plan.Forget = !mayBeBack
		return
	}
	deletes, cleared := p.entry.deletes() && !mayBeBack, true
	if deletes {
		for _, contributor := range p.entry.removals() {
			cleared = p.allowed(contributor, contributor.Request(RiskRemoval)) && cleared
		}
		if cleared && p.add(Change{Action: Delete, Reason: reasonRemoved}) {
			return
		}
	}
	p.yieldLogin(p.lockOut(deletes))
}

// lockOut suspends somebody whom any source has disabled or removed, and reports
// whether one has. Asked is set when the removals have been put to the guard already.
func (p *planner) lockOut(asked bool) bool {
	removed := false
	for _, contributor := range p.entry.removals() {
		// Suspending somebody who is disabled anyway risks nothing.
		removed = contributor.Left() || !asked && p.allowed(contributor, contributor.Request(RiskRemoval)) || removed
	}
	if p.entry.Disabled {
		p.suspend(reasonDisabled)
	} else if removed {
		p.suspend(reasonRemoved)
	}
	return p.entry.Disabled || removed
}

func (p *planner) yieldLogin(lockedOut bool) {
	if !p.LoginWanted || !lockedOut || !p.entry.YieldsLogin() {
		return
	}
	suspended := p.Account.Suspended || len(p.plan.Changes) > 0 && p.plan.Changes[0].Action == Suspend
	if aside := p.asideLogin(); suspended && !sameLogin(aside, p.Account.Login()) {
		p.add(Change{Action: Update, Fields: mapping.Fields{mapping.Username: aside}, Reason: "a newcomer needs the login"})
	}
}

// Settled returns the account as it is to be stored once a plan has no changes left.
func Settled(input Input) Account {
	account := input.Account
	enables := input.Person.Enables
	for _, linked := range input.Guests {
		enables += linked.Person.Enables
	}
	if account.ID != "" && account.Enables != enables {
		// If the user could not be reactivated yet, the right to do so is kept.
		account.Locked = account.Suspended
		account.Enables = enables
	}
	return account
}
