// Package inspect answers an administrator's questions: the state of everything,
// and the story of one person or group. It changes nothing.
package inspect

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
)

// Status is the state of everything. Its JSON is the output of "status".
type Status struct {
	PoolID string    `json:"userpool_id"`
	Now    time.Time `json:"now"`
	// Healthy is set when there are no Problems.
	Healthy    bool                   `json:"healthy"`
	Problems   []ledger.Problem       `json:"problems"`
	Paused     bool                   `json:"paused"`
	Sources    []Source               `json:"sources"`
	Queue      Queue                  `json:"queue"`
	Operations []Operation            `json:"operations"`
	Failures   []*runner.FailureGroup `json:"failures"`
	Holds      []holds.Hold           `json:"holds"`
}

// Source is the state of one source.
type Source struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// LastRun is nil before the first.
	LastRun     *ledger.Run `json:"last_run"`
	LastSuccess time.Time   `json:"last_success,omitzero"`
	// NextRun is when a daemon would make it.
	NextRun time.Time `json:"next_run"`
	// Lag is the seconds since it was last known to be read up to date, or nil if it never was.
	Lag *float64 `json:"lag_seconds"`
	// Error is that of the last run, or of the watch.
	Error string `json:"error,omitempty"`
	// People and Groups are as of the last complete run.
	People      int `json:"people"`
	Groups      int `json:"groups"`
	Failures    int `json:"failures"`
	Holds       int `json:"holds"`
	HeldChanges int `json:"held_changes"`

	// Runs are the latest, oldest first.
	Runs []ledger.Run `json:"-"`
}

// Queue counts the people and groups that need attention.
type Queue struct {
	Urgent       int     `json:"urgent"`
	Bulk         int     `json:"bulk"`
	Delayed      int     `json:"delayed"`
	Working      int     `json:"working"`
	OldestUrgent float64 `json:"oldest_urgent_seconds"`
	OldestBulk   float64 `json:"oldest_bulk_seconds"`
}

// Operation is a change that has been begun.
type Operation struct {
	ledger.Who
	Action plan.Action `json:"action"`
	// ID is empty until the cloud has answered.
	ID string `json:"operation_id,omitempty"`
}

// ReadSources returns each source's runs and lag, without counting failures or holds.
func ReadSources(ctx context.Context, opened *runner.Runner) ([]Source, error) {
	now, sources := opened.Store.Clock(), make([]Source, len(opened.Sources))
	for index, configured := range opened.Sources {
		var history table.Record[ledger.History]
		var cursor table.Record[ledger.Cursor]
		if err := table.Load(ctx, opened.Store, ledger.Histories.Into(&history, configured.Name), ledger.Cursors.Into(&cursor, configured.Name)); err != nil {
			return nil, err
		}
		complete, runs := history.Value.LastComplete, history.Value.Runs
		source := Source{
			Name: configured.Name, Type: configured.Type, LastSuccess: complete.Finished, NextRun: configured.NextRun(history.Value, cursor.Value, now).UTC(),
			People: complete.People, Groups: complete.Groups, Runs: runs,
		}
		if len(runs) > 0 {
			source.LastRun, source.Error = &runs[len(runs)-1], runs[len(runs)-1].Error
		}
		if configured.Watch {
			source.Error = cmp.Or(source.Error, cursor.Value.Error)
		}
		switch current := complete.Started; {
		case configured.SCIM != nil:
			source.Lag = new(0.0) // what is acknowledged is stored
		case !current.IsZero():
			// A watch that has started afresh may have missed something.
			if cursor.Value.At.After(current) && cursor.Value.Blind == "" && !cursor.Value.ResetAt.After(current) {
				current = cursor.Value.At
			}
			source.Lag = new(max(now.Sub(current), 0).Round(time.Millisecond).Seconds())
		}
		sources[index] = source
	}
	return sources, nil
}

// ReadStatus needs only the store.
func ReadStatus(ctx context.Context, opened *runner.Runner) (status Status, err error) {
	status = Status{PoolID: opened.Config.Hub.UserpoolID, Now: opened.Store.Clock()}
	depth, err := opened.Store.Depth(ctx)
	if err != nil {
		return status, err
	}
	status.Queue = Queue{
		Urgent: depth.Urgent.Due, Bulk: depth.Bulk.Due, Delayed: depth.Delayed, Working: len(depth.Leased),
		OldestUrgent: depth.Urgent.Oldest.Seconds(), OldestBulk: depth.Bulk.Oldest.Seconds(),
	}
	if status.Operations, err = operations(ctx, opened, depth.Leased); err != nil {
		return status, err
	}
	if status.Failures, status.Holds, err = opened.Attention(ctx); err != nil {
		return status, err
	}
	status.Sources, err = ReadSources(ctx, opened)
	for index := range status.Sources {
		status.count(&status.Sources[index])
	}
	if err == nil {
		err = status.judge(ctx, opened)
	}
	return status, err
}

func (s Status) count(source *Source) {
	failing := map[ledger.Who]bool{}
	for _, group := range s.Failures {
		for _, who := range group.Subjects {
			if who.Source == source.Name {
				failing[who] = true
			}
		}
	}
	source.Failures = len(failing)
	for _, hold := range s.Holds {
		if hold.Source == source.Name {
			source.Holds, source.HeldChanges = source.Holds+1, source.HeldChanges+len(hold.Subjects)
		}
	}
}

func operations(ctx context.Context, opened *runner.Runner, leased []string) ([]Operation, error) {
	var people, groups []string
	for _, id := range leased {
		if key, isGroup := ledger.GroupOfWork(id); isGroup {
			groups = append(groups, key)
		} else {
			people = append(people, id)
		}
	}
	found := []Operation{}
	add := func(who ledger.Who, intent *plan.Intent) {
		if intent != nil {
			found = append(found, Operation{Who: who, Action: intent.Change.Action, ID: intent.OperationID})
		}
	}
	cases, err := ledger.Cases(ctx, opened.Store, people...)
	for _, one := range cases {
		add(ledger.Identify(one.Input(opened.Policies, time.Time{})), one.Account.Value.Intent)
	}
	groupCases, groupErr := ledger.GroupCases(ctx, opened.Store, groups...)
	for _, one := range groupCases {
		add(one.Who(), one.Account.Value.Intent)
	}
	slices.SortFunc(found, func(a, b Operation) int { return a.Compare(b.Who) })
	return found, errors.Join(err, groupErr)
}
