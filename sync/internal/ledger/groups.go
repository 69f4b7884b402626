package ledger

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// The tables of groups. A group's key is its source's immutable id. The members
// are the business of package membership.
const (
	// Groups holds what the sources say, by key.
	Groups table.Of[plan.Group] = "groups"
	// GroupAccounts holds the organization's last known state, by key.
	GroupAccounts table.Of[plan.GroupAccount] = "group_accounts"
	// GroupNames holds the key that last claimed a folded name. It counts only while that group still does.
	GroupNames table.Of[string] = "group_names"
	// Audits has a row for each group that is to be compared with the cloud, and
	// Rescans for each whose every member is to be looked at.
	Audits  table.Of[Audit]    = "audits"
	Rescans table.Of[struct{}] = "rescans"
	// GroupAliases holds the key for each pool group that has been rematched, by the pool group's id.
	GroupAliases table.Of[string] = "group_aliases"
)

// Audit is a request to compare a group with the cloud.
type Audit struct {
	// Restored is as in plan.Account.
	Restored bool `json:"restored,omitempty"`
}

// groupPrefix sets groups apart in the queue. No person's id starts with a tab.
const groupPrefix = "\tgroup "

// GroupWork returns the work for a group.
func GroupWork(key string, urgent bool) store.Work {
	return store.Work{ID: groupPrefix + key, Urgent: urgent}
}

// GroupOfWork returns the key of the group that a queued id stands for, if it is a group's.
func GroupOfWork(id string) (key string, isGroup bool) { return strings.CutPrefix(id, groupPrefix) }

// Rescan adds to a step the work of looking at a group and at all its members.
func Rescan(step *store.Step, key string, urgent bool) {
	Rescans.Put(step, key, struct{}{})
	step.Enqueue = append(step.Enqueue, GroupWork(key, urgent))
}

// GroupCase is a group's row with its account.
type GroupCase struct {
	Group   table.Record[plan.Group]
	Account table.Record[plan.GroupAccount]
}

// Input returns the planner's view of the case, as if nobody else wanted the name.
func (c GroupCase) Input(policies plan.Policies) plan.GroupInput {
	return plan.GroupInput{Key: c.Group.ID, Group: c.Group.Value, Account: c.Account.Value, Policies: policies}
}

// Who names the group.
func (c GroupCase) Who() Who {
	group := c.Group.Value
	return Who{Source: group.Source, ExternalID: c.Group.ID, Group: cmp.Or(group.Name, c.Account.Value.Name, group.DN), DN: group.DN}
}

// GroupCases returns one case for each key, in order.
func GroupCases(ctx context.Context, rows store.Rows, keys ...string) ([]GroupCase, error) {
	cases := make([]GroupCase, len(keys))
	var reads []table.Read
	for index, key := range keys {
		reads = append(reads, Groups.Into(&cases[index].Group, key), GroupAccounts.Into(&cases[index].Account, key))
	}
	return cases, table.Load(ctx, rows, reads...)
}

// AllGroupCases returns the case of every group, in order of key.
func AllGroupCases(ctx context.Context, rows store.Rows) (all []GroupCase, err error) {
	err = Groups.Scan(ctx, rows, nil, func(groups []table.Record[plan.Group]) error {
		cases, err := GroupCases(ctx, rows, table.IDs(groups)...)
		all = append(all, cases...)
		return err
	})
	slices.SortFunc(all, func(a, b GroupCase) int { return strings.Compare(a.Group.ID, b.Group.ID) })
	return all, err
}
