package runner

import (
	"cmp"
	"context"
	"slices"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Row is what became of one person in a run.
type Row struct {
	ledger.Who
	FullName string
	// Outcome is done, planned, failed, held, pending or unchanged.
	Outcome                        string
	Actions, Reasons, OperationIDs []string
}

func (r *Result) row(who ledger.Who) *Row {
	key := cmp.Or(who.ExternalID, "\t"+who.DN) // an entry may have no id
	if r.rows[key] == nil {
		r.rows[key] = &Row{Who: who}
	}
	return r.rows[key]
}

func (r *Result) addToRow(event scheduler.Event) {
	row := r.row(event.Who)
	row.Who, row.FullName, row.Outcome = event.Who, event.Before[mapping.FullName], "done"
	row.Actions = append(row.Actions, string(event.Change.Action))
	if event.OperationID == "" {
		row.Outcome = "planned"
	} else {
		row.OperationIDs = append(row.OperationIDs, event.OperationID)
	}
	if detail := event.Change.Detail(); detail != "" {
		row.Reasons = append(row.Reasons, detail)
	}
}

// rows has everybody of some sources, in order of login.
func (r *Runner) rows(ctx context.Context, sources []*Source, result *Result) ([]Row, error) {
	for _, hold := range result.Holds {
		for _, held := range hold.Subjects {
			if held.Group == "" {
				row := result.row(held.Who)
				row.Outcome, row.Actions, row.Reasons = "held", append(row.Actions, string(hold.Risk)), append(row.Reasons, hold.ID+": "+held.Change)
			}
		}
	}
	for _, group := range result.Failures {
		for _, who := range group.Subjects {
			if who.Group == "" {
				row := result.row(who)
				row.Outcome, row.Reasons = "failed", append(row.Reasons, group.Cause+"; "+group.Cure)
			}
		}
	}
	err := ledger.People.Scan(ctx, r.Store, nil, func(people []table.Record[plan.Person]) error {
		cases, err := ledger.Cases(ctx, r.Store, table.IDs(people)...)
		for _, found := range cases {
			result.completeRow(found.Input(r.Policies, r.Store.Clock()), sources)
		}
		return err
	})
	rows := make([]Row, 0, len(result.rows))
	for _, row := range result.rows {
		rows = append(rows, *row)
	}
	slices.SortFunc(rows, func(a, b Row) int { return a.Compare(b.Who) })
	return rows, err
}

func (r *Result) completeRow(input plan.Input, sources []*Source) {
	merged := input.Merged()
	if merged == nil || !slices.ContainsFunc(merged.Voices, func(contributor plan.Contributor) bool {
		return slices.ContainsFunc(sources, func(source *Source) bool { return source.Name == contributor.Source })
	}) {
		return
	}
	row := r.row(ledger.Identify(input))
	row.FullName = merged.Fields[mapping.FullName]
	if len(row.Actions) > 0 {
		return
	}
	for _, change := range plan.Make(input).Changes {
		row.Actions = append(row.Actions, string(change.Action))
	}
	if row.Outcome == "" && len(row.Actions) > 0 {
		row.Outcome, row.Reasons = "pending", []string{"left for a later run"}
	}
	row.Outcome = cmp.Or(row.Outcome, "unchanged")
}
