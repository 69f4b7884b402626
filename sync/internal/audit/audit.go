// Package audit keeps what administrators did, and what was changed in the pool.
//
// Each record is a row, whose id starts with its time and ends with its kind and action. Sets of those
// ids are the indexes: one for each hour, and one for each person or group. So a search by time, by
// subject or by action reads only the rows that it returns.
package audit

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/mapping"
)

// Entry is one thing that was done.
type Entry struct {
	At time.Time `json:"at"`
	// Actor is an administrator, or for a change the source.
	Actor   string `json:"actor"`
	Action  string `json:"action"`
	Subject string `json:"subject,omitempty"`
	Detail  string `json:"detail,omitempty"`
	Source  string `json:"source,omitempty"`
	// Cause is what led to a change: "run", "watch", "push", or "approval by" somebody.
	Cause string `json:"cause,omitempty"`
	// Old and New have the values that changed, and never a password.
	Old mapping.Fields `json:"old,omitempty"`
	New mapping.Fields `json:"new,omitempty"`
	// Members are the logins that were added to a group, or taken out.
	Members     []string `json:"members,omitempty"`
	OperationID string   `json:"operation_id,omitempty"`
	// Keys are the ids of the subject, and then of each member or of each person in an approval.
	Keys []string `json:"ids,omitempty"`
}

// Kind tells administrators' actions from changes in the pool.
type Kind string

// The kinds of record.
const (
	Actions Kind = "a"
	Changes Kind = "c"
)

// Prefix starts the name of every table and set of this package.
const Prefix = "audit/"

const records table.Of[Entry] = Prefix + "records"

func hourSet(hour time.Time) string { return Prefix + "hour/" + hour.UTC().Format("2006010215") }
func subjectSet(key string) string  { return Prefix + "of/" + key }

// formerNames has the keys that a login or a group's name has stopped meaning, by a rename or a deletion.
func formerNames(name string) string { return Prefix + "named/" + strings.ToLower(name) }

// timeDigits is the length of the time in an id: microseconds, in base 36.
const timeDigits = 11

func timeID(at time.Time) string {
	return fmt.Sprintf("%0*s", timeDigits, strconv.FormatInt(max(at.UnixMicro(), 0), 36))
}

// lastMicro keeps one process's records in order, even within one tick of the clock.
var lastMicro atomic.Int64

func (k Kind) newID(entry Entry) string {
	micro := entry.At.UnixMicro()
	if last := lastMicro.Load(); micro <= last && last-micro < time.Second.Microseconds() {
		micro = lastMicro.Add(1)
	} else {
		lastMicro.Store(micro)
	}
	return fmt.Sprintf("%s%06x%s.%s", timeID(time.UnixMicro(micro)), rand.N(1<<24), k, entry.Action) //nolint:gosec // it only tells replicas apart
}

// describeID returns what an id says of its record.
func describeID(id string) (at time.Time, kind Kind, action string) {
	head, action, _ := strings.Cut(id, ".")
	if len(head) <= timeDigits {
		return at, "", action
	}
	micro, _ := strconv.ParseInt(head[:timeDigits], 36, 64)
	return time.UnixMicro(micro), Kind(head[len(head)-1:]), action
}

// Stage adds records to a step, so that they are stored together with what they tell of.
func (k Kind) Stage(step *store.Step, entries ...Entry) {
	for _, entry := range entries {
		id := k.newID(entry)
		records.Put(step, id, entry)
		step.Links = append(step.Links, links(id, entry, false)...)
	}
}

func links(id string, entry Entry, remove bool) []store.Link {
	at, _, _ := describeID(id)
	all := []store.Link{{Set: hourSet(at), Member: id, Remove: remove}}
	for _, key := range entry.Keys {
		all = append(all, store.Link{Set: subjectSet(key), Member: id, Remove: remove})
	}
	for _, field := range []mapping.Field{mapping.Username, mapping.GroupName} {
		if name := entry.Old[field]; name != "" && len(entry.Keys) > 0 {
			all = append(all, store.Link{Set: formerNames(name), Member: id + " " + entry.Keys[0], Remove: remove})
		}
	}
	return all
}

// Append stores records by themselves.
func (k Kind) Append(ctx context.Context, rows store.Rows, entries ...Entry) error {
	var step store.Step
	k.Stage(&step, entries...)
	_, err := store.Apply(ctx, rows, step)
	return err
}
