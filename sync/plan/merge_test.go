package plan

import (
	"cmp"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
)

// event is what one source says next about one person.
type event struct {
	source string
	entry  Entry
}

func drawEvents(t *rapid.T, source string) (events []event) {
	for range rapid.IntRange(1, 4).Draw(t, "events") {
		entry := Entry{Source: source, User: mapping.User{Fields: mapping.Fields{mapping.Username: "ann@example.com", mapping.FullName: "Ann " + source}}}
		entry.Fields.Set(mapping.Department, rapid.SampledFrom([]string{"", "A" + source, "B" + source}).Draw(t, "department"))
		entry.Fields.Set(mapping.JobTitle, rapid.SampledFrom([]string{"", "A" + source}).Draw(t, "title"))
		entry.Disabled = rapid.IntRange(0, 4).Draw(t, "disabled") == 0
		events = append(events, event{source, entry})
	}
	return events
}

func TestTheOrderOfEventsDoesNotMatter(t *testing.T) {
	policies := Policies{"a": {Rank: 0}, "b": {Rank: 1}, "c": {Rank: 2, Prefer: map[mapping.Field]int{mapping.Department: 0}}}
	testbed.Property(t, func(t *rapid.T) {
		queues, last := [][]event{}, map[string]Entry{}
		for _, source := range []string{"a", "b", "c"} {
			events := drawEvents(t, source)
			queues, last[source] = append(queues, events), events[len(events)-1].entry
		}
		var rows []Row // whoever arrives first is the primary
		for len(queues) > 0 {
			index := rapid.IntRange(0, len(queues)-1).Draw(t, "next")
			next := queues[index][0]
			if queues[index] = queues[index][1:]; len(queues[index]) == 0 {
				queues = slices.Delete(queues, index, index+1)
			}
			if !slices.ContainsFunc(rows, func(row Row) bool { return row.Key == next.source }) {
				rows = append(rows, Row{Key: next.source})
			}
			row := &rows[slices.IndexFunc(rows, func(row Row) bool { return row.Key == next.source })]
			row.Person = row.Person.With(next.entry, policies)
		}
		got := Input{Key: rows[0].Key, Person: rows[0].Person, Guests: rows[1:], Policies: policies}.Merged()

		a, b, c := last["a"].Fields, last["b"].Fields, last["c"].Fields
		want := maps.Clone(a)
		want.Set(mapping.Department, cmp.Or(c[mapping.Department], a[mapping.Department], b[mapping.Department]))
		want.Set(mapping.JobTitle, cmp.Or(a[mapping.JobTitle], b[mapping.JobTitle], c[mapping.JobTitle]))
		if disabled := last["a"].Disabled || last["b"].Disabled || last["c"].Disabled; !maps.Equal(got.Fields, want) || got.Disabled != disabled {
			t.Fatalf("got %v, disabled %t; want %v, disabled %t", got.Fields, got.Disabled, want, disabled)
		}
	})
}
