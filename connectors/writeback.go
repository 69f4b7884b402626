package connectors

import "github.com/idbridge/idbridge/internal/secret"

// NewPassword is a password that is to be written to a directory.
type NewPassword struct {
	// Old is set when the person has made the change themself.
	Old, New   secret.Text
	MustChange bool
}

// Refusal is the kind of a WriteError.
type Refusal int

// The ways in which a password is not written.
const (
	// RefusedOtherwise is for a fault of the directory or of its set-up.
	RefusedOtherwise Refusal = iota
	// RefusedByPolicy is for a password that is too weak, too soon, or has been used before.
	RefusedByPolicy
	// RefusedForPerson is for somebody whose password may not be written.
	RefusedForPerson
	// RefusedOldPassword counts towards a lock-out of the person.
	RefusedOldPassword
	// RefusedByReplica is from a server that takes no writes at all.
	RefusedByReplica
)

// WriteError reports that a password has surely not been written. Any other error leaves that open.
type WriteError struct {
	Refusal Refusal
	Reason  string
}

func (e *WriteError) Error() string { return e.Reason }
