package test

import (
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/bridge"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/firstpass"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/sync/scheduler"
)

// spellings writes one GUID in each way, without the product's code. Its last byte is replaced for each entry.
var spellings = []string{
	"eb2bf6c4-512d-447f-8aa0-cf2499f6980f", "EB2BF6C4-512D-447F-8AA0-CF2499F6980F", "{eb2bf6c4-512d-447f-8aa0-cf2499f6980f}", "{EB2BF6C4-512D-447F-8AA0-CF2499F6980F}",
	"eb2bf6c4512d447f8aa0cf2499f6980f", "EB2BF6C4512D447F8AA0CF2499F6980F", "6yv2xFEtRH+KoM8kmfaYDw==",
	"c4f62beb-2d51-7f44-8aa0-cf2499f6980f", "C4F62BEB-2D51-7F44-8AA0-CF2499F6980F", "{c4f62beb-2d51-7f44-8aa0-cf2499f6980f}", "{C4F62BEB-2D51-7F44-8AA0-CF2499F6980F}",
	"c4f62beb2d517f448aa0cf2499f6980f", "C4F62BEB2D517F448AA0CF2499F6980F", "xPYr6y1Rf0SKoM8kmfaYDw==",
}

// respell returns a spelling with the GUID's last byte changed to a digit.
func respell(spelling string, last byte) string {
	if strings.HasSuffix(spelling, "Dw==") {
		return strings.TrimSuffix(spelling, "Dw==") + base64.StdEncoding.EncodeToString([]byte{last})
	}
	return strings.NewReplacer("980f", fmt.Sprint("980", last), "980F", fmt.Sprint("980", last)).Replace(spelling)
}

func TestAPoolIsTakenOverUnderEverySpelling(t *testing.T) {
	t.Parallel()
	for _, spelling := range spellings {
		t.Run(spelling, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, "sqlite", nil)
			w.configure("groups: {}, on_remove: delete")
			entry := func(name string, last byte) string {
				return fmt.Sprintf("dn: uid=%s,%s\nobjectClass: inetOrgPerson\nentryUUID: %s\nuid: %[1]s\ncn: Made in the cloud\n\n", name, testbed.PeopleOU, respell(spellings[0], last))
			}
			ann, renamed := w.hub.AddUser("ann@example.com", respell(spelling, 1)), w.hub.AddUser("old.login@example.com", respell(spelling, 2))
			_, err := w.groupAdmin().CreateExternal(t.Context(), &organizationmanager.CreateExternalGroupRequest{
				OrganizationId: emulator.OrganizationID, SubjectContainerId: testbed.PoolID, Name: "sales", ExternalId: respell(spelling, 3),
			})
			testbed.Must(t, err)
			w.changeSalesInCloud(organizationmanager.MemberDelta_ADD, ann.GetId())
			w.trailer = entry("ann", 1) + entry("bob", 2) +
				fmt.Sprintf("dn: cn=sales,%s\nobjectClass: groupOfNames\nentryUUID: %s\ncn: sales\nmemberUid: ann\nmemberUid: bob\n\n", testbed.Suffix, respell(spellings[0], 3))
			testbed.Equal(t, "warnings", w.settle("Update(username)", "ADD 1").Warnings, nil)
			testbed.Equal(t, "bob", []string{w.user("bob").GetId(), w.user("bob").GetExternalId()}, []string{renamed.GetId(), respell(spelling, 2)})
			w.settle()
			w.loseStore()
			w.settle()

			// Somebody who comes into scope between full runs is recognised too.
			w.hub.AddUser("cat@example.com", respell(spelling, 4))
			w.trailer += entry("cat", 4)
			opened := w.open(false)
			defer opened.Close()
			result, err := opened.SyncPeople(t.Context(), []string{respell(spellings[0], 4)})
			testbed.Must(t, err)
			testbed.Equal(t, "failures", causes(result), nil)
			w.settle()
		})
	}
}

func TestAPoolFilledUnderOtherIDsStopsTheFirstRun(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.hub.AddUser("ann@example.com", "1001")
		w.hub.AddUser("bob@example.com", "1002")
		for _, rehearse := range []bool{true, false, false} {
			_, err := fullRun(t.Context(), w.open(rehearse), "")
			testbed.Fails(t, err, "2 external users with our logins", "bob@example.com has the external id 1002, and the id id-bob", "mapping.external_id")
		}
		w.wantWrites()
		w.person("ann")["employeeNumber"], w.person("bob")["employeeNumber"], w.person("cat")["employeeNumber"] = "1001", "1002", "1003"
		w.configure("mapping: {external_id: employeeNumber, employee_id: null, full_name: null}")
		w.settle("Create", "SetPasswordHash", "SetPasswordHash")
	})
}

// followEdit does what a daemon's watch and workers do about an edit.
func (w *world) followEdit(id string) {
	w.t.Helper()
	ctx, opened := w.t.Context(), w.open(false)
	defer opened.Close()
	_, err := opened.Refresh(ctx, opened.Store, opened.Sources[0], connectors.Changes{IDs: []string{id}})
	testbed.Must(w.t, err)
	testbed.Must(w.t, opened.WithWorkers(ctx, bridge.WorkOptions{OnChange: func(context.Context, scheduler.Event) {}},
		func(workers *scheduler.Scheduler) error { return workers.Drain(ctx) }))
}

func TestAWatchCreatesNobodyWhileTheFirstRunIsStopped(t *testing.T) {
	scenario(t, trio, func(t *testing.T, w *world) {
		w.hub.AddUser("ann@example.com", "1001")
		w.hub.AddUser("bob@example.com", "1002")
		w.hub.AddUser("old.login@example.com", "1003")
		w.person("ann")["employeeNumber"], w.person("bob")["employeeNumber"], w.person("cat")["employeeNumber"] = "1001", "1002", "1003"
		_, err := fullRun(t.Context(), w.open(false), "")
		testbed.Fails(t, err, "nothing was changed")
		w.person("cat")["sambaNTPassword"] = ntHash("Changed")
		w.followEdit("id-cat")
		w.wantWrites()

		w.add("dan")["employeeNumber"] = "1004"
		w.configure("mapping: {external_id: employeeNumber, employee_id: null, full_name: null}")
		w.settle("Create", "SetPasswordHash", "SetPasswordHash", "SetPasswordHash", "Update(username)")
	})
}

func TestAnEditBeforeTheFirstListingCreatesNobodyTwice(t *testing.T) {
	scenario(t, []string{"ann"}, func(t *testing.T, w *world) {
		w.person("ann")["entryUUID"] = spellings[0]
		w.hub.AddUser("old.login@example.com", spellings[1])
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				return status.Error(codes.PermissionDenied, "not yet")
			}
			return nil
		})
		_, err := fullRun(t.Context(), w.open(false), "")
		testbed.Fails(t, err, "not yet")
		w.person("ann")["title"] = "New"
		w.followEdit(spellings[0])
		testbed.Equal(t, "users", len(w.hub.Users()), 1)
	})
}

func (w *world) issuePasswords() (issued int, err error) {
	w.t.Helper()
	opened := w.open(false)
	defer opened.Close()
	keys, err := firstpass.Waiting(w.t.Context(), opened.Store)
	testbed.Must(w.t, err)
	result, err := firstpass.Issue(w.t.Context(), opened, keys, func(firstpass.Issued) error { return nil })
	return result.Issued, err
}

func (w *world) setPasswordInCloud(name, password string, at time.Time) {
	w.t.Helper()
	_, err := w.hub.Admin().SetPasswordHash(w.t.Context(), &idp.SetPasswordHashRequest{UserId: w.user(name).GetId(), Hash: &idp.PasswordHash{
		PasswordHash: ntHash(password), PasswordHashType: idp.PasswordHash_AD_MD4, CreatedAt: timestamppb.New(at),
	}})
	testbed.Must(w.t, err)
}

func TestAPasswordSetAfterAFailedIssueIsKept(t *testing.T) {
	scenario(t, []string{"ann", "bob"}, func(t *testing.T, w *world) {
		delete(w.person("ann"), "sambaNTPassword")
		delete(w.person("bob"), "sambaNTPassword")
		w.seed()
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.SetOthersPassword" {
				return status.Error(codes.FailedPrecondition, "not yet")
			}
			return nil
		})
		_, err := w.issuePasswords()
		testbed.Must(t, err)
		w.hub.Fault(nil)
		w.setPasswordInCloud("ann", "Her-own", time.Now().Add(time.Hour))
		issued, err := w.issuePasswords()
		testbed.Must(t, err)
		testbed.Equal(t, "issued, and ann", []any{issued, w.signIn("ann", "Her-own")}, []any{1, emulator.SignedIn})
	})
}

func TestAUserWhomTheAgentCreatedFirstGetsNoTemporaryPassword(t *testing.T) {
	scenario(t, []string{"ann"}, func(t *testing.T, w *world) {
		delete(w.person("ann"), "sambaNTPassword")
		w.hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.Create" {
				return status.Error(codes.InvalidArgument, "not yet")
			}
			return nil
		})
		w.run(false)
		w.hub.Fault(nil)
		w.hub.AddUser("ann@example.com", "id-ann")
		w.setPasswordInCloud("ann", "Her-own", time.Now().AddDate(0, -1, 0))
		w.run(false)
		_, err := w.issuePasswords()
		testbed.Must(t, err)
		testbed.Equal(t, "ann", w.signIn("ann", "Her-own"), emulator.SignedIn)
	})
}

func TestAnotherAttributeCanDisable(t *testing.T) {
	scenario(t, trio, func(_ *testing.T, w *world) {
		w.sources = strings.Replace(w.sources, "users: {", "users: {disabled_attribute: employeeType, disabled_value: former, ", 1)
		w.seed()
		w.person("ann")["employeeType"], w.person("bob")["employeeType"] = "Former", "Current"
		w.settle("Suspend")
		w.wantStatus(idp.User_SUSPENDED, "ann")
	})
}

func TestFreeIPAsLayout(t *testing.T) {
	scenario(t, nil, func(t *testing.T, w *world) {
		const accounts, provisioning = "cn=accounts,dc=corp", "cn=accounts,cn=provisioning,dc=corp"
		user := func(name, parent, more string) string {
			raw, _ := hex.DecodeString(ntHash(passwordOf(name)))
			return fmt.Sprintf("dn: uid=%s,%s\nobjectClass: inetorgperson\nuid: %[1]s\nipaUniqueID: ipa-%[1]s\nnsUniqueId: ns-%[1]s\nipaNTHash:: %[3]s\n%s\n",
				name, parent, base64.StdEncoding.EncodeToString(raw), more)
		}
		others := user("ann", "cn=users,cn=compat,dc=corp", "") + user("ann", "cn=users,"+accounts, "gidNumber: 1001\n") + user("cat", "cn=users,"+accounts, "") +
			"dn: cn=ann,cn=groups," + accounts + "\nobjectClass: posixgroup\nobjectClass: mepManagedEntry\ncn: ann\nipaUniqueID: ipa-private\ngidNumber: 1001\n\n" +
			"dn: cn=sales,cn=groups,cn=compat,dc=corp\nobjectClass: posixGroup\ncn: sales\nmemberUid: cat\n\n" +
			"dn: cn=sales,cn=groups," + accounts + "\nobjectClass: groupofnames\nobjectClass: ipausergroup\ncn: sales\nipaUniqueID: ipa-sales\nmember: uid=ann,cn=users," + accounts + "\n\n"
		w.sources = `  - {name: ipa, type: ldap, url: "file:people.ldif", domain: example.com, passwords: true, groups: {}}`
		w.trailer = others + user("bob", "cn=users,"+accounts, "") + user("dan", "cn=staged users,"+provisioning, "nsAccountLock: TRUE\n")
		w.settle("Create", "Create", "Create", "Group.CreateExternal", "ADD 1")
		w.wantGroups(map[string]string{"sales": "ann"})
		testbed.Equal(t, "ann", []string{w.user("ann").GetExternalId(), string(w.signIn("ann", passwordOf("ann")))}, []string{"ipa-ann", "signed in"})

		w.trailer = others + user("bob", "cn=deleted users,"+provisioning, "nsAccountLock: TRUE\n") + user("dan", "cn=users,"+accounts, "")
		w.settle("Suspend", "Create")
		w.wantStatus(idp.User_SUSPENDED, "bob")
	})
}
