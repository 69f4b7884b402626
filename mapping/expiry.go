package mapping

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/idbridge/idbridge/connectors"
)

const (
	secondsPerDay = 24 * 60 * 60
	// lastSecond is the end of 2105, the latest time that the pool takes.
	lastSecond = 4_291_747_199

	// A number is told apart by its size: days since 1970 are below
	// smallestSeconds, and ticks since 1601 are above largestSeconds.
	smallestSeconds = 10_000_000
	largestSeconds  = 1_000_000_000_000
)

// parseExpiry reads the ways in which directories write an expiry. It returns
// RFC 3339, or nothing for never.
func parseExpiry(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	seconds, expires, err := expirySeconds(text)
	if err != nil || !expires {
		return "", err
	}
	return formatExpiry(seconds), nil
}

func formatExpiry(seconds int64) string {
	if seconds > lastSecond {
		return ""
	}
	// Not zero, which an API may take for "not set".
	return time.Unix(max(seconds, 1), 0).UTC().Format(time.RFC3339)
}

// limitExpiry brings the expiry forward to an end that the directory enforces, which may be zero.
func (f Fields) limitExpiry(end time.Time) {
	if mapped, expires := f.expiry(); !end.IsZero() && (!expires || end.Before(mapped)) {
		f.Set(ExpiresAt, formatExpiry(end.Unix()))
	}
}

func expirySeconds(text string) (seconds int64, expires bool, err error) {
	for _, layout := range []string{time.DateOnly, "20060102"} {
		if day, err := time.Parse(layout, text); err == nil {
			return day.Unix() + secondsPerDay - 1, true, nil
		}
	}
	for _, layout := range []string{time.RFC3339, "20060102150405Z0700"} {
		if moment, err := time.Parse(layout, text); err == nil {
			return moment.Unix(), true, nil
		}
	}
	number, err := strconv.ParseInt(text, 10, 64)
	switch {
	case err != nil:
		return 0, false, fmt.Errorf("%.40q is not a date, an LDAP time, a day number or a Windows time", text)
	case number < 0:
		return 0, false, nil
	case number < smallestSeconds:
		return (number+1)*secondsPerDay - 1, true, nil
	case number <= largestSeconds:
		return number, true, nil
	case connectors.FileTimeSeconds(number) < -windowsEpochSlack:
		return 0, false, fmt.Errorf("%s is too large for Unix seconds and too small for a Windows time", text)
	default:
		return connectors.FileTimeSeconds(number), true, nil
	}
}

// windowsEpochSlack is how far before 1970 a Windows time may lie. An earlier
// one is more likely milliseconds or a bare timestamp, and reading it as ticks
// would lock the person out.
const windowsEpochSlack = 70 * 365 * secondsPerDay

// expiryTicks prepares accountExpires, which is always ticks since 1601, for a parser that
// goes by a number's size. Zero is never, and any other time before 1970 is simply long past.
func expiryTicks(value string) string {
	const startOf1970 = "116444736000000000"
	switch ticks, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64); {
	case err != nil, ticks < 0, connectors.FileTimeSeconds(ticks) >= 0:
		return value
	case ticks == 0:
		return ""
	}
	return startOf1970
}
