package holds_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/plan"
)

func TestOnRemove(t *testing.T) {
	t.Parallel()
	for action, want := range map[string]struct{ leaving, returning []string }{
		"suspend": {[]string{"Suspend"}, []string{"Reactivate"}},
		"delete":  {[]string{"Delete"}, []string{"Create"}},
		"keep":    {},
	} {
		t.Run(action, func(t *testing.T) {
			enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
				w.Configure("on_remove: " + action)
				w.Seed()
				w.Remove("ann")
				w.Settle(want.leaving...)
				testbed.Equal(t, "orphans", w.Settle().Pool.Orphans, nil)
				w.Add("ann")
				w.Settle(want.returning...)
				testbed.Equal(t, "sign-in", w.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)
			})
		})
	}
}

func TestDeleteAfter(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(4), func(t *testing.T, w *enginetest.World) {
		w.Configure("delete_after: 30d")
		w.Seed()
		w.Remove("u00")
		w.Person("u01")["nsAccountLock"] = "TRUE"
		w.Settle("Suspend", "Suspend")
		w.Settle()

		w.Configure("delete_after: 1ms")
		time.Sleep(5 * time.Millisecond)
		w.Trailer = "damaged\n"
		w.Sync()
		w.WantWrites()
		w.Trailer = ""
		w.Settle("Delete")
		testbed.Equal(t, "the leaver is gone", w.User("u00") == nil, true)
		w.WantStatus(idp.User_SUSPENDED, "u01")
	})
}

func TestAnApprovalCoversExactlyItsHold(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(40), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove(site.Crowd(10)...)
		w.Person("u39")["title"] = "Promoted"
		first := w.Sync().Holds[0]
		testbed.Equal(t, "people held", len(first.Subjects), 10)
		w.WantWrites("Update(job_title)")

		w.Add("u00")
		w.Remove(site.Crowd(17)[10:]...)
		testbed.Equal(t, "holds", len(w.Sync().Holds), 2)
		w.WantWrites()

		w.Approve(first.ID)
		second := w.Sync().Holds
		w.WantWrites(site.Repeat(9, "Suspend")...)
		w.WantStatus(idp.User_ACTIVE, "u00", "u10")
		testbed.Equal(t, "people still held", len(second[0].Subjects), 7)

		for _, name := range site.Crowd(17)[10:] {
			w.Add(name)
		}
		w.Settle()
	})
}

func TestTheGuardHoldsAnEmptyResult(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove(site.Trio...)
		testbed.Equal(t, "people held", len(w.Sync().Holds[0].Subjects), 3)
		w.WantWrites()

		// Whoever is disabled while their removal is held is locked out all the same.
		ann := w.Add("ann")
		ann["ou"], ann["nsAccountLock"] = "Leavers", "TRUE"
		w.Sync()
		w.WantWrites("Suspend")
	})
}

func TestTheGuardHoldsChangesOfLogin(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.LoseStore() // the guard goes by the pool, not by what was read before
		w.Configure(`mapping: {username: '"x." + uid'}`)
		w.Person("u00")["title"] = "Promoted"
		hold := w.Sync().Holds[0]
		testbed.Equal(t, "kind", hold.Risk, plan.RiskLogin)
		testbed.Equal(t, "first change", hold.Subjects[0].Login+" -> "+hold.Subjects[0].Change, "u00@example.com -> x.u00@example.com")
		w.WantWrites(append(site.Repeat(8, "SetPasswordHash"), "Update(job_title)")...)

		w.Approve(hold.ID)
		w.Settle(site.Repeat(8, "Update(username)")...)
	})
}

func TestALostReadRightRevokesNoPasswords(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		for _, person := range w.People {
			delete(person, "sambaNTPassword")
		}
		testbed.Equal(t, "kind", w.Sync().Holds[0].Risk, plan.RiskPassword)
		w.WantWrites()
		for _, name := range site.Crowd(8) {
			w.Add(name)
		}
		w.Settle()
	})
}

func TestAStricterOnRemovePassesTheGuardAgain(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: keep")
		w.Seed()
		w.Remove(site.Crowd(10)...)
		w.Settle()
		w.Configure("on_remove: delete")
		testbed.Equal(t, "people held", len(w.Sync().Holds[0].Subjects), 10)
		w.WantWrites()
	})
}

func TestTakingASourceOutRemovesNobody(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete")
		w.Seed()
		w.Remove("ann")
		w.Sources = strings.Replace(w.Sources, "name: corp", "name: renamed", 1)
		testbed.Equal(t, "orphans", len(w.Settle().Pool.Orphans), 1)
	})
}

func TestADeletionThatNobodyForesawPassesTheGuard(t *testing.T) {
	t.Parallel()
	for first, held := range map[string]bool{"delete_after: 1ms": false, "": true} {
		t.Run(first, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
				w.Configure(first)
				w.Seed()
				w.Remove(site.Crowd(10)...)
				hold := w.Sync().Holds[0]
				testbed.Equal(t, "the hold mentions deletion", strings.Contains(hold.Subjects[0].Change, "delete"), !held)
				w.Approve(hold.ID)
				time.Sleep(5 * time.Millisecond)
				if held {
					w.Settle(site.Repeat(10, "Suspend")...)
					w.Configure("delete_after: 1ms")
					hold = w.Sync().Holds[0]
					testbed.Equal(t, "change", hold.Subjects[0].Change, "delete")
					w.Approve(hold.ID)
				}
				w.Settle(site.Repeat(10, "Delete")...)
			})
		})
	}
}

func TestARemovalWhileTheCreateIsUnderWay(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Add("dan")
		w.Add("eve")
		w.Hub.SetBehaviour(emulator.Behaviour{OperationDelay: 500 * time.Millisecond})
		ctx, interrupt := context.WithCancel(t.Context())
		var creates atomic.Int32
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" && creates.Add(1) == 2 {
				interrupt()
			}
			return nil
		})
		_, err := enginetest.FullRun(ctx, w.Open(false), "")
		testbed.Fails(t, err, "canceled")
		w.Writes()

		w.Remove("dan")
		w.Person("eve")["uid"] = "eva"
		w.Run(false)
		w.WantWrites("Suspend", "Update(username)")
	})
}

func TestADamagedExportAppliesNoHalfEntry(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		const head = "dn: uid=daniel," + testbed.PeopleOU + "\nobjectClass: inetOrgPerson\nentryUUID: id-daniel\n"
		const last = "\ndn: uid=zed," + testbed.PeopleOU + "\nobjectClass: inetOrgPerson\nentryUUID: id-zed\nuid: zed\n"
		w.Trailer = head + "uid: daniel\nnsAccountLock: TRUE\n" + last
		w.Settle(site.Repeat(5, "Create")...)

		w.Trailer = head + "uid: daniel\n\nnsAccountLock: TRUE\n" + last
		testbed.Fails(t, w.Sync().ReadError(), `expected "dn:"`)
		w.Trailer = head + "uid: dan"
		result := w.Sync()
		testbed.Fails(t, result.ReadError(), "may be cut short")
		testbed.Contains(t, result.Warnings[0], "the changes to uid=daniel")
		w.WantWrites()
	})
}

func TestADisableCountsEvenIfTheIDIsGone(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		delete(w.Person("ann"), "entryUUID")
		w.Person("ann")["nsAccountLock"] = "TRUE"
		w.Sync()
		w.WantWrites("Suspend")
	})
}

func TestALeaverWhoReturnsUnderAnotherLoginGetsItAtOnce(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		w.Remove("ann")
		w.Settle("Suspend")
		w.Add("ann")["uid"] = "anna"
		w.Sync()
		w.WantStatus(idp.User_ACTIVE, "anna")
	})
}
