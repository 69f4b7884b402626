package test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/plan"
)

// These tests are of rule 11, on exports.

// stamp returns a time as a directory writes it, some minutes into a day that is long past.
func stamp(minute int) string {
	return time.Date(2020, 1, 1, 0, minute, 0, 0, time.UTC).Format("20060102150405Z")
}

// edit changes a person as a directory does, which moves their stamp. An empty value removes its attribute.
func (w *world) edit(name string, pairs ...string) {
	w.edits++
	w.person(name)["modifyTimestamp"] = stamp(w.edits)
	for pair := range slices.Chunk(pairs, 2) {
		if w.person(name)[pair[0]] = pair[1]; pair[1] == "" {
			delete(w.person(name), pair[0])
		}
	}
}

func (w *world) editGroup(name string, members ...string) {
	w.edits++
	w.addGroup(name, members...).more = "modifyTimestamp: " + stamp(w.edits) + "\n"
}

func (w *world) editAll(pairs ...string) {
	for _, id := range slices.Sorted(maps.Keys(w.people)) {
		w.edit(strings.TrimPrefix(id, "id-"), pairs...)
	}
}

// leaveOut drops an attribute from the export without anybody having edited anything.
func (w *world) leaveOut(attribute string) {
	for _, person := range w.people {
		delete(person, attribute)
	}
}

// snapshot returns a function that takes the directory back to how it is now.
func (w *world) snapshot() (restore func()) {
	clone := func(people map[string]entry) map[string]entry {
		cloned := map[string]entry{}
		for id, person := range people {
			cloned[id] = maps.Clone(person)
		}
		return cloned
	}
	people, groups := clone(w.people), maps.Clone(w.groups)
	return func() { w.people, w.groups = clone(people), maps.Clone(groups) }
}

// disabledBy configures the source with a rule of its own for who is disabled.
func (w *world) disabledBy(attribute, value string) {
	w.configure("")
	w.sources = strings.Replace(w.sources, "users: {", fmt.Sprintf("users: {disabled_attribute: %s, disabled_value: %s, ", attribute, value), 1)
}

func TestALockThatCanNoLongerBeSeenStands(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fault  func(*world)
		reason string
	}{
		"mistyped name":  {func(w *world) { w.disabledBy("employeeTpye", "fired") }, "employeeTpye"},
		"mistyped value": {func(w *world) { w.disabledBy("employeeType", "fierd") }, "employeeType=fired"},
		"rule taken out": {func(w *world) { w.configure("") }, "employeeType=fired"},
		"left out":       {func(w *world) { w.leaveOut("employeeType") }, "employeeType"},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(8), func(t *testing.T, w *world) {
				w.disabledBy("employeeType", "fired")
				w.editAll()
				w.edit("u00", "employeeType", "fired")
				w.seed()
				mend := w.snapshot()
				test.fault(w)
				first := w.held(plan.RiskReactivation, 1, test.reason)

				// An edit of something else is no enable, and neither is a cloud administrator's.
				w.edit("u00", "title", "Former")
				_, err := w.hub.Admin().Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: w.user("u00").GetId()})
				testbed.Must(t, err)
				testbed.Equal(t, "hold", w.held(plan.RiskReactivation, 1, test.reason).ID, first.ID)
				w.wantWrites("Suspend", "Update(job_title)")

				mend()
				w.edit("u00", "title", "Former")
				w.disabledBy("employeeType", "fired")
				w.settle()
				w.edit("u00", "employeeType", "")
				w.settle("Reactivate")
			})
		})
	}
}

func TestAnAttributeThatLeavesEveryEntryIsNotAnEdit(t *testing.T) {
	t.Parallel()
	for name, stamped := range map[string]bool{"with stamps": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(8), func(t *testing.T, w *world) {
				w.edit("u00", "nsAccountLock", "TRUE")
				w.edit("u01", "nsAccountLock", "TRUE")
				if !stamped {
					w.leaveOut("modifyTimestamp")
				}
				w.seed()
				if w.leaveOut("nsAccountLock"); stamped {
					w.edit("u00", "description", "edited on the same day")
				}
				for _, hold := range w.sync().Holds {
					testbed.Contains(t, hold.Reason, "nsAccountLock")
					w.wantWrites()
					w.approve(hold.ID)
				}
				w.settle("Reactivate", "Reactivate")
			})
		})
	}
}

func TestAnExpiryThatCanNoLongerBeSeenStands(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		w.edit("u00", "shadowExpire", "100")
		w.edit("u01", "shadowExpire", "47481")
		w.seed()
		mend := w.snapshot()
		w.leaveOut("shadowExpire")
		testbed.Equal(t, "holds", len(w.sync().Holds), 2)
		mend()
		w.configure("mapping: {expires_at: shadowExpier}")
		testbed.Equal(t, "holds", len(w.sync().Holds), 2)
		w.wantWrites()

		w.configure("")
		w.edit("u00", "shadowExpire", "")
		w.settle("Update(expires_at)", "Reactivate")
	})
}

func TestSomebodyWhomAFilterShutsOutNeedsProofToReturn(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.sources = strings.Replace(w.sources, "users: {", "users: {filter: '(!(employeeType=fired))', ", 1)
		w.editAll()
		w.seed()
		w.edit("ann", "employeeType", "fired")
		w.settle("Suspend")
		w.leaveOut("employeeType")
		w.held(plan.RiskReactivation, 1, "employeeType")
		w.wantWrites()
	})
}

func TestManyReactivationsAreHeldAndOneIsNot(t *testing.T) {
	scenario(t, crowd(20), func(_ *testing.T, w *world) {
		w.editAll("nsAccountLock", "TRUE")
		w.seed()
		for _, name := range crowd(6) {
			w.edit(name, "nsAccountLock", "FALSE")
		}
		hold := w.held(plan.RiskReactivation, 6, "6 of 20 are more than guard.max_percent")
		w.edit("u19", "nsAccountLock", "FALSE")
		w.held(plan.RiskReactivation, 6, "")
		w.wantWrites("Reactivate")
		w.approve(hold.ID)
		w.settle(repeat(6, "Reactivate")...)

		w.editAll("nsAccountLock", "FALSE")
		w.configure("guard: {allow: [reactivation]}")
		w.settle(repeat(13, "Reactivate")...)
	})
}

func TestAMistypedMappingClearsNothing(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		withMail int
		before   func(*world)
	}{
		"everybody":       {20, func(*world) {}},
		"a few":           {2, func(*world) {}},
		"a lost store":    {20, func(w *world) { w.loseStore() }},
		"after unmanaged": {20, func(w *world) { w.configure("mapping: {email: null}"); w.settle() }},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(20), func(t *testing.T, w *world) {
				for _, name := range crowd(test.withMail) {
					w.person(name)["mail"] = name + "@corp.example"
				}
				w.seed()
				test.before(w)
				w.configure("mapping: {email: mial}")
				hold := w.held(plan.RiskClearing, test.withMail, "")
				testbed.Equal(t, "change", hold.Subjects[0].Change, "clear email")
				testbed.Contains(t, w.run(true).Warnings[0], "mial", "mapping.email", "did you mean mail?")
				testbed.Equal(t, "email", w.user("u00").GetEmail(), "u00@corp.example")

				w.writes()
				w.configure("")
				w.settle()
				delete(w.person("u00"), "mail")
				w.settle("Update(email)")
			})
		})
	}
}

func TestClearingsAreCountedFieldByField(t *testing.T) {
	scenario(t, crowd(20), func(t *testing.T, w *world) {
		w.editAll("title", "Engineer", "telephoneNumber", "1")
		w.seed()
		w.editAll("title", "")
		w.edit("u00", "telephoneNumber", "")
		hold := w.held(plan.RiskClearing, 20, "20 of 20")
		testbed.Equal(t, "hold", hold.Describe(), "the clearing of job_title for 20 people of source corp")
		w.wantWrites("Update(phone_number)")
		w.approve(hold.ID)
		w.settle(repeat(20, "Update(job_title)")...)
	})
}

func TestAdoptionsPassTheGuardBeforeTheyClear(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		for _, name := range crowd(8) {
			_, err := w.hub.Admin().Update(t.Context(), mapping.UpdateRequest(w.hub.AddUser(name+"@example.com", "").GetId(), mapping.Fields{mapping.JobTitle: "Set in the cloud"}))
			testbed.Must(t, err)
		}
		w.configure("adopt: true")
		w.held(plan.RiskClearing, 8, "8 of 8")
		testbed.Equal(t, "title", w.user("u00").GetJobTitle(), "Set in the cloud")
	})
}

func TestALockOutByOurOwnSettingsIsHeld(t *testing.T) {
	t.Parallel()
	for name, mistake := range map[string]func(*world){
		"expiry":             func(w *world) { w.configure("mapping: {expires_at: shadowMax}") },
		"disabled_attribute": func(w *world) { w.disabledBy("employeeType", "staff") },
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, crowd(20), func(t *testing.T, w *world) {
				w.editAll("shadowMax", "90", "employeeType", "staff")
				w.seed()
				mistake(w)
				w.edit("u00", "nsAccountLock", "TRUE")
				hold := w.held(plan.RiskLockout, 19, "not the source")
				w.edit("u01", "title", "Promoted")
				w.held(plan.RiskLockout, 19, "not the source")
				testbed.Equal(t, "suspended", w.count(idp.User_SUSPENDED), 1)

				w.approve(hold.ID)
				testbed.Equal(t, "suspensions", w.sync().Totals[plan.Suspend], 19)
			})
		})
	}
}

func TestTheSourcesOwnExpiriesAreNeverHeld(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		w.seed()
		w.configure("mapping: {job_title: description}")
		for _, person := range w.people {
			person["shadowExpire"] = "100"
		}
		result := w.sync()
		testbed.Equal(t, "suspensions, and holds", []int{result.Totals[plan.Suspend], len(result.Holds)}, []int{8, 0})
	})
}

// fallBack makes one change of each kind, and takes the directory back to before them. It returns the way forward again.
func (w *world) fallBack() (catchUp func()) {
	w.configure("on_remove: delete, " + withGroups)
	w.edit("u07", "nsAccountLock", "TRUE")
	w.editGroup("sales", "u02", "u05")
	for _, name := range crowd(7) {
		w.edit(name)
	}
	w.converge(map[string]string{"sales": "u02 u05"})
	goBack := w.snapshot()
	w.edit("u00", "nsAccountLock", "TRUE")
	w.edit("u01", "sambaNTPassword", ntHash("Reset-pass-2"))
	w.editGroup("sales", "u05")
	w.remove("u03")
	w.add("new")
	w.edit("new")
	w.converge(map[string]string{"sales": "u05"})
	catchUp = w.snapshot()
	goBack()
	return catchUp
}

func TestOlderDataIsHeldUntilItCatchesUp(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		catchUp := w.fallBack()
		var changes []string
		for _, held := range w.held(plan.RiskStale, 5, "is behind").Subjects {
			changes = append(changes, held.Name()+": "+held.Change)
		}
		testbed.Equal(t, "changes", changes, []string{
			"new@example.com: delete, as removed", "u00@example.com: let in", "u01@example.com: replace the password", "u03@example.com: let in", "sales: add u02@example.com",
		})
		w.held(plan.RiskStale, 5, "is behind")
		w.wantWrites()

		catchUp()
		testbed.Equal(t, "warnings", w.settle().Warnings, nil)
		w.remove("new")
		w.edit("u00", "nsAccountLock", "")
		w.settle("Delete", "Reactivate")
	})
}

func TestOnlyLockOutsAndNewerChangesPassARestoredBackup(t *testing.T) {
	scenario(t, crowd(8), func(t *testing.T, w *world) {
		w.fallBack()
		w.edit("u00", "title", "Edited before we looked")
		w.held(plan.RiskStale, 5, "is behind")
		w.wantWrites("Update(job_title)")

		w.edit("u01", "title", "Edited since")
		w.edit("u04", "nsAccountLock", "TRUE")
		w.edit("u06", "sambaNTPassword", ntHash("Newer-pass-3"))
		w.edit("u07", "nsAccountLock", "FALSE")
		w.editGroup("sales", "u02", "u06")
		w.add("hire")
		w.edit("hire")
		hold := w.held(plan.RiskStale, 5, "is behind")
		w.wantWrites("Update(job_title)", "Suspend", "SetPasswordHash", "Reactivate", "Create", "ADD 1", "REMOVE 1")
		testbed.Equal(t, "the old password", w.signIn("u01", passwordOf("u01")), emulator.WrongPassword)

		// It will never catch up, so the administrator decides.
		w.answer(false, hold.ID, "u00", "u03")
		w.held(plan.RiskStale, 3, "is behind")
		w.approve(hold.ID)
		w.settle("Delete", "SetPasswordHash", "ADD 1")
		w.wantGroups(map[string]string{"sales": "u02 u06"})
		w.remove("u05")
		testbed.Equal(t, "warnings", w.settle("Delete").Warnings, nil)
	})
}

func TestWhatWasDeletedDoesNotComeBackUnchanged(t *testing.T) {
	scenario(t, crowd(4), func(_ *testing.T, w *world) {
		w.configure("on_remove: delete, " + withGroups)
		w.editGroup("sales", "u01")
		w.editGroup("other", "u01")
		w.editAll()
		w.converge(map[string]string{"sales": "u01", "other": "u01"})
		goBack := w.snapshot()
		w.remove("u00")
		delete(w.groups, "sales")
		w.settle("Delete", "Group.Delete")
		goBack()
		w.held(plan.RiskStale, 2, "restored")
		w.wantWrites()

		w.edit("u00")
		w.editGroup("sales", "u01")
		w.converge(map[string]string{"sales": "u01", "other": "u01"})
		w.wantStatus(idp.User_ACTIVE, "u00")
	})
}

func TestAnOlderScopeGroupLetsNobodyBackIn(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.sources = strings.Replace(w.sources, "users: {", "users: {member_of: [cloud], ", 1)
		w.editAll()
		w.editGroup("cloud", "ann", "bob")
		w.settle("Create", "Create")
		goBack := w.snapshot()
		w.editGroup("cloud", "bob", "cat")
		w.settle("Suspend", "Create")
		goBack()
		w.held(plan.RiskStale, 2, "is behind")
		w.wantWrites()
	})
}

func TestAHashFromAnOlderEntryIsNotSent(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.edit("ann")
		w.seed()
		goBack := w.snapshot()
		w.edit("ann", "sambaNTPassword", ntHash("Second-pass-2"))
		w.settle("SetPasswordHash")
		w.edit("ann", "sambaNTPassword", ntHash("Third-pass-3"))
		opened := w.open(false)
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" { // between the read and the fetch
				goBack()
				w.writeExport()
			}
			return nil
		})
		result, err := fullRun(t.Context(), opened, "")
		testbed.Must(t, err)
		testbed.Contains(t, causes(result)[0], "may be behind")
		w.wantWrites()
	})
}
