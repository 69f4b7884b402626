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
	// Digest is when the last was due, in the row for digests.
	Digest time.Time `json:"digest,omitzero"`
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

// Channel is a way to reach an operator. Each function is called again until it succeeds, and by only one of the processes that share a store.
type Channel struct {
	// Name keeps apart what each channel has been told.
	Name string
	// Notify is told of new holds, of sources that fail or recover, and of every other change of health.
	Notify func(context.Context, Notice) error
	// Damped is for a channel that people read. A fault that keeps coming back is then told as one.
	Damped bool
	// Digest, if set, is called each day once DigestAt has passed since local midnight.
	Digest   func(context.Context, Digest) error
	DigestAt time.Duration
}

// announcer tells each piece of news once.
type announcer struct {
	*Service
	Channel
	damper *damper
}

func (s *Service) newAnnouncer(channel Channel) announcer {
	return announcer{s, channel, &damper{on: channel.Damped, now: time.Now}}
}

// row returns the id in announced. Those of the webhook are as store format 1 has them.
func (a announcer) row(name string) string {
	if a.Name == "webhook" {
		return name
	}
	return a.Name + "/" + name
}

func (a announcer) run(ctx context.Context) {
	state := &condition{log: a.Log, subject: "the " + a.Name}
	for backoff.Sleep(ctx, firstRetry) == nil {
		_ = ledger.WithLock(ctx, a.Store, a.Name, func() {}, func(ctx context.Context, locked store.Store) error {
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
	if err := a.announceHealth(ctx, locked, status); err != nil {
		return err
	}
	return a.sendDigest(ctx, locked, status)
}

// tell adds the health to a notice. A source's own error can name an entry, so that is left out.
func (a announcer) tell(ctx context.Context, status inspect.Status, news Notice) error {
	news.PoolID, news.Healthy, news.Problems = status.PoolID, status.Healthy, slices.Clone(status.Problems)
	for index, problem := range news.Problems {
		if problem.Kind == ledger.ProblemSource {
			news.Problems[index].Cause, news.Problems[index].Cure = "the source cannot be read", `"idbridge status" tells why`
		}
	}
	return a.Notify(ctx, news)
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
	old, err := announced.One(ctx, locked, a.row(wholeID))
	problems := slices.DeleteFunc(slices.Clone(status.Problems), func(problem ledger.Problem) bool {
		return problem.Kind == ledger.ProblemHolds || problem.Kind == ledger.ProblemSource || problem.Kind == ledger.ProblemStore
	})
	var now announcements
	for _, problem := range problems {
		now.Problems = append(now.Problems, string(problem.Kind)+" "+problem.Source)
	}
	present := slices.Clone(now.Problems)
	for _, topic := range slices.Concat(present, old.Value.Problems) {
		if a.damper.lasts(topic, slices.Contains(present, topic)) {
			now.Problems = append(now.Problems, topic)
		}
	}
	now.Problems = slices.Compact(slices.Sorted(slices.Values(now.Problems)))
	if err != nil || slices.Equal(now.Problems, old.Value.Problems) {
		return err
	}
	if err := a.tell(ctx, status, healthNotice(problems, status.Healthy)); err != nil {
		return err
	}
	return announced.Update(ctx, locked, a.row(wholeID), func(stored *announcements) { *stored = now })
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
		if lasts := a.damper.lasts("store", failing >= roundsOfPatience); failing > 0 == told || failing > 0 && failing < roundsOfPatience || told && lasts {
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
	if err := table.Load(ctx, locked, announced.Into(&old, a.row(source.Name))); err != nil {
		return err
	}
	now, news, changes := announcements{Failing: a.damper.lasts("source "+source.Name, source.Error != "")}, Notice{Event: "hold", Source: source.Name}, 0
	for _, hold := range held {
		now.Holds = append(now.Holds, hold.ID)
		if !slices.Contains(old.Value.Holds, hold.ID) {
			news.Holds, changes = append(news.Holds, hold.ID), changes+len(hold.Subjects)
		}
	}
	if changes > 0 && !a.damper.mayRepeat("holds "+source.Name) {
		now.Holds, changes = old.Value.Holds, 0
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
	if changes > 0 {
		a.damper.began("holds " + source.Name)
	}
	return announced.Update(ctx, locked, a.row(source.Name), func(stored *announcements) { *stored = now })
}
