package engine_test

import (
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/inspect"
	"github.com/idbridge/idbridge/sync/plan"
)

func TestAPasswordThatWasChangedInTheCloudIsSetBack(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Person("bob")["pwdChangedTime"] = site.Stamp(1)
		w.Person("cat")["pwdReset"] = "TRUE"
		w.Seed()
		for range 2 {
			for _, name := range site.Trio {
				_, err := w.Hub.Admin().SetOthersPassword(t.Context(), &idp.SetOthersPasswordRequest{UserId: w.User(name).GetId(), PasswordSpec: &idp.PasswordSpec{Password: "In-the-cloud"}})
				testbed.Must(t, err)
			}
			w.Writes()
			opened := w.Open(false)
			explained, err := inspect.Explain(t.Context(), opened, "ann")
			opened.Close()
			testbed.Must(t, err)
			testbed.Contains(t, explained.People[0].Verdict, "was changed in the cloud")

			w.Settle("SetPasswordHash", "SetPasswordHash")
			w.Settle()
			testbed.Equal(t, "sign-ins", []emulator.SignInResult{w.SignIn("ann", site.PasswordOf("ann")), w.SignIn("bob", site.PasswordOf("bob")), w.SignIn("cat", "In-the-cloud")},
				[]emulator.SignInResult{emulator.SignedIn, emulator.SignedIn, emulator.MustChange})
		}
	})
}

func TestACloudThatDatesPasswordsLateCausesNoLoop(t *testing.T) {
	sent := time.Unix(1_700_000_000, 0)
	account, _ := plan.Account{Password: "stamp", PasswordAt: sent}.ObservedPassword(sent.Add(time.Second))
	testbed.Equal(t, "first", account.CloudPassword, plan.CloudPasswordChanged)
	account = account.Applied(plan.Change{Action: plan.SetPassword, Password: "stamp", Reason: "it was changed in the cloud"})
	account, _ = account.ObservedPassword(sent.Add(time.Hour))
	account, news := account.ObservedPassword(sent.Add(time.Hour))
	testbed.Equal(t, "afterwards", []any{account.CloudPassword, news}, []any{plan.CloudPassword(""), false})
}
