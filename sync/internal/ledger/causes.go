package ledger

import (
	"cmp"

	"github.com/idbridge/idbridge/internal/store/table"
)

// What can lead to a change, apart from an approval.
const (
	CauseRun   = "run"
	CauseWatch = "watch"
	CausePush  = "push"
)

// GroupCauses has what last changed a group or its members between full runs, by the group's key.
const GroupCauses table.Of[string] = "group_causes"

// Cause returns what has last changed the person, unless the account has been written since.
// Any difference that is left then has been found by a full run.
func (c Case) Cause() string {
	cause, latest := "", c.Account.Version
	for _, row := range c.Rows() {
		if row.Version >= latest {
			cause, latest = row.Value.Cause, row.Version
		}
	}
	return cmp.Or(cause, CauseRun)
}
