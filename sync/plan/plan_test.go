package plan

import (
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
)

var (
	now      = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	policies = Policies{"corp": {}}
)

func TestGuard(t *testing.T) {
	guard := Guard{MaxRemovals: 100, MaxPercent: 10}
	for _, test := range []struct {
		count, total int
		holds        bool
	}{
		{0, 0, false}, {100, 1000, false}, {101, 100_000, true}, {5, 6, false}, {6, 60, false}, {6, 59, true}, {1, 1, true}, {5, 5, true},
	} {
		testbed.Equal(t, "holds", guard.Holds(RiskRemoval, test.count, test.total), test.holds)
	}
	testbed.Equal(t, "holds a handful of passwords", guard.Holds(RiskPassword, 5, 5), false)
	testbed.Equal(t, "holds with a limit of 0", Guard{MaxPercent: 100}.Holds(RiskLogin, 1, 50), true)
}

func TestDeleteAfterCountsFromTheSuspension(t *testing.T) {
	const day = 24 * time.Hour
	policy, request := Policy{OnRemove: RemoveSuspends, DeleteAfter: 30 * day}, Request{"corp", RiskRemoval, "suspend"}
	var person Person
	overdueAt := func(days time.Duration) bool {
		person = person.With(person.Removed(*person.Entry("corp"), policy, now.Add(days*day)), policies)
		return person.Entry("corp").Removal.Overdue
	}
	person = person.With(Entry{Source: "corp"}, policies)
	overdueAt(0)
	person = person.WithDecision(Decision{Request: request, Hold: "hold"}, policies, now)
	testbed.Equal(t, "overdue while held", overdueAt(40), false)
	person = person.WithDecision(Decision{Request: request}, policies, now.Add(40*day))
	testbed.Equal(t, "overdue at 69 and 70 days", []bool{overdueAt(69), overdueAt(70)}, []bool{false, true})
}

func TestADisableAndEnableThatMergeStillLiftASuspension(t *testing.T) {
	entry := Entry{Source: "corp", User: mapping.User{Fields: mapping.Fields{mapping.Username: "a@x"}}}
	input := Input{Policies: policies, Account: Account{PoolUser: PoolUser{ID: "user", Fields: entry.Fields, Suspended: true}}}
	for _, entry.Disabled = range []bool{false, true, false} {
		testbed.Equal(t, "changes before the enable", Make(input).Changes, nil)
		input.Person = input.Person.With(entry, policies)
	}
	testbed.Equal(t, "changes", Make(input).Changes, []Change{{Action: Reactivate, UserID: "user"}})
}

func TestAnAsideLoginIsLegalAndStable(t *testing.T) {
	planner := planner{Input: Input{Key: "key"}}
	planner.Account.Fields = mapping.Fields{mapping.Username: strings.Repeat("x", 64) + "@example.com"}
	aside := planner.asideLogin()
	testbed.Equal(t, "length before the domain", strings.Index(aside, "@example.com"), 64)
	planner.Account.Fields[mapping.Username] = aside
	testbed.Equal(t, "set aside twice", planner.asideLogin(), aside)
}

func drawFields(t *rapid.T) mapping.Fields {
	fields := mapping.Fields{}
	fields.Set(mapping.Username, rapid.SampledFrom([]string{"a@x", "A@x", "b@x"}).Draw(t, "login"))
	fields.Set(mapping.JobTitle, rapid.SampledFrom([]string{"", "One", "Two"}).Draw(t, "title"))
	fields.Set(mapping.ExpiresAt, rapid.SampledFrom([]string{"", "", "2020-01-01T00:00:00Z", "2040-01-01T00:00:00Z"}).Draw(t, "expiry"))
	return fields
}

func drawInput(t *rapid.T) Input {
	flag := func(name string) bool { return rapid.Bool().Draw(t, name) }
	entry := Entry{Source: "corp", User: mapping.User{Fields: drawFields(t)}, Disabled: flag("disabled")}
	entry.Password = rapid.SampledFrom([]*Password{nil, {Stamp: "old"}, {Stamp: "new"}, {Unusable: "why"}}).Draw(t, "password")
	entry.Removal = rapid.SampledFrom([]*Removal{
		nil, nil, nil, {Action: RemoveSuspends}, {Action: RemoveDeletes}, {Action: RemoveKeeps}, {Action: RemoveSuspends, Overdue: true},
	}).Draw(t, "removal")
	if flag("invalid") {
		entry.Unmanaged, entry.Problems = []mapping.Field{mapping.JobTitle}, []mapping.Problem{{Field: mapping.JobTitle}}
	}
	input := Input{Key: "key", Policies: policies, Now: now, LoginWanted: flag("wanted"), Person: Person{Entries: []Entry{entry}}}
	for _, risk := range []Risk{RiskRemoval, RiskLogin, RiskPassword} {
		if flag("open") {
			input.Person.Gates = append(input.Person.Gates, Decision{Request: entry.Request(risk)})
		}
	}
	if flag("exists") {
		input.Account = Account{
			PoolUser: PoolUser{ID: "user", Fields: drawFields(t), Suspended: flag("suspended")},
			Locked:   flag("locked"), Password: rapid.SampledFrom([]string{"", "old"}).Draw(t, "sent"),
		}
	}
	return input
}

// TestEveryPlanConvergesWithinTheRules follows plans one change at a time, as a worker does.
func TestEveryPlanConvergesWithinTheRules(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		input := drawInput(t)
		entry, start, first := input.Person.Entries[0], input.Account, Make(input)
		var made []Action
		for planned := first; len(planned.Changes) > 0; planned = Make(input) {
			change := planned.Changes[0]
			if made = append(made, change.Action); len(made) > len(first.Changes) || change.Action == Update && len(change.Fields) == 0 {
				t.Fatalf("the plan %+v led to %v", first.Changes, made)
			}
			change.UserID = "user"
			input.Account = input.Account.Applied(change)
		}
		end := input.Account
		opened := func(risk Risk) bool { return input.Person.Decision(entry.Source, risk).Risk != "" }
		for rule, broken := range map[string]bool{
			"a disabled person is locked out":     entry.Disabled && end.ID != "" && !end.Suspended,
			"locking out comes first":             slices.Index(made, Suspend) > 0,
			"reactivating comes last":             slices.Contains(made, Reactivate) && made[len(made)-1] != Reactivate,
			"an administrator's suspension stays": slices.Contains(made, Reactivate) && !start.Locked,
			"an expired user is not reactivated":  slices.Contains(made, Reactivate) && end.Fields.Expired(now),
			"an outdated password never returns":  slices.Contains(made, Reactivate) && entry.Password != nil && end.Password != entry.Password.Stamp,
			"a deletion needs an open gate":       slices.Contains(made, Delete) && (entry.Removal == nil || !opened(RiskRemoval)),
			"a suspension needs a reason":         slices.Contains(made, Suspend) && !entry.Disabled && !entry.Fields.Expired(now) && (entry.Removal == nil || !opened(RiskRemoval)),
			"a rename needs an open gate":         entry.Removal == nil && !entry.Disabled && start.ID != "" && end.Login() != start.Login() && !opened(RiskLogin),
			"an active user is never set aside":   strings.Contains(end.Login(), "former") && !end.Suspended,
			"an unmanaged field is left alone":    len(entry.Unmanaged) > 0 && end.ID != "" && end.Fields[mapping.JobTitle] != start.Fields[mapping.JobTitle],
			"a managed field ends as wanted":      entry.Removal == nil && end.ID != "" && end.Fields[mapping.ExpiresAt] != entry.Fields[mapping.ExpiresAt],
		} {
			if broken {
				t.Fatalf("%v breaks the rule that %s", made, rule)
			}
		}
	})
}

func TestADeletionThatAWatchHasSeenWaits(t *testing.T) {
	policy, began := Policy{OnRemove: RemoveDeletes}, time.Unix(1_700_000_000, 0)
	removal := (&Removal{At: began, Action: RemoveDeletes}).Tentatively()
	for after, deletes := range map[time.Duration]bool{0: false, 14 * time.Minute: false, 15 * time.Minute: true} {
		testbed.Equal(t, after.String(), removal.renewed(Decision{}, policy, began.Add(after)).deletes(), deletes)
	}
}
