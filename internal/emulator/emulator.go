// Package emulator is a local stand-in for Yandex Identity Hub: a real gRPC
// server on the vendor's stubs, with its state in memory. It is written from
// the public API description and has never been compared with the real
// service, so everything which that description leaves open is a switch in
// Behaviour.
package emulator

import (
	"crypto/rand"
	"crypto/rsa"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/iam/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/operation"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/protobuf/proto"
)

// Behaviour holds the switches. Its zero value is a quick, forgiving cloud.
type Behaviour struct {
	// Latency delays every call.
	Latency time.Duration
	// Rate refuses calls beyond so many a second.
	Rate float64
	// Quota is the most users that the pool may have.
	Quota int
	// QuotaWithoutDetail leaves the QuotaFailure detail out of that refusal.
	QuotaWithoutDetail bool
	// LoseReplyEvery makes every Nth change happen, but answer DEADLINE_EXCEEDED.
	LoseReplyEvery int
	// DenyWrites answers PERMISSION_DENIED to every change.
	DenyWrites bool
	// TokenLifetime is how long issued tokens last; 12 hours if zero.
	TokenLifetime time.Duration

	// OperationDelay makes operations finish late. If zero, they come back done.
	OperationDelay time.Duration
	// HiddenPolls is how many polls of a new operation answer NOT_FOUND.
	HiddenPolls int
	// OperationLifetime is how long an operation can be polled; for ever if zero.
	OperationLifetime time.Duration
	// PollInterval is sent, in seconds, as x-operation-poll-interval.
	PollInterval int
	// RefuseInOperation puts refusals inside the operation, not on the call.
	RefuseInOperation bool
	// KeyLifetime is how long an idempotency key is remembered; for ever if zero.
	KeyLifetime time.Duration
	// RerunFailed runs a failed operation's key afresh, and does not replay it.
	RerunFailed bool

	// ListLag hides recent changes from List.
	ListLag time.Duration
	// ShortPages makes List return small pages, and empty ones among them.
	ShortPages bool
	// CaseSensitive lets two logins differ by case alone.
	CaseSensitive bool
	// LowerCaseLogins stores logins in lower case.
	LowerCaseLogins bool
	// LengthInBytes counts limits in bytes, not characters.
	LengthInBytes bool
	// RepeatIsError refuses to suspend a suspended user, or reactivate an active one.
	RepeatIsError bool
	// SelfServicePasswords shows the pool as one whose users may change their own passwords.
	SelfServicePasswords bool
	// AnyDomain accepts logins outside the pool's domains.
	AnyDomain bool
	// DuplicateExternalIDs lets two users share an external id.
	DuplicateExternalIDs bool

	// LowerCaseHex and UntaggedHashes change the spelling of hashes that works at sign-in.
	LowerCaseHex, UntaggedHashes bool
	// GroupQuota is the most groups that the organization may have, and MemberQuota the most members of one.
	GroupQuota, MemberQuota int
	// HideSuspendedMembers leaves suspended users out of ListMembers.
	HideSuspendedMembers bool
	// StrictMembers refuses to add a present member, or to remove an absent one.
	StrictMembers bool
	// PartialBatches keeps the deltas that came before a refused one.
	PartialBatches bool
	// ListHidesExternal leaves external groups out of the organization's List.
	ListHidesExternal bool
	// DenyGroups answers PERMISSION_DENIED to every call about groups.
	DenyGroups bool
	// AgentRunning shows an open session of the vendor's agent.
	AgentRunning bool
	// Writeback switches password writeback on, and HideSettings refuses to show that switch.
	Writeback, HideSettings bool
	// WritebackDeadline is how long a password change waits for its commit; a minute if zero.
	WritebackDeadline time.Duration
	// RedeliverAll gives every new stream all changes that there have been, and ZeroIsNow gives none to one with offset 0.
	RedeliverAll, ZeroIsNow bool
	// LatestStreamOnly gives changes only to the stream that was opened last, and not to all.
	LatestStreamOnly bool
	// RepeatCommitApplies has a second commit of a change set its password again, and not be refused.
	RepeatCommitApplies bool
	// MinPasswordLength is the pool's policy for passwords that are not hashes; 8 if zero.
	MinPasswordLength int
	// PasswordLifetimeDays refuses sign-in with an older password; no limit if zero.
	PasswordLifetimeDays int
}

// Options describe the one pool that an emulator holds.
type Options struct {
	PoolID  string
	Domains []string
	// Token, if set, is a static token that is always accepted.
	Token string
	Behaviour
}

// Call is a call that the emulator received.
type Call struct {
	Method         string
	IdempotencyKey string
	Request        proto.Message
}

// Emulator is the state behind the services. It is safe for concurrent use.
type Emulator struct {
	mu      sync.Mutex
	options Options
	limiter *rate.Limiter
	// intercept lets a test watch calls, or fail them.
	intercept func(Call) error
	calls     map[string]int
	changes   int

	keys   map[string]serviceKey
	tokens map[string]time.Time

	// order keeps deleted users, so that page tokens stay valid.
	order      []*account
	byID       map[string]*account
	byLogin    map[string]*account
	byExternal map[string]*account

	groups     []*group
	groupsByID map[string]*group
	operations map[string]*trackedOperation
	byKey      map[string]*trackedOperation

	passwordChanges []*PasswordChange
	// streams counts those that have been opened, and news is closed when they have something to do.
	streams int
	news    chan struct{}
}

type serviceKey struct {
	accountID string
	public    *rsa.PublicKey
}

// New returns an emulator with an empty pool.
func New(options Options) *Emulator {
	emulator := &Emulator{
		options: options, calls: map[string]int{}, keys: map[string]serviceKey{}, tokens: map[string]time.Time{},
		byID: map[string]*account{}, byLogin: map[string]*account{}, byExternal: map[string]*account{},
		groupsByID: map[string]*group{}, news: make(chan struct{}),
		operations: map[string]*trackedOperation{}, byKey: map[string]*trackedOperation{},
	}
	emulator.SetBehaviour(options.Behaviour)
	return emulator
}

// Server returns a gRPC server with every service registered.
func (e *Emulator) Server(options ...grpc.ServerOption) *grpc.Server {
	pings := grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 10 * time.Second, PermitWithoutStream: true})
	server := grpc.NewServer(append(options, pings, grpc.UnaryInterceptor(e.admit), grpc.NumStreamWorkers(8))...)
	idp.RegisterUserServiceServer(server, userService{Emulator: e})
	idp.RegisterUserpoolServiceServer(server, poolService{Emulator: e})
	idp.RegisterSynchronizationSessionServiceServer(server, sessionService{Emulator: e})
	idp.RegisterSynchronizationServiceServer(server, settingsService{Emulator: e})
	organizationmanager.RegisterGroupServiceServer(server, groupService{Emulator: e})
	operation.RegisterOperationServiceServer(server, operationService{Emulator: e})
	iam.RegisterIamTokenServiceServer(server, tokenService{Emulator: e})
	return server
}

// SetBehaviour changes the switches. Those that concern logins must be set
// before there are users.
func (e *Emulator) SetBehaviour(behaviour Behaviour) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.options.Behaviour, e.limiter = behaviour, nil
	e.wakeStreams()
	if behaviour.Rate > 0 {
		e.limiter = rate.NewLimiter(rate.Limit(behaviour.Rate), 1+int(behaviour.Rate/10))
	}
}

// Intercept has every authenticated call pass through a function first. An
// error from it becomes the call's answer.
func (e *Emulator) Intercept(intercept func(Call) error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.intercept = intercept
}

// Calls counts the calls so far by method, such as "UserService.Create".
func (e *Emulator) Calls() map[string]int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.calls)
}

// IsChange reports whether a method changes the pool or its groups.
func IsChange(method string) bool {
	service, name, _ := strings.Cut(method, ".")
	reads := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	return (service == "UserService" || service == "GroupService") && !slices.ContainsFunc([]string{"Get", "List", "Resolve", "Generate"}, reads)
}

func newID(prefix string) string { return prefix + strings.ToLower(rand.Text()[:17]) }
