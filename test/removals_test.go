package test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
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
			scenario(t, trio, func(t *testing.T, w *world) {
				w.configure("on_remove: " + action)
				w.seed()
				w.remove("ann")
				w.settle(want.leaving...)
				testbed.Equal(t, "orphans", w.settle().Pool.Orphans, nil)
				w.add("ann")
				w.settle(want.returning...)
				testbed.Equal(t, "sign-in", w.signIn("ann", passwordOf("ann")), emulator.SignedIn)
			})
		})
	}
}

func TestDeleteAfter(t *testing.T) {
	scenario(t, crowd(4), func(t *testing.T, w *world) {
		w.configure("delete_after: 30d")
		w.seed()
		w.remove("u00")
		w.person("u01")["nsAccountLock"] = "TRUE"
		w.settle("Suspend", "Suspend")
		w.settle()

		w.configure("delete_after: 1ms")
		time.Sleep(5 * time.Millisecond)
		w.trailer = "damaged\n"
		w.sync()
		w.wantWrites()
		w.trailer = ""
		w.settle("Delete")
		testbed.Equal(t, "the leaver is gone", w.user("u00") == nil, true)
		w.wantStatus(idp.User_SUSPENDED, "u01")
	})
}

func TestAnApprovalCoversExactlyItsHold(t *testing.T) {
	scenario(t, crowd(40), func(t *testing.T, w *world) {
		w.seed()
		w.remove(crowd(10)...)
		w.person("u39")["title"] = "Promoted"
		first := w.sync().Holds[0]
		testbed.Equal(t, "people held", len(first.Subjects), 10)
		w.wantWrites("Update(job_title)")

		w.add("u00")
		w.remove(crowd(17)[10:]...)
		testbed.Equal(t, "holds", len(w.sync().Holds), 2)
		w.wantWrites()

		w.approve(first.ID)
		second := w.sync().Holds
		w.wantWrites(repeat(9, "Suspend")...)
		w.wantStatus(idp.User_ACTIVE, "u00", "u10")
		testbed.Equal(t, "people still held", len(second[0].Subjects), 7)

		for _, name := range crowd(17)[10:] {
			w.add(name)
		}
		w.settle()
	})
}

func TestTheGuardHoldsAnEmptyResult(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.remove(trio...)
		testbed.Equal(t, "people held", len(w.sync().Holds[0].Subjects), 3)
		w.wantWrites()

		// Whoever is disabled while their removal is held is locked out all the same.
		ann := w.add("ann")
		ann["ou"], ann["nsAccountLock"] = "Leavers", "TRUE"
		w.sync()
		w.wantWrites("Suspend")
	})
}

func TestTheGuardHoldsChangesOfLogin(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		w.seed()
		w.loseStore() // the guard goes by the pool, not by what was read before
		w.configure(`mapping: {username: '"x." + uid'}`)
		w.person("u00")["title"] = "Promoted"
		hold := w.sync().Holds[0]
		testbed.Equal(t, "kind", hold.Risk, plan.RiskLogin)
		testbed.Equal(t, "first change", hold.Subjects[0].Login+" -> "+hold.Subjects[0].Change, "u00@example.com -> x.u00@example.com")
		w.wantWrites(append(repeat(8, "SetPasswordHash"), "Update(job_title)")...)

		w.approve(hold.ID)
		w.settle(repeat(8, "Update(username)")...)
	})
}

func TestALostReadRightRevokesNoPasswords(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		w.seed()
		for _, person := range w.people {
			delete(person, "sambaNTPassword")
		}
		testbed.Equal(t, "kind", w.sync().Holds[0].Risk, plan.RiskPassword)
		w.wantWrites()
		for _, name := range crowd(8) {
			w.add(name)
		}
		w.settle()
	})
}

func TestAStricterOnRemovePassesTheGuardAgain(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.configure("on_remove: keep")
		w.seed()
		w.remove(crowd(10)...)
		w.settle()
		w.configure("on_remove: delete")
		testbed.Equal(t, "people held", len(w.sync().Holds[0].Subjects), 10)
		w.wantWrites()
	})
}

func TestTakingASourceOutRemovesNobody(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("on_remove: delete")
		w.seed()
		w.remove("ann")
		w.sources = strings.Replace(w.sources, "name: corp", "name: renamed", 1)
		testbed.Equal(t, "orphans", len(w.settle().Pool.Orphans), 1)
	})
}

func TestADeletionThatNobodyForesawPassesTheGuard(t *testing.T) {
	t.Parallel()
	for first, held := range map[string]bool{"delete_after: 1ms": false, "": true} {
		t.Run(first, func(t *testing.T) {
			scenario(t, crowd(20), func(t *testing.T, w *world) {
				w.configure(first)
				w.seed()
				w.remove(crowd(10)...)
				hold := w.sync().Holds[0]
				testbed.Equal(t, "the hold mentions deletion", strings.Contains(hold.Subjects[0].Change, "delete"), !held)
				w.approve(hold.ID)
				time.Sleep(5 * time.Millisecond)
				if held {
					w.settle(repeat(10, "Suspend")...)
					w.configure("delete_after: 1ms")
					hold = w.sync().Holds[0]
					testbed.Equal(t, "change", hold.Subjects[0].Change, "delete")
					w.approve(hold.ID)
				}
				w.settle(repeat(10, "Delete")...)
			})
		})
	}
}

func TestARemovalWhileTheCreateIsUnderWay(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.seed()
		w.add("dan")
		w.add("eve")
		w.hub.SetBehaviour(emulator.Behaviour{OperationDelay: 500 * time.Millisecond})
		ctx, interrupt := context.WithCancel(t.Context())
		var creates atomic.Int32
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" && creates.Add(1) == 2 {
				interrupt()
			}
			return nil
		})
		_, err := fullRun(ctx, w.open(false), "")
		testbed.Fails(t, err, "canceled")
		w.writes()

		w.remove("dan")
		w.person("eve")["uid"] = "eva"
		w.run(false)
		w.wantWrites("Suspend", "Update(username)")
	})
}

func TestADamagedExportAppliesNoHalfEntry(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		const head = "dn: uid=daniel," + testbed.PeopleOU + "\nobjectClass: inetOrgPerson\nentryUUID: id-daniel\n"
		const last = "\ndn: uid=zed," + testbed.PeopleOU + "\nobjectClass: inetOrgPerson\nentryUUID: id-zed\nuid: zed\n"
		w.trailer = head + "uid: daniel\nnsAccountLock: TRUE\n" + last
		w.settle(repeat(5, "Create")...)

		w.trailer = head + "uid: daniel\n\nnsAccountLock: TRUE\n" + last
		testbed.Fails(t, w.sync().ReadError(), `expected "dn:"`)
		w.trailer = head + "uid: dan"
		result := w.sync()
		testbed.Fails(t, result.ReadError(), "may be cut short")
		testbed.Contains(t, result.Warnings[0], "the changes to uid=daniel")
		w.wantWrites()
	})
}

func TestADisableCountsEvenIfTheIDIsGone(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.seed()
		delete(w.person("ann"), "entryUUID")
		w.person("ann")["nsAccountLock"] = "TRUE"
		w.sync()
		w.wantWrites("Suspend")
	})
}
