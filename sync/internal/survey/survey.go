// Package survey is the second half of a full run. It lists the pool, finds
// accounts again by their external id, notices drift, queues everybody who
// needs attention, and puts the run's risky changes to the guard. A listing may
// lag, so it never overwrites what is known: it only has a worker ask again.
package survey

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/plan"
)

// Cloud is the part of the pool's API that a survey reads.
type Cloud interface {
	Users(ctx context.Context, visit func([]*idp.User) error) error
	User(ctx context.Context, id string) (*idp.User, error)
	Resolve(ctx context.Context, externalIDs ...string) (map[string]string, error)
	ResolveSpelled(ctx context.Context, externalIDs ...string) (map[string]string, error)
	Groups(ctx context.Context) ([]*organizationmanager.Group, error)
}

// Options describe a survey.
type Options struct {
	Rows     store.Data
	Cloud    Cloud
	Pool     *idp.Userpool
	Policies plan.Policies
	// Complete has a key for each source of this run, and tells whether its read was complete.
	Complete map[string]bool
	// GroupsComplete is the same for the sources whose groups are synced.
	GroupsComplete map[string]bool
	// FirstContact has the directories of this run that have never had a complete one.
	FirstContact map[string]bool
	// Unread is a directory that has not been read in full, in this run or ever.
	Unread string
	// Limit, if set, is the most people who may get an account.
	Limit *int
	// Join is set when sources are joined.
	Join bool
	// ClaimOrphans, if set, is the source whose removals the orphans become.
	ClaimOrphans string
	// ReclaimSuspensions puts to the guard the lifting of every suspension that stands as an administrator's.
	ReclaimSuspensions bool
	// Read has how many people each directory of this run has shown.
	Read     map[string]int
	Progress func(users int)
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

	// Deferred counts the newcomers whom a limit leaves for later, and Wave has the keys of the others.
	Deferred int             `json:"deferred"`
	Wave     map[string]bool `json:"-"`

	// Groups is how many groups the organization had, if any source's are synced.
	Groups int `json:"groups"`
	// OrphanGroups are the pool's external groups that no source knows, by name.
	OrphanGroups []string `json:"orphan_groups,omitempty"`
	// Quotas tell of the default quotas that the run would pass.
	Quotas []string `json:"-"`
	// Stopped says why some sources were left out of the survey. The others went ahead.
	Stopped *StoppedError `json:"-"`
	// Halted says by source why one whose ids are new creates and removes nobody.
	Halted map[string]string `json:"-"`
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
	// unmanaged holds those of the last survey, until they are seen again.
	unmanaged map[string]plan.UnmanagedUser
	// adoptable has the users without an external id, by folded login. It is nil unless a source adopts.
	adoptable map[string]plan.PoolUser
	wanted    firstWanters
	// present counts each source's people, and renamedFreely those who are disabled, and get a new login without the guard.
	present, renamedFreely map[string]int
	// kept counts those of the present whom the source has not reported as gone, which may still be held as stale.
	kept map[string]int
	// restored has the sources that have had no run since a backup was imported.
	restored []string
	// foreign has the external ids that no source knows, by folded login.
	foreign   ledger.Digests[string]
	newcomers []newcomer
	// growth is how many more users the pool is to have.
	growth           int
	waves, reclaimed holds.Waves
	verdicts         map[string]moves.Verdict
}

func newSurveyor(ctx context.Context, options Options) (*surveyor, error) {
	s := &surveyor{
		Options: options, report: Report{Orphans: []Orphan{}, ForeignDomains: map[string]int{}, Queued: map[string]int{}, Halted: map[string]string{}},
		listed: ledger.NewDigests[struct{}](), wanted: newFirstWanters(), foreign: ledger.NewDigests[string](),
		present: map[string]int{}, renamedFreely: map[string]int{}, kept: map[string]int{}, waves: holds.Waves{}, reclaimed: holds.Waves{},
		verdicts: map[string]moves.Verdict{},
	}
	for _, policy := range options.Policies {
		if policy.Adopt {
			s.adoptable = map[string]plan.PoolUser{}
		}
	}
	restored, err := ledger.Restored.All(ctx, s.Rows)
	s.restored = table.IDs(restored)
	return s, err
}

// List only brings the store's knowledge of the pool's users up to date. It queues no newcomer, and asks the guard nothing.
func List(ctx context.Context, options Options) error {
	s, err := newSurveyor(ctx, options)
	if err == nil {
		err = s.join(ctx)
	}
	if err != nil {
		return err
	}
	return s.listPool(ctx)
}

// Run makes a survey.
func Run(ctx context.Context, options Options) (Report, error) {
	s, err := newSurveyor(ctx, options)
	if err != nil {
		return s.report, err
	}
	for _, phase := range []func(context.Context) error{
		s.join, s.listPool, s.checkTakeOver, s.checkMoves, s.noteUnread, s.findUnlisted, s.chooseWave, s.retryFailures, s.applyGuard, s.surveyGroups, s.endRestore,
	} {
		if err := phase(ctx); err != nil {
			return s.report, err
		}
	}
	s.warnOfQuota("users and other subjects in an organization", defaultSubjects, s.report.Users, s.report.Users+s.growth)
	slices.SortFunc(s.report.Orphans, func(a, b Orphan) int { return strings.Compare(a.Login, b.Login) })
	return s.report, nil
}

func (s *surveyor) inRun(source string) bool {
	_, inRun := s.Complete[source]
	return inRun
}

// join makes the links first, so that the guard sees what follows from them.
func (s *surveyor) join(ctx context.Context) error {
	if !s.Join {
		return nil
	}
	linker := joins.Linker{Rows: s.Rows, Policies: s.Policies, Resolve: s.Cloud.ResolveSpelled}
	return ledger.People.Scan(ctx, s.Rows, nil, func(people []table.Record[plan.Person]) error {
		return linker.LinkAll(ctx, table.IDs(slices.DeleteFunc(people, func(person table.Record[plan.Person]) bool {
			inEverySource := len(person.Value.Guests) == len(s.Policies)-1 && len(person.Value.Entries) > 0 && len(person.Value.Retired) == 0
			return person.Value.Host != "" || inEverySource
		})))
	})
}

// The quotas of a new organization.
const defaultSubjects, defaultGroups, defaultMembers = 10_000, 100, 1000

// warnOfQuota says nothing once a quota has been passed, since it has then been raised.
func (s *surveyor) warnOfQuota(what string, quota, before, after int) {
	if before <= quota && after > quota {
		s.report.Quotas = append(s.report.Quotas, fmt.Sprintf(
			"the default quota is %d %s, and there would be %d; ask Yandex Cloud support to raise it first", quota, what, after))
	}
}

// review plans for one person on the best knowledge that there is, and adds
// them to the step's work if they need any. Adoptable is the user that they would take over, if any.
func (s *surveyor) review(step *store.Step, input plan.Input, adoptable plan.PoolUser) {
	entry := input.Merged()
	if entry == nil {
		return
	}
	var source string
	for _, contributor := range slices.Backward(entry.Voices) {
		if s.inRun(contributor.Source) {
			source = contributor.Source
			if contributor.Present() {
				s.present[source]++
			}
			if contributor.Reported().Removal == nil {
				s.kept[source]++
			}
			if contributor.Present() && entry.RenamesFreely() && plan.WantedLogin(input) != "" && input.Account.ID != "" {
				s.renamedFreely[source]++
			}
		}
	}
	if source == "" {
		return
	}
	planned := plan.Make(input)
	if input.Account.Intent != nil || input.Account.Unsure {
		planned.Withheld = plan.Make(input.Expected()).Withheld
	}
	if adoptable.ID != "" {
		adopted := input
		adopted.Account = plan.Account{PoolUser: adoptable}
		planned.Withheld = plan.Make(adopted).Withheld
	}
	s.waves.Add(slices.DeleteFunc(planned.Withheld, func(request plan.Withheld) bool { return request.Imposed() })...)
	if planned.StaysSuspended {
		s.report.SuspendedInCloud++
	}
	if lead := entry.Voices[0]; planned.StaysSuspended && s.ReclaimSuspensions {
		s.reclaimed.Add(plan.Withheld{Key: lead.Key, Request: plan.LiftRequest(lead.Source)})
	}
	for _, change := range planned.Changes {
		s.foresee(change, entry, input.Now)
	}
	if s.Limit != nil && len(planned.Changes) > 0 && planned.Changes[0].Action == plan.Create {
		s.newcomers = append(s.newcomers, newcomer{login: mapping.FoldLogin(entry.Login()), key: input.Key, source: source})
		return
	}
	if len(planned.Changes)+len(planned.Problems)+len(planned.Conflicts) > 0 || planned.Forget ||
		input.Account.Intent != nil || input.Account.Unsure {
		step.Enqueue = append(step.Enqueue, store.Work{ID: input.Key, Urgent: planned.Urgent(input.Account)})
		s.report.Queued[source]++
	}
}

// foresee counts what the pool will probably object to.
func (s *surveyor) foresee(change plan.Change, entry *plan.Merged, now time.Time) {
	switch change.Action {
	case plan.Create:
		s.growth++
	case plan.Delete:
		s.growth--
	}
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
		_, configured := s.Policies[source]
		return s.inRun(source) || !configured
	})
	return err
}

func (s *surveyor) applyGuard(ctx context.Context) error {
	keeper := holds.Keeper{Rows: s.Rows, Policies: s.Policies}
	stale, err := keeper.StaleGroups(ctx)
	if err != nil {
		return err
	}
	s.waves.Add(stale...)
	for _, wave := range s.waves {
		// After an incomplete read, those marked earlier may be back unseen.
		if !s.inRun(wave.Source) || wave.Risk == plan.RiskRemoval && !s.Complete[wave.Source] {
			continue
		}
		total := s.present[wave.Source]
		if wave.Risk == plan.RiskLogin {
			total -= s.renamedFreely[wave.Source]
		}
		if err := s.decide(ctx, wave, total); err != nil {
			return err
		}
	}
	for _, wave := range s.reclaimed {
		if err := keeper.Reclaim(ctx, wave); err != nil {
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
	return ledger.Doubt(ctx, s.Rows, conflicted)
}

// doubt has a worker ask the pool about an account.
func (s *surveyor) doubt(step *store.Step, found ledger.Case) ledger.AccountChange {
	step.Enqueue = append(step.Enqueue, store.Work{ID: found.Account.ID})
	doubted := found.Account.Value
	doubted.Unsure, doubted.Restored = true, doubted.Restored || len(s.restored) > 0
	return ledger.AccountChange{Step: step, Old: found.Account, New: doubted}
}
