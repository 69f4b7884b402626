package ldap

import (
	"context"
	"maps"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/internal/backoff"
)

const (
	byTimestamps = "modifyTimestamp"
	// overlap is how long after its timestamp an edit may become visible, as
	// one does that is slow to commit, or that comes from another replica.
	overlap = time.Minute
	// A timestamp counts whole seconds, so a second edit can hide behind the
	// first. An entry is reported again until its second is surely over.
	settleTime = 1100 * time.Millisecond
)

// timestampWatch follows any server, by asking what was modified lately.
type timestampWatch struct {
	*watcher
	// latest is the newest timestamp so far, and latestSeen is when we first saw it.
	latest, latestSeen time.Time
	// recent holds the edits within the overlap, by DN.
	recent map[string]edit
}

type edit struct {
	stamp, firstSeen time.Time
	settled          bool
}

// newTimestampWatch goes on from the position's time.
func (w *watcher) newTimestampWatch() *timestampWatch {
	return &timestampWatch{watcher: w, recent: map[string]edit{}, latest: w.position.Time, latestSeen: time.Now()}
}

func (w *watcher) pollTimestamps(ctx context.Context) error {
	resumed := w.begin(byTimestamps, w.server.url)
	watch := w.newTimestampWatch()
	if !resumed {
		if err := watch.findLatest(ctx); err != nil {
			return err
		}
	}
	return w.poll(ctx, func() (map[string]bool, bool, error) {
		changed, err := watch.once(ctx)
		return changed, w.censusDue(), err // no timestamp tells of a deletion
	})
}

func stampOf(entry record) time.Time {
	stamp, _ := time.Parse(generalizedTime, entry.value("modifytimestamp"))
	return stamp
}

// findLatest starts from the server's newest timestamp, since our own clock may differ from its.
func (t *timestampWatch) findLatest(ctx context.Context) error {
	_, err := t.scanScope(ctx, append(t.scopeAttributes(), "modifyTimestamp"), func(page []record) error {
		for _, entry := range page {
			t.advance(stampOf(entry))
		}
		return nil
	})
	// A scope that cannot be read in full is for the full run to report. Disables must arrive meanwhile.
	if err != nil && (!t.answers() || ctx.Err() != nil) {
		return err
	}
	return t.skipPastLatest(ctx)
}

// skipPastLatest leaves everything so far to a full run, which must not start
// before the latest timestamp's second is over.
func (t *timestampWatch) skipPastLatest(ctx context.Context) error {
	t.reset, t.reported, t.position.Time = true, time.Time{}, t.latest.Add(time.Second)
	return backoff.Sleep(ctx, settleTime)
}

// advance takes no timestamp beyond our own clock: one wrong date would blind the watch until then.
func (t *timestampWatch) advance(stamp time.Time) {
	if now := time.Now(); stamp.After(now) {
		stamp = now.Truncate(time.Second)
	}
	if stamp.After(t.latest) {
		t.latest, t.latestSeen = stamp.UTC(), time.Now()
	}
}

// noteReported spares an edit that syncrepl has reported from being reported again.
func (t *timestampWatch) noteReported(entry record) {
	t.recent[entry.dn] = edit{stamp: stampOf(entry), firstSeen: time.Now(), settled: true}
}

func (t *timestampWatch) once(ctx context.Context) (map[string]bool, error) {
	// The server's clock has moved on at least as far as ours since it wrote
	// the latest timestamp, so the overlap closes when nothing changes.
	began := time.Now()
	from := t.latest.Add(min(began.Sub(t.latestSeen)-overlap, time.Second)).Truncate(time.Second)
	for _, floor := range []time.Time{t.position.Time, time.Unix(0, 0)} {
		if from.Before(floor) {
			from = floor.UTC()
		}
	}
	changed := map[string]bool{}
	filter := "(modifyTimestamp>=" + from.UTC().Format(generalizedTime) + ")"
	_, err := t.searchPartitions(ctx, filter, []string{t.idAttribute(), "modifyTimestamp"}, func(page []record) error {
		for _, entry := range page {
			stamp, known := stampOf(entry), t.recent[entry.dn]
			if !known.stamp.Equal(stamp) || known.firstSeen.IsZero() {
				known = edit{stamp: stamp, firstSeen: time.Now()}
			}
			if !known.settled {
				changed[t.id(entry)], known.settled = true, began.Sub(known.firstSeen) > settleTime
			}
			t.recent[entry.dn] = known
			t.advance(stamp)
		}
		return nil
	})
	if goldap.IsErrorWithCode(err, goldap.LDAPResultSizeLimitExceeded) {
		return nil, t.skipPastLatest(ctx)
	}
	maps.DeleteFunc(t.recent, func(_ string, known edit) bool { return known.stamp.Before(from) })
	t.position.Time = from
	return changed, err
}
