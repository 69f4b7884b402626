// Package secret holds values that must never be printed, and the key that
// turns a password hash into a fingerprint that is safe to store.
package secret

import (
	"fmt"
	"io"
	"log/slog"
)

const redacted = "[redacted]"

// Text is a password, hash or token. Formatting, logging or encoding it gives
// a placeholder; only Reveal gives the value.
type Text struct {
	// A pointer, because fmt skips our methods when a Text is an unexported
	// field, and would print a plain string.
	value *string
}

// NewText wraps value.
func NewText(value string) Text {
	if value == "" {
		return Text{}
	}
	return Text{value: &value}
}

// Reveal returns the value. Call it only where the value is sent.
func (t Text) Reveal() string {
	if t.value == nil {
		return ""
	}
	return *t.value
}

// IsZero reports whether there is no value.
func (t Text) IsZero() bool { return t.value == nil }

// Format implements fmt.Formatter for every verb.
func (Text) Format(state fmt.State, _ rune) { _, _ = io.WriteString(state, redacted) }

// LogValue implements slog.LogValuer.
func (Text) LogValue() slog.Value { return slog.StringValue(redacted) }

// MarshalText implements encoding.TextMarshaler.
func (Text) MarshalText() ([]byte, error) { return []byte(redacted), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Text) UnmarshalText(text []byte) error {
	*t = NewText(string(text))
	return nil
}
