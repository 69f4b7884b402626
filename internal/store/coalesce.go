package store

import (
	"context"
	"runtime"
	"sync"
)

// Coalesce returns a store that merges concurrent calls of Get, of Members and
// of Commit.
// Each worker can then be plain sequential code, while hundreds of them share
// one round trip and one fsync.
func Coalesce(backend Store) Store {
	return &coalesced{
		Store:   backend,
		gets:    batcher[Key, Row]{run: backend.Get},
		pages:   batcher[Range, Page]{run: backend.Members},
		commits: batcher[Step, Outcome]{run: backend.Commit},
	}
}

type coalesced struct {
	Store
	gets    batcher[Key, Row]
	pages   batcher[Range, Page]
	commits batcher[Step, Outcome]
}

func (c *coalesced) Get(ctx context.Context, keys []Key) ([]Row, error) {
	return c.gets.do(ctx, keys)
}

func (c *coalesced) Members(ctx context.Context, ranges []Range) ([]Page, error) {
	return c.pages.do(ctx, ranges)
}

func (c *coalesced) Commit(ctx context.Context, steps []Step) ([]Outcome, error) {
	return c.commits.do(ctx, steps)
}

// batcher runs one batch at a time. Calls that arrive meanwhile form the next.
type batcher[In, Out any] struct {
	run func(context.Context, []In) ([]Out, error)

	mu      sync.Mutex
	next    *batch[In, Out]
	running bool
}

type batch[In, Out any] struct {
	in   []In
	out  []Out
	err  error
	done chan struct{}
}

func (b *batcher[In, Out]) do(ctx context.Context, in []In) ([]Out, error) {
	if err := ctx.Err(); err != nil || len(in) == 0 {
		return nil, err
	}
	b.mu.Lock()
	if b.next == nil {
		b.next = &batch[In, Out]{done: make(chan struct{})}
	}
	joined, offset := b.next, len(b.next.in)
	joined.in = append(joined.in, in...)
	if !b.running {
		b.running = true
		// One caller giving up must not fail the others. Backends have time-outs.
		go b.drain(context.WithoutCancel(ctx))
	}
	b.mu.Unlock()

	<-joined.done
	if joined.err != nil {
		return nil, joined.err
	}
	return joined.out[offset : offset+len(in) : offset+len(in)], nil
}

func (b *batcher[In, Out]) drain(ctx context.Context) {
	for {
		runtime.Gosched() // lets callers that are ready to run join this batch
		b.mu.Lock()
		current := b.next
		b.next, b.running = nil, current != nil
		b.mu.Unlock()
		if current == nil {
			return
		}
		current.out, current.err = b.run(ctx, current.in)
		close(current.done)
	}
}
