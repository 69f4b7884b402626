package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// paceCollector sets the garbage collector's pace now, and again after each collection.
func paceCollector() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(collectorPercent(live[0].Value.Uint64()))
	runtime.AddCleanup(new([32]byte), func(struct{}) { paceCollector() }, struct{}{})
}

// collectorPercent lets a small heap grow by 28 MiB, at most tripling, as a read makes much garbage and the
// default would spend a third of a run collecting. A large one may grow only by 30%.
func collectorPercent(liveBytes uint64) int {
	const headroom, least, most = 28 << 20, 30, 200
	return int(min(max(100*headroom/(liveBytes+1), least), most))
}
