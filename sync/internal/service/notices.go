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

const announceEvery = 2 * time.Second

// announced holds what has been told, by source, so that neither a restart nor another replica repeats it.
const announced table.Of[announcements] = "announced"

type announcements struct {
	Holds   []string `json:"holds,omitempty"`
	Failing bool     `json:"failing,omitempty"`
}

// Notice is news for an operator. It names nobody, and its JSON is the body of a webhook's request.
type Notice struct {
	Event string `json:"event"`
	// Text is what chat services show.
	Text   string   `json:"text"`
	PoolID string   `json:"userpool_id"`
	Source string   `json:"source"`
	Holds  []string `json:"holds,omitempty"`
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
				err := a.announceNews(ctx, locked)
				if a.blame(ctx, state, err); err == nil {
					failures = 0
				} else {
					failures++
				}
				if err := backoff.Sleep(ctx, backoff.Delay(failures, announceEvery, time.Minute)); err != nil {
					return err
				}
			}
		})
	}
}

func (a announcer) announceNews(ctx context.Context, locked store.Store) error {
	sources, err := inspect.ReadSources(ctx, a.Runner)
	if err != nil {
		return err
	}
	held, err := a.Holds().List(ctx)
	for index := 0; err == nil && index < len(sources); index++ {
		err = a.announceSource(ctx, locked, sources[index], slices.DeleteFunc(slices.Clone(held), func(hold holds.Hold) bool { return hold.Source != sources[index].Name }))
	}
	return err
}

func (a announcer) announceSource(ctx context.Context, locked store.Store, source inspect.Source, held []holds.Hold) error {
	var old table.Record[announcements]
	if err := table.Load(ctx, locked, announced.Into(&old, source.Name)); err != nil {
		return err
	}
	now, news, changes := announcements{Failing: source.Error != ""}, Notice{Event: "hold", PoolID: a.Config.Hub.UserpoolID, Source: source.Name}, 0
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
		if err := a.notify(ctx, news); err != nil {
			return err
		}
	}
	return announced.Update(ctx, locked, source.Name, func(stored *announcements) { *stored = now })
}
