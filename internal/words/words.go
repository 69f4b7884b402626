// Package words spells counts and times for people to read.
package words

import (
	"fmt"
	"time"
)

// Count returns a number with its noun.
func Count(count int, one, many string) string {
	if count == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", count, many)
}

// People counts people.
func People(count int) string { return Count(count, "person", "people") }

// Span returns a length of time in its largest sensible unit.
func Span(span time.Duration) string {
	switch span = max(span, 0); {
	case span < 2*time.Minute:
		return fmt.Sprintf("%.0f s", span.Seconds())
	case span < 2*time.Hour:
		return fmt.Sprintf("%.0f min", span.Minutes())
	case span < 48*time.Hour:
		return fmt.Sprintf("%.0f h", span.Hours())
	}
	return fmt.Sprintf("%.0f days", span.Hours()/24)
}

// Moment returns a time in UTC, to the second.
func Moment(moment time.Time) string { return moment.UTC().Format("2006-01-02 15:04:05 UTC") }
