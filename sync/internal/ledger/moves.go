package ledger

import (
	"time"

	"github.com/idbridge/idbridge/internal/store/table"
)

const (
	// Moves has the sources, by name, whose people may have accounts under other ids.
	Moves table.Of[Move] = "moves"
	// Restored has the sources that push, by name, from the import of a backup until their next full run.
	Restored table.Of[struct{}] = "restored"
)

// Move is a source's change to new ids. While there is one, a newcomer gets an account only with the guard's leave.
type Move struct {
	// Since is earlier than any removal that the move has caused.
	Since time.Time `json:"since"`
	// Halted says why the source creates and removes nobody. It is empty between the waves of a rematch.
	Halted string `json:"halted,omitempty"`
	// Rematched is the time of the last rematch, and From are the sources that are being retired.
	Rematched time.Time `json:"rematched,omitzero"`
	From      []string  `json:"from,omitempty"`
}
