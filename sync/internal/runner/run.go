package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/survey"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// Progress is told what a run is doing. The total is 0 while it is unknown.
type Progress func(phase string, done, total int)

// RunOptions describe a full run. The zero value reads every source.
type RunOptions struct {
	// Sources, if set, names the only sources to read.
	Sources []string
	// ClaimOrphans names the source whose removals the pool's orphans become.
	ClaimOrphans string
	// ReclaimSuspensions asks to lift, through the guard, the suspensions that stand as an administrator's.
	ReclaimSuspensions bool
	// Limit, if set, is the most people who may get an account.
	Limit *int
	// Report, if set, is given a row for each person once the run has ended, even with an error.
	// It is first called with none, since finding out afterwards that it fails would lose the operation ids.
	Report   func([]Row) error
	Progress Progress
	// OmitPeople leaves a rehearsal's Result.People empty, which saves 1 KiB for each. Result.EachPerson still visits them.
	OmitPeople bool
}

// fullRun is a run's options with the sources that they name.
type fullRun struct {
	RunOptions
	sources []*Source
}

func (r *Runner) prepareRun(options RunOptions) (run fullRun, err error) {
	run.RunOptions = options
	if run.Progress == nil {
		run.Progress = func(string, int, int) {}
	}
	run.sources, err = r.Select(options.Sources)
	if err == nil && options.ClaimOrphans != "" {
		if len(run.sources) < len(r.Sources) {
			return run, yamlconfig.Errorf("--claim-orphans needs every source to be read; leave out --source")
		}
		_, err = r.Select([]string{options.ClaimOrphans})
	}
	if err == nil && options.Report != nil {
		err = options.Report(nil)
	}
	return run, err
}

// Select returns the sources with the given names, or all if there are none.
func (r *Runner) Select(names []string) ([]*Source, error) {
	var known []string
	for _, source := range r.Sources {
		known = append(known, source.Name)
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, yamlconfig.Errorf("there is no source named %q; the sources are %v", name, known)
		}
	}
	return slices.DeleteFunc(slices.Clone(r.Sources), func(source *Source) bool {
		return len(names) > 0 && !slices.Contains(names, source.Name)
	}), nil
}

// Sync makes one full run, and waits for every operation. Even with an error,
// the result tells what was done. It is nil only if the options were refused.
func (r *Runner) Sync(ctx context.Context, requested RunOptions) (*Result, error) {
	options, err := r.prepareRun(requested)
	if err != nil {
		return nil, err
	}
	result := newResult()
	if err := r.Prepare(ctx); err != nil {
		return result, err
	}
	if r.mode.listsChanges {
		result.listChanges(r.Store)
		if err := rehearsed.Clear(ctx, r.Store, nil); err != nil {
			return result, err
		}
	}
	if options.Report != nil {
		result.rows = map[string]*Row{}
	}
	if options.ClaimOrphans != "" {
		if err := r.refuseEmptyProvider(ctx); err != nil {
			return nil, err
		}
	}
	err = r.Exclusively(ctx, func(ctx context.Context, locked store.Store) error { return r.compare(ctx, locked, options, result) })
	// What has been read is queued, disables among it, so a failure elsewhere in the run does not stop the workers.
	if err == nil || len(result.Sources) > 0 && ctx.Err() == nil && !cloudIsOut(err) && !errors.Is(err, ledger.ErrSuperseded) {
		workErr := r.drain(ctx, options, result)
		if workErr == nil {
			workErr = r.collect(ctx, options.sources, result)
		}
		err = cmp.Or(err, workErr)
	}
	result.finish()
	err = cmp.Or(err, result.listErr)
	if !options.OmitPeople {
		err = cmp.Or(err, result.loadPeople(context.WithoutCancel(ctx)))
	}
	if options.Report != nil {
		rows, rowsErr := r.rows(context.WithoutCancel(ctx), options.sources, result)
		err = errors.Join(err, rowsErr, options.Report(rows))
	}
	return result, err
}

// refuseEmptyProvider keeps a provider's people from being claimed as orphans after the loss of the store.
func (r *Runner) refuseEmptyProvider(ctx context.Context) error {
	for _, source := range r.Sources {
		if source.SCIM == nil {
			continue
		}
		has, err := source.SCIM.HasUsers(ctx)
		if err == nil && !has {
			err = yamlconfig.Errorf("--claim-orphans would lock out everybody whom source %s has provisioned, as the store has nobody of it; "+
				"import a backup, or have the provider push everybody again, or take the source out of the configuration if it has never had anybody", source.Name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// cloudIsOut reports whether an error shows that no call to the cloud can succeed now.
func cloudIsOut(err error) bool {
	failure, ofCloud := errors.AsType[*hub.Error](err)
	return ofCloud && (failure.Class == hub.Outage || failure.Class == hub.Denied && failure.Code != codes.PermissionDenied)
}

// Exclusively runs body while no other process makes a full run.
func (r *Runner) Exclusively(ctx context.Context, body func(context.Context, store.Store) error) error {
	waiting := func() { r.Log.Info("waiting for another process's full run to end") }
	return ledger.WithLock(ctx, r.Store, "run", waiting, body)
}

// Compare reads sources and queues whatever differs from the pool, for workers
// that are running anyway. Call it from within Exclusively.
func (r *Runner) Compare(ctx context.Context, locked store.Store, sources []*Source) (*Result, error) {
	result := newResult()
	err := r.compare(ctx, locked, fullRun{RunOptions{Progress: func(string, int, int) {}}, sources}, result)
	result.finish()
	return result, err
}

func (r *Runner) compare(ctx context.Context, locked store.Store, options fullRun, result *Result) error {
	ctx, span := r.Tracer.Start(ctx, "full run")
	defer span.End()
	// A bad key or an outage should show before a long read, not after it.
	pool, poolErr := r.Cloud.Pool(ctx)
	if poolErr == nil {
		poolErr = r.rememberPolicy(ctx, pool)
	}
	if poolErr != nil && (cloudIsOut(poolErr) || !hasAccounts(ctx, locked)) {
		return poolErr
	}
	started, err := locked.Now(ctx)
	if err != nil {
		return err
	}
	warnings, err := locked.Warnings(ctx)
	if err != nil {
		return err
	}
	result.Warnings = append(result.Warnings, warnings...)
	complete, groupsComplete, read := map[string]bool{}, map[string]bool{}, map[string]int{}
	for _, source := range options.sources {
		report, err := r.read(ctx, locked, source, started, options.Progress)
		if err != nil {
			return err
		}
		if source.Directory != nil {
			read[source.Name] = report.People
		}
		result.addRead(source.Name, report)
		if report.Incomplete == nil || report.People > 0 || report.Changed > 0 {
			complete[source.Name] = report.Incomplete == nil
			if source.Groups.Enabled {
				groupsComplete[source.Name] = report.Incomplete == nil && report.GroupsIncomplete == nil
			}
		}
	}
	surveyErr := poolErr
	if poolErr == nil && len(complete) > 0 {
		surveyErr = r.survey(ctx, survey.Options{
			Rows: locked, Cloud: r.Cloud, Pool: pool, Policies: r.Policies, Join: r.Config.Join.By != "",
			Complete: complete, GroupsComplete: groupsComplete, Read: read,
			ClaimOrphans: options.ClaimOrphans, ReclaimSuspensions: options.ReclaimSuspensions, Limit: options.Limit,
			Progress: func(users int) { options.Progress("listing the pool", users, 0) },
		}, result)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return errors.Join(surveyErr, r.recordRuns(ctx, locked, started, options.sources, result, surveyErr), ledger.PruneDaily(ctx, locked, r.Policies),
		audit.Prune(ctx, locked, time.Duration(r.Config.Audit.Keep), r.Config.Audit.MaxRecords))
}

// read makes a full run of the source due until one that started no earlier has been recorded.
func (r *Runner) read(ctx context.Context, locked store.Store, source *Source, started time.Time, progress Progress) (ingest.Report, error) {
	if err := ledger.Histories.Update(ctx, locked, source.Name, func(history *ledger.History) { history.Begun = started.UTC() }); err != nil {
		return ingest.Report{}, err
	}
	ctx, span := r.Tracer.Start(ctx, "read "+source.Name)
	defer span.End()
	return source.reader.ReadAll(ctx, locked, func(people int) { progress("reading "+source.Name, people, 0) })
}

// hasAccounts reports whether there is anybody whom a disable could concern.
func hasAccounts(ctx context.Context, rows store.Rows) (has bool) {
	_ = ledger.Users.Scan(ctx, rows, nil, func([]table.Record[string]) error { // a store that fails has none to offer
		has = true
		return table.ErrStop
	})
	return has
}

func (r *Runner) survey(ctx context.Context, options survey.Options, result *Result) error {
	// Somebody is an orphan only if every source has had its say.
	allKnown, allFresh := true, true
	options.FirstContact = map[string]bool{}
	for _, source := range r.Sources {
		var history table.Record[ledger.History]
		if err := table.Load(ctx, options.Rows, ledger.Histories.Into(&history, source.Name)); err != nil {
			return err
		}
		if complete, inRun := options.Complete[source.Name]; source.Directory != nil && history.Value.LastComplete.Started.IsZero() {
			if inRun {
				options.FirstContact[source.Name] = true
			}
			if !complete {
				options.Unread = source.Name
			}
		}
		allFresh = allFresh && options.Complete[source.Name]
		allKnown = allKnown && (options.Complete[source.Name] || !history.Value.LastComplete.Started.IsZero())
	}
	if options.ClaimOrphans != "" && !allFresh {
		options.ClaimOrphans = ""
		result.Warnings = append(result.Warnings, "no orphan was claimed, since that needs a complete read of every source in the same run")
	}
	report, err := survey.Run(ctx, options)
	if err != nil {
		return err
	}
	if !allKnown || report.Stopped != nil {
		report.Unmanaged, report.Orphans, report.OrphanGroups = report.Unmanaged+len(report.Orphans), []survey.Orphan{}, nil
	}
	if !r.Config.Hub.Hashes.Date {
		report.OldPasswords = 0
	}
	result.addSurvey(report)
	result.Warnings = append(result.Warnings, r.outrankedPasswords()...)
	if report.Stopped != nil {
		return report.Stopped
	}
	return nil
}

// outrankedPasswords warns of a source whose passwords joined people would not get.
func (r *Runner) outrankedPasswords() (warnings []string) {
	first := r.Sources[0]
	for _, source := range r.Sources {
		if _, preferred := r.Policies[source.Name].Prefer[mapping.Password]; r.Config.Join.By != "" && source.Passwords && !first.Passwords && !preferred {
			warnings = append(warnings, fmt.Sprintf(
				"people who are also in source %s get no password from source %s, as that comes later; name it in join.prefer.password if they should",
				first.Name, source.Name))
		}
	}
	return warnings
}

func (r *Runner) recordRuns(ctx context.Context, locked store.Store, started time.Time, sources []*Source, result *Result, surveyErr error) error {
	finished, err := locked.Now(ctx)
	if err != nil {
		return err
	}
	for index, source := range sources {
		read := result.Sources[index]
		run := ledger.Run{
			Started: started.UTC(), Finished: finished.UTC(), Settings: source.Digest, Counts: read.Counts, Queued: read.Queued, Error: read.Error,
		}
		if FailedFor(surveyErr, source.Name) {
			run.Error = cmp.Or(run.Error, surveyErr.Error())
		}
		if err := ledger.RecordRun(ctx, locked, source.Name, run); err != nil {
			return err
		}
	}
	return nil
}

// FailedFor reports whether the error of a run, which may be nil, concerns a source.
func FailedFor(err error, source string) bool {
	if stopped, some := errors.AsType[*survey.StoppedError](err); some {
		return stopped.Sources[source]
	}
	return err != nil
}

func (r *Runner) drain(ctx context.Context, options fullRun, result *Result) error {
	work := WorkOptions{OnChange: result.addChange}
	if options.Limit != nil {
		work.MayCreate = map[string]bool{}
		maps.Copy(work.MayCreate, cmp.Or(result.Pool, &survey.Report{}).Wave)
	}
	return r.WithWorkers(ctx, work, func(workers *scheduler.Scheduler) error {
		reporting, stop := context.WithCancel(ctx)
		var reported sync.WaitGroup
		reported.Go(func() { r.reportProgress(reporting, workers, options.Progress) })
		defer reported.Wait()
		defer stop()
		return workers.Drain(ctx)
	})
}

func (r *Runner) reportProgress(ctx context.Context, workers *scheduler.Scheduler, progress Progress) {
	total, err := r.Store.Backlog(ctx, 0)
	for err == nil {
		done := workers.Finished()
		progress(r.mode.workPhase, done, max(total, done))
		err = backoff.Sleep(ctx, 100*time.Millisecond)
	}
}

// collect adds what is left for a person to deal with.
func (r *Runner) collect(ctx context.Context, sources []*Source, result *Result) error {
	inRun := func(name string) bool {
		return slices.ContainsFunc(sources, func(source *Source) bool { return source.Name == name })
	}
	return r.collectIf(ctx, result, func(_ string, who ledger.Who) bool { return inRun(who.Source) }, func(hold holds.Hold) bool { return inRun(hold.Source) })
}

func (r *Runner) collectIf(ctx context.Context, result *Result, failed func(id string, who ledger.Who) bool, held func(holds.Hold) bool) error {
	err := ledger.Failures.Scan(ctx, r.Store, nil, func(failures []table.Record[ledger.Failure]) error {
		for _, failure := range failures {
			if failed(failure.ID, failure.Value.Who) {
				result.addFailure(failure.Value)
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("list the failures: %w", err)
	}
	pause, err := ledger.Pauses.One(ctx, r.Store, ledger.Paused)
	if err != nil {
		return err
	}
	result.Paused = pause.Exists()
	if result.Paused {
		result.Warnings = append(result.Warnings, `idbridge is paused, so every change but lock-outs waits in the queue; "idbridge resume" ends that`)
	}
	all, err := r.Holds().List(ctx)
	result.Holds = append(result.Holds, slices.DeleteFunc(all, func(hold holds.Hold) bool { return !held(hold) })...)
	return err
}

// Attention returns every failure, by cause, and every hold.
func (r *Runner) Attention(ctx context.Context) ([]*FailureGroup, []holds.Hold, error) {
	result := newResult()
	err := r.collect(ctx, r.Sources, result)
	result.finish()
	return result.Failures, result.Holds, err
}
