package ingest_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/plan"
)

func editGroup(w *enginetest.World, name string, members ...string) {
	w.Edits++
	w.AddGroup(name, members...).More = "modifyTimestamp: " + site.Stamp(w.Edits) + "\n"
}

// leaveOut drops an attribute from the export without anybody having edited anything.
func leaveOut(w *enginetest.World, attribute string) {
	for _, person := range w.People {
		delete(person, attribute)
	}
}

// snapshot returns a function that takes the directory back to how it is now.
func snapshot(w *enginetest.World) (restore func()) {
	clone := func(people map[string]site.Entry) map[string]site.Entry {
		cloned := map[string]site.Entry{}
		for id, person := range people {
			cloned[id] = maps.Clone(person)
		}
		return cloned
	}
	people, groups := clone(w.People), maps.Clone(w.Groups)
	return func() { w.People, w.Groups = clone(people), maps.Clone(groups) }
}

// disabledBy configures the source with a rule of its own for who is disabled.
func disabledBy(w *enginetest.World, attribute, value string) {
	w.Configure("")
	w.Sources = strings.Replace(w.Sources, "users: {", fmt.Sprintf("users: {disabled_attribute: %s, disabled_value: %s, ", attribute, value), 1)
}

func TestALockThatCanNoLongerBeSeenStands(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fault  func(*enginetest.World)
		reason string
	}{
		"mistyped name":  {func(w *enginetest.World) { disabledBy(w, "employeeTpye", "fired") }, "employeeTpye"},
		"mistyped value": {func(w *enginetest.World) { disabledBy(w, "employeeType", "fierd") }, "employeeType=fired"},
		"rule taken out": {func(w *enginetest.World) { w.Configure("") }, "employeeType=fired"},
		"left out":       {func(w *enginetest.World) { leaveOut(w, "employeeType") }, "employeeType"},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
				disabledBy(w, "employeeType", "fired")
				w.EditAll()
				w.Edit("u00", "employeeType", "fired")
				w.Seed()
				mend := snapshot(w)
				test.fault(w)
				first := w.Held(plan.RiskReactivation, 1, test.reason)

				// An edit of something else is no enable, and neither is a cloud administrator's.
				w.Edit("u00", "title", "Former")
				_, err := w.Hub.Admin().Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: w.User("u00").GetId()})
				testbed.Must(t, err)
				testbed.Equal(t, "hold", w.Held(plan.RiskReactivation, 1, test.reason).ID, first.ID)
				w.WantWrites("Suspend", "Update(job_title)")

				mend()
				w.Edit("u00", "title", "Former")
				disabledBy(w, "employeeType", "fired")
				w.Settle()
				w.Edit("u00", "employeeType", "")
				w.Settle("Reactivate")
			})
		})
	}
}

func TestAnAttributeThatLeavesEveryEntryIsNotAnEdit(t *testing.T) {
	t.Parallel()
	for name, stamped := range map[string]bool{"with stamps": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
				w.Edit("u00", "nsAccountLock", "TRUE")
				w.Edit("u01", "nsAccountLock", "TRUE")
				if !stamped {
					leaveOut(w, "modifyTimestamp")
				}
				w.Seed()
				if leaveOut(w, "nsAccountLock"); stamped {
					w.Edit("u00", "description", "edited on the same day")
				}
				for _, hold := range w.Sync().Holds {
					testbed.Contains(t, hold.Reason, "nsAccountLock")
					w.WantWrites()
					w.Approve(hold.ID)
				}
				w.Settle("Reactivate", "Reactivate")
			})
		})
	}
}

func TestAnExpiryThatCanNoLongerBeSeenStands(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		w.Edit("u00", "shadowExpire", "100")
		w.Edit("u01", "shadowExpire", "47481")
		w.Seed()
		mend := snapshot(w)
		leaveOut(w, "shadowExpire")
		testbed.Equal(t, "holds", len(w.Sync().Holds), 2)
		mend()
		w.Configure("mapping: {expires_at: shadowExpier}")
		testbed.Equal(t, "holds", len(w.Sync().Holds), 2)
		w.WantWrites()

		w.Configure("")
		w.Edit("u00", "shadowExpire", "")
		w.Settle("Update(expires_at)", "Reactivate")
	})
}

func TestSomebodyWhomAFilterShutsOutNeedsProofToReturn(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"filter", "local_filter"} {
		t.Run(key, func(t *testing.T) {
			enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
				filterBy := func(test string) {
					w.Configure("")
					w.Sources = strings.Replace(w.Sources, "users: {", fmt.Sprintf("users: {%s: '(!(%s))', ", key, test), 1)
				}
				filterBy("employeeType=fired")
				w.EditAll()
				w.Seed()
				w.Edit("ann", "employeeType", "fired")
				w.Settle("Suspend")
				mend := snapshot(w)
				leaveOut(w, "employeeType")
				w.Held(plan.RiskReactivation, 1, "employeeType")
				mend()
				w.Settle()

				filterBy("employeeTpye=fired")
				w.Held(plan.RiskReactivation, 1, "employeeTpye")
				w.WantWrites()
				filterBy("employeeType=retired")
				w.Settle("Reactivate")

				// A filter that nobody meets yet is not why somebody has come back from elsewhere.
				w.Edit("bob", "ou", "Leavers")
				w.Settle("Suspend")
				filterBy("businessCategory=contractor")
				w.Edit("bob", "ou", "People")
				w.Settle("Reactivate")
			})
		})
	}
}

func TestManyReactivationsAreHeldAndOneIsNot(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(_ *testing.T, w *enginetest.World) {
		w.EditAll("nsAccountLock", "TRUE")
		w.Seed()
		for _, name := range site.Crowd(6) {
			w.Edit(name, "nsAccountLock", "FALSE")
		}
		hold := w.Held(plan.RiskReactivation, 6, "6 of 20 are more than guard.max_percent")
		w.Edit("u19", "nsAccountLock", "FALSE")
		w.Held(plan.RiskReactivation, 6, "")
		w.WantWrites("Reactivate")
		w.Approve(hold.ID)
		w.Settle(site.Repeat(6, "Reactivate")...)

		w.EditAll("nsAccountLock", "FALSE")
		w.Configure("guard: {allow: [reactivation]}")
		w.Settle(site.Repeat(13, "Reactivate")...)
	})
}

func TestAMistypedMappingClearsNothing(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		withMail int
		before   func(*enginetest.World)
	}{
		"everybody":       {20, func(*enginetest.World) {}},
		"a few":           {2, func(*enginetest.World) {}},
		"a lost store":    {20, func(w *enginetest.World) { w.LoseStore() }},
		"after unmanaged": {20, func(w *enginetest.World) { w.Configure("mapping: {email: null}"); w.Settle() }},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
				for _, name := range site.Crowd(test.withMail) {
					w.Person(name)["mail"] = name + "@corp.example"
				}
				w.Seed()
				test.before(w)
				w.Configure("mapping: {email: mial}")
				hold := w.Held(plan.RiskClearing, test.withMail, "")
				testbed.Equal(t, "change", hold.Subjects[0].Change, "clear email")
				testbed.Contains(t, w.Run(true).Warnings[0], "mial", "mapping.email", "did you mean mail?")
				testbed.Equal(t, "email", w.User("u00").GetEmail(), "u00@corp.example")

				w.Writes()
				w.Configure("")
				w.Settle()
				delete(w.Person("u00"), "mail")
				w.Settle("Update(email)")
			})
		})
	}
}

func TestClearingsAreCountedFieldByField(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
		w.EditAll("title", "Engineer", "telephoneNumber", "1")
		w.Seed()
		w.EditAll("title", "")
		w.Edit("u00", "telephoneNumber", "")
		hold := w.Held(plan.RiskClearing, 20, "20 of 20")
		testbed.Equal(t, "hold", hold.Describe(), "the clearing of job_title for 20 people of source corp")
		w.WantWrites("Update(phone_number)")
		w.Approve(hold.ID)
		w.Settle(site.Repeat(20, "Update(job_title)")...)
	})
}

func TestAdoptionsPassTheGuardBeforeTheyClear(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		for _, name := range site.Crowd(8) {
			_, err := w.Hub.Admin().Update(t.Context(), mapping.UpdateRequest(w.Hub.AddUser(name+"@example.com", "").GetId(), mapping.Fields{mapping.JobTitle: "Set in the cloud"}))
			testbed.Must(t, err)
		}
		w.Configure("adopt: true")
		w.Held(plan.RiskClearing, 8, "8 of 8")
		testbed.Equal(t, "title", w.User("u00").GetJobTitle(), "Set in the cloud")
	})
}

func TestALockOutByOurOwnSettingsIsHeld(t *testing.T) {
	t.Parallel()
	for name, mistake := range map[string]func(*enginetest.World){
		"expiry":             func(w *enginetest.World) { w.Configure("mapping: {expires_at: shadowMax}") },
		"disabled_attribute": func(w *enginetest.World) { disabledBy(w, "employeeType", "staff") },
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(20), func(t *testing.T, w *enginetest.World) {
				w.EditAll("shadowMax", "90", "employeeType", "staff")
				w.Seed()
				mistake(w)
				w.Edit("u00", "nsAccountLock", "TRUE")
				hold := w.Held(plan.RiskLockout, 19, "not the source")
				w.Edit("u01", "title", "Promoted")
				w.Held(plan.RiskLockout, 19, "not the source")
				testbed.Equal(t, "suspended", w.Count(idp.User_SUSPENDED), 1)

				w.Approve(hold.ID)
				testbed.Equal(t, "suspensions", w.Sync().Totals[plan.Suspend], 19)
			})
		})
	}
}

func TestTheSourcesOwnExpiriesAreNeverHeld(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		w.Seed()
		w.Configure("mapping: {job_title: description}")
		for _, person := range w.People {
			person["shadowExpire"] = "100"
		}
		result := w.Sync()
		testbed.Equal(t, "suspensions, and holds", []int{result.Totals[plan.Suspend], len(result.Holds)}, []int{8, 0})
	})
}

// fallBack makes one change of each kind, and takes the directory back to before them. It returns the way forward again.
func fallBack(w *enginetest.World) (catchUp func()) {
	w.Configure("on_remove: delete, " + site.WithGroups)
	w.Edit("u07", "nsAccountLock", "TRUE")
	editGroup(w, "sales", "u02", "u05")
	for _, name := range site.Crowd(7) {
		w.Edit(name)
	}
	w.Converge(map[string]string{"sales": "u02 u05"})
	goBack := snapshot(w)
	w.Edit("u00", "nsAccountLock", "TRUE")
	w.Edit("u01", "sambaNTPassword", site.NTHash("Reset-pass-2"))
	editGroup(w, "sales", "u05")
	w.Remove("u03")
	w.Add("new")
	w.Edit("new")
	w.Converge(map[string]string{"sales": "u05"})
	catchUp = snapshot(w)
	goBack()
	return catchUp
}

func TestOlderDataIsHeldUntilItCatchesUp(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		catchUp := fallBack(w)
		var changes []string
		for _, held := range w.Held(plan.RiskStale, 5, "is behind").Subjects {
			changes = append(changes, held.Name()+": "+held.Change)
		}
		testbed.Equal(t, "changes", changes, []string{
			"new@example.com: delete, as removed", "u00@example.com: let in", "u01@example.com: replace the password", "u03@example.com: let in", "sales: add u02@example.com",
		})
		w.Held(plan.RiskStale, 5, "is behind")
		w.WantWrites()

		catchUp()
		testbed.Equal(t, "warnings", w.Settle().Warnings, nil)
		w.Remove("new")
		w.Edit("u00", "nsAccountLock", "")
		w.Settle("Delete", "Reactivate")
	})
}

func TestOnlyLockOutsAndNewerChangesPassARestoredBackup(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(t *testing.T, w *enginetest.World) {
		fallBack(w)
		w.Edit("u00", "title", "Edited before we looked")
		w.Held(plan.RiskStale, 5, "is behind")
		w.WantWrites("Update(job_title)")

		w.Edit("u01", "title", "Edited since")
		w.Edit("u04", "nsAccountLock", "TRUE")
		w.Edit("u06", "sambaNTPassword", site.NTHash("Newer-pass-3"))
		w.Edit("u07", "nsAccountLock", "FALSE")
		editGroup(w, "sales", "u02", "u06")
		w.Add("hire")
		w.Edit("hire")
		hold := w.Held(plan.RiskStale, 5, "is behind")
		w.WantWrites("Update(job_title)", "Suspend", "SetPasswordHash", "Reactivate", "Create", "ADD 1", "REMOVE 1")
		testbed.Equal(t, "the old password", w.SignIn("u01", site.PasswordOf("u01")), emulator.WrongPassword)

		// It will never catch up, so the administrator decides.
		w.Answer(false, hold.ID, "u00", "u03")
		w.Held(plan.RiskStale, 3, "is behind")
		w.Approve(hold.ID)
		w.Settle("Delete", "SetPasswordHash", "ADD 1")
		w.WantGroups(map[string]string{"sales": "u02 u06"})
		w.Remove("u05")
		testbed.Equal(t, "warnings", w.Settle("Delete").Warnings, nil)
	})
}

func TestARejectedStaleChangeStaysOutWhateverElseIsEdited(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(_ *testing.T, w *enginetest.World) {
		fallBack(w)
		w.Answer(false, w.Held(plan.RiskStale, 5, "is behind").ID)
		w.Settle()
		for _, name := range []string{"u00", "u01", "u03"} {
			w.Edit(name, "title", "Unrelated")
		}
		for range 3 {
			w.Held(plan.RiskStale, 3, "was rejected")
		}
		w.WantWrites("Update(job_title)", "Update(job_title)")
	})
}

func TestTheRestOfAGroupsRejectedChangeStaysOut(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(8), func(_ *testing.T, w *enginetest.World) {
		w.Configure(site.WithGroups)
		w.EditAll()
		editGroup(w, "sales", "u00", "u01", "u02")
		w.Converge(map[string]string{"sales": "u00 u01 u02"})
		goBack := snapshot(w)
		editGroup(w, "sales", "u00")
		w.Converge(map[string]string{"sales": "u00"})
		goBack()
		w.Answer(false, w.Held(plan.RiskStale, 1, "is behind").ID)
		w.Settle()
		editGroup(w, "sales", "u00", "u01")
		for range 3 {
			w.Held(plan.RiskStale, 1, "was rejected")
		}
		w.WantWrites()
		delete(w.Groups, "sales")
		w.Configure(site.WithGroups + ", guard: {allow: [group]}")
		w.Converge(map[string]string{"sales": ""})
	})
}

func TestASourceUnderANewNameNeedsTheSameProof(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		change func(w *enginetest.World, goBack func())
		risk   plan.Risk
		size   int
	}{
		"rule taken out": {func(w *enginetest.World, _ func()) { w.Configure("") }, plan.RiskReactivation, 1},
		"older data":     {func(_ *enginetest.World, goBack func()) { goBack() }, plan.RiskStale, 1},
		"expiry": {func(w *enginetest.World, _ func()) {
			w.Sources = strings.Replace(w.Sources, "users: {", "mapping: {expires_at: shadowMax}, users: {", 1)
		}, plan.RiskLockout, 7},
	} {
		t.Run(name, func(t *testing.T) {
			enginetest.Scenario(t, site.Crowd(8), func(_ *testing.T, w *enginetest.World) {
				disabledBy(w, "employeeType", "fired")
				w.EditAll("shadowMax", "90")
				w.Seed()
				goBack := snapshot(w)
				w.Edit("u00", "employeeType", "fired")
				w.Settle("Suspend")
				test.change(w, goBack)
				w.Sources = strings.Replace(w.Sources, "name: corp", "name: main", 1)
				w.Held(test.risk, test.size, "")
				w.WantStatus(idp.User_SUSPENDED, "u00")
				w.WantStatus(idp.User_ACTIVE, "u01")
			})
		})
	}
}

func TestWhatWasDeletedDoesNotComeBackUnchanged(t *testing.T) {
	enginetest.Scenario(t, site.Crowd(4), func(_ *testing.T, w *enginetest.World) {
		w.Configure("on_remove: delete, " + site.WithGroups)
		editGroup(w, "sales", "u01")
		editGroup(w, "other", "u01")
		w.EditAll()
		w.Converge(map[string]string{"sales": "u01", "other": "u01"})
		goBack := snapshot(w)
		w.Remove("u00")
		delete(w.Groups, "sales")
		w.Settle("Delete", "Group.Delete")
		goBack()
		w.Held(plan.RiskStale, 2, "restored")
		w.WantWrites()

		w.Edit("u00")
		editGroup(w, "sales", "u01")
		w.Converge(map[string]string{"sales": "u01", "other": "u01"})
		w.WantStatus(idp.User_ACTIVE, "u00")
	})
}

func TestAnOlderScopeGroupLetsNobodyBackIn(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Sources = strings.Replace(w.Sources, "users: {", "users: {member_of: [cloud], ", 1)
		w.EditAll()
		editGroup(w, "cloud", "ann", "bob")
		w.Settle("Create", "Create")
		goBack := snapshot(w)
		editGroup(w, "cloud", "bob", "cat")
		w.Settle("Suspend", "Create")
		goBack()
		w.Held(plan.RiskStale, 2, "is behind")
		w.WantWrites()
	})
}

func TestAHashFromAnOlderEntryIsNotSent(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Edit("ann")
		w.Seed()
		goBack := snapshot(w)
		w.Edit("ann", "sambaNTPassword", site.NTHash("Second-pass-2"))
		w.Settle("SetPasswordHash")
		w.Edit("ann", "sambaNTPassword", site.NTHash("Third-pass-3"))
		opened := w.Open(false)
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" { // between the read and the fetch
				goBack()
				w.WriteExport()
			}
			return nil
		})
		result, err := enginetest.FullRun(t.Context(), opened, "")
		testbed.Must(t, err)
		testbed.Contains(t, enginetest.Causes(result)[0], "may be behind")
		w.WantWrites()
	})
}

// byNumber keys people by an id that is assigned, and gives a newcomer Bob's.
func byNumber(w *enginetest.World, settings, twin string) {
	w.Configure("mapping: {external_id: employeeNumber}, " + settings)
	for _, name := range site.Trio {
		w.Edit(name, "employeeNumber", "number-"+name)
	}
	w.Seed()
	w.Add(twin)["employeeNumber"] = "number-bob"
	w.Sync()
}

func TestASecondPersonWithAnIDNeverStandsInForTheFirst(t *testing.T) {
	t.Parallel()
	for _, twin := range []string{"aaa", "zzz"} { // read before the first, and after
		for name, test := range map[string]struct {
			settings string
			change   func(w *enginetest.World)
			writes   []string
		}{
			"deleted":                {"", func(w *enginetest.World) { w.Remove("bob") }, []string{"Suspend"}},
			"renamed":                {"on_remove: delete", func(w *enginetest.World) { w.Edit("bob", "uid", "rob") }, []string{"Update(username)"}},
			"disabled and moved out": {"on_remove: keep", func(w *enginetest.World) { w.Edit("bob", "ou", "Leavers", "nsAccountLock", "TRUE") }, []string{"Suspend"}},
		} {
			t.Run(twin+" "+name, func(t *testing.T) {
				enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
					byNumber(w, test.settings, twin)
					test.change(w)
					for _, writes := range [][]string{test.writes, nil} {
						testbed.Contains(t, strings.Join(enginetest.Causes(w.Sync()), ""), "same id")
						w.WantWrites(writes...)
					}
					w.Edit(twin, "employeeNumber", "number-"+twin)
					w.Settle("Create")
				})
			})
		}
	}
}

func TestAnEntryThatIsShownUnderTwoNamesIsNotItsOwnTwin(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Seed()
		w.Add("rob")["entryUUID"] = "id-bob"
		w.Person("rob")["sambaNTPassword"] = w.Person("bob")["sambaNTPassword"]
		w.Sync()
		w.Remove("bob")
		w.Sync()
		w.WantStatus(idp.User_ACTIVE, "rob")
	})
}
