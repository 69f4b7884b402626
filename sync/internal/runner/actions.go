package runner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

// Act records what an administrator does. Where it can, it comes before the deed, so that none goes unrecorded.
func (r *Runner) Act(ctx context.Context, actor, action, subject, detail string, keys ...string) error {
	return audit.Actions.Append(ctx, r.Store, audit.Entry{At: r.Store.Clock(), Actor: actor, Action: action, Subject: subject, Detail: detail, Keys: keys})
}

// ErrNoHold reports an answer that comes too early or too late.
var ErrNoHold = errors.New("there is no hold")

// Answer is an administrator's decision on some holds.
type Answer struct {
	// Approve is false for a rejection.
	Approve bool
	// Holds are ids. If there are none, all are meant.
	Holds []string
	// Only, if set, narrows the answer to some people or groups.
	Only []Subject
}

// Subject is a name that an administrator has given, with the keys that it stands for.
type Subject struct {
	Name string
	Keys []string
	// Change, if set, is the ID of the one held change that is meant.
	Change string
}

func (s Subject) is(held holds.Held) bool {
	if s.Change != "" {
		return held.ID() == s.Change
	}
	return held.IsOf(s.Keys) || held.Login == "" && strings.EqualFold(held.Group, s.Name)
}

// narrow returns the parts of holds that the answer is for.
func (a Answer) narrow(chosen []holds.Hold) ([]holds.Hold, error) {
	parts := slices.Clone(chosen)
	for _, subject := range a.Only {
		if !slices.ContainsFunc(chosen, func(hold holds.Hold) bool { return slices.ContainsFunc(hold.Subjects, subject.is) }) {
			return nil, fmt.Errorf(`%w %s with %q in it; "idbridge status" lists who is held`, ErrNoHold, strings.Join(a.Holds, " or "), subject.Name)
		}
	}
	for index := 0; len(a.Only) > 0 && index < len(parts); index++ {
		parts[index].Subjects = slices.DeleteFunc(slices.Clone(parts[index].Subjects), func(held holds.Held) bool {
			return !slices.ContainsFunc(a.Only, func(subject Subject) bool { return subject.is(held) })
		})
	}
	return parts, nil
}

// Answer approves or rejects holds, and returns the parts of them that it has answered.
func (r *Runner) Answer(ctx context.Context, actor string, answer Answer) ([]holds.Hold, error) {
	chosen, err := r.Holds().List(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range answer.Holds {
		if !slices.ContainsFunc(chosen, func(hold holds.Hold) bool { return hold.ID == id }) {
			return nil, fmt.Errorf(`%w %q: it has lapsed or been answered, or no sync has made it yet; "idbridge status" lists the holds`, ErrNoHold, id)
		}
	}
	chosen = slices.DeleteFunc(chosen, func(hold holds.Hold) bool { return len(answer.Holds) > 0 && !slices.Contains(answer.Holds, hold.ID) })
	keeper := r.Holds()
	if answer.Approve {
		keeper.Cause = "approval by " + actor
	}
	parts, err := answer.narrow(chosen)
	for index := 0; err == nil && index < len(parts); index++ {
		if part := parts[index]; len(part.Subjects) > 0 {
			keys := []string{part.ID}
			for _, held := range part.Subjects {
				keys = append(keys, strings.Split(held.ID(), "\t")...)
			}
			if err = r.Act(ctx, actor, answer.action(), part.ID, answer.describe(part), keys...); err == nil {
				err = keeper.Answer(ctx, chosen[index], part, answer.Approve)
			}
		}
	}
	return slices.DeleteFunc(parts, func(part holds.Hold) bool { return len(part.Subjects) == 0 }), err
}

func (a Answer) action() string {
	if a.Approve {
		return "approve"
	}
	return "reject"
}

func (a Answer) describe(part holds.Hold) string {
	if len(a.Only) == 0 {
		return part.Describe()
	}
	var names []string
	for _, subject := range a.Only {
		if index := slices.IndexFunc(part.Subjects, subject.is); subject.Change != "" && index >= 0 {
			subject.Name = part.Subjects[index].Name()
		}
		names = append(names, subject.Name)
	}
	return part.Describe() + ": only " + strings.Join(names, ", ")
}

// Retry queues every failure again, and counts them.
func (r *Runner) Retry(ctx context.Context, actor string) (int, error) {
	if err := r.Act(ctx, actor, "retry", "", ""); err != nil {
		return 0, err
	}
	return ledger.RetryFailures(ctx, r.Store, func(string) bool { return true })
}

// RequestRuns has a running daemon read some sources in full.
func (r *Runner) RequestRuns(ctx context.Context, actor string, sources []*Source) error {
	for _, source := range sources {
		if err := r.Act(ctx, actor, "sync", "source "+source.Name, ""); err != nil {
			return err
		}
		if err := ledger.RequestRun(ctx, r.Store, source.Name); err != nil {
			return err
		}
	}
	return nil
}

// Unbind has an account forget the sources that have removed the person, and returns those ids.
func (r *Runner) Unbind(ctx context.Context, actor, login string) ([]ledger.Who, error) {
	forgotten, err := joins.Linker{Rows: r.Store, Policies: r.Policies}.Unbind(ctx, login)
	if len(forgotten) > 0 {
		err = errors.Join(err, r.Act(ctx, actor, "unbind", login, ""))
	}
	if err == nil {
		// Whoever was in conflict with the old id can join now.
		_, err = ledger.RetryFailures(ctx, r.Store, func(source string) bool {
			return slices.ContainsFunc(forgotten, func(who ledger.Who) bool { return who.Source == source })
		})
	}
	return forgotten, err
}

// SetPaused stops or starts every change but lock-outs, and reports whether that was not so already.
func (r *Runner) SetPaused(ctx context.Context, actor string, paused bool) (changed bool, err error) {
	action := "resume"
	if paused {
		action = "pause"
	}
	if err := r.Act(ctx, actor, action, "", ""); err != nil {
		return false, err
	}
	err = ledger.Pauses.Edit(ctx, r.unfenced, []string{ledger.Paused}, func(step *store.Step, old table.Record[ledger.Pause]) error {
		changed = old.Exists() != paused
		switch {
		case changed && paused:
			ledger.Pauses.Replace(step, old, ledger.Pause{By: actor, Since: r.Store.Clock().Truncate(time.Second)})
		case changed:
			ledger.Pauses.Remove(step, old)
		}
		return nil
	})
	return changed, err
}
