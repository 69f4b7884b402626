package plan

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
)

// drawRevisions returns the states that one entry has gone through, oldest first.
func drawRevisions(t *rapid.T) []Entry {
	revisions := make([]Entry, rapid.IntRange(2, 6).Draw(t, "revisions"))
	for index := range revisions {
		entry := Entry{Source: "corp", User: mapping.User{Fields: drawFields(t)}, Revision: connectors.Revision{At: int64(index + 1)}}
		entry.Password = &Password{Stamp: rapid.SampledFrom([]string{"one", "two"}).Draw(t, "password")}
		if entry.Disabled = rapid.Bool().Draw(t, "disabled"); entry.Disabled {
			entry.Locks = []string{"nsAccountLock"}
		}
		revisions[index] = entry
	}
	return revisions
}

func evidenceOf(t testing.TB, absence connectors.Absence) Evidence {
	t.Helper()
	mapper, err := mapping.Compile(mapping.Options{Schema: mapping.InetOrgPerson})
	testbed.Must(t, err)
	return Evidence{
		Now: now, Mapper: mapper, Has: func(string) bool { return false },
		Absence: func(string) connectors.Absence { return absence },
	}
}

func TestOlderReadsOnlyLockOut(t *testing.T) {
	evidence := evidenceOf(t, connectors.AbsenceProven)
	rapid.Check(t, func(t *rapid.T) {
		revisions := drawRevisions(t)
		latest := revisions[len(revisions)-1]
		person := Person{}.With(latest, policies)
		disabled, expired := latest.Disabled, latest.Fields.Expired(now)
		for _, older := range rapid.SliceOf(rapid.SampledFrom(revisions[:len(revisions)-1])).Draw(t, "reads") {
			evidence.Behind = rapid.Bool().Draw(t, "known to be behind")
			person = person.With(person.Weigh(older, evidence), policies)
			disabled, expired = disabled || older.Disabled, expired || older.Fields.Expired(now)
			entry := person.Entry("corp")
			if entry.Disabled != disabled || entry.Fields.Expired(now) != expired {
				t.Fatalf("a lock-out is undone or missed: %+v", entry)
			}
			if entry.Password.Stamp != latest.Password.Stamp || entry.Login() != latest.Login() || entry.Fields[mapping.JobTitle] != latest.Fields[mapping.JobTitle] {
				t.Fatalf("an older value is in force: %+v", entry)
			}
		}
	})
}

func TestALockThatCannotBeReadStands(t *testing.T) {
	locked := Entry{Source: "corp", Disabled: true, Locks: []string{"nsAccountLock"}, Revision: connectors.Revision{At: 1}}
	for name, test := range map[string]struct {
		absence connectors.Absence
		// stamps are those of the reads that show no lock.
		stamps  []int64
		doubted bool
	}{
		"proven gone":                 {connectors.AbsenceProven, []int64{1}, false},
		"hidden, though edited":       {connectors.AbsenceHidden, []int64{2}, true},
		"not in the schema":           {connectors.AbsenceUndefined, []int64{2}, true},
		"gone with an edit":           {connectors.AbsenceUnexplained, []int64{2}, false},
		"gone with no edit":           {connectors.AbsenceUnexplained, []int64{1}, true},
		"gone, and edited only later": {connectors.AbsenceUnexplained, []int64{1, 2}, true},
	} {
		person := Person{}.With(locked, policies)
		for stamp := range slices.Values(test.stamps) {
			person = person.With(person.Weigh(Entry{Source: "corp", Revision: connectors.Revision{At: stamp}}, evidenceOf(t, test.absence)), policies)
		}
		entry := person.Entry("corp")
		testbed.Equal(t, name+": disabled until the guard answers", entry.Disabled, true)
		testbed.Equal(t, name+": doubted", entry.Proposal(RiskReactivation).Doubt != "", test.doubted)
	}
}
