// Package filetime reads Windows times, which count ticks of 100 ns since 1601.
package filetime

const (
	ticksPerSecond = 10_000_000
	// epoch is 1601-01-01 in Unix seconds.
	epoch = -11_644_473_600
)

// Unix returns a Windows time in Unix seconds. The ticks would overflow a time.Duration.
func Unix(ticks int64) int64 { return ticks/ticksPerSecond + epoch }
