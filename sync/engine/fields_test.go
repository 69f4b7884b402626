package engine_test

import (
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
)

func TestDriftIsRepairedInManagedFieldsOnly(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Configure("mapping: {department: null}")
		w.Person("ann")["departmentNumber"] = "Sales"
		w.Person("cat")["nsAccountLock"] = "TRUE"
		w.Seed()
		admin := w.Hub.Admin()
		_, err := admin.Update(t.Context(), &idp.UpdateUserRequest{
			UserId: w.User("ann").GetId(), JobTitle: "Self-made", Department: "Set in the cloud",
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"job_title", "department"}},
		})
		testbed.Must(t, err)
		_, err = admin.Delete(t.Context(), &idp.DeleteUserRequest{UserId: w.User("bob").GetId()})
		testbed.Must(t, err)
		_, err = admin.Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: w.User("cat").GetId()})
		testbed.Must(t, err)

		w.Settle("Update(job_title)", "Create", "Suspend")
		testbed.Equal(t, "fields", []string{w.User("ann").GetJobTitle(), w.User("ann").GetDepartment()}, []string{"", "Set in the cloud"})
		testbed.Equal(t, "sign-in", w.SignIn("bob", site.PasswordOf("bob")), emulator.SignedIn)
		w.Settle()
	})
}

func TestExpiry(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Person("ann")["shadowExpire"] = "100"
		w.Seed()
		w.Person("bob")["shadowExpire"] = "200"
		w.Settle("Suspend", "Update(expires_at)")
		w.WantStatus(idp.User_SUSPENDED, "ann", "bob")

		w.Person("ann")["shadowExpire"], w.Person("bob")["shadowExpire"] = "-1", "47481"
		w.Sync()
		writes := w.Writes()
		testbed.Equal(t, "first write, and count", []any{writes[0], len(writes)}, []any{"Update(expires_at)", 4})
		w.WantStatus(idp.User_ACTIVE, "ann", "bob")
		testbed.Equal(t, "expiry", w.User("bob").GetExpiresAt().AsTime().Format(time.RFC3339), "2099-12-31T23:59:59Z")
		w.Settle()
	})
}

func TestPasswordsThatCannotBeCarriedAreCounted(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		delete(w.Person("ann"), "sambaNTPassword")
		delete(w.Person("bob"), "sambaNTPassword")
		w.Person("bob")["userPassword"] = "{CRYPT}$6$made$up"
		testbed.Equal(t, "generated", w.Settle("Create", "Create", "Create").GeneratedPasswords,
			map[string]int{"no password hash can be read": 1, "the pool does not take {CRYPT} hashes": 1})
		w.Settle()
	})
}

func TestHashSettings(t *testing.T) {
	enginetest.Scenario(t, []string{"ann"}, func(t *testing.T, w *enginetest.World) {
		w.Hub.SetBehaviour(emulator.Behaviour{LowerCaseHex: true, PasswordLifetimeDays: 365})
		w.Person("ann")["sambaPwdLastSet"] = "1000000000"
		testbed.Contains(t, w.Settle("Create").Warnings[0], "password lifetime", ": 1;")
		testbed.Equal(t, "sign-in", w.SignIn("ann", site.PasswordOf("ann")), emulator.WrongPassword)

		// A change of spelling sends every hash again.
		w.HubSettings += ", hashes: {hex_case: lower, date: false}"
		testbed.Equal(t, "warnings", w.Settle("SetPasswordHash").Warnings, nil)
		testbed.Equal(t, "sign-in", w.SignIn("ann", site.PasswordOf("ann")), emulator.SignedIn)
	})
}

func TestPlanShowsValuesAndWritesNothing(t *testing.T) {
	enginetest.Scenario(t, []string{"иван"}, func(t *testing.T, w *enginetest.World) {
		w.Configure("mapping: {department: costCentre}")
		w.Person("иван")["title"] = strings.Repeat("я", 200)
		observer := w.Open(false)
		defer observer.Close()
		before, err := table.Mark(t.Context(), observer.Store)
		testbed.Must(t, err)
		planned := w.Run(true)
		after, err := table.Mark(t.Context(), observer.Store)
		testbed.Must(t, err)
		testbed.Equal(t, "steps that the plan committed", after-before-1, 0)
		w.WantWrites()
		testbed.Equal(t, "notes", planned.People[0].Notes, []string{
			`the login "иван" was made legal: ivan@example.com`, "job_title was cut from 400 bytes to the pool's limit of 256",
		})
		testbed.Contains(t, planned.Warnings[0], "no entry has the mapped attribute costCentre")

		w.Hub.SetBehaviour(emulator.Behaviour{LengthInBytes: true})
		w.Seed()
		w.Person("иван")["title"] = "Short"
		change := w.Run(true).People[0].Changes[0].Fields[0]
		testbed.Equal(t, "old and new", []string{change.Old, change.New}, []string{strings.Repeat("я", 128), "Short"})
	})
}
