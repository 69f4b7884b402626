package ledger

import (
	"context"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
)

const (
	// Histories holds each source's recent full runs, by source name.
	Histories table.Of[History] = "histories"
	// Cursors holds where each source's watch resumes, by source name.
	Cursors table.Of[Cursor] = "cursors"
	// Windows holds the risky changes that a watch has lately let through, by "source/risk".
	Windows table.Of[[]Tally] = "windows"

	keptRuns = 50
)

// Run is one full read of a source, with the comparison that followed.
type Run struct {
	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished"`
	// Settings is a digest of the source's scope and mapping.
	Settings string `json:"settings"`
	Counts
	// Queued is how many people were found to need attention.
	Queued int `json:"queued"`
	// Error is empty for a run that completed.
	Error string `json:"error,omitempty"`
}

// Counts tells what a read found, compared with the one before.
type Counts struct {
	People  int `json:"people"`
	Added   int `json:"added"`
	Changed int `json:"changed"`
	Removed int `json:"removed"`
	Groups  int `json:"groups"`
	// SkippedMembers are neither people nor groups, or do not exist.
	SkippedMembers int `json:"skipped_members"`
}

// History is a source's latest runs, oldest first.
type History struct {
	Runs         []Run `json:"runs"`
	LastComplete Run   `json:"last_complete,omitzero"`
	// Begun is when the latest run started. One that was cut short may have stored people without queueing them.
	Begun time.Time `json:"begun,omitzero"`
}

// Cursor is where a watch resumes.
type Cursor struct {
	Position []byte `json:"position"`
	// ResetAt is when something was last found to have been missed, as when a
	// watch has to start afresh. A full run that starts later makes up for it.
	ResetAt time.Time `json:"reset_at,omitzero"`
	// At is when the watch last knew that it had seen every change, and Error why it no longer does.
	At    time.Time `json:"at,omitzero"`
	Error string    `json:"error,omitempty"`
	// Blind is as in connectors.Changes.
	Blind string `json:"blind,omitempty"`
	// CensusesAsked counts the watch's requests for a census, and CensusesDone those that one has followed.
	CensusesAsked int `json:"censuses_asked,omitempty"`
	CensusesDone  int `json:"censuses_done,omitempty"`
}

// Tally is a number of changes made at one time.
type Tally struct {
	At    time.Time `json:"at"`
	Count int       `json:"count"`
}

// RecordRun adds a run to a source's history.
func RecordRun(ctx context.Context, rows store.Rows, source string, run Run) error {
	return Histories.Update(ctx, rows, source, func(history *History) {
		history.Runs = append(history.Runs[max(len(history.Runs)-keptRuns+1, 0):], run)
		if run.Error == "" {
			history.LastComplete = run
		}
	})
}

// RequestRun makes a source's full run due.
func RequestRun(ctx context.Context, backend store.Store, source string) error {
	now, err := backend.Now(ctx)
	if err != nil {
		return err
	}
	return Cursors.Update(ctx, backend, source, func(cursor *Cursor) { cursor.ResetAt = now.UTC() })
}
