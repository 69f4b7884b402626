package ingest

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store/table"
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

func TestACheckFromBeforeARestartBringsNoLagBack(t *testing.T) {
	before := ledger.Watermark{Server: "ldap://old", Vector: map[string]int64{"000": 9}}
	check := lagCheck{stored: table.Record[ledger.Watermark]{Value: before, Version: 1}, mark: before}
	check.assess(connectors.Position{Server: "ldap://old", Vector: map[string]int64{"000": 5}})
	testbed.Equal(t, "behind", check.behind(), true)
	restarted := before.Restarted()
	testbed.Equal(t, "the watermark", check.merged(table.Record[ledger.Watermark]{Value: restarted, Version: 2}), restarted)
}
