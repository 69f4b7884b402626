package service

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

const (
	announceEvery = 2 * time.Second
	// statusRest keeps the reading of a large status to one part in this many of the time.
	statusRest = 10
	// wholeID is the row of what concerns no one source. No source has such a name.
	wholeID = "*"
)

// announced holds what has been told, by source, so that neither a restart nor another replica repeats it.
const announced table.Of[announcements] = "announced"

type announcements struct {
	Holds   []string `json:"holds,omitempty"`
	Failing bool     `json:"failing,omitempty"`
	// Problems has the kind and source of each, in the row for the whole.
	Problems []string `json:"problems,omitempty"`
}

// Notice is news for an operator. It names nobody, and its JSON is the body of a webhook's request.
type Notice struct {
	Event string `json:"event"`
	// Text is what chat services show.
	Text   string   `json:"text"`
	PoolID string   `json:"userpool_id"`
	Source string   `json:"source"`
	Holds  []string `json:"holds,omitempty"`
	// Healthy and Problems are as in the status.
	Healthy  bool             `json:"healthy"`
	Problems []ledger.Problem `json:"problems"`
}

// announcer tells each piece of news once.
type announcer struct {
	*Service
	notify func(context.Context, Notice) error
}

func (a announcer) run(ctx context.Context) {
	state := &condition{log: a.Log, subject: "the webhook"}
	for backoff.Sleep(ctx, firstRetry) == nil {
		_ = ledger.WithLock(ctx, a.Store, "webhook", func() {}, func(ctx context.Context, locked store.Store) error {
			for failures := 0; ; {
				began := time.Now()
				err := a.announceNews(ctx, locked)
				if a.blame(ctx, state, err); err == nil {
					failures = 0
				} else {
					failures++
				}
				if err := backoff.Sleep(ctx, max(backoff.Delay(failures, announceEvery, time.Minute), min(statusRest*time.Since(began), 15*time.Second))); err != nil {
					return err
				}
			}
		})
	}
}

func (a announcer) announceNews(ctx context.Context, locked store.Store) error {
	status, err := inspect.ReadStatus(ctx, a.Runner)
	for index := 0; err == nil && index < len(status.Sources); index++ {
		err = a.announceSource(ctx, locked, status, status.Sources[index])
	}
	if err != nil {
		return err
	}
	return a.announceHealth(ctx, locked, status)
}

// tell adds the health to a notice. A source's own error can name an entry, so that is left out.
func (a announcer) tell(ctx context.Context, status inspect.Status, news Notice) error {
	news.PoolID, news.Healthy, news.Problems = status.PoolID, status.Healthy, slices.Clone(status.Problems)
	for index, problem := range news.Problems {
		if problem.Kind == ledger.ProblemSource {
			news.Problems[index].Cause, news.Problems[index].Cure = "the source cannot be read", `"idbridge status" tells why`
		}
	}
	return a.notify(ctx, news)
}

// healthNotice words some problems, or their end.
func healthNotice(problems []ledger.Problem, healthy bool) Notice {
	if healthy {
		return Notice{Event: "healthy", Text: "idbridge is healthy again."}
	}
	if len(problems) == 0 {
		return Notice{Event: "unhealthy", Text: `idbridge has fewer problems; "idbridge status" lists the rest.`}
	}
	news := Notice{Event: "unhealthy", Text: "idbridge is not healthy."}
	for _, problem := range problems {
		news.Text += fmt.Sprintf(" %s Cure: %s.", problem.Sentence(), problem.Cure)
	}
	return news
}

// announceHealth tells of the problems that have no notice of their own.
func (a announcer) announceHealth(ctx context.Context, locked store.Store, status inspect.Status) error {
	old, err := announced.One(ctx, locked, wholeID)
	problems := slices.DeleteFunc(slices.Clone(status.Problems), func(problem ledger.Problem) bool {
		return problem.Kind == ledger.ProblemHolds || problem.Kind == ledger.ProblemSource || problem.Kind == ledger.ProblemStore
	})
	var now announcements
	for _, problem := range problems {
		now.Problems = append(now.Problems, string(problem.Kind)+" "+problem.Source)
	}
	now.Problems = slices.Compact(slices.Sorted(slices.Values(now.Problems)))
	if err != nil || slices.Equal(now.Problems, old.Value.Problems) {
		return err
	}
	if err := a.tell(ctx, status, healthNotice(problems, status.Healthy)); err != nil {
		return err
	}
	return announced.Update(ctx, locked, wholeID, func(stored *announcements) { *stored = now })
}

// runForStore tells of a store that fails for more than a moment. Nothing can be
// agreed through such a store, so every replica tells for itself.
func (a announcer) runForStore(ctx context.Context) {
	const roundsOfPatience = 3
	for told, failing := false, 0; backoff.Sleep(ctx, announceEvery) == nil; {
		failing++
		if a.Ready() {
			failing = 0
		}
		if failing > 0 == told || failing > 0 && failing < roundsOfPatience {
			continue
		}
		status, err := inspect.ReadStatus(ctx, a.Runner)
		if err != nil {
			status = inspect.Unreadable(a.Runner, err)
		}
		problems := slices.DeleteFunc(slices.Clone(status.Problems), func(problem ledger.Problem) bool { return problem.Kind != ledger.ProblemStore })
		if len(problems) > 0 != told && a.tell(ctx, status, healthNotice(problems, status.Healthy)) == nil {
			told = !told
		}
	}
}

func (a announcer) announceSource(ctx context.Context, locked store.Store, status inspect.Status, source inspect.Source) error {
	held := slices.DeleteFunc(slices.Clone(status.Holds), func(hold holds.Hold) bool { return hold.Source != source.Name })
	var old table.Record[announcements]
	if err := table.Load(ctx, locked, announced.Into(&old, source.Name)); err != nil {
		return err
	}
	now, news, changes := announcements{Failing: source.Error != ""}, Notice{Event: "hold", Source: source.Name}, 0
	for _, hold := range held {
		now.Holds = append(now.Holds, hold.ID)
		if !slices.Contains(old.Value.Holds, hold.ID) {
			news.Holds, changes = append(news.Holds, hold.ID), changes+len(hold.Subjects)
		}
	}
	switch {
	case changes > 0:
		news.Text = fmt.Sprintf("idbridge holds %s of source %s for approval.", words.Count(changes, "change", "changes"), source.Name)
		now.Failing = old.Value.Failing // that is the next round's news
	case now.Failing && !old.Value.Failing:
		news.Event, news.Text = "source_failing", fmt.Sprintf(`idbridge cannot read source %s; "idbridge status" tells why.`, source.Name)
	case !now.Failing && old.Value.Failing:
		news.Event, news.Text = "source_recovered", fmt.Sprintf("idbridge reads source %s again.", source.Name)
	case slices.Equal(now.Holds, old.Value.Holds):
		return nil
	}
	if news.Text != "" {
		if err := a.tell(ctx, status, news); err != nil {
			return err
		}
	}
	return announced.Update(ctx, locked, source.Name, func(stored *announcements) { *stored = now })
}
