package sqlite

import (
	"context"
	"encoding/json"
	"time"

	"github.com/idbridge/idbridge/internal/store"
)

func nowMillis() int64 { return time.Now().UnixMilli() }

func (t *transaction) enqueue(all []store.Work, now int64) {
	execAll(t, `INSERT INTO queue (id, urgent, due) VALUES ... ON CONFLICT DO UPDATE SET
		urgent = max(urgent, excluded.urgent),
		attempts = 0,
		since = iif(excluded.urgent > urgent, excluded.due, since),
		due = iif(token = 0, min(due, excluded.due), due),
		again = iif(token = 0, 0, max(again, excluded.urgent + 1))`,
		"(?,?,?)", all, func(args []any, work store.Work) []any { return append(args, work.ID, work.Urgent, now) })
}

func (t *transaction) release(releases map[string]store.Release, now int64) {
	var done []string
	for id, release := range releases {
		if !release.Retry {
			done = append(done, id)
			continue
		}
		t.exec(`UPDATE queue SET token = 0, again = 0, due = ? + iif(again = 0, ?, 0), attempts = iif(again = 0, ?, 0) WHERE id = ?`,
			now, release.After.Milliseconds(), release.Attempts, id)
	}
	t.eachOf("DELETE FROM queue WHERE again = 0 AND id IN (...)", nil, done, nil, nil)
	t.eachOf("UPDATE queue SET token = 0, urgent = again - 1, again = 0, since = 0, due = ? WHERE id IN (...)", []any{now}, done, nil, nil)
}

// Claim implements store.Queue.
func (s *Store) Claim(ctx context.Context, urgent bool, limit int, term time.Duration, only ...string) ([]store.Lease, error) {
	var leases []store.Lease
	err := s.writer.transact(ctx, beginWrite, func(tx *transaction) {
		now, lease := nowMillis(), store.Lease{Urgent: urgent}
		condition, ids := among(only)
		tx.each("SELECT id, attempts FROM queue WHERE "+condition+"urgent = ? AND due <= ? ORDER BY due LIMIT +?",
			append(ids, urgent, now, limit), []any{&lease.ID, &lease.Attempts}, func() { leases = append(leases, lease) })
		if len(leases) == 0 {
			return // an idle poll writes nothing
		}
		token, claimed := tx.reserve(1)+1, make([]string, len(leases))
		for index := range leases {
			leases[index].Token, claimed[index] = token, leases[index].ID
		}
		tx.eachOf("UPDATE queue SET token = ?, since = iif(since = 0, due, since), due = ?, again = 0 WHERE id IN (...)", []any{token, now + term.Milliseconds()}, claimed, nil, nil)
	})
	if err != nil {
		return nil, err
	}
	return leases, nil
}

// Extend implements store.Queue.
func (s *Store) Extend(ctx context.Context, leases []store.Lease, term time.Duration) error {
	return s.writer.transact(ctx, beginWrite, func(tx *transaction) {
		now := nowMillis()
		for _, lease := range leases {
			tx.exec("UPDATE queue SET due = ? WHERE id = ? AND token = ? AND due > ?", now+term.Milliseconds(), lease.ID, lease.Token, now)
		}
	})
}

// among returns the start of a condition that keeps to some ids, if there are any, and its arguments.
func among(ids []string) (condition string, args []any) {
	if len(ids) == 0 {
		return "", nil
	}
	list, _ := json.Marshal(ids) // never fails for strings
	return "id IN (SELECT value FROM json_each(?)) AND ", []any{string(list)}
}

// Backlog implements store.Queue.
func (s *Store) Backlog(ctx context.Context, horizon time.Duration, only ...string) (int, error) {
	var count int
	err := s.reader.transact(ctx, beginRead, func(tx *transaction) {
		condition, ids := among(only)
		tx.one("SELECT count(*) FROM queue WHERE "+condition+"(token != 0 OR due <= ?)", append(ids, nowMillis()+horizon.Milliseconds()), &count)
	})
	return count, err
}

// Depth implements store.Queue.
func (s *Store) Depth(ctx context.Context) (depth store.Depth, err error) {
	err = s.reader.transact(ctx, beginRead, func(tx *transaction) {
		now := nowMillis()
		for urgent, lane := range []*store.Lane{&depth.Bulk, &depth.Urgent} {
			var first, firstClaimed int64
			tx.one("SELECT count(*), coalesce(min(due), ?) FROM queue WHERE urgent = ? AND due <= ?", []any{now, urgent, now}, &lane.Due, &first)
			if !hasSince(tx) { // a store of format 1 that is only being read
				lane.Oldest = time.Duration(now-first) * time.Millisecond
				continue
			}
			tx.one("SELECT coalesce((SELECT due FROM queue WHERE urgent = ? AND due <= ? AND since = 0 ORDER BY due LIMIT 1), ?)", []any{urgent, now, now}, &first)
			tx.one("SELECT coalesce(min(since), ?) FROM queue WHERE urgent = ? AND since != 0", []any{now, urgent}, &firstClaimed)
			lane.Oldest = time.Duration(now-min(first, firstClaimed)) * time.Millisecond
		}
		var id string
		var leased bool
		tx.each("SELECT id, token != 0 FROM queue WHERE urgent IN (0, 1) AND due > ?", []any{now}, []any{&id, &leased}, func() {
			if leased {
				depth.Leased = append(depth.Leased, id)
			} else {
				depth.Delayed++
			}
		})
	})
	return depth, err
}
