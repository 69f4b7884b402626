package plan

import (
	"slices"
	"time"
)

// No call returns a hash, so a password that was changed in the cloud shows only by its date.

// CloudPassword says whether the pool still has the password that was last delivered. It is empty if so.
type CloudPassword string

// The states of a password that has been changed in the cloud.
const (
	CloudPasswordChanged CloudPassword = "changed"
	// CloudPasswordSetBack lasts until the pool has been asked which date it has given the source's password.
	// Whatever that is, it is then not taken for another change.
	CloudPasswordSetBack CloudPassword = "set_back"
)

const reasonChangedInCloud = "it was changed in the cloud"

// latestPasswordDate is the latest date that the delivered password can have in the pool, or zero if that is unknown.
func (a Account) latestPasswordDate() time.Time {
	const clockMargin = time.Minute
	if !a.PasswordAt.IsZero() {
		return a.PasswordAt
	}
	// Format 1 has no PasswordAt.
	for _, past := range slices.Backward(a.Recent) {
		if past.Action == Create || past.Action == SetPassword {
			return past.At.Add(clockMargin)
		}
	}
	return time.Time{}
}

// ObservedPassword returns the account after the pool has been seen to date its password, and whether that is news.
func (a Account) ObservedPassword(date time.Time) (_ Account, news bool) {
	switch latest := a.latestPasswordDate(); {
	case a.Password == "", date.Unix() <= 0:
		return a, false
	case a.CloudPassword == CloudPasswordSetBack, latest.IsZero():
		a.CloudPassword = ""
	case date.After(latest):
		a.CloudPassword = CloudPasswordChanged
	default:
		return a, false
	}
	if date.After(a.PasswordAt) {
		a.PasswordAt = date
	}
	return a, true
}

// SetsPasswordBack reports whether the source's password is to replace one that was set in the cloud. A provider's
// is erased once it is delivered, and a temporary one is meant to be changed.
func (i Input) SetsPasswordBack() bool {
	if i.Account.CloudPassword != CloudPasswordChanged {
		return false
	}
	merged := i.Merged()
	return merged != nil && merged.Password != nil && merged.Password.Stamp != "" && merged.Password.Stamp == i.Account.Password &&
		!merged.Password.MustChange() && !i.Policies[merged.PasswordFrom.Source].Pushes
}
