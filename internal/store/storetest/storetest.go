// Package storetest is the conformance suite that every store backend passes.
package storetest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
)

// Opener connects to one store. Each call stands for another process.
type Opener func() store.Store

const (
	long = time.Hour
	// brief is a term or delay that a test waits out.
	brief = 30 * time.Millisecond
)

// Run runs the suite. Each test gets an empty store from fresh.
func Run(t *testing.T, fresh func(t *testing.T) Opener) {
	t.Helper()
	for name, test := range map[string]func(suite){
		"rows":                            suite.rows,
		"a step is atomic":                suite.atomicity,
		"versions are never reused":       suite.versions,
		"random batches match a model":    suite.batches,
		"sets":                            suite.sets,
		"scan":                            suite.scan,
		"dump":                            suite.dump,
		"a snapshot is of one moment":     suite.snapshot,
		"chosen ids, and the depth":       suite.depth,
		"concurrent updates all survive":  suite.concurrentUpdates,
		"repeats merge":                   suite.merging,
		"work queued under a lease":       suite.queuedAgain,
		"age outlasts claims and retries": suite.age,
		"retry":                           suite.retry,
		"a lease that ends is fenced off": suite.fencing,
		"each id goes to one claimer":     suite.concurrentClaims,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opener := fresh(t)
			open := func() store.Store {
				opened := store.Coalesce(opener())
				t.Cleanup(func() { testbed.Must(t, opened.Close()) })
				return opened
			}
			test(suite{T: t, store: open(), open: open})
		})
	}
}

type suite struct {
	*testing.T
	store store.Store
	open  Opener
}

func key(id string) store.Key { return store.Key{Table: "table", ID: id} }

func put(id, value string) []store.Write { return []store.Write{{Key: key(id), Value: []byte(value)}} }

func expect(id string, version int64) []store.Expectation {
	return []store.Expectation{{Key: key(id), Version: version}}
}

func (s suite) apply(step store.Step) int64 {
	s.Helper()
	version, err := store.Apply(s.Context(), s.store, step)
	testbed.Must(s, err)
	return version
}

func (s suite) refuses(step store.Step, want error) {
	s.Helper()
	if _, err := store.Apply(s.Context(), s.store, step); !errors.Is(err, want) {
		s.Fatalf("the step gave %v, not %v", err, want)
	}
}

func (s suite) get(keys ...store.Key) []store.Row {
	s.Helper()
	rows, err := s.store.Get(s.Context(), keys)
	testbed.Must(s, err)
	return rows
}

func (s suite) enqueue(id string, urgent bool) {
	s.Helper()
	s.apply(store.Step{Enqueue: []store.Work{{ID: id, Urgent: urgent}}})
}

// claim checks that exactly the given ids are due in a lane.
func (s suite) claim(urgent bool, want ...string) []store.Lease {
	s.Helper()
	leases, err := s.store.Claim(s.Context(), urgent, 100, long)
	testbed.Must(s, err)
	var ids []string
	for _, lease := range leases {
		ids = append(ids, lease.ID)
	}
	testbed.Equal(s, fmt.Sprint("claimed with urgency ", urgent), ids, want)
	return leases
}

func (s suite) wantBacklog(horizon time.Duration, want int) {
	s.Helper()
	count, err := s.store.Backlog(s.Context(), horizon)
	testbed.Must(s, err)
	testbed.Equal(s, "backlog", count, want)
}

func (s suite) rows() {
	const odd, binary = "ид:1,\"x\" %", "1:\x00\xff"
	other := store.Key{Table: "other", ID: odd}
	version := s.apply(store.Step{Writes: append(put(odd, binary), store.Write{Key: other, Value: []byte("two")})})
	testbed.Equal(s, "rows", s.get(other, key("absent"), key(odd), key("")), []store.Row{
		{ID: odd, Value: []byte("two"), Version: version}, {ID: "absent"}, {ID: odd, Value: []byte(binary), Version: version}, {},
	})
	s.apply(store.Step{Writes: append(put(odd, "overwritten"), store.Write{Key: key(odd)})})
	testbed.Equal(s, "a deleted row", s.get(key(odd)), []store.Row{{ID: odd}})

	now, err := s.store.Now(s.Context())
	testbed.Must(s, err)
	testbed.Equal(s, "the clock is this machine's", time.Since(now).Abs() < time.Minute, true)
}

func (s suite) atomicity() {
	outcomes, err := s.store.Commit(s.Context(), []store.Step{
		{Expect: expect("a", 0), Writes: put("a", "first")},
		{Expect: expect("a", 0), Writes: put("b", "refused"), Enqueue: []store.Work{{ID: "refused"}}},
		{Expect: expect("b", 0), Writes: put("c", "third"), Enqueue: []store.Work{{ID: "third"}}},
	})
	testbed.Must(s, err)
	testbed.Equal(s, "outcomes", []bool{outcomes[0].Err == nil, errors.Is(outcomes[1].Err, store.ErrConflict), outcomes[2].Err == nil}, []bool{true, true, true})
	testbed.Equal(s, "the refused write", s.get(key("b"))[0].Version, 0)
	s.claim(false, "third")
}

func (s suite) versions() {
	first := s.apply(store.Step{Writes: put("a", "x")})
	s.apply(store.Step{Expect: expect("a", first), Writes: []store.Write{{Key: key("a")}}})
	mark := s.apply(store.Step{})
	second := s.apply(store.Step{Writes: put("a", "x")})
	testbed.Equal(s, "versions rise", first < mark && mark < second, true)
	s.refuses(store.Step{Expect: expect("a", first)}, store.ErrConflict)
}

func (s suite) scan() {
	var step store.Step
	var want, got []string
	for number := range 2500 {
		want = append(want, fmt.Sprintf("%04d", number))
		step.Writes = append(step.Writes, put(want[number], "x")...)
	}
	s.apply(step)
	testbed.Must(s, s.store.Scan(s.Context(), "table", func(rows []store.Row) error {
		var rewrite store.Step
		for _, row := range rows {
			got, rewrite.Writes = append(got, row.ID), append(rewrite.Writes, put(row.ID, "y")...)
		}
		s.apply(rewrite)
		return nil
	}))
	testbed.Equal(s, "scanned", slices.Sorted(slices.Values(got)), want)

	got = nil
	testbed.Must(s, s.store.ScanIDs(s.Context(), "table", func(ids []string) error {
		got = append(got, ids...)
		return nil
	}))
	testbed.Equal(s, "scanned ids", slices.Sorted(slices.Values(got)), want)

	stop := errors.New("stop")
	testbed.Equal(s, "the visitor's error", errors.Is(s.store.Scan(s.Context(), "table", func([]store.Row) error { return stop }), stop), true)
	testbed.Must(s, s.store.Scan(s.Context(), "empty", func([]store.Row) error { return stop }))
}

func (s suite) sets() {
	var step store.Step
	for _, member := range []string{"c", "a", "gone", "B", "a"} {
		step.Links = append(step.Links, store.Link{Set: "set", Member: member})
	}
	s.apply(step)
	s.apply(store.Step{Links: []store.Link{{Set: "set", Member: "gone", Remove: true}, {Set: "empty", Member: "x", Remove: true}}})
	s.refuses(store.Step{Expect: expect("absent", 1), Links: []store.Link{{Set: "set", Member: "refused"}}}, store.ErrConflict)
	pages, err := s.store.Members(s.Context(), []store.Range{
		{Set: "set", Limit: 10}, {Set: "set", Offset: 1, Limit: 1}, {Set: "set"}, {Set: "set", Offset: 9, Limit: 1}, {Set: "empty", Limit: 1},
	})
	testbed.Must(s, err)
	testbed.Equal(s, "pages", pages, []store.Page{{Members: []string{"B", "a", "c"}, Total: 3}, {Members: []string{"a"}, Total: 3}, {Total: 3}, {Total: 3}, {}})
}

// inParallel runs body four times on each of two connections.
func (s suite) inParallel(body func(store.Store) error) {
	var workers sync.WaitGroup
	for _, opened := range slices.Repeat([]store.Store{s.store, s.open()}, 4) {
		workers.Go(func() {
			if err := body(opened); err != nil {
				s.Error(err)
			}
		})
	}
	workers.Wait()
}

func (s suite) concurrentUpdates() {
	s.inParallel(func(opened store.Store) error {
		for done := 0; done < 10; {
			rows, err := opened.Get(s.Context(), []store.Key{key("n")})
			if err != nil {
				return err
			}
			count, _ := strconv.Atoi(string(rows[0].Value))
			_, err = store.Apply(s.Context(), opened, store.Step{Expect: expect("n", rows[0].Version), Writes: put("n", strconv.Itoa(count+1))})
			if err == nil {
				done++
			} else if !errors.Is(err, store.ErrConflict) {
				return err
			}
		}
		return nil
	})
	testbed.Equal(s, "count", string(s.get(key("n"))[0].Value), "80")
}

func (s suite) merging() {
	for _, id := range []string{"z", "promoted", "a", "z"} {
		s.enqueue(id, false)
		time.Sleep(2 * time.Millisecond)
	}
	s.enqueue("promoted", true)
	s.enqueue("promoted", false)
	s.wantBacklog(0, 3)
	leases := append(s.claim(true, "promoted"), s.claim(false, "z", "a")...)
	s.claim(false)
	s.wantBacklog(0, 3)
	for _, lease := range leases {
		s.apply(store.Step{Lease: &lease, Release: &store.Release{}})
	}
	s.wantBacklog(2*long, 0)
}

func (s suite) queuedAgain() {
	s.enqueue("a", false)
	lease := s.claim(false, "a")[0]
	s.enqueue("a", true)
	s.claim(true)
	s.apply(store.Step{Lease: &lease, Release: &store.Release{Retry: true, After: long, Attempts: 3}})

	lease = s.claim(true, "a")[0]
	testbed.Equal(s, "attempts", lease.Attempts, 0)
	s.apply(store.Step{Lease: &lease, Enqueue: []store.Work{{ID: "a"}}, Release: &store.Release{}})
	s.claim(true)
	s.claim(false, "a")
}

func (s suite) retry() {
	s.enqueue("a", true)
	lease := s.claim(true, "a")[0]
	s.apply(store.Step{Lease: &lease, Release: &store.Release{Retry: true, After: brief, Attempts: 2}})
	time.Sleep(2 * brief)
	lease = s.claim(true, "a")[0]
	testbed.Equal(s, "attempts", lease.Attempts, 2)

	s.apply(store.Step{Lease: &lease, Release: &store.Release{Retry: true, After: long, Attempts: 3}})
	s.claim(true)
	s.wantBacklog(long/2, 0)
	s.wantBacklog(2*long, 1)
	s.enqueue("a", false)
	testbed.Equal(s, "attempts after news", s.claim(true, "a")[0].Attempts, 0)
}

func (s suite) fencing() {
	s.enqueue("a", true)
	old := s.claim(true, "a")[0]
	testbed.Must(s, s.store.Extend(s.Context(), []store.Lease{old}, brief))
	time.Sleep(2 * brief)
	testbed.Must(s, s.store.Extend(s.Context(), []store.Lease{old}, long))
	s.refuses(store.Step{Lease: &old, Writes: put("a", "late")}, store.ErrLeaseLost)

	current := s.claim(true, "a")[0]
	s.refuses(store.Step{Lease: &old, Writes: put("a", "late"), Release: &store.Release{}}, store.ErrLeaseLost)
	s.apply(store.Step{Lease: &current, Expect: expect("a", 0), Release: &store.Release{}})
	s.refuses(store.Step{Lease: &current}, store.ErrLeaseLost)
}

func (s suite) concurrentClaims() {
	var step store.Step
	for number := range 200 {
		step.Enqueue = append(step.Enqueue, store.Work{ID: strconv.Itoa(number)})
	}
	s.apply(step)
	claimed := make(chan string, 2*len(step.Enqueue))
	s.inParallel(func(opened store.Store) error {
		for {
			leases, err := opened.Claim(s.Context(), false, 7, long)
			if len(leases) == 0 {
				return err
			}
			for _, lease := range leases {
				claimed <- lease.ID
			}
		}
	})
	close(claimed)
	distinct, total := map[string]bool{}, len(claimed)
	for id := range claimed {
		distinct[id] = true
	}
	testbed.Equal(s, "claims, and ids among them", []int{total, len(distinct)}, []int{200, 200})
}

func (s suite) dump() {
	var step store.Step
	for number := range 2500 {
		step.Writes = append(step.Writes, put(strconv.Itoa(number), "value")...)
		step.Links = append(step.Links, store.Link{Set: "set " + strconv.Itoa(number%2), Member: strconv.Itoa(number)})
	}
	step.Writes = append(step.Writes, store.Write{Key: store.Key{Table: "unwanted", ID: "a"}, Value: []byte("1")})
	s.apply(step)
	counts := map[string]int{}
	testbed.Must(s, s.store.Dump(s.Context(), func(name string) bool { return name != "unwanted" && name != "set 1" }, func(step store.Step) error {
		for _, write := range step.Writes {
			counts[write.Table+"="+string(write.Value)]++
		}
		for _, link := range step.Links {
			counts[link.Set]++
		}
		return nil
	}))
	testbed.Equal(s, "counts", counts, map[string]int{"table=value": 2500, "set 0": 1250})
}

// snapshot changes every row, and a set and the queue with them, between the snapshot's batches.
func (s suite) snapshot() {
	const size = 2500
	generation, other := 0, s.open()
	advance := func() {
		generation++
		mark := strconv.Itoa(generation)
		step := store.Step{
			Links:   []store.Link{{Set: "set", Member: strconv.Itoa(generation - 1), Remove: true}, {Set: "set", Member: mark}},
			Writes:  append(put("only "+mark, mark), store.Write{Key: key("only " + strconv.Itoa(generation-1))}),
			Enqueue: []store.Work{{ID: mark}},
		}
		for number := range size {
			step.Writes = append(step.Writes, put(strconv.Itoa(number), mark)...)
		}
		_, err := store.Apply(s.Context(), other, step)
		testbed.Must(s, err)
	}
	advance()
	_, err := other.Claim(s.Context(), false, 1, long)
	testbed.Must(s, err)
	values, queued := map[string]string{}, 0
	testbed.Must(s, s.store.Snapshot(s.Context(), func(step store.Step) error {
		for _, write := range step.Writes {
			if values[write.ID] = string(write.Value); write.Value == nil {
				delete(values, write.ID)
			}
		}
		for _, link := range step.Links {
			if values["in "+link.Member] = link.Member; link.Remove {
				delete(values, "in "+link.Member)
			}
		}
		if queued += len(step.Enqueue); generation < 3 {
			advance()
		}
		return nil
	}))
	testbed.Equal(s, "rows and members", len(values), size+2)
	testbed.Equal(s, "generations", slices.Compact(slices.Collect(maps.Values(values))), []string{strconv.Itoa(queued)})
}

func (s suite) depth() {
	s.apply(store.Step{Enqueue: []store.Work{{ID: "a"}, {ID: "\tб"}, {ID: "c"}, {ID: "d"}, {ID: "e", Urgent: true}}})
	leases, err := s.store.Claim(s.Context(), false, 10, long, "\tб", "c", "e", "absent")
	testbed.Must(s, err)
	slices.SortFunc(leases, func(a, b store.Lease) int { return strings.Compare(a.ID, b.ID) })
	testbed.Equal(s, "claimed", len(leases), 2)
	s.apply(store.Step{Lease: &leases[1], Release: &store.Release{Retry: true, After: long}})
	left, err := s.store.Backlog(s.Context(), 0, "\tб", "c", "e", "absent")
	testbed.Must(s, err)
	testbed.Equal(s, "left of those", left, 2)
	time.Sleep(brief)
	depth, err := s.store.Depth(s.Context())
	testbed.Must(s, err)
	testbed.Equal(s, "the oldest has waited", depth.Bulk.Oldest >= brief && depth.Urgent.Oldest >= brief, true)
	depth.Bulk.Oldest, depth.Urgent.Oldest = 0, 0
	testbed.Equal(s, "depth", depth, store.Depth{Bulk: store.Lane{Due: 2}, Urgent: store.Lane{Due: 1}, Delayed: 1, Leased: []string{"\tб"}})
}

func (s suite) oldest() (bulk, urgent time.Duration) {
	s.Helper()
	depth, err := s.store.Depth(s.Context())
	testbed.Must(s, err)
	return depth.Bulk.Oldest, depth.Urgent.Oldest
}

func (s suite) age() {
	testbed.Must(s, s.store.Writable(s.Context()))
	s.enqueue("a", false)
	time.Sleep(2 * brief)
	lease := s.claim(false, "a")[0]
	s.apply(store.Step{Lease: &lease, Release: &store.Release{Retry: true, After: long}})
	bulk, _ := s.oldest()
	testbed.Equal(s, "it ages while it waits for a retry", bulk >= brief, true)

	promoted := time.Now()
	s.enqueue("a", true)
	bulk, urgent := s.oldest()
	testbed.Equal(s, "it is new to the urgent lane", bulk == 0 && urgent <= time.Since(promoted)+brief/2, true)
	time.Sleep(2 * brief)
	lease = s.claim(true, "a")[0]
	s.enqueue("a", true)
	s.apply(store.Step{Lease: &lease, Release: &store.Release{Retry: true}})
	lease = s.claim(true, "a")[0]
	_, urgent = s.oldest()
	testbed.Equal(s, "it ages through news, a retry and a lease", urgent >= brief, true)

	s.apply(store.Step{Lease: &lease, Release: &store.Release{}})
	bulk, urgent = s.oldest()
	testbed.Equal(s, "the ages once it is done", bulk+urgent, 0)
}
