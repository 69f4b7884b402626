package batch

import "context"

// Pipe has produce work on its next batch while consume has the one before. Once consume
// has failed, it gets no more, and the context of produce ends. Both have returned when Pipe does.
func Pipe[Batch any](ctx context.Context, produce func(ctx context.Context, emit func(Batch) error) error, consume func(Batch) error) (produceErr, consumeErr error) {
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
