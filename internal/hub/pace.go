package hub

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"

	"github.com/idbridge/idbridge/internal/backoff"
)

const (
	firstPause = 50 * time.Millisecond
	maxPause   = 3 * time.Second
	// firstContactPatience is short, because a cloud that has never answered is
	// more likely misconfigured than down.
	firstContactPatience = 10 * time.Second
	// troubleAfter keeps a single hiccup out of the log.
	troubleAfter = 3
)

// pace decides when a call may start. Besides the rate limit, it slows the
// client as a whole when calls fail: everybody pauses, one call probes, and
// each success lets one more run at once.
type pace struct {
	limiter     *rate.Limiter
	allowance   *allowance
	concurrency int
	patience    time.Duration
	log         *slog.Logger
	// Only one caller of each lane waits for a place at a time, so an urgent
	// call has at most one bulk call ahead of it.
	bulkTurn, urgentTurn chan struct{}

	mu       sync.Mutex
	changed  chan struct{}
	inFlight int
	window   int
	// pauses counts all pauses, and streak those since the last success.
	pauses, streak int
	pausedUntil    time.Time
	failingSince   time.Time
	everSucceeded  bool
	lastFailure    string
}

// ticket is the number of pauses before a call began.
type ticket int

func newPace(options Options) *pace {
	limiter := rate.NewLimiter(rate.Inf, 0)
	if options.Rate > 0 {
		// A small burst makes up for timers that fire late.
		limiter = rate.NewLimiter(rate.Limit(options.Rate), 1+int(min(options.Rate, 1e6)/50))
	}
	return &pace{
		limiter: limiter, allowance: newAllowance(options), concurrency: options.Concurrency, window: options.Concurrency, patience: options.Patience, log: options.Log,
		bulkTurn: make(chan struct{}, 1), urgentTurn: make(chan struct{}, 1), changed: make(chan struct{}),
	}
}

// enter waits for a place, which succeed, fail or abandon gives back.
func (p *pace) enter(ctx context.Context, urgent bool) (ticket, error) {
	turn := p.bulkTurn
	if urgent {
		turn = p.urgentTurn
	}
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	if err := cmp.Or(p.allowance.take(ctx), p.limiter.Wait(ctx)); err != nil {
		return 0, err
	}
	for {
		p.mu.Lock()
		pause, changed, issued := time.Until(p.pausedUntil), p.changed, ticket(p.pauses)
		admitted := pause <= 0 && p.inFlight < p.window
		if admitted {
			p.inFlight++
		}
		p.mu.Unlock()

		switch {
		case admitted:
			return issued, nil
		case pause > 0:
			if err := backoff.Sleep(ctx, pause); err != nil {
				return 0, err
			}
		default:
			select {
			case <-changed:
			case <-ctx.Done():
				return 0, ctx.Err()
			}
		}
	}
}

// leave gives a place back. The caller holds mu.
func (p *pace) leave() {
	p.inFlight--
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *pace) abandon() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leave()
}

// succeed records that the cloud gave a considered answer, even if that was no.
func (p *pace) succeed() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leave()
	if p.streak >= troubleAfter {
		p.log.Info("the cloud answers again")
	}
	p.window = min(p.window+1, p.concurrency)
	p.streak, p.everSucceeded = 0, true
}

type verdict struct {
	// othersSucceed is set when the last call to end before this one succeeded.
	othersSucceed bool
	outage        bool
}

func (p *pace) fail(issued ticket, failure *Error) verdict {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.leave()
	now, othersSucceed := time.Now(), p.streak == 0
	// Calls that were already in flight at the last pause are no news.
	if issued == ticket(p.pauses) {
		if p.streak == 0 {
			p.failingSince = now
		}
		p.pauses++
		p.streak++
		p.lastFailure = failure.Cause()
		p.window, p.pausedUntil = 1, now.Add(backoff.Delay(p.streak, firstPause, maxPause))
		if p.streak == troubleAfter {
			p.log.Warn("the cloud is failing calls; slowing down", "error", failure)
		}
	}
	patience := p.patience
	if !p.everSucceeded && failure.Code != codes.ResourceExhausted {
		patience = min(patience, firstContactPatience)
	}
	return verdict{othersSucceed: othersSucceed, outage: p.streak > 0 && now.Sub(p.failingSince) >= patience}
}

// GiveUpSooner is for a daemon, which tries again anyway. A replica that alone has
// lost the cloud then soon hands its work back for the others.
func (c *Client) GiveUpSooner() {
	c.pace.mu.Lock()
	defer c.pace.mu.Unlock()
	c.pace.patience = min(c.pace.patience, firstContactPatience)
}
