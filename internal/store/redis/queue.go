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
func (s *Store) Claim(ctx context.Context, urgent bool, limit int, term time.Duration) ([]store.Lease, error) {
	reply, err := s.run(ctx, claimScript, urgent, limit, term.Milliseconds()).StringSlice()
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

// Backlog implements store.Queue.
func (s *Store) Backlog(ctx context.Context, horizon time.Duration) (int, error) {
	count, err := s.run(ctx, backlogScript, horizon.Milliseconds()).Int()
	return count, s.wrap(err)
}
