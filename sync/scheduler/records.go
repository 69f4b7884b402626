package scheduler

import (
	"cmp"
	"maps"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
)

// status stands in a record for whether a user is suspended.
const status mapping.Field = "status"

// record keeps the intent's change for the audit log. The commit that ends the intent stores it.
func (t *task) record(event Event) {
	if t.Rehearse {
		return
	}
	change, key := event.Change, t.lease.ID
	if job, isGroup := t.subject.(*groupJob); isGroup {
		key = job.key
	}
	entry := audit.Entry{
		At: t.Store.Clock(), Actor: "source " + event.Who.Source, Action: string(change.Action), Subject: event.Who.Name(), Detail: change.Detail(),
		Source: event.Who.Source, Cause: causeOf(t.subject.intent()), OperationID: event.OperationID, Keys: []string{key},
	}
	switch change.Action {
	case plan.Update, plan.UpdateGroup:
		entry.Old, entry.New = mapping.Fields{}, change.Fields
		for field := range change.Fields {
			entry.Old[field] = event.Before[field]
		}
	case plan.Suspend:
		entry.Old, entry.New = mapping.Fields{status: "active"}, mapping.Fields{status: "suspended"}
	case plan.Reactivate:
		entry.Old, entry.New = mapping.Fields{status: "suspended"}, mapping.Fields{status: "active"}
	case plan.Delete, plan.DeleteGroup:
		entry.Old = event.Before
	default:
		if entry.New = change.Fields; change.Suspended {
			entry.New = mapping.Fields{status: "suspended"}
			maps.Copy(entry.New, change.Fields)
		}
	}
	for _, member := range change.Members {
		entry.Members, entry.Keys = append(entry.Members, member.Login), append(entry.Keys, member.Key)
	}
	t.records = append(t.records, entry)
}

// recordUnconfirmed is record for an intent that is given up though it may have been carried out.
func (t *task) recordUnconfirmed() {
	intent := t.subject.intent()
	event := Event{Who: t.subject.who(), Change: intent.Change, Before: t.subject.poolFields(), OperationID: intent.OperationID}
	event.Change.Reason = "unconfirmed: the cloud cannot say whether this was made"
	t.record(event)
}

// withRecords returns a step that also stores what record has kept.
func (t *task) withRecords(step store.Step) store.Step {
	step.Writes, step.Links = slices.Clip(step.Writes), slices.Clip(step.Links)
	audit.Changes.Stage(&step, t.records...)
	return step
}

func causeOf(intent *plan.Intent) string { return cmp.Or(intent.Cause, ledger.CauseRun) }

func (j *personJob) poolFields() mapping.Fields { return j.account.Fields }
func (g *groupJob) poolFields() mapping.Fields  { return g.account.Fields() }
