package redis

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/idbridge/idbridge/internal/store"
)

// Claim implements store.Queue.
func (s *Store) Claim(ctx context.Context, urgent bool, limit int, term time.Duration, only ...string) ([]store.Lease, error) {
	reply, err := s.run(ctx, claimScript, withIDs(only, urgent, limit, term.Milliseconds())...).StringSlice()
	if err != nil {
		return nil, s.wrap(err)
	}
	var leases []store.Lease
	for fields := range slices.Chunk(reply, 3) {
		token, tokenErr := strconv.ParseInt(fields[1], 10, 64)
		attempts, attemptsErr := strconv.Atoi(fields[2])
		if err := errors.Join(tokenErr, attemptsErr); err != nil {
			return nil, s.wrap(err)
		}
		leases = append(leases, store.Lease{ID: fields[0], Token: token, Urgent: urgent, Attempts: attempts})
	}
	return leases, nil
}

// Extend implements store.Queue.
func (s *Store) Extend(ctx context.Context, leases []store.Lease, term time.Duration) error {
	args := []any{term.Milliseconds()}
	for _, lease := range leases {
		args = append(args, lease.ID, lease.Token)
	}
	return s.wrap(s.run(ctx, extendScript, args...).Err())
}

func withIDs(ids []string, args ...any) []any {
	for _, id := range ids {
		args = append(args, id)
	}
	return args
}

// Backlog implements store.Queue.
func (s *Store) Backlog(ctx context.Context, horizon time.Duration, only ...string) (int, error) {
	count, err := s.run(ctx, backlogScript, withIDs(only, horizon.Milliseconds())...).Int()
	return count, s.wrap(err)
}

// Depth implements store.Queue.
func (s *Store) Depth(ctx context.Context) (depth store.Depth, err error) {
	const counts = 5
	reply, err := s.run(ctx, depthScript).StringSlice()
	if err != nil {
		return depth, s.wrap(err)
	}
	var numbers [counts]int
	for index := range numbers {
		if numbers[index], err = strconv.Atoi(reply[index]); err != nil {
			return depth, s.wrap(err)
		}
	}
	return store.Depth{
		Bulk:    store.Lane{Due: numbers[0], Oldest: time.Duration(numbers[1]) * time.Millisecond},
		Urgent:  store.Lane{Due: numbers[2], Oldest: time.Duration(numbers[3]) * time.Millisecond},
		Delayed: numbers[4], Leased: reply[counts:],
	}, nil
}
