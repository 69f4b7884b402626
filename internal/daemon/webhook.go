package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/backoff"
	"github.com/idbridge/idbridge/internal/holds"
	"github.com/idbridge/idbridge/internal/inspect"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/words"
)

const (
	announceEvery  = 2 * time.Second
	webhookTimeout = 10 * time.Second
)

// announced holds what the webhook has taken, by source, so that neither a restart nor another replica repeats it.
const announced table.Of[announcements] = "announced"

type announcements struct {
	Holds   []string `json:"holds,omitempty"`
	Failing bool     `json:"failing,omitempty"`
}

// notice is the body of a webhook's request. It names nobody.
type notice struct {
	Event string `json:"event"`
	// Text is what chat services show.
	Text   string   `json:"text"`
	PoolID string   `json:"userpool_id"`
	Source string   `json:"source"`
	Holds  []string `json:"holds,omitempty"`
}

func (d *daemon) announce(ctx context.Context) {
	state := &condition{log: d.Log, subject: "the webhook"}
	for backoff.Sleep(ctx, firstRetry) == nil {
		_ = ledger.WithLock(ctx, d.Store, "webhook", func() {}, func(ctx context.Context, locked store.Store) error {
			for failures := 0; ; {
				err := d.announceNews(ctx, locked)
				if d.blame(ctx, state, err); err == nil {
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

func (d *daemon) announceNews(ctx context.Context, locked store.Store) error {
	sources, err := inspect.ReadSources(ctx, d.Bridge)
	if err != nil {
		return err
	}
	held, err := d.Holds().List(ctx)
	for index := 0; err == nil && index < len(sources); index++ {
		err = d.announceSource(ctx, locked, sources[index], slices.DeleteFunc(slices.Clone(held), func(hold holds.Hold) bool { return hold.Source != sources[index].Name }))
	}
	return err
}

func (d *daemon) announceSource(ctx context.Context, locked store.Store, source inspect.Source, held []holds.Hold) error {
	var old table.Record[announcements]
	if err := table.Load(ctx, locked, announced.Into(&old, source.Name)); err != nil {
		return err
	}
	now, news, changes := announcements{Failing: source.Error != ""}, notice{Event: "hold", Source: source.Name}, 0
	for _, hold := range held {
		if now.Holds = append(now.Holds, hold.ID); !slices.Contains(old.Value.Holds, hold.ID) {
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
		if err := d.post(ctx, news); err != nil {
			return err
		}
	}
	return announced.Update(ctx, locked, source.Name, func(stored *announcements) { *stored = now })
}

func (d *daemon) post(ctx context.Context, news notice) error {
	news.PoolID = d.Config.Hub.UserpoolID
	body, err := json.Marshal(news)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, d.Config.Webhook.URL.Reveal(), bytes.NewReader(body))
	if err != nil {
		return errors.New("webhook.url is not valid")
	}
	request.Header.Set("Content-Type", "application/json")
	client := &http.Client{Timeout: webhookTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err // the rest quotes the URL
	} else if err != nil {
		return err
	}
	if _ = response.Body.Close(); response.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("it answers %d", response.StatusCode)
	}
	return nil
}
