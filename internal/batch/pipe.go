package batch

import (
	"cmp"
	"context"
)

// Producer emits batches until it has no more, or until emit fails.
type Producer[Batch any] func(ctx context.Context, emit func(Batch) error) error

// Then adds a stage to a producer, which works on its next batch while convert has the one before.
func Then[In, Out any](produce Producer[In], convert func(context.Context, In) (Out, error)) Producer[Out] {
	return func(ctx context.Context, emit func(Out) error) error {
		produceErr, convertErr := Pipe(ctx, produce, func(next In) error {
			converted, err := convert(ctx, next)
			if err != nil {
				return err
			}
			return emit(converted)
		})
		return cmp.Or(convertErr, produceErr)
	}
}

// Pipe has produce work on its next batch while consume has the one before. Once consume
// has failed, it gets no more, and the context of produce ends. Both have returned when Pipe does.
func Pipe[Batch any](ctx context.Context, produce Producer[Batch], consume func(Batch) error) (produceErr, consumeErr error) {
	producing, stop := context.WithCancel(ctx)
	defer stop()
	batches := make(chan Batch)
	go func() {
		defer close(batches)
		produceErr = produce(producing, func(next Batch) error {
			batches <- next
			return producing.Err()
		})
	}()
	for next := range batches {
		if consumeErr == nil {
			consumeErr = consume(next)
		}
		if consumeErr != nil {
			stop()
		}
	}
	return produceErr, consumeErr
}
