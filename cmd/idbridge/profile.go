//go:build profile

package main

import (
	"os"
	"runtime/pprof"
)

// With this tag, the binary writes a CPU profile to the file that IDBRIDGE_PROFILE names, and one of the heap beside it.
func init() {
	path := os.Getenv("IDBRIDGE_PROFILE")
	file, err := os.Create(path)
	if err != nil || pprof.StartCPUProfile(file) != nil {
		return
	}
	beforeExit = func() {
		pprof.StopCPUProfile()
		if heap, err := os.Create(path + ".heap"); err == nil {
			_ = pprof.WriteHeapProfile(heap)
		}
	}
}
