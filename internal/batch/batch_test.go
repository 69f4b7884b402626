package batch_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/idbridge/idbridge/internal/batch"
)

func TestCallsThatWaitShareABatchAndGetTheirOwnResults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sizes []int
		release := make(chan struct{})
		merger := batch.Merger[int, int]{Run: func(ctx context.Context, in []int) (out []int, err error) {
			<-release
			sizes = append(sizes, len(in))
			for _, number := range in {
				out = append(out, -number)
			}
			return out, ctx.Err()
		}}
		ctx, giveUp := context.WithCancel(t.Context())
		var callers sync.WaitGroup
		for number := range 5 {
			callers.Go(func() {
				got, err := merger.Do(ctx, []int{number, number + 100})
				if want := []int{-number, -number - 100}; err != nil || !slices.Equal(got, want) {
					t.Errorf("got %v and %v, want %v", got, err, want)
				}
			})
			synctest.Wait()
		}
		giveUp() // what has joined a batch still runs
		close(release)
		callers.Wait()
		if want := []int{2, 8}; !slices.Equal(sizes, want) {
			t.Errorf("the batches had %v inputs, want %v", sizes, want)
		}
	})
}

func TestAFailedBatchDoesNotFailTheNext(t *testing.T) {
	errDown := errors.New("down")
	failure := errDown
	merger := batch.Merger[int, int]{Run: func(_ context.Context, in []int) ([]int, error) { return in, failure }}
	if _, err := merger.Do(t.Context(), []int{1}); !errors.Is(err, errDown) {
		t.Fatalf("got %v, want %v", err, errDown)
	}
	failure = nil
	if got, err := merger.Do(t.Context(), []int{2}); err != nil || !slices.Equal(got, []int{2}) {
		t.Errorf("got %v and %v, want [2]", got, err)
	}
}
