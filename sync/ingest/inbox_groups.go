package ingest

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"strings"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/membership"
	"github.com/idbridge/idbridge/sync/plan"
)

// PutGroups stages changes to groups, and returns the id of the first. They are
// recorded even while the source's groups are not synced, as nobody sends them again.
func (i *Inbox) PutGroups(ctx context.Context, step *store.Step, pushes ...connectors.GroupPush) (id string, err error) {
	if i, err = i.underNewest(ctx, step); err != nil {
		return "", err
	}
	editor := membership.NewEditor(i.Rows, step, i.Name, i.Policies)
	for _, push := range pushes {
		if push.Entry.Attributes != nil || push.Deleted {
			if push.Entry.ID, err = i.stageGroup(ctx, step, push); err != nil {
				return "", err
			}
		}
		if err := errors.Join(editor.Add(ctx, push.Entry.ID, push.Joined), editor.Remove(ctx, push.Entry.ID, push.Left)); err != nil {
			return "", err
		}
		id = cmp.Or(id, push.Entry.ID)
	}
	return id, nil
}

func (i *Inbox) stageGroup(ctx context.Context, step *store.Step, push connectors.GroupPush) (id string, err error) {
	var old table.Record[plan.Group]
	if err := table.Load(ctx, i.Rows, ledger.Groups.Into(&old, cmp.Or(push.Entry.ID, push.WantedID))); err != nil {
		return "", err
	}
	// A group that has gone keeps its id, and with it its role bindings, for as long as the pool has it.
	if push.Entry.ID == "" && (old.Exists() || strings.TrimSpace(push.WantedID) == "" || !usableID(push.WantedID)) {
		old = table.Record[plan.Group]{ID: push.SpareID}
	}
	policy := i.Policies[i.Name]
	group := plan.Group{Source: i.Name, DN: push.Entry.DN, Group: i.GroupMapper.Map(push.Entry), Rival: old.Value.Rival}.Continuing(old.Value)
	switch {
	case old.Exists() && old.Value.Source != i.Name:
		return old.ID, nil
	case push.Deleted:
		if group, err = i.removeGroup(ctx, step, old); err != nil {
			return "", err
		}
	case group.Name == "" && policy.Groups:
		return "", &connectors.RefusedError{Cause: group.Problems[0].Cause, Cure: group.Problems[0].Cure}
	case reflect.DeepEqual(group, old.Value), i.superseded && old.Exists():
		return old.ID, nil
	}
	ledger.Groups.Replace(step, old, group)
	ledger.GroupCauses.Put(step, old.ID, ledger.CausePush)
	if !old.Exists() || push.Deleted {
		ledger.Rescan(step, old.ID, push.Deleted)
	} else {
		step.Enqueue = append(step.Enqueue, ledger.GroupWork(old.ID, false))
	}
	return old.ID, nil
}

func (i *Inbox) removeGroup(ctx context.Context, step *store.Step, old table.Record[plan.Group]) (plan.Group, error) {
	group := old.Value.Removed(i.Policies[i.Name], i.Rows.Clock())
	if !group.Withheld() {
		return group, nil
	}
	decision, err := holds.Keeper{Rows: i.Rows, Policies: i.Policies}.Admit(ctx, step, old.ID, group.Request())
	if decision.Hold != "" {
		i.Log.Warn(holds.Announcement, "hold", decision.Hold, "kind", decision.Risk, "group", group.Name)
	}
	return group.WithDecision(decision, i.Policies, i.Rows.Clock()), err
}

// remapGroups maps the stored groups again, and notes whose delete_after has passed.
func (i *Inbox) remapGroups(ctx context.Context, rows store.Rows, since int64) (count int, err error) {
	mapped := map[string]mapping.Group{}
	if err := i.EachGroup(ctx, func(entries []connectors.Entry) error {
		for _, entry := range entries {
			mapped[entry.ID] = i.GroupMapper.Map(entry)
		}
		return nil
	}); err != nil {
		return 0, err
	}
	return len(mapped), ledger.Groups.Scan(ctx, rows, nil, func(groups []table.Record[plan.Group]) error {
		steps := make([]store.Step, len(groups))
		for index, old := range groups {
			group := old.Value
			if again, present := mapped[old.ID]; present {
				group.Group = again
			} else if group.Removal != nil && (group.Removal.Action == i.Policies[i.Name].OnRemove || group.Gate.Hold != "") {
				group = group.Removed(i.Policies[i.Name], i.Rows.Clock())
			}
			if group.Source == i.Name && old.Version <= since && !reflect.DeepEqual(group, old.Value) {
				ledger.Groups.Replace(&steps[index], old, group)
			}
		}
		_, err := table.Commit(ctx, rows, table.IDs(groups), steps)
		return err
	})
}
