package ingest

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/internal/ledger"
)

func TestNotingChangesOneByOneKeepsWhatMergingThemAllDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var check lagCheck
		var all []ledger.SeenChange
		for serial := range int64(10 * keptChanges) {
			// Mostly rising, as a server lists them, with some entries twice.
			change := ledger.SeenChange{DN: strconv.Itoa(random.IntN(3 * keptChanges)), Revision: connectors.Revision{At: serial + random.Int64N(4), Serial: serial + 1}}
			check.note(change.DN, change.Revision)
			all = append(all, change)
		}
		testbed.Equal(t, "the latest", check.latest, mergeChanges(all))
	}
}
