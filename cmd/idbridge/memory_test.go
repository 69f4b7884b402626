package main

import (
	"runtime"
	"runtime/metrics"
	"testing"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestTheCollectorsPaceFollowsTheHeap(t *testing.T) {
	paceBecomes := func(want uint64) {
		testbed.Eventually(t, "the pace has changed", func() bool {
			runtime.GC()
			pace := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(pace)
			return pace[0].Value.Uint64() == want
		})
	}
	paceCollector()
	large := make([]byte, 200<<20)
	paceBecomes(30)
	runtime.KeepAlive(large)
	paceBecomes(200)
}
