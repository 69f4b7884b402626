package mapping

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The API does not say whether its lengths count bytes or characters. Counting
// bytes is right under both readings.
const (
	maxText  = 256
	maxEmail = 254
	minEmail = 3
	maxPhone = 50
)

var errNotText = errors.New("the value is not UTF-8 text")

// FitsExternalID reports whether the pool can take an id.
func FitsExternalID(id string) bool { return len(id) <= maxText }

// assign fits a raw value to its field, or says why it cannot.
func (m *Mapper) assign(user *User, field Field, raw string) error {
	if !utf8.ValidString(raw) {
		return errNotText
	}
	value := singleLine(raw)
	switch field {
	case Username:
		login, altered, err := legalLogin(value, m.domain)
		if err != nil {
			return err
		}
		if user.LoginAltered = altered; altered {
			user.Notes = append(user.Notes, fmt.Sprintf("the login %q was made legal: %s", value, login))
		}
		value = login
	case ExpiresAt:
		var err error
		if value, err = parseExpiry(value); err != nil {
			return err
		}
	case Email:
		if len(value) > maxEmail {
			return tooLong(value, maxEmail)
		}
		if value != "" && utf8.RuneCountInString(value) < minEmail {
			return fmt.Errorf("%q is too short to be an email address", value)
		}
	case EmployeeID:
		if len(value) > maxText {
			return tooLong(value, maxText)
		}
	case PhoneNumber:
		user.setText(field, value, maxPhone)
		return nil
	default:
		user.setText(field, value, maxText)
		return nil
	}
	user.Fields.Set(field, value)
	return nil
}

// setText stores descriptive text, cut if need be.
func (u *User) setText(field Field, value string, limit int) {
	if len(value) > limit {
		u.Notes = append(u.Notes, fmt.Sprintf("%s was cut from %d bytes to the pool's limit of %d", field, len(value), limit))
	}
	u.Fields.Set(field, cut(value, limit))
}

// cut shortens text to a number of bytes, at a character boundary.
func cut(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	for !utf8.RuneStart(text[limit]) {
		limit--
	}
	return strings.TrimSpace(text[:limit])
}

func tooLong(value string, limit int) error {
	return fmt.Errorf("the value is %d bytes long, the pool takes %d, and a cut one would mean something else", len(value), limit)
}

// singleLine replaces control characters with spaces, and trims the ends.
func singleLine(text string) string {
	return strings.TrimSpace(strings.Map(func(char rune) rune {
		if unicode.IsControl(char) {
			return ' '
		}
		return char
	}, text))
}
