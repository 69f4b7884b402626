package runner

import (
	"cmp"
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Changes are those for one person or group, in order.
type Changes struct {
	ledger.Who
	Changes []Change `json:"changes"`
	Notes   []string `json:"notes,omitempty"`
}

// Change is one call.
type Change struct {
	Action plan.Action   `json:"action"`
	Fields []FieldChange `json:"fields,omitempty"`
	// Members are the logins of those who are added to a group, or removed.
	Members []string `json:"members,omitempty"`
	// Suspended is set for a user who is created suspended.
	Suspended bool `json:"suspended,omitempty"`
	// Password is "synced" or "generated" for a user who is created.
	Password string `json:"password,omitempty"`
	Reason   string `json:"reason,omitempty"`
}

// FieldChange is a field's old and new value.
type FieldChange struct {
	Field mapping.Field `json:"field"`
	Old   string        `json:"old"`
	New   string        `json:"new"`
}

// rehearsed has each person's changes by external id. It is a table of the
// scratch store only, which keeps a large plan on disk and out of memory.
const rehearsed table.Of[Changes] = "rehearsed"

func (c *Changes) add(event scheduler.Event) {
	if len(c.Changes) == 0 {
		c.Notes = event.Notes
	}
	c.Who = event.Who
	change := describe(event)
	// How members fall into batches depends on timing.
	if index := slices.IndexFunc(c.Changes, func(old Change) bool { return old.Action == change.Action }); index >= 0 && len(change.Members) > 0 {
		c.Changes[index].Members = append(c.Changes[index].Members, change.Members...)
	} else {
		c.Changes = append(c.Changes, change)
	}
}

// listChanges has the result list each change, and not only count it. The scratch store may be nil.
func (r *Result) listChanges(scratch store.Rows) {
	r.scratch, r.People, r.Groups, r.listed = scratch, []*Changes{}, []*Changes{}, map[string]*Changes{}
}

func (r *Result) listChange(ctx context.Context, event scheduler.Event) {
	key, list, onDisk := event.Who.ExternalID, &r.People, r.scratch != nil
	if event.Who.Group != "" {
		key, list, onDisk = ledger.GroupWork(key, false).ID, &r.Groups, false
	}
	var err error
	if onDisk {
		err = rehearsed.Update(context.WithoutCancel(ctx), r.scratch, key, func(person *Changes) { person.add(event) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if onDisk {
		r.listErr = cmp.Or(r.listErr, err)
		return
	}
	if r.listed[key] == nil {
		r.listed[key] = &Changes{}
		*list = append(*list, r.listed[key])
	}
	r.listed[key].add(event)
}

// EachPerson visits a rehearsal's People, even if they were omitted. It
// must be called before the engine is closed, or makes another run.
func (r *Result) EachPerson(ctx context.Context, visit func(*Changes) error) error {
	if r.scratch == nil {
		return nil
	}
	var order []ledger.Who
	err := rehearsed.Scan(ctx, r.scratch, nil, func(people []table.Record[Changes]) error {
		for _, person := range people {
			order = append(order, person.Value.Who)
		}
		return nil
	})
	if err != nil {
		return err
	}
	slices.SortFunc(order, ledger.Who.Compare)
	for batch := range slices.Chunk(order, table.BatchSize) {
		ids := make([]string, len(batch))
		for index, who := range batch {
			ids[index] = who.ExternalID
		}
		people, err := rehearsed.Get(ctx, r.scratch, ids...)
		for index := 0; err == nil && index < len(people); index++ {
			err = visit(&people[index].Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// loadPeople fills People in.
func (r *Result) loadPeople(ctx context.Context) error {
	return r.EachPerson(ctx, func(person *Changes) error {
		r.People = append(r.People, person)
		return nil
	})
}

// describe returns a change with its old values beside the new.
func describe(event scheduler.Event) Change {
	change := Change{Action: event.Change.Action, Reason: event.Change.Reason}
	if change.Action == plan.Create {
		change.Suspended, change.Password = event.Change.Suspended, "synced"
		if event.Change.Password == "" {
			change.Password = "generated"
		}
	}
	if change.Action == plan.Adopt || change.Action == plan.AdoptGroup {
		change.Reason = "takes over " + event.Change.UserID + event.Change.GroupID
		return change
	}
	for _, member := range event.Change.Members {
		change.Members = append(change.Members, member.Login)
	}
	change.Fields = make([]FieldChange, 0, len(event.Change.Fields))
	for _, field := range append(mapping.AllFields(), mapping.GroupName, mapping.GroupDescription) {
		if value, ok := event.Change.Fields[field]; ok {
			change.Fields = append(change.Fields, FieldChange{Field: field, Old: event.Before[field], New: value})
		}
	}
	return change
}
