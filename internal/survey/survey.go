// Package survey is the second half of a full run. It lists the pool, finds
// accounts again by their external id, notices drift, queues everybody who
// needs attention, and puts the run's risky changes to the guard. A listing may
// lag, so it never overwrites what is known: it only has a worker ask again.
package survey

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// Cloud is the part of the pool's API that a survey reads.
type Cloud interface {
	Users(ctx context.Context, visit func([]*idp.User) error) error
	User(ctx context.Context, id string) (*idp.User, error)
	Resolve(ctx context.Context, externalIDs ...string) (map[string]string, error)
}

// Options describe a survey.
type Options struct {
	Rows     store.Rows
	Cloud    Cloud
	Pool     *idp.Userpool
	Policies plan.Policies
	// Complete has a key for each source of this run, and tells whether its read was complete.
	Complete map[string]bool
	// ClaimOrphans, if set, is the source whose removals the orphans become.
	ClaimOrphans string
	Progress     func(users int)
}

// Report is what a survey found.
type Report struct {
	// Users is how many users the pool had.
	Users int `json:"users"`
	// Unmanaged counts those whom no source accounts for, other than orphans.
	Unmanaged int `json:"unmanaged"`
	// Orphans are active, and have an external id that no source knows.
	Orphans []Orphan `json:"orphans"`
	// SuspendedInCloud counts the people whose suspension by a cloud administrator stands.
	SuspendedInCloud int `json:"suspended_in_cloud"`
	// OldPasswords counts the passwords to send that are older than the pool's password lifetime.
	OldPasswords int `json:"old_passwords"`
	// ForeignDomains counts the logins to send by domain, where that is not one of the pool's.
	ForeignDomains map[string]int `json:"foreign_domains,omitempty"`

	// Queued counts by source the people who need attention.
	Queued map[string]int `json:"-"`
}

// Orphan is a pool user who came from a source once.
type Orphan struct {
	UserID     string `json:"user_id"`
	Login      string `json:"login"`
	ExternalID string `json:"external_id"`
}

type surveyor struct {
	Options
	report Report
	// listed holds the external ids that the pool showed.
	listed ledger.Digests[struct{}]
	// strangers holds those of the last survey, until they are seen again.
	strangers map[string]plan.Stranger
	// wanted maps each login to the first newcomer who wants it.
	wanted  ledger.Digests[string]
	present map[string]int
	waves   holds.Waves
}

// Run makes a survey.
func Run(ctx context.Context, options Options) (Report, error) {
	s := &surveyor{
		Options: options, report: Report{Orphans: []Orphan{}, ForeignDomains: map[string]int{}, Queued: map[string]int{}},
		listed: ledger.NewDigests[struct{}](), wanted: ledger.NewDigests[string](),
		present: map[string]int{}, waves: holds.Waves{},
	}
	for _, phase := range []func(context.Context) error{s.listPool, s.findUnlisted, s.retryFailures, s.applyGuard} {
		if err := phase(ctx); err != nil {
			return s.report, err
		}
	}
	slices.SortFunc(s.report.Orphans, func(a, b Orphan) int { return strings.Compare(a.Login, b.Login) })
	return s.report, nil
}

// review plans for one person on the best knowledge that there is, and adds
// them to the step's work if they need any.
func (s *surveyor) review(step *store.Step, input plan.Input) {
	entry := input.Person.Owner(s.Policies)
	if entry == nil {
		return
	}
	if _, inRun := s.Complete[entry.Source]; !inRun {
		return
	}
	if entry.Removal == nil {
		s.present[entry.Source]++
	}
	planned := plan.Make(input)
	if input.Account.Intent != nil || input.Account.Unsure {
		planned.Withheld = plan.Make(input.Expected()).Withheld
	}
	s.waves.Add(entry.Source, input.Key, planned.Withheld)
	if planned.StaysSuspended {
		s.report.SuspendedInCloud++
	}
	for _, change := range planned.Changes {
		s.foresee(change, entry, input.Now)
	}
	if len(planned.Changes)+len(planned.Problems)+len(planned.Conflicts) > 0 || planned.Forget ||
		input.Account.Intent != nil || input.Account.Unsure {
		step.Enqueue = append(step.Enqueue, store.Work{ID: input.Key, Urgent: planned.Urgent(input.Account)})
		s.report.Queued[entry.Source]++
	}
}

// foresee counts what the pool will probably object to.
func (s *surveyor) foresee(change plan.Change, entry *plan.Entry, now time.Time) {
	_, domain, hasLogin := strings.Cut(mapping.FoldLogin(change.Fields[mapping.Username]), "@")
	domains := s.Pool.GetDomains()
	if hasLogin && len(domains) > 0 && !slices.ContainsFunc(domains, func(own string) bool { return strings.EqualFold(own, domain) }) {
		s.report.ForeignDomains[domain]++
	}
	days := int(s.Pool.GetPasswordLifetimePolicy().GetMaxDaysCount())
	if change.Password != "" && days > 0 && !entry.Password.SetAt.IsZero() && entry.Password.SetAt.AddDate(0, 0, days).Before(now) {
		s.report.OldPasswords++
	}
}

// retryFailures gives every failure another try, which also clears those that are cured.
func (s *surveyor) retryFailures(ctx context.Context) error {
	_, err := ledger.RetryFailures(ctx, s.Rows, func(source string) bool {
		_, inRun := s.Complete[source]
		_, configured := s.Policies[source]
		return inRun || !configured
	})
	return err
}

func (s *surveyor) applyGuard(ctx context.Context) error {
	keeper := holds.Keeper{Rows: s.Rows, Policies: s.Policies}
	for _, wave := range s.waves {
		// After an incomplete read, those marked earlier may be back unseen.
		if wave.Risk == plan.RiskRemoval && !s.Complete[wave.Source] {
			continue
		}
		if err := keeper.Decide(ctx, wave, s.present[wave.Source]); err != nil {
			return err
		}
	}
	return nil
}

// commit stores steps with their account changes. A step that meets a worker's
// change is reduced to having that person looked at again.
func (s *surveyor) commit(ctx context.Context, keys []string, steps []store.Step, changes []ledger.AccountChange) error {
	if err := ledger.PutAccounts(ctx, s.Rows, changes...); err != nil {
		return err
	}
	conflicted, err := table.Commit(ctx, s.Rows, keys, steps)
	if err != nil {
		return err
	}
	return table.Revise(ctx, s.Rows, conflicted, func(keys []string) ([]store.Step, error) {
		accounts, err := ledger.Accounts.Get(ctx, s.Rows, keys...)
		steps := make([]store.Step, len(keys))
		for index, account := range accounts {
			steps[index].Enqueue = []store.Work{{ID: account.ID}}
			if account.Value.Intent == nil {
				account.Value.Unsure = true
				ledger.Accounts.Expect(&steps[index], account)
				ledger.Accounts.Put(&steps[index], account.ID, account.Value)
			}
		}
		return steps, err
	})
}

// doubt has a worker ask the pool about an account.
func doubt(step *store.Step, account table.Record[plan.Account]) ledger.AccountChange {
	step.Enqueue = append(step.Enqueue, store.Work{ID: account.ID})
	doubted := account.Value
	doubted.Unsure = true
	return ledger.AccountChange{Step: step, Old: account, New: doubted}
}
