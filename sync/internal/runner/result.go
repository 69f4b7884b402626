package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/survey"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Result is what a run did, or would do. Its JSON is the output of --json.
type Result struct {
	Sources []SourceResult `json:"sources"`
	// Pool is nil if the pool was not listed.
	Pool *survey.Report `json:"pool"`
	// People and Groups are filled only by a rehearsal.
	People []*Changes `json:"people,omitzero"`
	Groups []*Changes `json:"groups,omitzero"`
	// Totals counts members, where an action is for members.
	Totals map[plan.Action]int `json:"totals"`
	// GeneratedPasswords counts by reason the users created with a password that nobody knows.
	GeneratedPasswords map[string]int  `json:"generated_passwords"`
	Failures           []*FailureGroup `json:"failures"`
	Holds              []holds.Hold    `json:"holds"`
	Warnings           []string        `json:"warnings"`
	// Paused is set when a pause has kept all but lock-outs in the queue.
	Paused bool `json:"paused,omitempty"`

	mu sync.Mutex
	// listed is nil unless each change is listed. A rehearsal keeps its people in scratch, and listErr is the first failure of that.
	listed   map[string]*Changes
	scratch  store.Rows
	listErr  error
	byReason map[ledger.Reason]*FailureGroup
	// rows is nil unless a report is wanted. It is keyed by external id.
	rows map[string]*Row
}

// SourceResult is the outcome of one source's read.
type SourceResult struct {
	Name     string `json:"name"`
	Complete bool   `json:"complete"`
	Error    string `json:"error,omitempty"`
	ledger.Counts
	Queued int `json:"queued"`
	// UnusablePasswords counts by reason the people whose password cannot be carried.
	UnusablePasswords map[string]int `json:"unusable_passwords"`

	// Cause is the error behind Error.
	Cause error `json:"-"`
	// HashesHidden is set when the bind account may read no password hash.
	HashesHidden bool `json:"-"`
	// onlyGroups is set when the people were read in full all the same.
	onlyGroups bool
}

// FailureGroup is everybody who fails for one reason.
type FailureGroup struct {
	ledger.Reason
	Subjects []ledger.Who `json:"subjects"`
}

func newResult() *Result {
	result := &Result{
		Sources: []SourceResult{}, GeneratedPasswords: map[string]int{}, Totals: map[plan.Action]int{},
		Failures: []*FailureGroup{}, Holds: []holds.Hold{}, Warnings: []string{},
		byReason: map[ledger.Reason]*FailureGroup{},
	}
	for _, action := range plan.Actions() {
		result.Totals[action] = 0
	}
	return result
}

// ReadError tells which reads were incomplete, and why.
func (r *Result) ReadError() error {
	var errs []error
	for _, source := range r.Sources {
		if source.onlyGroups {
			errs = append(errs, fmt.Errorf("the read of the groups of source %s is incomplete, so no group or member was removed: %w", source.Name, source.Cause))
		} else if source.Cause != nil {
			errs = append(errs, fmt.Errorf("the read of source %s is incomplete, so nobody was removed: %w", source.Name, source.Cause))
		}
	}
	return errors.Join(errs...)
}

// Differs reports whether the pool is not as the sources say, for reasons that a sync can cure.
func (r *Result) Differs() bool {
	return r.Pool != nil && r.Pool.Deferred > 0 || slices.Max(slices.Collect(maps.Values(r.Totals))) > 0
}

// NeedsAttention reports whether anything is left for a person.
func (r *Result) NeedsAttention() bool { return len(r.Failures)+len(r.Holds) > 0 || r.Paused }

func (r *Result) addRead(name string, report ingest.Report) {
	read := SourceResult{Name: name, Cause: cmp.Or(report.Incomplete, report.GroupsIncomplete), Counts: report.Counts, UnusablePasswords: report.Unusable}
	read.Complete, read.HashesHidden = read.Cause == nil, report.HashesHidden
	if !read.Complete {
		read.Error, read.onlyGroups = read.Cause.Error(), report.Incomplete == nil
	}
	r.Sources = append(r.Sources, read)
	for _, warning := range report.Warnings {
		r.Warnings = append(r.Warnings, fmt.Sprintf("source %s: %s", name, warning))
	}
	for _, failure := range report.Failures {
		r.addFailure(failure)
	}
}

func (r *Result) addSurvey(report survey.Report) {
	r.Pool = &report
	for index := range r.Sources {
		r.Sources[index].Queued = report.Queued[r.Sources[index].Name]
	}
	for _, domain := range slices.Sorted(maps.Keys(report.ForeignDomains)) {
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"%s is not one of the pool's domains (logins in it: %d); set the source's domain, or add that one to the pool",
			domain, report.ForeignDomains[domain]))
	}
	if report.OldPasswords > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"passwords older than the pool's password lifetime, which may expire at once: %d; set hub.hashes.date: false to leave their date out",
			report.OldPasswords))
	}
	for _, source := range slices.Sorted(maps.Keys(report.Halted)) {
		r.Warnings = append(r.Warnings, report.Halted[source])
	}
	r.Warnings = append(r.Warnings, report.Quotas...)
	if count := len(report.OrphanGroups); count > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("groups of this pool whose external id no source knows, and which are left alone: %d, such as %s", count, report.OrphanGroups[0]))
	}
	if len(report.Orphans) > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"orphans, who are active and have an external id that no source knows: %d; "+
				"\"rematch\" gives them to people who have new ids, and \"sync --claim-orphans SOURCE\" treats them as that source's removals",
			len(report.Orphans)))
	}
}

func (r *Result) addFailure(failure ledger.Failure) {
	for _, reason := range failure.Reasons {
		if r.byReason[reason.General()] == nil {
			r.byReason[reason.General()] = &FailureGroup{Reason: reason}
			r.Failures = append(r.Failures, r.byReason[reason.General()])
		}
		r.byReason[reason.General()].Subjects = append(r.byReason[reason.General()].Subjects, failure.Who)
	}
}

func (r *Result) addChange(ctx context.Context, event scheduler.Event) {
	if r.listed != nil {
		r.listChange(ctx, event)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.Totals[event.Change.Action] += max(len(event.Change.Members), 1)
	if event.Change.Action == plan.Create && event.Change.Password == "" {
		r.GeneratedPasswords[event.Change.Reason]++
	}
	if r.rows != nil && event.Who.Group == "" {
		r.addToRow(event)
	}
}

// finish puts every list in an order that does not depend on timing.
func (r *Result) finish() {
	for _, list := range [][]*Changes{r.People, r.Groups} {
		slices.SortFunc(list, func(a, b *Changes) int { return a.Compare(b.Who) })
	}
	for _, group := range r.Groups {
		for _, change := range group.Changes {
			slices.Sort(change.Members)
		}
	}
	for _, group := range r.Failures {
		slices.SortFunc(group.Subjects, ledger.Who.Compare)
	}
	slices.SortFunc(r.Failures, func(a, b *FailureGroup) int {
		return cmp.Or(a.Subjects[0].Compare(b.Subjects[0]), cmp.Compare(a.Cause, b.Cause))
	})
}
