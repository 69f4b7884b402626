package ledger

import (
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// The tables that tell older data from newer.
const (
	// Watermarks holds the latest that has been seen of each directory, by source name.
	Watermarks table.Of[Watermark] = "watermarks"
	// Departures holds the last revision of each person whose rows have gone, and
	// GroupRevisions that of each group. Their ids come from InSource.
	Departures     table.Of[LastRevision] = "departures"
	GroupRevisions table.Of[LastRevision] = "group_revisions"
	// StaleGroups holds what a server that is behind says of a group, by an id from InSource.
	StaleGroups table.Of[StaleGroup] = "stale_groups"
	// Hidden holds, by source name, each attribute that a read could not see, with the DN of an entry that it was hidden on.
	Hidden table.Of[map[string]string] = "hidden"
)

// InSource returns the id for one source's view of an entry. No person's key starts with a tab.
func InSource(source, id string) string { return "\t" + source + "\t" + id }

// keepDeparted is how long the revision of an entry that has gone is kept. It
// is Active Directory's tombstone lifetime, past which a backup cannot be restored.
const keepDeparted = 180 * 24 * time.Hour

// LastRevision is an entry's revision when it was last believed.
type LastRevision struct {
	Revision connectors.Revision `json:"revision"`
	// Gone is when the entry left, and Deleted is set if it was then nowhere in the directory.
	Gone    time.Time `json:"gone,omitzero"`
	Deleted bool      `json:"deleted,omitempty"`
}

// Watermark is what a server must have for its answers to be believed in full.
type Watermark struct {
	// Server is the last that was not behind.
	Server string `json:"server,omitempty"`
	// Vector is the highest of every server's, as in connectors.Position.
	Vector map[string]int64 `json:"vector,omitempty"`
	// Changes are the latest that were seen, oldest first. A server that goes back loses these first.
	Changes []SeenChange `json:"changes,omitempty"`
	// Lag is nil unless the server in use is behind.
	Lag *Lag `json:"lag,omitempty"`
	// Attributes counts the entries that had each, in the last complete read.
	Attributes map[string]int `json:"attributes,omitempty"`
	// Restarts counts the times that all else was forgotten, so that a request which began before cannot bring it back.
	Restarts int `json:"restarts,omitempty"`
}

// Restarted returns the watermark that makes the server in use the new standard.
func (w Watermark) Restarted() Watermark { return Watermark{Restarts: w.Restarts + 1} }

// SeenChange is one revision of one entry.
type SeenChange struct {
	DN       string              `json:"dn"`
	Revision connectors.Revision `json:"revision"`
	// Missed is set from when a server is found to lack the change until it is known to have received it.
	Missed bool `json:"missed,omitempty"`
}

// Lag describes a server that lacks changes which were seen before.
type Lag struct {
	Server string    `json:"server"`
	Since  time.Time `json:"since"`
	// The changes after From, and up to To, are those that it may lack.
	From connectors.Revision `json:"from,omitzero"`
	To   connectors.Revision `json:"to,omitzero"`
	// Evident is set while the server itself shows that it is behind. A later edit can cover that up.
	Evident bool `json:"evident,omitempty"`
	// CatchingUp is set once the server has received a change that it lacked.
	CatchingUp bool `json:"catching_up,omitempty"`
}

// StaleGroup is how a server that is behind differs from what is in force for a group.
type StaleGroup struct {
	Who
	// Seen is the group's revision on that server.
	Seen   connectors.Revision `json:"seen,omitzero"`
	Joined connectors.Members  `json:"joined,omitzero"`
	Left   connectors.Members  `json:"left,omitzero"`
	// Change says what would become of the group itself, if anything.
	Change string `json:"change,omitempty"`
	Doubt  string `json:"doubt"`
	// Decision has a Risk once the guard has answered. The next read acts on one that allows the change.
	Decision plan.Decision `json:"decision,omitzero"`
	// OnceRejected is as in plan.Proposal.
	OnceRejected bool `json:"once_rejected,omitempty"`
}

// Differs reports whether there is anything to decide.
func (s StaleGroup) Differs() bool {
	return s.Change != "" || len(s.Joined.People)+len(s.Joined.Groups)+len(s.Left.People)+len(s.Left.Groups) > 0
}

// Approved reports whether the guard has let the difference through.
func (s StaleGroup) Approved() bool { return s.Decision.Risk != "" && s.Decision.Hold == "" }
