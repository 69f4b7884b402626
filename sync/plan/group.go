package plan

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"

	"github.com/idbridge/idbridge/mapping"
)

// Group is what a source says about one group's immutable id, apart from its members.
type Group struct {
	Source string `json:"source"`
	DN     string `json:"dn,omitempty"`
	mapping.Group
	Removal *Removal `json:"removal,omitempty"`
	Gate    Decision `json:"gate,omitzero"`
	// Rival is another source that has this id in scope, and takes the group over if it is removed.
	Rival string `json:"rival,omitempty"`
	// Twins are the DNs of other groups of the source that have had this id.
	Twins []string `json:"twins,omitempty"`
	// Successor is the key of the group that has this one's pool group since a rematch, and Predecessors are the reverse.
	Successor    string   `json:"successor,omitempty"`
	Predecessors []string `json:"predecessors,omitempty"`
}

// Continuing returns what a source now says of a group, with the links that a rematch gave its earlier row.
func (g Group) Continuing(earlier Group) Group {
	g.Successor, g.Predecessors = earlier.Successor, earlier.Predecessors
	return g
}

// Request returns what the group's removal or re-creation asks of the guard, or the zero Request.
func (g Group) Request() Request {
	if g.Removal == nil && g.Gate.Imposed() {
		return g.Gate.Request
	}
	if g.Removal == nil || g.Removal.Action == RemoveKeeps || g.Rival != "" || g.Successor != "" {
		return Request{}
	}
	return Request{Source: g.Source, Risk: RiskGroup, Value: g.Removal.asks()}
}

// Withheld reports whether the group's removal needs the guard's leave.
func (g Group) Withheld() bool {
	return g.Request() != Request{} && g.Gate != Decision{Request: g.Request()}
}

// Awaiting returns the group's removal as it is put to the guard.
func (g Group) Awaiting(key string) Withheld {
	withheld := Withheld{Key: key, Request: g.Request()}
	if g.Gate.Request == withheld.Request {
		withheld.Answer = g.Gate
	}
	return withheld
}

// Managed reports whether the group's members are ours to decide. While a
// removal waits, nothing is known of them.
func (g Group) Managed(policies Policies) bool {
	return policies[g.Source].Groups && g.Successor == "" && (g.Removal == nil || g.Request() != Request{} && !g.Withheld())
}

// Removed returns the group after its absence has been proven.
func (g Group) Removed(policy Policy, now time.Time) Group {
	g.Removal = g.Removal.renewed(g.Gate, policy, now)
	if g.Gate.Request != g.Request() {
		g.Gate = Decision{}
	}
	return g
}

// WithDecision returns the group with the guard's decision.
func (g Group) WithDecision(decision Decision, policies Policies, now time.Time) Group {
	g.Gate = decision
	if decision.Hold == "" {
		g.Removal = g.Removal.released(policies[g.Source], now)
	}
	return g
}

// PoolGroup is a group as the organization has it.
type PoolGroup struct {
	// ID is empty when there is no such group.
	ID          string `json:"id,omitempty"`
	Name        string `json:"name,omitempty"`
	Description string `json:"description,omitempty"`
}

// ListedGroup returns a group as the API gave it, which may be nil.
func ListedGroup(group *organizationmanager.Group) PoolGroup {
	return PoolGroup{ID: group.GetId(), Name: group.GetName(), Description: group.GetDescription()}
}

// Fields returns the group's name and description.
func (g PoolGroup) Fields() mapping.Fields {
	fields := mapping.Fields{}
	fields.Set(mapping.GroupName, g.Name)
	fields.Set(mapping.GroupDescription, g.Description)
	return fields
}

// GroupAccount is the organization's last known state for one group.
type GroupAccount struct {
	PoolGroup
	// Unsure means that the cloud must be asked before anything is planned.
	Unsure bool    `json:"unsure,omitempty"`
	Intent *Intent `json:"intent,omitempty"`
	Recent Recent  `json:"recent,omitempty"`
}

// Applied returns the account after a change has succeeded.
func (a GroupAccount) Applied(change Change) GroupAccount {
	if change.Action == DeleteGroup {
		return GroupAccount{}
	}
	a.ID, a.Name, a.Intent = change.GroupID, cmp.Or(change.Fields[mapping.GroupName], a.Name), nil
	if description, changed := change.Fields[mapping.GroupDescription]; changed {
		a.Description = description
	}
	return a
}

// GroupInput is everything that the plan for a group depends on.
type GroupInput struct {
	Key      string
	Group    Group
	Account  GroupAccount
	Policies Policies
	// Holder is whoever has, or comes first for, WantedName.
	Holder *NameHolder
	// Impatient is set once a holder has been given time to give the name up.
	Impatient bool
	// Deferred keeps the group from being created. Moving keeps it only from becoming the twin of one under an old id.
	Deferred, Moving bool
}

// NameHolder is the group that stands between another and its name.
type NameHolder struct {
	// Ours is nil for a group that no source accounts for.
	Ours *GroupInput
	PoolGroup
	ExternalID string
	// Elsewhere is set for an external group of another pool or federation.
	Elsewhere bool
	// RingBreaker is set when the holder, through any number of others, is
	// waiting for this group's name. It is the key of the one that steps aside.
	RingBreaker string
}

// GroupPlan is what to do for one group, apart from its members.
type GroupPlan struct {
	// Change is the next one. It has no Action if none is left.
	Change              Change
	Problems, Conflicts []mapping.Problem
	// Waiting is set when the wanted name is about to be free.
	Waiting bool
	// Forget is set when both the group and its account are gone.
	Forget bool
}

// suffixed returns the group's name with a mark that depends on its id alone,
// so that it is the same in every run, and after the loss of the store.
func (i GroupInput) suffixed(mark string) string {
	suffix := fmt.Sprintf("-%s%.4x", mark, sha256.Sum256([]byte(i.Key)))
	return i.Group.Name[:min(len(i.Group.Name), mapping.MaxGroupName-len(suffix))] + suffix
}

// WantedName returns the name that the group would like and does not have, or
// nothing. A group that has had to take a suffix keeps it.
func (i GroupInput) WantedName() string {
	synced := i.Policies[i.Group.Source].Groups && i.Group.Removal == nil && i.Group.Successor == ""
	if name := i.Account.Name; !synced || name == i.Group.Name || name == i.suffixed("") {
		return ""
	}
	return i.Group.Name
}

// Claims reports whether the group has a name, or is about to have it.
func (i GroupInput) Claims(name string) bool {
	return strings.EqualFold(i.Account.Name, name) || strings.EqualFold(i.WantedName(), name) ||
		i.Account.Intent != nil && strings.EqualFold(i.Account.Intent.Change.Fields[mapping.GroupName], name)
}

// givesUp reports whether the group is about to let go of a name.
func (i GroupInput) givesUp(name string) bool {
	if group := i.Group; group.Removal != nil {
		return i.Account.ID == "" || group.Removal.deletes() && group.Gate.Hold == ""
	}
	return i.WantedName() != "" && !strings.EqualFold(i.WantedName(), name)
}

// MakeGroup returns the plan for one group.
func MakeGroup(input GroupInput) (planned GroupPlan) {
	group, account := input.Group, input.Account
	if !input.Policies[group.Source].Groups {
		return planned // not ours, so left alone
	}
	if group.Successor != "" {
		return GroupPlan{Forget: group.Removal != nil}
	}
	if account.ID == "" && group.Removal == nil && (group.Withheld() || input.Deferred || group.LeftOut) {
		return planned
	}
	if group.Removal != nil {
		planned.Forget = account.ID == ""
		if !planned.Forget && group.Removal.deletes() && group.Managed(input.Policies) {
			planned.Change = Change{Action: DeleteGroup, GroupID: account.ID, Reason: reasonRemoved}
		}
		return planned
	}
	planned.Problems = group.Problems
	if group.Rival != "" && input.Policies[group.Rival].Groups {
		planned.Conflicts = []mapping.Problem{{
			Field: mapping.ExternalID, Cure: "narrow the scope of one of the two sources",
			Cause: fmt.Sprintf("source %s has a group with the same id as %s in source %s, which keeps it", group.Rival, group.DN, group.Source),
		}}
	}
	if holder := input.Holder; account.ID == "" && holder != nil && holder.adoptable() && input.Policies[group.Source].AdoptGroups && !group.NameAltered {
		planned.Change = Change{Action: AdoptGroup, GroupID: holder.ID, Fields: holder.Fields()}
		return planned
	}
	fields := mapping.Fields{}
	fields.Set(mapping.GroupName, planned.chooseName(input))
	if account.ID == "" {
		if len(fields) > 0 {
			fields.Set(mapping.GroupDescription, group.Description)
			planned.Change = Change{Action: CreateGroup, Fields: fields}
		}
		return planned
	}
	if !group.DescriptionUnmanaged && group.Description != account.Description {
		fields[mapping.GroupDescription] = group.Description
	}
	if len(fields) > 0 {
		planned.Change = Change{Action: UpdateGroup, GroupID: account.ID, Fields: fields}
	}
	return planned
}

func (h NameHolder) adoptable() bool { return h.Ours == nil && h.ExternalID == "" && !h.Elsewhere }

// chooseName returns the name to take now, or nothing.
func (p *GroupPlan) chooseName(input GroupInput) string {
	wanted, holder := input.WantedName(), input.Holder
	switch {
	case wanted == "", holder == nil:
		return wanted
	case input.Moving && input.Account.ID == "" && holder.Ours != nil && (holder.Ours.Group.Removal != nil || holder.Ours.Group.Source != input.Group.Source):
		p.Conflicts = append(p.Conflicts, mapping.Problem{
			Field: mapping.GroupName, Cure: `run "idbridge rematch" if they are the same group, or give this one another name`,
			Cause: fmt.Sprintf("%s wants the name %s, which %s has under another id", input.Group.DN, wanted, holder.Ours.Group.DN),
		})
		return ""
	case holder.Ours != nil && holder.Ours.givesUp(wanted) && !input.Impatient:
		if holder.RingBreaker == input.Key {
			return input.suffixed("aside-")
		}
		p.Waiting = true
		return ""
	case holder.Ours != nil, holder.Elsewhere:
		return input.suffixed("")
	}
	conflict := mapping.Problem{
		Field: mapping.GroupName, Cure: "rename that group, or give this one another name",
		Cause: fmt.Sprintf("%s wants the name %s, which belongs to the unmanaged group %s", input.Group.DN, wanted, holder.ID),
	}
	if holder.ExternalID != "" {
		conflict.Cause += fmt.Sprintf(", whose external id %s is in no source", holder.ExternalID)
		conflict.Cure += `; if it is this group under an old id, run "idbridge rematch"`
	} else if input.Account.ID == "" && !input.Group.NameAltered {
		conflict.Cure = "set adopt: true if they are the same group, or " + conflict.Cure
	}
	p.Conflicts = append(p.Conflicts, conflict)
	return ""
}
