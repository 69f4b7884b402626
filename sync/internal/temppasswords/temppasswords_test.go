package temppasswords_test

import (
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/temppasswords"
)

func issuePasswords(w *enginetest.World) (issued int, err error) {
	w.T.Helper()
	opened := w.Open(false)
	defer opened.Close()
	result, err := temppasswords.Issue(w.T.Context(), opened, "a test", temppasswords.Request{
		Begin: func() error { return nil }, Keep: func(temppasswords.Issued) error { return nil },
	})
	return result.Issued, err
}

func setPasswordInCloud(w *enginetest.World, name, password string, at time.Time) {
	w.T.Helper()
	_, err := w.Hub.Admin().SetPasswordHash(w.T.Context(), &idp.SetPasswordHashRequest{UserId: w.User(name).GetId(), Hash: &idp.PasswordHash{
		PasswordHash: site.NTHash(password), PasswordHashType: idp.PasswordHash_AD_MD4, CreatedAt: timestamppb.New(at),
	}})
	testbed.Must(w.T, err)
}

func TestAPasswordSetAfterAFailedIssueIsKept(t *testing.T) {
	enginetest.Scenario(t, []string{"ann", "bob"}, func(t *testing.T, w *enginetest.World) {
		delete(w.Person("ann"), "sambaNTPassword")
		delete(w.Person("bob"), "sambaNTPassword")
		w.Seed()
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.SetOthersPassword" {
				return status.Error(codes.FailedPrecondition, "not yet")
			}
			return nil
		})
		_, err := issuePasswords(w)
		testbed.Must(t, err)
		w.Hub.Fault(nil)
		setPasswordInCloud(w, "ann", "Her-own", time.Now().Add(time.Hour))
		issued, err := issuePasswords(w)
		testbed.Must(t, err)
		testbed.Equal(t, "issued, and ann", []any{issued, w.SignIn("ann", "Her-own")}, []any{1, emulator.SignedIn})
	})
}

func TestAUserWhomTheAgentCreatedFirstGetsNoTemporaryPassword(t *testing.T) {
	enginetest.Scenario(t, []string{"ann"}, func(t *testing.T, w *enginetest.World) {
		delete(w.Person("ann"), "sambaNTPassword")
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" {
				return status.Error(codes.InvalidArgument, "not yet")
			}
			return nil
		})
		w.Run(false)
		w.Hub.Fault(nil)
		w.Hub.AddUser("ann@example.com", "id-ann")
		setPasswordInCloud(w, "ann", "Her-own", time.Now().AddDate(0, -1, 0))
		w.Run(false)
		_, err := issuePasswords(w)
		testbed.Must(t, err)
		testbed.Equal(t, "ann", w.SignIn("ann", "Her-own"), emulator.SignedIn)
	})
}
