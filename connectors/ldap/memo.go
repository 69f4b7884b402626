package ldap

import (
	"sync"
	"time"
)

// memo keeps a session's answers to questions that many entries raise.
type memo[T any] struct {
	mu      sync.Mutex
	answers map[string]answer[T]
}

type answer[T any] struct {
	value T
	at    time.Time
}

// get returns the answer for a key, and asks again if that is older than maxAge. An error is not kept.
func (m *memo[T]) get(key string, maxAge time.Duration, ask func() (T, error)) (T, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if known, has := m.answers[key]; has && time.Since(known.at) < maxAge {
		return known.value, nil
	}
	value, err := ask()
	if err != nil {
		return value, err
	}
	if m.answers == nil {
		m.answers = map[string]answer[T]{}
	}
	m.answers[key] = answer[T]{value, time.Now()}
	return value, nil
}
