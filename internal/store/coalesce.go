package store

import (
	"context"

	"github.com/idbridge/idbridge/internal/batch"
)

// Coalesce returns a store that merges concurrent calls of Get, of Members and
// of Commit.
// Each worker can then be plain sequential code, while hundreds of them share
// one round trip and one fsync.
func Coalesce(backend Store) Store {
	return &coalesced{
		Store:   backend,
		gets:    batch.Merger[Key, Row]{Run: backend.Get},
		pages:   batch.Merger[Range, Page]{Run: backend.Members},
		commits: batch.Merger[Step, Outcome]{Run: backend.Commit},
	}
}

type coalesced struct {
	Store
	gets    batch.Merger[Key, Row]
	pages   batch.Merger[Range, Page]
	commits batch.Merger[Step, Outcome]
}

func (c *coalesced) Get(ctx context.Context, keys []Key) ([]Row, error) {
	return c.gets.Do(ctx, keys)
}

func (c *coalesced) Members(ctx context.Context, ranges []Range) ([]Page, error) {
	return c.pages.Do(ctx, ranges)
}

func (c *coalesced) Commit(ctx context.Context, steps []Step) ([]Outcome, error) {
	return c.commits.Do(ctx, steps)
}
