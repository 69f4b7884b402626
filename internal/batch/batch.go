// Package batch merges concurrent calls, so that plain sequential callers share one round trip,
// and overlaps the stages of work that comes in batches.
package batch

import (
	"context"
	"runtime"
	"sync"
)

// Merger runs one batch at a time. Calls that arrive meanwhile form the next.
type Merger[In, Out any] struct {
	// Run returns one result for each input, in order.
	Run func(context.Context, []In) ([]Out, error)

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

// Do adds inputs to the next batch, and returns their results.
func (b *Merger[In, Out]) Do(ctx context.Context, in []In) ([]Out, error) {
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
		// One caller giving up must not fail the others. Run has its own time-outs.
		go b.drain(context.WithoutCancel(ctx))
	}
	b.mu.Unlock()

	<-joined.done
	if joined.err != nil {
		return nil, joined.err
	}
	return joined.out[offset : offset+len(in) : offset+len(in)], nil
}

func (b *Merger[In, Out]) drain(ctx context.Context) {
	for {
		runtime.Gosched() // lets callers that are ready to run join this batch
		b.mu.Lock()
		current := b.next
		b.next, b.running = nil, current != nil
		b.mu.Unlock()
		if current == nil {
			return
		}
		current.out, current.err = b.Run(ctx, current.in)
		close(current.done)
	}
}
