package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/idbridge/idbridge/internal/store"
)

// snapshotTerm is how long commits go on feeding the journal of a snapshot whose taker has died.
const snapshotTerm = 5 * time.Minute

// beginSnapshot sets the flag. Even a full Redis lets a script write once that has deleted something.
const beginSnapshot = `redis.call('DEL', KEYS[1]) return redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])`

// endSnapshot deletes the flag if it still names a journal, and returns whether it did.
const endSnapshot = `return redis.call('GET', KEYS[1]) == ARGV[1] and redis.call('DEL', KEYS[1]) or 0`

// Snapshot implements store.Store. Nothing is blocked: it dumps while commits go
// on, and then replays those from a journal, up to the moment when it reads the queue.
func (s *Store) Snapshot(ctx context.Context, visit func(store.Step) error) error {
	flag := s.prefix + "snapshot"
	journal := flag + ":" + rand.Text()
	// After a restart or a failover, a scan goes on without an error and skips rows.
	// This one connection is never made again, so the last command then fails.
	witness := s.client.Conn()
	defer func() { _ = witness.Close() }()
	// A later snapshot takes the flag over, and the earlier one then fails.
	if err := witness.Eval(ctx, beginSnapshot, []string{flag}, journal, snapshotTerm.Milliseconds()).Err(); err != nil {
		return s.wrap(err)
	}
	defer s.client.Unlink(context.WithoutCancel(ctx), journal)
	defer s.client.Eval(context.WithoutCancel(ctx), endSnapshot, []string{flag}, journal)
	renewed := time.Now()
	err := s.Dump(ctx, func(string) bool { return true }, func(step store.Step) error {
		if time.Since(renewed) > snapshotTerm/10 {
			renewed = time.Now()
			witness.Expire(ctx, flag, snapshotTerm) // if this fails, so does the check at the end
			witness.Expire(ctx, journal, 2*snapshotTerm)
		}
		return visit(step)
	})
	var owned *redis.Cmd
	var noted *redis.IntCmd
	var lanes [3]*redis.StringSliceCmd
	endErr := together(context.WithoutCancel(ctx), witness, func(pipe redis.Pipeliner) error {
		owned = pipe.Eval(ctx, endSnapshot, []string{flag}, journal)
		noted = pipe.LLen(ctx, journal)
		pipe.Expire(ctx, journal, 2*snapshotTerm)
		for index, lane := range []string{"bulk", "urgent", "leased"} {
			lanes[index] = pipe.ZRange(ctx, s.prefix+"queue:"+lane, 0, -1)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case endErr != nil:
		return s.wrap(fmt.Errorf("%w; it may have restarted or failed over, so try again", endErr))
	case owned.Val() != int64(1):
		return s.wrap(errors.New("another export began meanwhile; try again"))
	}
	if err := s.replay(ctx, journal, noted.Val(), visit); err != nil {
		return err
	}
	for index, lane := range lanes {
		for ids := range slices.Chunk(lane.Val(), scanBatch) {
			var step store.Step
			for _, id := range ids {
				step.Enqueue = append(step.Enqueue, store.Work{ID: id, Urgent: index > 0})
			}
			if err := visit(step); err != nil {
				return err
			}
		}
	}
	return nil
}

// replay visits what commit.lua has noted: a key, a field, and a flag with any value.
func (s *Store) replay(ctx context.Context, journal string, length int64, visit func(store.Step) error) error {
	for from := int64(0); from < length; from += 3 * scanBatch {
		items, err := s.client.LRange(ctx, journal, from, from+3*scanBatch-1).Result()
		if err != nil || len(items) == 0 {
			return s.wrap(cmp.Or(err, errors.New("the export took too long; try again")))
		}
		var step store.Step
		for item := range slices.Chunk(items, 3) {
			value, flagged := strings.CutPrefix(item[2], "1")
			if set, isSet := strings.CutPrefix(item[0], s.setKey("")); isSet {
				step.Links = append(step.Links, store.Link{Set: set, Member: item[1], Remove: flagged})
				continue
			}
			write := store.Write{Key: store.Key{Table: strings.TrimPrefix(item[0], s.tableKey("")), ID: item[1]}}
			if flagged {
				write.Value = []byte(value)
			}
			step.Writes = append(step.Writes, write)
		}
		if err := visit(step); err != nil {
			return err
		}
	}
	return nil
}
