package engine

import (
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/yamlconfig"
	"github.com/idbridge/idbridge/sync/internal/audit"
	"github.com/idbridge/idbridge/sync/internal/backup"
	"github.com/idbridge/idbridge/sync/internal/diagnose"
	"github.com/idbridge/idbridge/sync/internal/holds"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/internal/joins"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/moves"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/internal/service"
	"github.com/idbridge/idbridge/sync/internal/settings"
	"github.com/idbridge/idbridge/sync/internal/survey"
	"github.com/idbridge/idbridge/sync/internal/temppasswords"
)

// The configuration and its parts. Each field is a key of docs/configuration.md, or is worked out by Open.
type (
	Config   = settings.Config
	Hub      = settings.Hub
	Store    = settings.Store
	Source   = settings.Source
	Bind     = settings.Bind
	Users    = settings.Users
	Groups   = settings.Groups
	Guard    = settings.Guard
	Join     = settings.Join
	Path     = settings.Path
	Duration = settings.Duration
	Secret   = secret.Text
)

// DefaultConfig returns a configuration with no pool and no source, whose key file is in a folder.
func DefaultConfig(folder string) Config { return settings.Defaults(folder) }

// DefaultSource returns a source of type ldap, ad or scim that has only the defaults.
func DefaultSource(name, sourceType string) (source Source) {
	source.SetDefaults()
	source.Name, source.Type = name, sourceType
	return source
}

// NewSecret wraps a password, a token or a URL so that it is never printed.
func NewSecret(text string) Secret { return secret.NewText(text) }

// What Open and the methods take.
type (
	Options         = runner.Options
	Access          = runner.Access
	SyncOptions     = runner.RunOptions
	ServeOptions    = service.RunOptions
	SCIMOptions     = service.SCIMOptions
	PasswordRequest = temppasswords.Request
)

// The kinds of Access.
const (
	ReadWrite = runner.ReadWrite
	ReadOnly  = runner.ReadOnly
	Rehearsal = runner.Rehearsal
)

// The result of a sync, and its parts. Their JSON is the output of --json.
type (
	Result       = runner.Result
	SourceResult = runner.SourceResult
	Changes      = runner.Changes
	FailureGroup = runner.FailureGroup
	Row          = runner.Row
	PoolReport   = survey.Report
	Orphan       = survey.Orphan
	Hold         = holds.Hold
	Held         = holds.Held
	Who          = ledger.Who
)

// What the other methods return.
type (
	Status         = inspect.Status
	Problem        = ledger.Problem
	ProblemKind    = ledger.ProblemKind
	SourceStatus   = inspect.Source
	Run            = ledger.Run
	Operation      = inspect.Operation
	Explanation    = inspect.Explanation
	Story          = inspect.Story
	HeldChange     = inspect.HeldChange
	Match          = inspect.Match
	List           = inspect.List
	ListQuery      = inspect.ListQuery
	AuditQuery     = audit.Query
	AuditPage      = audit.Page
	Digest         = service.Digest
	Channel        = service.Channel
	AuditEntry     = audit.Entry
	AuditHour      = audit.Hour
	Notice         = service.Notice
	Finding        = diagnose.Finding
	Level          = diagnose.Level
	IssuedPassword = temppasswords.Issued
	PasswordResult = temppasswords.Result
	PassedOver     = temppasswords.Passed
	BackupSummary  = backup.Summary
)

// What Rematch takes and gives.
type (
	RematchRequest = moves.Request
	RematchSummary = moves.Summary
	RematchRow     = moves.Row
	RematchSide    = moves.Side
	RematchOutcome = moves.Outcome
)

// The outcomes of a RematchRow.
const (
	Paired    = moves.Paired
	Leaver    = moves.Leaver
	Ambiguous = moves.Ambiguous
	Unmatched = moves.Unmatched
)

// The levels of a Finding.
const (
	Pass    = diagnose.Pass
	Warning = diagnose.Warning
	Failure = diagnose.Failure
)

// Failed returns the finding for an error, with the cure that the error names or else the usual one.
func Failed(subject string, err error, usualCure string) Finding {
	return diagnose.Failed(subject, err, usualCure)
}

// InputError is a mistake in the configuration, or in what a method was asked.
type InputError = yamlconfig.Error

// The errors for a name that finds nothing to act on.
var (
	ErrNoHold       = runner.ErrNoHold
	ErrNotOnePerson = inspect.ErrNotOne
	ErrNoAccount    = joins.ErrNobody
)

// ErrSuperseded reports that another process has brought a different configuration into force.
var ErrSuperseded = ledger.ErrSuperseded

// ProblemConfiguration is the kind of a problem with a configuration.
const ProblemConfiguration = ledger.ProblemConfiguration

// ProblemKinds lists every kind of problem.
func ProblemKinds() []ProblemKind { return ledger.ProblemKinds() }

// StoreProblem describes an error of the store as a problem.
func StoreProblem(err error) Problem { return inspect.StoreProblem(err) }

// The kinds of record that an AuditQuery can ask for.
const (
	AuditActions = audit.Actions
	AuditChanges = audit.Changes
)

// ListStates returns the states that a ListQuery can ask for.
func ListStates() []string { return inspect.States() }
