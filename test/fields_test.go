package test

import (
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/store/table"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestDriftIsRepairedInManagedFieldsOnly(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.configure("mapping: {department: null}")
		w.person("ann")["departmentNumber"] = "Sales"
		w.person("cat")["nsAccountLock"] = "TRUE"
		w.seed()
		admin := w.hub.Admin()
		_, err := admin.Update(t.Context(), &idp.UpdateUserRequest{
			UserId: w.user("ann").GetId(), JobTitle: "Self-made", Department: "Set in the cloud",
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"job_title", "department"}},
		})
		testbed.Must(t, err)
		_, err = admin.Delete(t.Context(), &idp.DeleteUserRequest{UserId: w.user("bob").GetId()})
		testbed.Must(t, err)
		_, err = admin.Reactivate(t.Context(), &idp.ReactivateUserRequest{UserId: w.user("cat").GetId()})
		testbed.Must(t, err)

		w.settle("Update(job_title)", "Create", "Suspend")
		testbed.Equal(t, "fields", []string{w.user("ann").GetJobTitle(), w.user("ann").GetDepartment()}, []string{"", "Set in the cloud"})
		testbed.Equal(t, "sign-in", w.signIn("bob", passwordOf("bob")), emulator.SignedIn)
		w.settle()
	})
}

func TestExpiry(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.person("ann")["shadowExpire"] = "100"
		w.seed()
		w.person("bob")["shadowExpire"] = "200"
		w.settle("Suspend", "Update(expires_at)")
		w.wantStatus(idp.User_SUSPENDED, "ann", "bob")

		w.person("ann")["shadowExpire"], w.person("bob")["shadowExpire"] = "-1", "47481"
		w.sync()
		writes := w.writes()
		testbed.Equal(t, "first write, and count", []any{writes[0], len(writes)}, []any{"Update(expires_at)", 4})
		w.wantStatus(idp.User_ACTIVE, "ann", "bob")
		testbed.Equal(t, "expiry", w.user("bob").GetExpiresAt().AsTime().Format(time.RFC3339), "2099-12-31T23:59:59Z")
		w.settle()
	})
}

func TestPasswordsThatCannotBeCarriedAreCounted(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		delete(w.person("ann"), "sambaNTPassword")
		delete(w.person("bob"), "sambaNTPassword")
		w.person("bob")["userPassword"] = "{CRYPT}$6$made$up"
		testbed.Equal(t, "generated", w.settle("Create", "Create", "Create").GeneratedPasswords,
			map[string]int{"no password hash can be read": 1, "the pool does not take {CRYPT} hashes": 1})
		w.settle()
	})
}

func TestHashSettings(t *testing.T) {
	scenario(t, []string{"ann"}, func(t *testing.T, w *world) {
		w.hub.SetBehaviour(emulator.Behaviour{LowerCaseHex: true, PasswordLifetimeDays: 365})
		w.person("ann")["sambaPwdLastSet"] = "1000000000"
		testbed.Contains(t, w.settle("Create").Warnings[0], "password lifetime", ": 1;")
		testbed.Equal(t, "sign-in", w.signIn("ann", passwordOf("ann")), emulator.WrongPassword)

		// A change of spelling sends every hash again.
		w.hubSettings += ", hashes: {hex_case: lower, date: false}"
		testbed.Equal(t, "warnings", w.settle("SetPasswordHash").Warnings, nil)
		testbed.Equal(t, "sign-in", w.signIn("ann", passwordOf("ann")), emulator.SignedIn)
	})
}

func TestPlanShowsValuesAndWritesNothing(t *testing.T) {
	scenario(t, []string{"иван"}, func(t *testing.T, w *world) {
		w.configure("mapping: {department: costCentre}")
		w.person("иван")["title"] = strings.Repeat("я", 200)
		observer := w.open(false)
		defer observer.Close()
		before, err := table.Mark(t.Context(), observer.Store)
		testbed.Must(t, err)
		planned := w.run(true)
		after, err := table.Mark(t.Context(), observer.Store)
		testbed.Must(t, err)
		testbed.Equal(t, "steps that the plan committed", after-before-1, 0)
		w.wantWrites()
		testbed.Equal(t, "notes", planned.People[0].Notes, []string{
			`the login "иван" was made legal: ivan@example.com`, "job_title was cut from 400 bytes to the pool's limit of 256",
		})
		testbed.Contains(t, planned.Warnings[0], "no entry has the mapped attribute costCentre")

		w.hub.SetBehaviour(emulator.Behaviour{LengthInBytes: true})
		w.seed()
		w.person("иван")["title"] = "Short"
		change := w.run(true).People[0].Changes[0].Fields[0]
		testbed.Equal(t, "old and new", []string{change.Old, change.New}, []string{strings.Repeat("я", 128), "Short"})
	})
}
