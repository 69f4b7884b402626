package test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/hub"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/testbed"
)

const late = 20 * time.Millisecond

// readings are the ways in which the real service might behave.
var readings = map[string]emulator.Behaviour{
	"late operations":       {OperationDelay: late, HiddenPolls: 2},
	"poll interval":         {OperationDelay: late, PollInterval: 1},
	"lost operations":       {OperationDelay: late, OperationLifetime: time.Nanosecond},
	"refusals in operation": {OperationDelay: late, RefuseInOperation: true, RepeatIsError: true, RerunFailed: true},
	"lost replies":          {LoseReplyEvery: 3},
	"forgotten keys":        {LoseReplyEvery: 3, KeyLifetime: time.Nanosecond, RepeatIsError: true, DuplicateExternalIDs: true},
	"forgotten and late":    {LoseReplyEvery: 3, KeyLifetime: time.Nanosecond, OperationDelay: late, RefuseInOperation: true},
	"lagging list":          {ListLag: time.Hour, DuplicateExternalIDs: true},
	"short pages":           {ShortPages: true},
	"throttling":            {Rate: 40},
	"folded logins":         {LowerCaseLogins: true, LengthInBytes: true},
	"case-sensitive logins": {CaseSensitive: true, AnyDomain: true},
}

func TestEveryReadingOfTheAPIEndsInTheSameState(t *testing.T) {
	t.Parallel()
	for name, behaviour := range readings {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(12), func(t *testing.T, w *world) {
				w.hub.SetBehaviour(behaviour)
				w.hubSettings += ", patience: 2s"
				converge := func() {
					t.Helper()
					testbed.Equal(t, "failures", causes(w.run(false)), nil)
					w.writes()
					w.run(false)
					w.wantWrites()
				}
				w.person("u00")["uid"] = "MixedCase"
				w.person("u01")["nsAccountLock"] = "TRUE"
				converge()

				w.person("u01")["nsAccountLock"], w.person("u02")["nsAccountLock"] = "FALSE", "TRUE"
				w.person("u03")["uid"], w.person("u04")["uid"] = "u04", "u03"
				w.person("u05")["sambaNTPassword"] = ntHash("Changed-1")
				w.remove("u06")
				w.add("newcomer")["uid"] = "u06"
				converge()

				w.loseStore()
				w.person("u07")["uid"] = "renamed"
				converge()

				testbed.Equal(t, "active and suspended", []int{w.count(idp.User_ACTIVE), w.count(idp.User_SUSPENDED)}, []int{11, 2})
				for login, password := range map[string]string{
					"u01": passwordOf("u01"), "u03": passwordOf("u04"), "u04": passwordOf("u03"),
					"u05": "Changed-1", "u06": passwordOf("newcomer"), "renamed": passwordOf("u07"),
				} {
					testbed.Equal(t, "sign-in of "+login, w.signIn(login, password), emulator.SignedIn)
				}
			})
		})
	}
}

func TestAQuotaIsOneFailure(t *testing.T) {
	t.Parallel()
	for name, behaviour := range map[string]emulator.Behaviour{
		"with detail":  {Quota: 5},
		"no detail":    {Quota: 5, QuotaWithoutDetail: true},
		"in operation": {Quota: 5, RefuseInOperation: true, OperationDelay: late},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(60), func(t *testing.T, w *world) {
				w.hub.SetBehaviour(behaviour)
				testbed.Equal(t, "failures", causes(w.run(false)), []string{"quota, 55: create the user: ResourceExhausted: the quota of 5 subjects is used up"})
				w.hub.SetBehaviour(emulator.Behaviour{})
				w.writes()
				w.settle(repeat(55, "Create")...)
			})
		})
	}
}

func TestAMissingRoleStopsTheRun(t *testing.T) {
	scenario(t, crowd(60), func(t *testing.T, w *world) {
		w.hub.SetBehaviour(emulator.Behaviour{DenyWrites: true})
		result, err := fullRun(t.Context(), w.open(false), "")
		testbed.Equal(t, "mentions of the role", strings.Count(err.Error(), "userpools.syncAgent"), 1)
		testbed.Equal(t, "failures", causes(result), nil)
		w.hub.SetBehaviour(emulator.Behaviour{})
		w.seed()
	})
}

func TestAnOutageKeepsTheWork(t *testing.T) {
	scenario(t, crowd(10), func(t *testing.T, w *world) {
		w.hubSettings += ", patience: 500ms"
		w.hub.Fault(func(call emulator.Call) error {
			if emulator.IsChange(call.Method) {
				return status.Error(codes.Unavailable, "down")
			}
			return nil
		})
		_, err := fullRun(t.Context(), w.open(false), "")
		testbed.Equal(t, "class", hub.ClassOf(err), hub.Outage)

		keys := map[string]bool{}
		w.hub.Fault(nil)
		testbed.Equal(t, "failures", causes(w.run(false)), nil)
		for _, call := range w.hub.TakeWrites() {
			keys[call.IdempotencyKey] = true
		}
		testbed.Equal(t, "users, and keys used", []int{len(w.hub.Users()), len(keys)}, []int{10, 10})
	})
}

func TestARefusalIsListedUntilItIsCured(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		var refuse atomic.Bool
		refuse.Store(true)
		w.hub.Fault(func(call emulator.Call) error {
			if create, ok := call.Request.(*idp.CreateUserRequest); ok && create.GetExternalId() == "id-bob" && refuse.Load() {
				return status.Error(codes.InvalidArgument, "not this one")
			}
			return nil
		})
		testbed.Equal(t, "failures", causes(w.run(false)), []string{"refused, 1: create the user: InvalidArgument: not this one"})
		w.wantWrites("Create", "Create", "Create")

		refuse.Store(false)
		opened := w.open(false)
		defer opened.Close()
		queued, err := ledger.RetryFailures(t.Context(), opened.Store, func(string) bool { return true })
		testbed.Must(t, err)
		testbed.Equal(t, "queued again", queued, 1)
		w.settle("Create")
	})
}

func TestARefusedDeletionStillLocksOut(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.seed()
		w.refuse("Delete", codes.FailedPrecondition)
		w.remove("ann")
		testbed.Equal(t, "failures", len(w.run(false).Failures), 1)
		w.wantWrites("Delete", "Suspend")
	})
}

func TestADomainThatIsNotThePoolsIsForeseen(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.sources = strings.Replace(w.sources, "example.com", "corp.local", 1)
		testbed.Contains(t, w.run(true).Warnings[0], "corp.local is not one of the pool's domains (logins in it: 3)")
		testbed.Equal(t, "groups of failures", len(w.run(false).Failures), 1)
	})
}

// refuse fails every call of one method.
func (s *site) refuse(method string, code codes.Code) {
	s.hub.Fault(func(call emulator.Call) error {
		if call.Method == "UserService."+method {
			return status.Error(code, "refused")
		}
		return nil
	})
}

func TestADeniedDeletionLocksOutBeforeTheRunStops(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.seed()
		w.refuse("Delete", codes.PermissionDenied)
		w.remove("ann")
		_, err := fullRun(t.Context(), w.open(false), "")
		testbed.Equal(t, "class", hub.ClassOf(err), hub.Denied)
		w.wantWrites("Delete", "Suspend")
	})
}

func TestARefusedUpdateDoesNotHoldUpAnExpiry(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.seed()
		w.refuse("Update", codes.InvalidArgument)
		w.person("ann")["shadowExpire"] = "100"
		w.run(false)
		w.run(false)
		w.wantWrites("Update(expires_at)", "Suspend", "Update(expires_at)")
	})
}

func TestARefusedHashEndsOnlyAnOutdatedPassword(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.person("ann")["sambaNTPassword"] = ntHash("Changed-1")
		w.hubSettings += ", hashes: {date: false}" // which sends the others again too
		w.hub.Fault(func(call emulator.Call) error {
			if set, ok := call.Request.(*idp.SetPasswordHashRequest); ok &&
				slices.Contains([]string{ntHash("Changed-1"), ntHash(passwordOf("bob"))}, set.GetHash().GetPasswordHash()) {
				return status.Error(codes.InvalidArgument, "not this hash")
			}
			return nil
		})
		w.run(false)
		testbed.Equal(t, "sign-ins", []emulator.SignInResult{w.signIn("ann", passwordOf("ann")), w.signIn("bob", passwordOf("bob"))},
			[]emulator.SignInResult{emulator.WrongPassword, emulator.SignedIn})
	})
}

func TestAnOperationThatRunsHoldsNoWorker(t *testing.T) {
	scenario(t, crowd(50), func(t *testing.T, w *world) {
		w.hubSettings += ", concurrency: 1"
		w.hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Hour})
		ctx, interrupt := context.WithTimeout(t.Context(), testbed.Patience/2)
		defer interrupt()
		var creates atomic.Int32
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" && creates.Add(1) == 50 {
				interrupt()
			}
			return nil
		})
		_, err := fullRun(ctx, w.open(false), "")
		testbed.Fails(t, err, "canceled")
		testbed.Equal(t, "operations under way", w.count(idp.User_CREATING), 50)
	})
}
