package service

import (
	"context"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/plan"
)

// namedInDigest is how many of each kind a digest names.
const namedInDigest = 200

// Digest tells of one day.
type Digest struct {
	PoolID      string
	Since, Till time.Time
	// Joiners were created, adopted or reactivated, and Leavers suspended or deleted. Failures are those that stand now.
	Joiners, Leavers, Failures Names
	Healthy                    bool
}

// Names are the first of some people, each with a few words.
type Names struct {
	Count int
	Lines []string
}

func (n *Names) add(line string) {
	if n.Count++; len(n.Lines) < namedInDigest {
		n.Lines = append(n.Lines, line)
	}
}

// sendDigest sends one if it is due. The first comes at the first such time after the channel was set up.
func (a announcer) sendDigest(ctx context.Context, locked store.Store, status inspect.Status) error {
	if a.Digest == nil {
		return nil
	}
	year, month, day := status.Now.Local().Date()
	due := time.Date(year, month, day, 0, int(a.DigestAt/time.Minute), 0, 0, time.Local)
	if due.After(status.Now) {
		due = due.AddDate(0, 0, -1)
	}
	last, err := announced.One(ctx, locked, a.row("*digest"))
	if err != nil || !due.After(last.Value.Digest) {
		return err
	}
	if last.Exists() {
		digest, err := a.gather(ctx, status, last.Value.Digest, due)
		if err == nil {
			err = a.Digest(ctx, digest)
		}
		if err != nil {
			return err
		}
	}
	return announced.Update(ctx, locked, last.ID, func(stored *announcements) { stored.Digest = due })
}

func (a announcer) gather(ctx context.Context, status inspect.Status, since, till time.Time) (Digest, error) {
	digest := Digest{PoolID: status.PoolID, Since: since, Till: till, Healthy: status.Healthy}
	for _, action := range []plan.Action{plan.Create, plan.Adopt, plan.Reactivate, plan.Suspend, plan.Delete} {
		names := &digest.Joiners
		if slices.Contains([]plan.Action{plan.Suspend, plan.Delete}, action) {
			names = &digest.Leavers
		}
		for query := (audit.Query{Since: since, Action: string(action), Limit: 5000}); ; {
			page, err := audit.Search(ctx, a.Store, query, audit.Subject{})
			if err != nil {
				return digest, err
			}
			for _, entry := range page.Records {
				if entry.At.Before(till) {
					names.add(entry.Subject + ": " + entry.Action)
				}
			}
			if query.After = page.Next; page.Next == "" {
				break
			}
		}
	}
	for _, failure := range status.Failures {
		for _, who := range failure.Subjects {
			digest.Failures.add(who.Name() + ": " + failure.Cause)
		}
	}
	return digest, nil
}
