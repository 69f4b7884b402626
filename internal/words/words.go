// Package words spells counts and times for people to read, and finds the name that they meant.
package words

import (
	"fmt"
	"strings"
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

// Nearest returns the first of the names that differs least from a mistyped one, or nothing if none is near.
func Nearest(mistyped string, names []string) (nearest string) {
	limit := min(len(mistyped)/3, 3) + 1
	for _, name := range names {
		if edits := editDistance(strings.ToLower(mistyped), strings.ToLower(name)); edits < limit {
			nearest, limit = name, edits
		}
	}
	return nearest
}

// editDistance counts the letters to add, drop, replace or swap with a neighbour.
func editDistance(a, b string) int {
	edits := make([][]int, len(a)+1)
	for i := range edits {
		edits[i] = make([]int, len(b)+1)
		for j := range edits[i] {
			switch {
			case i == 0 || j == 0:
				edits[i][j] = i + j
			case a[i-1] == b[j-1]:
				edits[i][j] = edits[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				edits[i][j] = 1 + min(edits[i-1][j], edits[i][j-1], edits[i-1][j-1], edits[i-2][j-2])
			default:
				edits[i][j] = 1 + min(edits[i-1][j], edits[i][j-1], edits[i-1][j-1])
			}
		}
	}
	return edits[len(a)][len(b)]
}
