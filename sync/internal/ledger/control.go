package ledger

import (
	"cmp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/sync/plan"
)

// The tables by which the processes on one store work together.
const (
	// Configurations has the one row Newest.
	Configurations table.Of[Configuration] = "configurations"
	// Pauses has the one row Paused while all but lock-outs is to wait.
	Pauses table.Of[Pause] = "pauses"
	// Heartbeats has a row for each daemon that runs, and for the last that has stopped.
	Heartbeats table.Of[Heartbeat] = "heartbeats"

	Newest = "newest"
	Paused = "all"
)

// Configuration describes the settings that are in force: those of the last process to start a sync, to serve or to reload.
type Configuration struct {
	// Sources has a digest of each source's settings, by name.
	Sources map[string]string `json:"sources"`
	// Policies let a process with other settings make the lock-outs that these call for.
	Policies plan.Policies `json:"policies"`
	// File is the name of the configuration, if that leaves the store to the default.
	File  string    `json:"file,omitempty"`
	By    string    `json:"by"`
	Since time.Time `json:"since"`
}

// Pause says who has paused, and when.
type Pause struct {
	By    string    `json:"by"`
	Since time.Time `json:"since"`
}

// Heartbeat is what a daemon last said of itself.
type Heartbeat struct {
	// Process names the machine and the process.
	Process string    `json:"process"`
	Started time.Time `json:"started"`
	At      time.Time `json:"at"`
	Stopped bool      `json:"stopped,omitempty"`
	// StandsBack is set when its settings are not the newest.
	StandsBack bool      `json:"stands_back,omitempty"`
	Problems   []Problem `json:"problems,omitempty"`
}

// HeartbeatEvery is how often a daemon reports. It counts as gone after LeaseTerm.
const HeartbeatEvery = 2 * time.Second

// Live reports whether the daemon is still running.
func (h Heartbeat) Live(now time.Time) bool { return !h.Stopped && now.Sub(h.At) < LeaseTerm }

// Problem is a reason why a lock-out might not reach the pool within a minute, or why changes wait for a person.
type Problem struct {
	Kind   ProblemKind `json:"kind"`
	Source string      `json:"source,omitempty"`
	Cause  string      `json:"cause"`
	Cure   string      `json:"cure"`
}

// ProblemKind classifies a problem.
type ProblemKind string

// The kinds of problem.
const (
	ProblemCloud         ProblemKind = "cloud"
	ProblemStore         ProblemKind = "store"
	ProblemDaemon        ProblemKind = "daemon"
	ProblemSource        ProblemKind = "source"
	ProblemWatch         ProblemKind = "watch"
	ProblemLockOut       ProblemKind = "lock_out"
	ProblemHolds         ProblemKind = "holds"
	ProblemPaused        ProblemKind = "paused"
	ProblemConfiguration ProblemKind = "configuration"
	ProblemAudit         ProblemKind = "audit"
	ProblemWriteback     ProblemKind = "writeback"
)

// ProblemKinds lists every kind.
func ProblemKinds() []ProblemKind {
	return []ProblemKind{
		ProblemCloud, ProblemStore, ProblemDaemon, ProblemSource, ProblemWatch, ProblemLockOut, ProblemHolds, ProblemPaused, ProblemConfiguration,
		ProblemWriteback, ProblemAudit,
	}
}

// NewProblem splits off the cure that our messages end with, or else gives the usual one.
func NewProblem(kind ProblemKind, source, message, usualCure string) Problem {
	cause, cure, _ := strings.Cut(message, "; ")
	return Problem{Kind: kind, Source: source, Cause: cause, Cure: cmp.Or(cure, usualCure)}
}

// Sentence returns the cause for a person to read, with its source if it has one.
func (p Problem) Sentence() string {
	if p.Source != "" {
		return "Source " + p.Source + ": " + p.Cause + "."
	}
	first, size := utf8.DecodeRuneInString(p.Cause)
	return string(unicode.ToUpper(first)) + p.Cause[size:] + "."
}
