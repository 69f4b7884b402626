package batch_test

import (
	"context"
	"errors"
	"testing"

	"github.com/idbridge/idbridge/internal/batch"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestAPipeEndsWithWhicheverSideFails(t *testing.T) {
	broken := errors.New("broken")
	var got []int
	run := func(produced, refused int) (produceErr, consumeErr error) {
		got = nil
		return batch.Pipe(t.Context(), func(_ context.Context, emit func(int) error) error {
			for number := range produced {
				if err := emit(number); err != nil {
					return err
				}
			}
			return broken
		}, func(number int) error {
			if got = append(got, number); number == refused {
				return broken
			}
			return nil
		})
	}
	produceErr, consumeErr := run(3, -1)
	testbed.Equal(t, "all that came before the producer's error", got, []int{0, 1, 2})
	testbed.Equal(t, "only the producer has failed", errors.Is(produceErr, broken) && consumeErr == nil, true)

	produceErr, consumeErr = run(1000, 1)
	testbed.Equal(t, "nothing after the consumer's error", got, []int{0, 1})
	testbed.Equal(t, "the producer is stopped", errors.Is(produceErr, context.Canceled) && errors.Is(consumeErr, broken), true)
}

func TestAStagesErrorComesAfterAllThatItHasConverted(t *testing.T) {
	broken := errors.New("broken")
	count := func(_ context.Context, emit func(int) error) (err error) {
		for number := 0; err == nil; number++ {
			err = emit(number)
		}
		return err
	}
	doubled := batch.Then(count, func(_ context.Context, number int) (int, error) {
		if number == 3 {
			return 0, broken
		}
		return 2 * number, nil
	})
	var got []int
	produceErr, consumeErr := batch.Pipe(t.Context(), doubled, func(number int) error {
		got = append(got, number)
		return nil
	})
	testbed.Equal(t, "converted", got, []int{0, 2, 4})
	testbed.Equal(t, "the stage's error, and not that of the producer that it has stopped", errors.Is(produceErr, broken) && consumeErr == nil, true)
}
