package plan

import "time"

// WriteBack is the Action of a Past change that went from the cloud to the directory. No plan holds it.
const WriteBack Action = "writeback"

// Writeback is what an account has to know of the passwords that went from the cloud to its directory.
type Writeback struct {
	// Operation is the cloud's id of the latest that was begun.
	Operation string `json:"operation,omitempty"`
	// Until is set while that is under way. No password is sent or revoked before then.
	Until time.Time `json:"until,omitzero"`
	// Marker is set when the pool has the written password, and the directory shows no hash of it that could be sent.
	Marker string `json:"marker,omitempty"`
	// Outdated is the stamp of a hash that the directory kept beside a newer password. It is never sent.
	Outdated string `json:"outdated,omitempty"`
	// Replaced is the marker of the password before the written one, if the source still showed that afterwards.
	Replaced string `json:"replaced,omitempty"`
	// WrongOld is a fingerprint of an old password that the directory has refused, so that it is not tried again.
	WrongOld string `json:"wrong_old,omitempty"`
}

// Written describes a directory's password just after it was written back.
type Written struct {
	// Stamp is empty if the hash cannot be carried, and Outdated is set if it is not the new password's.
	Stamp    string `json:"stamp,omitempty"`
	Outdated bool   `json:"outdated,omitempty"`
	Marker   string `json:"marker,omitempty"`
	// Replaces is the marker of the password before.
	Replaces string `json:"replaces,omitempty"`
}

// WrittenBack returns the account once the pool has a password that was written back.
// Synced is whether the directory gives passwords at all.
func (a Account) WrittenBack(written Written, synced bool) Account {
	a.First, a.CloudPassword, a.Writeback.Marker = "", CloudPasswordSetBack, ""
	switch {
	case !synced:
		a.Password, a.CloudPassword = "", ""
	case written.Outdated, written.Stamp == "":
		// It is revoked once the directory has another, unless nothing would show that.
		a.Password, a.Writeback.Marker = UnknownPassword, written.Marker
		if written.Marker == "" {
			a.Password = ""
		}
	default:
		a.Password = written.Stamp
	}
	return a
}

// Lagging follows WrittenBack, given what the source has shown since. After a failover that may be the password
// before, which must neither be sent nor have the written one revoked.
func (a Account) Lagging(written Written, shown *Password) Account {
	a.Writeback.Replaced = ""
	if shown != nil && shown.Marker == written.Replaces && written.Replaces != written.Marker {
		a.Writeback.Replaced = written.Replaces
	}
	return a
}

// IsOtherThan reports whether two markers show different passwords.
func (p Password) IsOtherThan(other Password) bool {
	return p.Marker != "" && other.Marker != "" && p.Marker != other.Marker
}

// HasWrittenBack reports whether the pool has a source's password because that came from the cloud.
func (a Account) HasWrittenBack(password *Password) bool {
	if password != nil && password.Marker != "" && password.Marker == a.Writeback.Replaced {
		return true
	}
	// An entry has no marker once writeback has been switched off.
	return password != nil && a.Writeback.Marker != "" && (password.Marker == a.Writeback.Marker ||
		password.Marker == "" && (password.Stamp == "" || a.Writeback.outdates(password)))
}

func (w Writeback) outdates(password *Password) bool {
	return w.Outdated != "" && password.Stamp != "" && sameSecret(password.Stamp, w.Outdated)
}
