package storetest

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
)

// model is the plainest store that there can be. The real ones merge and reorder the steps of a batch, and must end up the same.
type model struct {
	rows    map[string]store.Row
	members map[string]bool
	queue   map[string]queued
}

type queued struct {
	store.Lease
	delayed bool
	// again is the work that has come during the lease.
	again *store.Work
}

func (m model) check(step store.Step) error {
	if step.Lease != nil && m.queue[step.Lease.ID].Token != step.Lease.Token {
		return store.ErrLeaseLost
	}
	if slices.ContainsFunc(step.Expect, func(row store.Expectation) bool { return m.rows[row.ID].Version != row.Version }) {
		return store.ErrConflict
	}
	return nil
}

func (m model) apply(step store.Step, version int64) {
	for _, write := range step.Writes {
		if m.rows[write.ID] = (store.Row{ID: write.ID}); write.Value != nil {
			m.rows[write.ID] = store.Row{ID: write.ID, Value: write.Value, Version: version}
		}
	}
	for _, link := range step.Links {
		if m.members[link.Member] = true; link.Remove {
			delete(m.members, link.Member)
		}
	}
	for _, work := range step.Enqueue {
		item := m.queue[work.ID]
		item.ID, item.Urgent, item.Attempts, item.delayed = work.ID, item.Urgent || work.Urgent, 0, false
		if item.Token != 0 {
			item.again = &store.Work{Urgent: work.Urgent || item.again != nil && item.again.Urgent}
		}
		m.queue[work.ID] = item
	}
	if step.Release != nil {
		m.release(step.Lease.ID, *step.Release)
	}
}

func (m model) release(id string, release store.Release) {
	switch item := m.queue[id]; {
	case item.again != nil:
		m.queue[id] = queued{Lease: store.Lease{ID: id, Urgent: item.again.Urgent || release.Retry && item.Urgent}}
	case release.Retry:
		m.queue[id] = queued{Lease: store.Lease{ID: id, Urgent: item.Urgent, Attempts: release.Attempts}, delayed: release.After > 0}
	default:
		delete(m.queue, id)
	}
}

var modelIDs = []string{"a", "b", "c", "д", "1"}

func (m model) randomStep(random *rand.Rand, leases []store.Lease) (step store.Step) {
	id := func() string { return modelIDs[random.IntN(len(modelIDs))] }
	often := func() bool { return random.IntN(2) == 0 }
	if len(leases) > 0 && often() {
		if step.Lease = &leases[len(leases)-1-random.IntN(min(len(leases), 5))]; often() {
			step.Release = &store.Release{Retry: often(), After: time.Duration(random.IntN(2)) * time.Hour, Attempts: random.IntN(300)}
		}
	}
	if row := id(); often() {
		step.Expect = expect(row, m.rows[row].Version)
	}
	for often() {
		write := store.Write{Key: key(id())}
		if often() {
			write.Value = fmt.Appendf(nil, "%0*d,\xff\x00", random.IntN(300), random.Int())
		}
		step.Writes = append(step.Writes, write)
	}
	for often() {
		step.Links = append(step.Links, store.Link{Set: "set", Member: id(), Remove: often()})
	}
	if often() {
		step.Enqueue = []store.Work{{ID: id(), Urgent: random.IntN(4) == 0}}
	}
	return step
}

func (s suite) batches() {
	random := rand.New(rand.NewPCG(1, 2)) //nolint:gosec // seeded, to be repeatable
	m := model{rows: map[string]store.Row{}, members: map[string]bool{}, queue: map[string]queued{}}
	var leases []store.Lease
	for round := range 400 {
		steps := make([]store.Step, 1+random.IntN(8))
		for index := range steps {
			steps[index] = m.randomStep(random, leases)
		}
		outcomes, err := s.store.Commit(s.Context(), steps)
		testbed.Must(s, err)
		for index, step := range steps {
			testbed.Equal(s, fmt.Sprint("outcome in round ", round), fmt.Sprint(outcomes[index].Err), fmt.Sprint(m.check(step)))
			if outcomes[index].Err == nil {
				m.apply(step, outcomes[index].Version)
			}
		}
		for id, row := range m.rows {
			testbed.Equal(s, fmt.Sprint("row in round ", round), s.get(key(id))[0], row)
		}
		members, err := store.Whole(s.Context(), s.store, "set")
		testbed.Must(s, err)
		testbed.Equal(s, fmt.Sprint("set in round ", round), fmt.Sprint(members[0]), fmt.Sprint(slices.Sorted(maps.Keys(m.members))))
		leases = append(leases, s.claimAsIn(m, random.IntN(2) == 0)...)
	}
}

// claimAsIn takes all that is due in a lane.
func (s suite) claimAsIn(m model, urgent bool) []store.Lease {
	leases, err := s.store.Claim(s.Context(), urgent, len(modelIDs), time.Hour)
	testbed.Must(s, err)
	got, want := map[string]int{}, map[string]int{}
	for id, item := range m.queue {
		if item.Urgent == urgent && item.Token == 0 && !item.delayed {
			want[id] = item.Attempts
		}
	}
	slices.SortFunc(leases, func(a, b store.Lease) int { return slices.Index(modelIDs, a.ID) - slices.Index(modelIDs, b.ID) })
	for _, lease := range leases {
		got[lease.ID], m.queue[lease.ID] = lease.Attempts, queued{Lease: lease}
	}
	testbed.Equal(s, "attempts of each id that is due", got, want)
	return leases
}
