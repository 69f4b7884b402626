package mapping

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestEverySpellingReadsAsItsGUID(t *testing.T) {
	const id = "eb2bf6c4-512d-447f-8aa0-cf2499f6980f"
	testbed.Contains(t, strings.Join(Spellings(id), " "), "xPYr6y1Rf0SKoM8kmfaYDw==", "C4F62BEB2D517F448AA0CF2499F6980F", "{c4f62beb-2d51-7f44-8aa0-cf2499f6980f}")
	testbed.Equal(t, "of another kind of id", [][]string{Spellings("id-ann"), Readings("id-ann")}, [][]string{{"id-ann"}, nil})
	testbed.Property(t, func(t *rapid.T) {
		id := uuid.UUID(rapid.SliceOfN(rapid.Byte(), 16, 16).Draw(t, "bytes")).String()
		for _, spelling := range Spellings(id) {
			if !slices.Contains(Readings(spelling), id) {
				t.Fatalf("%s does not read as %s", spelling, id)
			}
		}
	})
}
