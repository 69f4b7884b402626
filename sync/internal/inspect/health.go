package inspect

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// This file is the one place where health is worked out. Everything that shows health reads it from a Status.

const (
	// lateAfter is how long a lock-out may take.
	lateAfter = time.Minute
	// watchSilence is how long a watch may go without reporting. It does so every 5 to 10 s.
	watchSilence = 45 * time.Second
)

// StoreProblem describes a store that cannot be read or written.
func StoreProblem(err error) ledger.Problem {
	return ledger.NewProblem(ledger.ProblemStore, "", err.Error(), "check the store's server or disk")
}

// Unreadable is the status when the store does not answer.
func Unreadable(opened *runner.Runner, err error) Status {
	return Status{PoolID: opened.Config.Hub.UserpoolID, Now: opened.Store.Clock(), Problems: []ledger.Problem{StoreProblem(err)}}
}

// health collects the problems of a status whose other parts have been read.
type health struct {
	*Status
	opened *runner.Runner
	// live are the daemons that run, and lastHeard is the latest word of any daemon.
	live      []ledger.Heartbeat
	lastHeard ledger.Heartbeat
}

func (h *health) add(kind ledger.ProblemKind, source, cure, format string, args ...any) {
	h.Problems = append(h.Problems, ledger.Problem{Kind: kind, Source: source, Cause: fmt.Sprintf(format, args...), Cure: cure})
}

func (s *Status) judge(ctx context.Context, opened *runner.Runner) error {
	heartbeats, err := ledger.Heartbeats.All(ctx, opened.Store)
	var pause table.Record[ledger.Pause]
	var newest table.Record[ledger.Configuration]
	if err = cmp.Or(err, table.Load(ctx, opened.Store, ledger.Pauses.Into(&pause, ledger.Paused), ledger.Configurations.Into(&newest, ledger.Newest))); err != nil {
		return err
	}
	h := health{Status: s, opened: opened}
	s.Problems, s.Paused = []ledger.Problem{}, pause.Exists()
	for _, row := range heartbeats {
		if row.Value.Live(s.Now) {
			h.live = append(h.live, row.Value)
		}
		if row.Value.At.After(h.lastHeard.At) {
			h.lastHeard = row.Value
		}
	}
	if err := cmp.Or(opened.Store.Writable(ctx), opened.WriteError()); err != nil {
		s.Problems = append(s.Problems, StoreProblem(err))
	}
	h.judgeDaemons()
	h.judgeLockOuts()
	if s.Paused {
		h.add(ledger.ProblemPaused, "", `run "idbridge resume"`, "every change but lock-outs has been paused since %s", words.Moment(pause.Value.Since))
	}
	if newest.Exists() {
		h.judgeConfiguration(newest.Value)
	}
	extent, err := audit.ReadExtent(ctx, opened.Store)
	if limit := opened.Config.Audit.MaxRecords; extent.NearsCap(limit) {
		h.add(ledger.ProblemAudit, "", "export it, and raise audit.max_records or lower audit.keep",
			"the audit log has %d records, and past %d its oldest changes are deleted before their time", extent.Records, limit)
	}
	for index, source := range s.Sources {
		err = cmp.Or(err, h.judgeSource(ctx, source, opened.Sources[index]))
	}
	s.Healthy = len(s.Problems) == 0
	return err
}

func (h *health) judgeDaemons() {
	for _, daemon := range h.live {
		for _, problem := range daemon.Problems {
			if !slices.Contains(h.Problems, problem) {
				h.Problems = append(h.Problems, problem)
			}
		}
	}
	// Whoever has run "sync" since the daemon ended has gone over to doing without one.
	syncedSince := slices.ContainsFunc(h.Sources, func(source Source) bool { return source.LastRun != nil && source.LastRun.Started.After(h.lastHeard.At) })
	switch last := h.lastHeard; {
	case len(h.live) > 0, last.At.IsZero(), syncedSince:
	case last.Stopped:
		h.add(ledger.ProblemDaemon, "", `start "idbridge serve"`, "no daemon is running, as the last one stopped at %s", words.Moment(last.At))
	default:
		h.add(ledger.ProblemDaemon, "", `look at the log of "idbridge serve", and start it if it has ended`,
			"no daemon has reported since %s: %s has died, or cannot write to the store", words.Moment(last.At), last.Process)
	}
}

func (h *health) judgeLockOuts() {
	if waited := time.Duration(h.Queue.OldestUrgent * float64(time.Second)); waited > lateAfter {
		h.add(ledger.ProblemLockOut, "", `cure the other problems and the failures that "idbridge status" lists`, "a lock-out has waited for %s", words.Span(waited))
	}
	for _, failure := range h.Failures {
		if failure.LockOut {
			h.add(ledger.ProblemLockOut, "", `suspend them in the cloud by hand; "idbridge status" names them, and the cause`,
				"the cloud refuses to lock out %s", words.People(len(failure.Subjects)))
		}
	}
}

func (h *health) judgeConfiguration(newest ledger.Configuration) {
	inForce := fmt.Sprintf("the configuration that %s brought into force at %s", newest.By, words.Moment(newest.Since))
	for _, daemon := range h.live {
		if daemon.StandsBack {
			h.add(ledger.ProblemConfiguration, "", "give it the same file; or reload it, to bring its own into force",
				"the daemon, %s, stands back and makes only suspensions, since its settings differ from %s", daemon.Process, inForce)
		}
	}
	if differing := h.opened.Differences(newest); len(differing) > 0 && !h.opened.StandsBack() {
		h.add(ledger.ProblemConfiguration, "", "reload the daemon or run a sync, to bring this one into force",
			"the settings of %s in this configuration differ from %s", strings.Join(differing, " and "), inForce)
	}
}

func (h *health) judgeSource(ctx context.Context, source Source, configured *runner.Source) error {
	var cursor table.Record[ledger.Cursor]
	var hidden table.Record[map[string]string]
	err := table.Load(ctx, h.opened.Store, ledger.Cursors.Into(&cursor, source.Name), ledger.Hidden.Into(&hidden, source.Name))
	watched := configured.Watch && configured.Connector != nil && configured.File == ""
	hasHadTime := slices.ContainsFunc(h.live, func(daemon ledger.Heartbeat) bool {
		return !daemon.StandsBack && h.Now.Sub(daemon.Started) > watchSilence
	})
	switch {
	case source.Error != "":
		h.Problems = append(h.Problems, ledger.NewProblem(ledger.ProblemSource, source.Name, source.Error, "check the source's server, and the route to it"))
	case watched && cursor.Value.Blind != "":
		h.Problems = append(h.Problems, ledger.NewProblem(ledger.ProblemWatch, source.Name, cursor.Value.Blind, ""))
	case watched && hasHadTime && h.Now.Sub(cursor.Value.At) > watchSilence:
		h.add(ledger.ProblemWatch, source.Name, "check the source's server, and the route to it", "the watch has not reported for over %s", words.Span(watchSilence))
	}
	for _, attribute := range []string{configured.Users.DisabledAttribute, "nsAccountLock", "pwdAccountLockedTime"} {
		if _, isHidden := hidden.Value[attribute]; isHidden {
			h.add(ledger.ProblemWatch, source.Name, "let it read and search that attribute", "the bind account may not read %s, so disables by it cannot arrive", attribute)
			break
		}
	}
	h.judgeUnknownStates(source.Name)
	if source.Holds > 0 {
		h.add(ledger.ProblemHolds, source.Name, `approve or reject them; "idbridge status" lists them`, "the guard holds %s", words.Count(source.HeldChanges, "change", "changes"))
	}
	return err
}

// judgeUnknownStates tells of the people of a source who could be disabled without our seeing it.
func (h *health) judgeUnknownStates(source string) {
	for _, failure := range h.Failures {
		cause, isUnknown := strings.CutPrefix(failure.Cause, ingest.StateUnknown)
		people := slices.DeleteFunc(slices.Clone(failure.Subjects), func(who ledger.Who) bool { return who.Source != source })
		if isUnknown && len(people) > 0 {
			h.add(ledger.ProblemWatch, source, failure.Cure, "disables of %s cannot arrive: %s", words.People(len(people)), cause)
		}
	}
}
