package engine_test

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/ledger"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

func TestRule1AbsenceNeedsProof(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(5), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove("u00")
		w.Person("u01")["title"] = "Promoted"
		w.Trailer = "this line is damaged\n"
		testbed.Contains(t, w.Sync().ReadError().Error(), "incomplete", "people.ldif: line 37")
		w.WantWrites("Update(job_title)")

		w.Trailer = ""
		delete(w.Person("u02"), "uid")
		delete(w.Person("u03"), "entryUUID")
		testbed.Equal(t, "failures", enginetest.Causes(w.Sync()), []string{
			"invalid, 1: the entry has no immutable id, or has several", "invalid, 1: the entry has no login",
		})
		w.WantWrites("Suspend")
		w.WantStatus(idp.User_SUSPENDED, "u00")
		w.WantStatus(idp.User_ACTIVE, "u01", "u02", "u03")
	})
}

func TestRule2OnlyOurOwn(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Hub.AddUser("admin@example.com", "")
		w.Configure("on_remove: delete")
		w.Seed()
		w.SuspendInCloud("ann")
		result := w.Settle()
		testbed.Equal(t, "unmanaged users", result.Pool.Unmanaged, 1)
		testbed.Equal(t, "standing suspensions", result.Pool.SuspendedInCloud, 1)

		w.Person("ann")["title"] = "Promoted"
		w.Settle("Update(job_title)")
		w.Person("ann")["nsAccountLock"] = "TRUE"
		w.Settle()
		w.WantStatus(idp.User_SUSPENDED, "ann")
		w.Person("ann")["nsAccountLock"] = "FALSE"
		w.Settle("Reactivate")

		w.SuspendInCloud("ann")
		w.Settle()
		w.WantStatus(idp.User_ACTIVE, "admin")
	})
}

func TestRule3PeopleAreKeyedByID(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		leaver := w.User("ann").GetId()
		w.Remove("ann")
		w.Add("newcomer")["uid"] = "ann"
		w.Settle("Suspend", "Update(username)", "Create")

		testbed.Equal(t, "external id behind the login", w.User("ann").GetExternalId(), "id-newcomer")
		testbed.Equal(t, "the leaver's password", w.SignIn("ann", site.PasswordOf("ann")), emulator.WrongPassword)
		testbed.Equal(t, "the newcomer's password", w.SignIn("ann", site.PasswordOf("newcomer")), emulator.SignedIn)
		old, err := w.Hub.Admin().Get(t.Context(), &idp.GetUserRequest{UserId: leaver})
		testbed.Must(t, err)
		testbed.Equal(t, "the leaver's status", old.GetStatus(), idp.User_SUSPENDED)
		testbed.Contains(t, old.GetUsername(), "ann.former-")
		w.Settle()
	})
}

func account(w *enginetest.World, opened store.Rows, name string) plan.Account {
	accounts, err := ledger.Accounts.Get(w.T.Context(), opened, "id-"+name)
	if err != nil {
		w.T.Error(err)
	}
	return accounts[0].Value
}

func TestRule4WrittenBeforeSent(t *testing.T) {
	enginetest.Scenario(t, []string{"ann"}, func(t *testing.T, w *enginetest.World) {
		observer := w.Open(false)
		defer observer.Close()
		w.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: 2 * time.Second})
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" {
				if intent := account(w, observer.Store, "ann").Intent; intent == nil || intent.IdempotencyKey != call.IdempotencyKey {
					t.Errorf("the stored intent is %+v while key %s is being sent", intent, call.IdempotencyKey)
				}
				interrupt()
			}
			return nil
		})
		if _, err := enginetest.FullRun(ctx, w.Open(false), ""); !errors.Is(err, context.Canceled) {
			t.Fatalf("the interrupted run gave %v", err)
		}
		operationID := account(w, observer.Store, "ann").Intent.OperationID

		var polled sync.Map
		w.Hub.Fault(func(call emulator.Call) error {
			if poll, ok := call.Request.(interface{ GetOperationId() string }); ok {
				polled.Store(poll.GetOperationId(), true)
			}
			return nil
		})
		testbed.Equal(t, "users created by the next run", w.Run(false).Totals[plan.Create], 1)
		if _, ok := polled.Load(operationID); !ok {
			t.Errorf("the next run did not poll operation %q", operationID)
		}
		w.WantWrites("Create")
		testbed.Equal(t, "sign-in", w.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)
	})
}

func TestRule5OneChangeAtATime(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(30), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		for _, person := range w.People {
			person["title"], person["nsAccountLock"], person["sambaNTPassword"] = "Former", "TRUE", site.NTHash("Another-1")
		}
		const operationTime = 50 * time.Millisecond
		w.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: operationTime})
		var lastChange sync.Map
		w.Hub.Fault(func(call emulator.Call) error {
			if change, ok := call.Request.(interface{ GetUserId() string }); ok && emulator.IsChange(call.Method) {
				if before, again := lastChange.Swap(change.GetUserId(), time.Now()); again && time.Since(before.(time.Time)) < operationTime {
					t.Errorf("%s began while another operation on the user was running", call.Method)
				}
			}
			return nil
		})
		var processes sync.WaitGroup
		for _, opened := range []*runner.Runner{w.Open(false), w.Open(false), w.Open(false)} {
			processes.Go(func() {
				if _, err := enginetest.FullRun(t.Context(), opened, ""); err != nil {
					t.Error(err)
				}
			})
		}
		processes.Wait()
		w.WantWrites(slices.Concat(site.Repeat(30, "Suspend"), site.Repeat(30, "SetPasswordHash"), site.Repeat(30, "Update(job_title)"))...)
	})
}

func TestRule6RecordedMeansQueued(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Person("ann")["nsAccountLock"] = "TRUE"
		ctx, interrupt := context.WithCancel(t.Context())
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				interrupt() // the run ends right after the read
			}
			return nil
		})
		_, err := enginetest.FullRun(ctx, w.Open(false), "")
		testbed.Fails(t, err, "canceled")
		w.WantWrites()

		opened := w.Open(false)
		defer opened.Close()
		testbed.Must(t, opened.WithWorkers(t.Context(), runner.WorkOptions{OnChange: func(context.Context, scheduler.Event) {}},
			func(workers *scheduler.Scheduler) error { return workers.Drain(t.Context()) }))
		w.WantWrites("Suspend")
	})
}

func TestRule7LockingOutOvertakesBulkWork(t *testing.T) {
	enginetest.Scenario(t, []string{"yan", "zoe"}, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		for _, name := range site.Crowd(60) {
			w.Add(name)
		}
		w.Person("yan")["sambaNTPassword"] = site.NTHash("Another-1")
		w.Person("zoe")["nsAccountLock"] = "TRUE"
		w.Sync()
		testbed.Equal(t, "first writes", slices.Sorted(slices.Values(w.Writes()[:2])), []string{"SetPasswordHash", "Suspend"})
	})
}

func TestRule7NothingBlocksADisable(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Seed()
		for _, person := range w.People {
			person["nsAccountLock"] = "TRUE"
		}
		w.Person("u00")["uid"] = strings.Repeat("x", 65)
		for _, name := range site.Crowd(20)[1:] {
			w.Person(name)["ou"] = "Leavers"
		}
		result := w.Sync()
		w.WantWrites(site.Repeat(20, "Suspend")...)
		testbed.Equal(t, "deletions held", len(result.Holds[0].Subjects), 19)
	})
}

func TestRule7AStuckUpdateGivesWayToASuspension(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Refuse("Update", codes.Internal)
		w.Person("ann")["title"] = "Promoted"
		testbed.Equal(t, "failures", enginetest.Causes(w.Run(false)), []string{"retrying, 1: update the user: Internal: refused"})
		w.Person("ann")["nsAccountLock"] = "TRUE"
		w.Run(false)
		w.WantStatus(idp.User_SUSPENDED, "ann")

		w.Hub.Fault(nil)
		w.Writes()
		w.Settle("Update(job_title)")
	})
}

func TestRule7AnOutdatedPasswordStopsWorking(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		delete(w.Person("ann"), "sambaNTPassword")
		w.Person("ann")["userPassword"] = "{SSHA}bWFkZSB1cA=="
		w.Settle("SetPasswordHash")
		testbed.Equal(t, "the old password", w.SignIn("ann", site.PasswordOf("ann")), emulator.WrongPassword)
		w.Settle()

		w.Person("ann")["sambaNTPassword"] = site.NTHash("Back-again-1")
		w.Settle("SetPasswordHash")
		testbed.Equal(t, "the new password", w.SignIn("ann", "Back-again-1"), emulator.SignedIn)
	})
}

func TestRule8HashesArePasswords(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		// This cloud quotes what it was sent.
		w.Hub.Fault(func(call emulator.Call) error {
			if create, ok := call.Request.(*idp.CreateUserRequest); ok && create.GetExternalId() == "id-bob" {
				return status.Errorf(codes.InvalidArgument, "bad request: %v", create)
			}
			return nil
		})
		var outputs, hashes []string
		for _, rehearse := range []bool{true, false} {
			encoded, err := json.Marshal(w.Run(rehearse))
			testbed.Must(t, err)
			outputs = append(outputs, string(encoded))
		}
		testbed.Contains(t, outputs[1], "bad request", "[redacted]")
		for _, name := range site.Trio {
			hashes = append(hashes, site.NTHash(site.PasswordOf(name)))
		}
		w.WantNoSecrets(hashes, outputs...)
	})
}

func TestRule8AHashIsFetchedWhenItIsSent(t *testing.T) {
	enginetest.Scenario(t, []string{"ann"}, func(t *testing.T, w *enginetest.World) {
		opened := w.Open(false)
		w.Person("ann")["sambaNTPassword"] = site.NTHash("Changed-meanwhile-1")
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				w.WriteExport()
			}
			return nil
		})
		_, err := enginetest.FullRun(t.Context(), opened, "")
		testbed.Must(t, err)
		w.WantWrites("Create")
		testbed.Equal(t, "sign-in", w.SignIn("ann", "Changed-meanwhile-1"), emulator.SignedIn)
		w.Settle()
	})
}

func TestRule9OneBadEntryStopsNobodyElse(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Person("bob")["mail"] = "-"
		result := w.Sync()
		w.WantWrites("Create", "Create")
		failure := result.Failures[0]
		testbed.Equal(t, "who", failure.Subjects[0], ledger.Who{Source: "corp", ExternalID: "id-bob", Login: "bob@example.com", DN: "cn=id-bob," + testbed.PeopleOU})
		testbed.Equal(t, "what", failure.Problem, mapping.Problem{
			Field: mapping.Email, Cause: `"-" is too short to be an email address`, Cure: "correct mail in the source, or change mapping.email",
		})
		w.Person("bob")["mail"] = "bob@corp.example"
		w.Settle("Create")

		// For somebody who has an account, the other fields still flow.
		w.Person("bob")["mail"], w.Person("bob")["title"] = "-", "Promoted"
		testbed.Equal(t, "failures", len(w.Sync().Failures), 1)
		w.WantWrites("Update(job_title)")
	})
}

func TestRule10TheStoreIsACache(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(5), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.LoseStore()
		w.Remove("u00")
		w.Person("u01")["uid"] = "renamed"
		result := w.Settle(append(site.Repeat(4, "SetPasswordHash"), "Update(username)")...)
		testbed.Equal(t, "orphans", result.Pool.Orphans[0].Login, "u00@example.com")
		testbed.Contains(t, result.Warnings[0], "--claim-orphans")
		w.WantStatus(idp.User_ACTIVE, "u00")

		_, err := enginetest.FullRun(t.Context(), w.Open(false), "corp")
		testbed.Must(t, err)
		w.WantWrites("Suspend")
		testbed.Equal(t, "orphans", w.Settle().Pool.Orphans, nil)
	})
}
