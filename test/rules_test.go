package test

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

	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/ledger"
	"github.com/idbridge/idbridge/internal/store"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// The rules are those of docs/architecture.md, in its order.

func TestRule1AbsenceNeedsProof(t *testing.T) {
	scenario(t, crowd(5), func(t *testing.T, w *world) {
		w.seed()
		w.remove("u00")
		w.person("u01")["title"] = "Promoted"
		w.trailer = "this line is damaged\n"
		testbed.Contains(t, w.sync().ReadError().Error(), "incomplete", "people.ldif: line 37")
		w.wantWrites("Update(job_title)")

		w.trailer = ""
		delete(w.person("u02"), "uid")
		delete(w.person("u03"), "entryUUID")
		testbed.Equal(t, "failures", causes(w.sync()), []string{
			"invalid, 1: the entry has no immutable id, or has several", "invalid, 1: the entry has no login",
		})
		w.wantWrites("Suspend")
		w.wantStatus(idp.User_SUSPENDED, "u00")
		w.wantStatus(idp.User_ACTIVE, "u01", "u02", "u03")
	})
}

func TestRule2OnlyOurOwn(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.hub.AddUser("admin@example.com", "")
		w.configure("on_remove: delete")
		w.seed()
		w.suspendInCloud("ann")
		result := w.settle()
		testbed.Equal(t, "unmanaged users", result.Pool.Unmanaged, 1)
		testbed.Equal(t, "standing suspensions", result.Pool.SuspendedInCloud, 1)

		w.person("ann")["title"] = "Promoted"
		w.settle("Update(job_title)")
		w.person("ann")["nsAccountLock"] = "TRUE"
		w.settle()
		w.wantStatus(idp.User_SUSPENDED, "ann")
		w.person("ann")["nsAccountLock"] = "FALSE"
		w.settle("Reactivate")

		w.suspendInCloud("ann")
		w.settle()
		w.wantStatus(idp.User_ACTIVE, "admin")
	})
}

func TestRule3PeopleAreKeyedByID(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		leaver := w.user("ann").GetId()
		w.remove("ann")
		w.add("newcomer")["uid"] = "ann"
		w.settle("Suspend", "Update(username)", "Create")

		testbed.Equal(t, "external id behind the login", w.user("ann").GetExternalId(), "id-newcomer")
		testbed.Equal(t, "the leaver's password", w.signIn("ann", passwordOf("ann")), emulator.WrongPassword)
		testbed.Equal(t, "the newcomer's password", w.signIn("ann", passwordOf("newcomer")), emulator.SignedIn)
		old, err := w.hub.Admin().Get(t.Context(), &idp.GetUserRequest{UserId: leaver})
		testbed.Must(t, err)
		testbed.Equal(t, "the leaver's status", old.GetStatus(), idp.User_SUSPENDED)
		testbed.Contains(t, old.GetUsername(), "ann.former-")
		w.settle()
	})
}

func (w *world) account(opened store.Rows, name string) plan.Account {
	accounts, err := ledger.Accounts.Get(w.t.Context(), opened, "id-"+name)
	if err != nil {
		w.t.Error(err)
	}
	return accounts[0].Value
}

func TestRule4WrittenBeforeSent(t *testing.T) {
	scenario(t, []string{"ann"}, func(t *testing.T, w *world) {
		observer := w.open(false)
		defer observer.Close()
		w.hub.SetBehaviour(emulator.Behaviour{OperationDelay: 2 * time.Second})
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" {
				if intent := w.account(observer.Store, "ann").Intent; intent == nil || intent.IdempotencyKey != call.IdempotencyKey {
					t.Errorf("the stored intent is %+v while key %s is being sent", intent, call.IdempotencyKey)
				}
				interrupt()
			}
			return nil
		})
		if _, err := fullRun(ctx, w.open(false), ""); !errors.Is(err, context.Canceled) {
			t.Fatalf("the interrupted run gave %v", err)
		}
		operationID := w.account(observer.Store, "ann").Intent.OperationID

		var polled sync.Map
		w.hub.Fault(func(call emulator.Call) error {
			if poll, ok := call.Request.(interface{ GetOperationId() string }); ok {
				polled.Store(poll.GetOperationId(), true)
			}
			return nil
		})
		testbed.Equal(t, "users created by the next run", w.run(false).Totals[plan.Create], 1)
		if _, ok := polled.Load(operationID); !ok {
			t.Errorf("the next run did not poll operation %q", operationID)
		}
		w.wantWrites("Create")
		testbed.Equal(t, "sign-in", w.signIn("ann", passwordOf("ann")), emulator.SignedIn)
	})
}

func TestRule5OneChangeAtATime(t *testing.T) {
	scenario(t, crowd(30), func(t *testing.T, w *world) {
		w.seed()
		for _, person := range w.people {
			person["title"], person["nsAccountLock"], person["sambaNTPassword"] = "Former", "TRUE", ntHash("Another-1")
		}
		const operationTime = 50 * time.Millisecond
		w.hub.SetBehaviour(emulator.Behaviour{OperationDelay: operationTime})
		var lastChange sync.Map
		w.hub.Fault(func(call emulator.Call) error {
			if change, ok := call.Request.(interface{ GetUserId() string }); ok && emulator.IsChange(call.Method) {
				if before, again := lastChange.Swap(change.GetUserId(), time.Now()); again && time.Since(before.(time.Time)) < operationTime {
					t.Errorf("%s began while another operation on the user was running", call.Method)
				}
			}
			return nil
		})
		var processes sync.WaitGroup
		for _, opened := range []*bridge.Bridge{w.open(false), w.open(false), w.open(false)} {
			processes.Go(func() {
				if _, err := fullRun(t.Context(), opened, ""); err != nil {
					t.Error(err)
				}
			})
		}
		processes.Wait()
		w.wantWrites(slices.Concat(repeat(30, "Suspend"), repeat(30, "SetPasswordHash"), repeat(30, "Update(job_title)"))...)
	})
}

func TestRule6RecordedMeansQueued(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.person("ann")["nsAccountLock"] = "TRUE"
		ctx, interrupt := context.WithCancel(t.Context())
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				interrupt() // the run ends right after the read
			}
			return nil
		})
		_, err := fullRun(ctx, w.open(false), "")
		testbed.Fails(t, err, "canceled")
		w.wantWrites()

		opened := w.open(false)
		defer opened.Close()
		testbed.Must(t, opened.WithWorkers(t.Context(), bridge.WorkOptions{OnChange: func(context.Context, scheduler.Event) {}},
			func(workers *scheduler.Scheduler) error { return workers.Drain(t.Context()) }))
		w.wantWrites("Suspend")
	})
}

func TestRule7LockingOutOvertakesBulkWork(t *testing.T) {
	scenario(t, []string{"yan", "zoe"}, func(t *testing.T, w *world) {
		w.seed()
		for _, name := range crowd(60) {
			w.add(name)
		}
		w.person("yan")["sambaNTPassword"] = ntHash("Another-1")
		w.person("zoe")["nsAccountLock"] = "TRUE"
		w.sync()
		testbed.Equal(t, "first writes", slices.Sorted(slices.Values(w.writes()[:2])), []string{"SetPasswordHash", "Suspend"})
	})
}

func TestRule7NothingBlocksADisable(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.seed()
		for _, person := range w.people {
			person["nsAccountLock"] = "TRUE"
		}
		w.person("u00")["uid"] = strings.Repeat("x", 65)
		for _, name := range crowd(20)[1:] {
			w.person(name)["ou"] = "Leavers"
		}
		result := w.sync()
		w.wantWrites(repeat(20, "Suspend")...)
		testbed.Equal(t, "deletions held", len(result.Holds[0].Subjects), 19)
	})
}

func TestRule7AStuckUpdateGivesWayToASuspension(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.refuse("Update", codes.Internal)
		w.person("ann")["title"] = "Promoted"
		testbed.Equal(t, "failures", causes(w.run(false)), []string{"retrying, 1: update the user: Internal: refused"})
		w.person("ann")["nsAccountLock"] = "TRUE"
		w.run(false)
		w.wantStatus(idp.User_SUSPENDED, "ann")

		w.hub.Fault(nil)
		w.writes()
		w.settle("Update(job_title)")
	})
}

func TestRule7AnOutdatedPasswordStopsWorking(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		delete(w.person("ann"), "sambaNTPassword")
		w.person("ann")["userPassword"] = "{SSHA}bWFkZSB1cA=="
		w.settle("SetPasswordHash")
		testbed.Equal(t, "the old password", w.signIn("ann", passwordOf("ann")), emulator.WrongPassword)
		w.settle()

		w.person("ann")["sambaNTPassword"] = ntHash("Back-again-1")
		w.settle("SetPasswordHash")
		testbed.Equal(t, "the new password", w.signIn("ann", "Back-again-1"), emulator.SignedIn)
	})
}

func TestRule8HashesArePasswords(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		// This cloud quotes what it was sent.
		w.hub.Fault(func(call emulator.Call) error {
			if create, ok := call.Request.(*idp.CreateUserRequest); ok && create.GetExternalId() == "id-bob" {
				return status.Errorf(codes.InvalidArgument, "bad request: %v", create)
			}
			return nil
		})
		var outputs, hashes []string
		for _, rehearse := range []bool{true, false} {
			encoded, err := json.Marshal(w.run(rehearse))
			testbed.Must(t, err)
			outputs = append(outputs, string(encoded))
		}
		testbed.Contains(t, outputs[1], "bad request", "[redacted]")
		for _, name := range trio {
			hashes = append(hashes, ntHash(passwordOf(name)))
		}
		w.wantNoSecrets(hashes, outputs...)
	})
}

func TestRule8AHashIsFetchedWhenItIsSent(t *testing.T) {
	scenario(t, []string{"ann"}, func(t *testing.T, w *world) {
		opened := w.open(false)
		w.person("ann")["sambaNTPassword"] = ntHash("Changed-meanwhile-1")
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				w.writeExport()
			}
			return nil
		})
		_, err := fullRun(t.Context(), opened, "")
		testbed.Must(t, err)
		w.wantWrites("Create")
		testbed.Equal(t, "sign-in", w.signIn("ann", "Changed-meanwhile-1"), emulator.SignedIn)
		w.settle()
	})
}

func TestRule9OneBadEntryStopsNobodyElse(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.person("bob")["mail"] = "-"
		result := w.sync()
		w.wantWrites("Create", "Create")
		failure := result.Failures[0]
		testbed.Equal(t, "who", failure.Subjects[0], ledger.Who{Source: "corp", ExternalID: "id-bob", Login: "bob@example.com", DN: "cn=id-bob," + testbed.PeopleOU})
		testbed.Equal(t, "what", failure.Problem, mapping.Problem{
			Field: mapping.Email, Cause: `"-" is too short to be an email address`, Cure: "correct mail in the source, or change mapping.email",
		})
		w.person("bob")["mail"] = "bob@corp.example"
		w.settle("Create")

		// For somebody who has an account, the other fields still flow.
		w.person("bob")["mail"], w.person("bob")["title"] = "-", "Promoted"
		testbed.Equal(t, "failures", len(w.sync().Failures), 1)
		w.wantWrites("Update(job_title)")
	})
}

func TestRule10TheStoreIsACache(t *testing.T) {
	scenario(t, crowd(5), func(t *testing.T, w *world) {
		w.seed()
		w.loseStore()
		w.remove("u00")
		w.person("u01")["uid"] = "renamed"
		result := w.settle(append(repeat(4, "SetPasswordHash"), "Update(username)")...)
		testbed.Equal(t, "orphans", result.Pool.Orphans[0].Login, "u00@example.com")
		testbed.Contains(t, result.Warnings[0], "--claim-orphans")
		w.wantStatus(idp.User_ACTIVE, "u00")

		_, err := fullRun(t.Context(), w.open(false), "corp")
		testbed.Must(t, err)
		w.wantWrites("Suspend")
		testbed.Equal(t, "orphans", w.settle().Pool.Orphans, nil)
	})
}
