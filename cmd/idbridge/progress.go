package main

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
)

// progressBar keeps one line up to date on a terminal, and is silent elsewhere.
type progressBar struct {
	out io.Writer

	mu    sync.Mutex
	phase string
	began time.Time
}

func newProgressBar(out io.Writer) *progressBar {
	if !isTerminal(out) {
		out = io.Discard
	}
	return &progressBar{out: out}
}

const eraseLine = "\r\x1b[K"

func (b *progressBar) show(phase string, done, total int) {
	const width = 30
	b.mu.Lock()
	defer b.mu.Unlock()
	if phase != b.phase {
		b.phase, b.began = phase, time.Now()
	}
	line := fmt.Sprintf("%s: %d", phase, done)
	if total > 0 {
		filled := width * done / total
		line = fmt.Sprintf("%s [%s%s] %d/%d", phase, strings.Repeat("#", filled), strings.Repeat("-", width-filled), done, total)
	}
	if elapsed := time.Since(b.began); done > 0 && done < total && elapsed > time.Second {
		line += fmt.Sprintf(", %s left", (elapsed / time.Duration(done) * time.Duration(total-done)).Round(time.Second))
	}
	_, _ = io.WriteString(b.out, eraseLine+line)
}

func (b *progressBar) clear() { _, _ = io.WriteString(b.out, eraseLine) }
