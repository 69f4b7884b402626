package scheduler_test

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
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/ledger"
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
			enginetest.Scenario(t, site.Crowd(12), func(t *testing.T, w *enginetest.World) {
				w.Hub.SetBehaviour(behaviour)
				w.HubSettings += ", patience: 2s"
				converge := func() {
					t.Helper()
					testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), nil)
					w.Writes()
					w.Run(false)
					w.WantWrites()
				}
				w.Person("u00")["uid"] = "MixedCase"
				w.Person("u01")["nsAccountLock"] = "TRUE"
				converge()

				w.Person("u01")["nsAccountLock"], w.Person("u02")["nsAccountLock"] = "FALSE", "TRUE"
				w.Person("u03")["uid"], w.Person("u04")["uid"] = "u04", "u03"
				w.Person("u05")["sambaNTPassword"] = site.NTHash("Changed-1")
				w.Remove("u06")
				w.Add("newcomer")["uid"] = "u06"
				converge()

				w.LoseStore()
				w.Person("u07")["uid"] = "renamed"
				converge()

				testbed.Equal(t, "active and suspended", []int{w.Count(idp.User_ACTIVE), w.Count(idp.User_SUSPENDED)}, []int{11, 2})
				for login, password := range map[string]string{
					"u01": site.PasswordOf("u01"), "u03": site.PasswordOf("u04"), "u04": site.PasswordOf("u03"),
					"u05": "Changed-1", "u06": site.PasswordOf("newcomer"), "renamed": site.PasswordOf("u07"),
				} {
					testbed.Equal(t, "sign-in of "+login, w.SignIn(login, password), emulator.SignedIn)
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
			enginetest.Scenario(t, site.Crowd(60), func(t *testing.T, w *enginetest.World) {
				w.Hub.SetBehaviour(behaviour)
				testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), []string{"quota, 55: create the user: ResourceExhausted: the quota of 5 subjects is used up"})
				w.Hub.SetBehaviour(emulator.Behaviour{})
				w.Writes()
				w.Settle(site.Repeat(55, "Create")...)
			})
		})
	}
}

func TestAMissingRoleStopsTheRun(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(60), func(t *testing.T, w *enginetest.World) {
		w.Hub.SetBehaviour(emulator.Behaviour{DenyWrites: true})
		result, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Equal(t, "mentions of the role", strings.Count(err.Error(), "userpools.syncAgent"), 1)
		testbed.Equal(t, "failures", enginetest.Causes(result), nil)
		w.Hub.SetBehaviour(emulator.Behaviour{})
		w.Seed()
	})
}

func TestAnOutageKeepsTheWork(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(10), func(t *testing.T, w *enginetest.World) {
		w.HubSettings += ", patience: 500ms"
		w.Hub.Fault(func(call emulator.Call) error {
			if emulator.IsChange(call.Method) {
				return status.Error(codes.Unavailable, "down")
			}
			return nil
		})
		_, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Equal(t, "class", hub.ClassOf(err), hub.Outage)

		keys := map[string]bool{}
		w.Hub.Fault(nil)
		testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), nil)
		for _, call := range w.Hub.TakeWrites() {
			keys[call.IdempotencyKey] = true
		}
		testbed.Equal(t, "users, and keys used", []int{len(w.Hub.Users()), len(keys)}, []int{10, 10})
	})
}

func TestARefusalIsListedUntilItIsCured(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		var refuse atomic.Bool
		refuse.Store(true)
		w.Hub.Fault(func(call emulator.Call) error {
			if create, ok := call.Request.(*idp.CreateUserRequest); ok && create.GetExternalId() == "id-bob" && refuse.Load() {
				return status.Error(codes.InvalidArgument, "not this one")
			}
			return nil
		})
		testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), []string{"refused, 1: create the user: InvalidArgument: not this one"})
		w.WantWrites("Create", "Create", "Create")

		refuse.Store(false)
		opened := w.Open(false)
		defer opened.Close()
		queued, err := ledger.RetryFailures(t.Context(), opened.Store, func(string) bool { return true })
		testbed.Must(t, err)
		testbed.Equal(t, "queued again", queued, 1)
		w.Settle("Create")
	})
}

func TestARefusedDeletionStillLocksOut(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Seed()
		w.Refuse("Delete", codes.FailedPrecondition)
		w.Remove("ann")
		testbed.Equal(t, "failures", len(w.Run(false).Failures), 1)
		w.WantWrites("Delete", "Suspend")
	})
}

func TestADomainThatIsNotThePoolsIsForeseen(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Sources = strings.Replace(w.Sources, "example.com", "corp.local", 1)
		testbed.Contains(t, w.Run(true).Warnings[0], "corp.local is not one of the pool's domains (logins in it: 3)")
		testbed.Equal(t, "groups of failures", len(w.Run(false).Failures), 1)
	})
}

func TestADeniedDeletionLocksOutBeforeTheRunStops(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Seed()
		w.Refuse("Delete", codes.PermissionDenied)
		w.Remove("ann")
		_, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Equal(t, "class", hub.ClassOf(err), hub.Denied)
		w.WantWrites("Delete", "Suspend")
	})
}

func TestARefusedUpdateDoesNotHoldUpAnExpiry(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		w.Refuse("Update", codes.InvalidArgument)
		w.Person("ann")["shadowExpire"] = "100"
		w.Run(false)
		w.Run(false)
		w.WantWrites("Update(expires_at)", "Suspend", "Update(expires_at)")
	})
}

func TestARefusedHashEndsOnlyAnOutdatedPassword(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Person("ann")["sambaNTPassword"] = site.NTHash("Changed-1")
		w.HubSettings += ", hashes: {date: false}" // which sends the others again too
		w.Hub.Fault(func(call emulator.Call) error {
			if set, ok := call.Request.(*idp.SetPasswordHashRequest); ok &&
				slices.Contains([]string{site.NTHash("Changed-1"), site.NTHash(site.PasswordOf("bob"))}, set.GetHash().GetPasswordHash()) {
				return status.Error(codes.InvalidArgument, "not this hash")
			}
			return nil
		})
		w.Run(false)
		testbed.Equal(t, "sign-ins", []emulator.SignInResult{w.SignIn("ann", site.PasswordOf("ann")), w.SignIn("bob", site.PasswordOf("bob"))},
			[]emulator.SignInResult{emulator.WrongPassword, emulator.SignedIn})
	})
}

func TestAnOperationThatRunsHoldsNoWorker(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(50), func(t *testing.T, w *enginetest.World) {
		w.HubSettings += ", concurrency: 1"
		w.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: time.Hour})
		ctx, interrupt := context.WithTimeout(t.Context(), testbed.Patience/2)
		defer interrupt()
		var creates atomic.Int32
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" && creates.Add(1) == 50 {
				interrupt()
			}
			return nil
		})
		_, err := enginetest.FullRun(ctx, w.Open(false), "")
		testbed.Fails(t, err, "canceled")
		testbed.Equal(t, "operations under way", w.Count(idp.User_CREATING), 50)
	})
}
