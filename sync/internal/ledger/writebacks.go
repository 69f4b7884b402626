package ledger

import (
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

const (
	// Writebacks holds what has become of each password that was changed in the cloud, by the id of its operation.
	Writebacks table.Of[Writeback] = "writebacks"
	// StreamOffsets has the row PasswordStream: the offset up to which every change is finished.
	StreamOffsets table.Of[int64] = "offsets"
	// PasswordStream is the only row of StreamOffsets.
	PasswordStream = "passwords"
	// KeepWritebacks is how long after its deadline a change is still recognised.
	KeepWritebacks = 90 * 24 * time.Hour
)

// Writeback is one such change. A row without an Outcome is one that may have reached the directory.
type Writeback struct {
	Who
	// Key is the account's, if the person is ours.
	Key      string    `json:"key,omitempty"`
	Deadline time.Time `json:"deadline,omitzero"`
	// Before is a keyed fingerprint of the directory's password before the write.
	Before string `json:"before,omitempty"`

	// Outcome is "written", or the cloud's code for a failure in lower case. It never changes.
	Outcome string       `json:"outcome,omitempty"`
	Reason  string       `json:"reason,omitempty"`
	Written plan.Written `json:"written,omitzero"`
	// CommitKey is the idempotency key of the commit.
	CommitKey string `json:"commit_key,omitempty"`
	Committed bool   `json:"committed,omitempty"`
}
