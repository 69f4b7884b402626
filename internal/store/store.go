// Package store defines what idbridge needs from a database: versioned rows,
// ordered sets, a queue with leases, and one atomic step for them all. A backend only
// stores and makes that step atomic. What the rows mean is the ledger's
// business, and every policy lives above it.
package store

import (
	"context"
	"errors"
	"math"
	"time"
)

// Store is a whole backend.
type Store interface {
	Rows
	Sets
	Queue
	// Dump visits steps that would make again the tables and sets whose names
	// are wanted. Like Scan, it may see changes that are made meanwhile.
	Dump(ctx context.Context, wanted func(name string) bool, visit func(Step) error) error
	// Snapshot visits steps that, applied in order, would make the whole store
	// again as it was at one moment. Leased and delayed work is simply queued.
	Snapshot(ctx context.Context, visit func(Step) error) error
	// Warnings tells of settings under which the store could lose data.
	Warnings(ctx context.Context) ([]string, error)
	// Writable returns why the store would refuse changes now, as far as that can be told
	// without making one. The error is an *UnfitError if the store is wrongly set up.
	Writable(ctx context.Context) error
	// Now reads the store's clock, the only one that processes share.
	Now(ctx context.Context) (time.Time, error)
	Close() error
}

// UnfitError reports a server that answers, but cannot serve as the store.
type UnfitError struct {
	Cause, Cure string
	// MayPass is set if it is also what a failover looks like for a moment.
	MayPass bool
}

func (e *UnfitError) Error() string { return e.Cause + "; " + e.Cure }

// Rows reads and changes rows.
type Rows interface {
	// Get returns one row for each key, in order. An absent row has version 0.
	Get(ctx context.Context, keys []Key) ([]Row, error)
	// Scan visits a table in batches, in no particular order. It visits once
	// each row that exists throughout. The visitor may use the store.
	Scan(ctx context.Context, table string, visit func([]Row) error) error
	// ScanIDs is Scan without the values.
	ScanIDs(ctx context.Context, table string, visit func([]string) error) error
	// Commit applies each step wholly or not at all, in order, and durably.
	Commit(ctx context.Context, steps []Step) ([]Outcome, error)
	// Clock returns the store's time in UTC, reckoned from the last call of Now.
	// Whatever is stored or compared with a stored time goes by it.
	Clock() time.Time
}

// Sets reads sets of ids, which serve as indexes.
type Sets interface {
	// Members returns one page for each range, in order.
	Members(ctx context.Context, ranges []Range) ([]Page, error)
}

// Data is what most work needs of a store.
type Data interface {
	Rows
	Sets
}

// Whole returns every member of each set.
func Whole(ctx context.Context, sets Sets, names ...string) ([][]string, error) {
	ranges := make([]Range, len(names))
	for index, name := range names {
		ranges[index] = Range{Set: name, Limit: math.MaxInt32}
	}
	pages, err := sets.Members(ctx, ranges)
	members := make([][]string, len(names))
	for index, page := range pages {
		members[index] = page.Members
	}
	return members, err
}

// Range is a part of a set, whose members are in bytewise order.
type Range struct {
	Set           string
	Offset, Limit int
}

// Page is the members in a Range.
type Page struct {
	Members []string
	// Total is the size of the whole set.
	Total int
}

// Link puts a member into a set, or takes it out.
type Link struct {
	Set, Member string
	Remove      bool
}

// Queue hands out the ids that need attention. An id is queued at most once,
// and leased to at most one holder.
type Queue interface {
	// Claim leases up to limit due ids from one lane, oldest first. An id whose
	// lease ran out is due again. If any ids are given, no others are considered.
	Claim(ctx context.Context, urgent bool, limit int, term time.Duration, only ...string) ([]Lease, error)
	// Extend renews those of the leases that still stand.
	Extend(ctx context.Context, leases []Lease, term time.Duration) error
	// Backlog counts the ids that are leased, or due within the horizon.
	Backlog(ctx context.Context, horizon time.Duration, only ...string) (int, error)
	// Depth describes the whole queue.
	Depth(ctx context.Context) (Depth, error)
}

// Depth is the state of the queue.
type Depth struct {
	Urgent, Bulk Lane
	// Delayed counts the ids that are to be tried again later.
	Delayed int
	Leased  []string
}

// Lane is one of the queue's two.
type Lane struct {
	Due int
	// Oldest is the longest that any id has been in the lane, even one that is leased or is waiting for a retry.
	Oldest time.Duration
}

// Key names a row.
type Key struct {
	Table, ID string
}

// Row is a stored value.
type Row struct {
	ID    string
	Value []byte
	// Version comes from one counter for the whole store, so a later write has
	// a higher version, whichever row it touched.
	Version int64
}

// Lease is the right to work on an id.
type Lease struct {
	ID string
	// Token fences off earlier holders.
	Token  int64
	Urgent bool
	// Attempts is what the last Release with Retry recorded.
	Attempts int
}

// Step is one atomic change.
type Step struct {
	// Lease, if set, must still stand.
	Lease *Lease
	// Expect lists the rows that must not have changed.
	Expect  []Expectation
	Writes  []Write
	Links   []Link
	Enqueue []Work
	// Release ends Lease. An id that was enqueued again meanwhile is due at once.
	Release *Release
}

// Expectation is the version that a row must have, 0 for an absent one.
type Expectation struct {
	Key
	Version int64
}

// Write sets a row, or deletes it if Value is nil.
type Write struct {
	Key
	Value []byte
}

// Work makes an id due now, and forgets its attempts. Urgency sticks until the
// work is done.
type Work struct {
	ID     string
	Urgent bool
}

// Release says what becomes of a leased id: done, unless Retry is set.
type Release struct {
	Retry    bool
	After    time.Duration
	Attempts int
}

// Outcome is what became of a Step.
type Outcome struct {
	// Version is that of every row that the step wrote.
	Version int64
	// Err is nil, ErrConflict or ErrLeaseLost.
	Err error
}

// The reasons why a step is not applied.
var (
	ErrConflict  = errors.New("a row changed since it was read")
	ErrLeaseLost = errors.New("the lease has ended")
)

// Apply commits one step, and returns the version of the rows it wrote.
func Apply(ctx context.Context, rows Rows, step Step) (int64, error) {
	outcomes, err := rows.Commit(ctx, []Step{step})
	if err != nil {
		return 0, err
	}
	return outcomes[0].Version, outcomes[0].Err
}
