package audit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/mapping"

	"github.com/idbridge/idbridge/internal/store/sqlite"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
)

func openScratch(t *testing.T) store.Store {
	t.Helper()
	data, err := sqlite.OpenScratch(t.Context())
	testbed.Must(t, err)
	t.Cleanup(func() { _ = data.Close() })
	return data
}

// details pages through a query, and returns the Detail of each record.
func details(t *testing.T, data store.Data, query Query) (all []string) {
	t.Helper()
	for {
		page, err := Search(t.Context(), data, query, Subject{})
		testbed.Must(t, err)
		for _, entry := range page.Records {
			all = append(all, entry.Detail)
		}
		if query.After = page.Next; page.Next == "" {
			return all
		}
	}
}

func TestPagesHaveEachMatchOnceNewestFirst(t *testing.T) {
	data, random := openScratch(t), rand.New(rand.NewPCG(1, 2))
	var all []Entry
	for number, at := 0, data.Clock().Add(-100*time.Hour); number < 300; number, at = number+1, at.Add(time.Duration(random.IntN(3))*10*time.Minute) {
		who := fmt.Sprint("p", random.IntN(3))
		entry := Entry{At: at.Add(time.Duration(number) * 2 * time.Second), Action: fmt.Sprint("act", random.IntN(3)), Subject: who, Keys: []string{who}, Detail: strconv.Itoa(number)}
		var step store.Step
		if all = append(all, entry); number < 20 {
			formerLogs[Changes].Put(&step, fmt.Sprintf("%03d", number), []Entry{entry})
		} else {
			Changes.Stage(&step, entry)
		}
		testbed.Must(t, table.Write(t.Context(), data, step))
	}
	for range 40 {
		query := Query{Who: []string{"", "p1"}[random.IntN(2)], Action: []string{"", "act2"}[random.IntN(2)], Limit: 1 + random.IntN(40)}
		if random.IntN(2) == 0 {
			query.Since = all[random.IntN(len(all))].At.Add(-time.Second)
		}
		var want []string
		for _, entry := range slices.Backward(all) {
			if strings.HasPrefix(entry.Subject, query.Who) && strings.HasPrefix(entry.Action, query.Action) && entry.At.After(query.Since) {
				want = append(want, entry.Detail)
			}
		}
		testbed.Equal(t, fmt.Sprint(query), details(t, data, query), want)
	}
	_, err := Search(t.Context(), data, Query{Limit: 1, After: "x"}, Subject{})
	testbed.Fails(t, err, "not where a page")
}

func TestPruningGoesByAgeAndThenSparesActions(t *testing.T) {
	data := openScratch(t)
	for hoursAgo := 9; hoursAgo >= 0; hoursAgo-- {
		entry := Entry{At: data.Clock().Add(-time.Duration(hoursAgo) * time.Hour), Detail: strconv.Itoa(hoursAgo), Keys: []string{"key"}, Old: mapping.Fields{mapping.Username: "Ann"}}
		testbed.Must(t, map[bool]Kind{true: Actions, false: Changes}[hoursAgo == 9 || hoursAgo == 6].Append(t.Context(), data, entry))
	}
	testbed.Must(t, Prune(t.Context(), data, 8*time.Hour+time.Minute, 4))
	for _, who := range []string{"", "key", "ann"} {
		testbed.Equal(t, "kept of "+who, details(t, data, Query{Who: who, Limit: 3}), []string{"0", "1", "2", "6"})
	}
	extent, err := ReadExtent(t.Context(), data)
	indexed, indexErr := store.Whole(t.Context(), data, subjectSet("key"), formerNames("ann"))
	testbed.Must(t, errors.Join(err, indexErr))
	testbed.Equal(t, "counts", []any{extent.Records, len(indexed[0]), len(indexed[1]), extent.NearsCap(4), extent.NearsCap(5)}, []any{4, 4, 4, true, false})
}

func TestActivityCoversOneDay(t *testing.T) {
	noon := time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	hours := lastDay([]Hour{{noon.Add(-24 * time.Hour), map[string]int{"old": 1}}, {noon.Add(-time.Hour), map[string]int{"create": 2}}}, noon.Add(time.Minute))
	testbed.Equal(t, "the first", hours[0], Hour{Start: noon.Add(-23 * time.Hour)})
	testbed.Equal(t, "the last two", hours[22:], []Hour{{noon.Add(-time.Hour), map[string]int{"create": 2}}, {Start: noon}})
}
