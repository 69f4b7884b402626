package sqlite

import (
	"context"

	"github.com/idbridge/idbridge/internal/store"
)

// commit judges steps in memory, one after another, and then writes what they come to.
type commit struct {
	// versions has the rows that steps expect or have written, with 0 for an absent one, and leases the token of each lease that stands.
	versions map[store.Key]int64
	leases   map[string]int64

	writes   []write
	links    map[[2]string]bool
	enqueue  []store.Work
	releases map[string]store.Release
}

type write struct {
	store.Write
	version int64
}

// Commit implements store.Rows.
func (s *Store) Commit(ctx context.Context, steps []store.Step) ([]store.Outcome, error) {
	outcomes := make([]store.Outcome, len(steps))
	err := s.writer.transact(ctx, beginWrite, func(tx *transaction) {
		version, now := tx.reserve(len(steps)), nowMillis()
		pending := prepareCommit(tx, steps, now)
		for index, step := range steps {
			version++
			if outcomes[index].Err = pending.check(step); outcomes[index].Err == nil {
				outcomes[index].Version = version
				pending.add(step, version)
			}
		}
		pending.writeRows(tx)
		pending.writeSets(tx)
		// Whether an id is enqueued before or after its release comes to the same.
		tx.enqueue(pending.enqueue, now)
		tx.release(pending.releases, now)
	})
	if s.checkpointer != nil {
		s.checkpointer.due.Store(true)
	}
	return outcomes, err
}

func prepareCommit(tx *transaction, steps []store.Step, now int64) *commit {
	var expectations, writes int
	var leased []string
	for _, step := range steps {
		expectations, writes = expectations+len(step.Expect), writes+len(step.Writes)
		if step.Lease != nil {
			leased = append(leased, step.Lease.ID)
		}
	}
	expected := make([]store.Key, 0, expectations)
	for _, step := range steps {
		for _, expectation := range step.Expect {
			expected = append(expected, expectation.Key)
		}
	}
	c := &commit{
		versions: make(map[store.Key]int64, len(leased)+writes), leases: make(map[string]int64, len(leased)),
		writes: make([]write, 0, writes), links: map[[2]string]bool{}, releases: map[string]store.Release{},
	}
	var id string
	var number int64
	tx.eachRow("version", expected, []any{&number}, func(index int) { c.versions[expected[index]] = number })
	tx.eachOf("SELECT id, token FROM queue WHERE +due > ? AND id IN (...)", []any{now}, leased, []any{&id, &number}, func() { c.leases[id] = number })
	return c
}

func (c *commit) check(step store.Step) error {
	if lease := step.Lease; lease != nil && (lease.Token == 0 || c.leases[lease.ID] != lease.Token) {
		return store.ErrLeaseLost
	}
	for _, expected := range step.Expect {
		if c.versions[expected.Key] != expected.Version {
			return store.ErrConflict
		}
	}
	return nil
}

func (c *commit) add(step store.Step, version int64) {
	for _, next := range step.Writes {
		made := write{next, version}
		if next.Value == nil {
			made.version = 0
		}
		c.writes, c.versions[next.Key] = append(c.writes, made), made.version
	}
	for _, link := range step.Links {
		c.links[[2]string{link.Set, link.Member}] = link.Remove
	}
	c.enqueue = append(c.enqueue, step.Enqueue...)
	if step.Lease != nil && step.Release != nil {
		c.releases[step.Lease.ID] = *step.Release
		delete(c.leases, step.Lease.ID)
	}
}

func (c *commit) writeRows(tx *transaction) {
	puts := c.writes[:0]
	var deletes []store.Key
	for _, next := range c.writes {
		switch {
		case c.versions[next.Key] != next.version: // a later one replaces it
		case next.Value == nil:
			deletes = append(deletes, next.Key)
		default:
			puts = append(puts, next)
		}
	}
	execAll(tx, "INSERT INTO rows VALUES ... ON CONFLICT DO UPDATE SET version = excluded.version, value = excluded.value", "(?,?,?,?)", puts,
		func(args []any, put write) []any { return append(args, put.Table, put.ID, put.version, put.Value) })
	for _, key := range deletes {
		tx.exec("DELETE FROM rows WHERE tbl = ? AND id = ?", key.Table, key.ID)
	}
}

func (c *commit) writeSets(tx *transaction) {
	var added [][2]string
	for link, remove := range c.links {
		if remove {
			tx.exec("DELETE FROM sets WHERE name = ? AND member = ?", link[0], link[1])
		} else {
			added = append(added, link)
		}
	}
	execAll(tx, "INSERT OR IGNORE INTO sets VALUES ...", "(?,?)", added, func(args []any, link [2]string) []any { return append(args, link[0], link[1]) })
}
