package survey_test

import (
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1"
	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/emulator"
	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/runner"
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
			w := enginetest.NewWorld(t, "sqlite", nil)
			w.Configure("groups: {}, on_remove: delete")
			entry := func(name string, last byte) string {
				return fmt.Sprintf("dn: uid=%s,%s\nobjectClass: inetOrgPerson\nentryUUID: %s\nuid: %[1]s\ncn: Made in the cloud\n\n", name, testbed.PeopleOU, respell(spellings[0], last))
			}
			ann, renamed := w.Hub.AddUser("ann@example.com", respell(spelling, 1)), w.Hub.AddUser("old.login@example.com", respell(spelling, 2))
			_, err := w.GroupAdmin().CreateExternal(t.Context(), &organizationmanager.CreateExternalGroupRequest{
				OrganizationId: emulator.OrganizationID, SubjectContainerId: testbed.PoolID, Name: "sales", ExternalId: respell(spelling, 3),
			})
			testbed.Must(t, err)
			w.ChangeSalesInCloud(organizationmanager.MemberDelta_ADD, ann.GetId())
			w.Trailer = entry("ann", 1) + entry("bob", 2) +
				fmt.Sprintf("dn: cn=sales,%s\nobjectClass: groupOfNames\nentryUUID: %s\ncn: sales\nmemberUid: ann\nmemberUid: bob\n\n", testbed.Suffix, respell(spellings[0], 3))
			testbed.Equal(t, "warnings", w.Settle("Update(username)", "ADD 1").Warnings, nil)
			testbed.Equal(t, "bob", []string{w.User("bob").GetId(), w.User("bob").GetExternalId()}, []string{renamed.GetId(), respell(spelling, 2)})
			w.Settle()
			w.LoseStore()
			w.Settle()

			// Somebody who comes into scope between full runs is recognised too.
			w.Hub.AddUser("cat@example.com", respell(spelling, 4))
			w.Trailer += entry("cat", 4)
			opened := w.Open(false)
			defer opened.Close()
			result, err := opened.SyncPeople(t.Context(), []string{respell(spellings[0], 4)})
			testbed.Must(t, err)
			testbed.Equal(t, "failures", enginetest.Causes(result), nil)
			w.Settle()
		})
	}
}

func TestAPoolFilledUnderOtherIDsStopsTheFirstRun(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Hub.AddUser("ann@example.com", "1001")
		w.Hub.AddUser("bob@example.com", "1002")
		for _, rehearse := range []bool{true, false, false} {
			_, err := enginetest.FullRun(t.Context(), w.Open(rehearse), "")
			testbed.Fails(t, err, "2 external users with our logins", "bob@example.com has the external id 1002, and the id id-bob", "mapping.external_id")
		}
		w.WantWrites()
		w.Person("ann")["employeeNumber"], w.Person("bob")["employeeNumber"], w.Person("cat")["employeeNumber"] = "1001", "1002", "1003"
		w.Configure("mapping: {external_id: employeeNumber, employee_id: null, full_name: null}")
		w.Settle("Create", "SetPasswordHash", "SetPasswordHash")
	})
}

// followEdit does what a daemon's watch and workers do about an edit.
func followEdit(w *enginetest.World, id string) {
	w.T.Helper()
	ctx, opened := w.T.Context(), w.Open(false)
	defer opened.Close()
	_, err := opened.Refresh(ctx, opened.Store, opened.Sources[0], connectors.Changes{IDs: []string{id}})
	testbed.Must(w.T, err)
	testbed.Must(w.T, opened.WithWorkers(ctx, runner.WorkOptions{OnChange: func(context.Context, scheduler.Event) {}},
		func(workers *scheduler.Scheduler) error { return workers.Drain(ctx) }))
}

func TestAWatchCreatesNobodyWhileTheFirstRunIsStopped(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(t *testing.T, w *enginetest.World) {
		w.Hub.AddUser("ann@example.com", "1001")
		w.Hub.AddUser("bob@example.com", "1002")
		w.Hub.AddUser("old.login@example.com", "1003")
		w.Person("ann")["employeeNumber"], w.Person("bob")["employeeNumber"], w.Person("cat")["employeeNumber"] = "1001", "1002", "1003"
		_, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Fails(t, err, "nothing was changed")
		w.Person("cat")["sambaNTPassword"] = site.NTHash("Changed")
		followEdit(w, "id-cat")
		w.WantWrites()

		w.Add("dan")["employeeNumber"] = "1004"
		w.Configure("mapping: {external_id: employeeNumber, employee_id: null, full_name: null}")
		w.Settle("Create", "SetPasswordHash", "SetPasswordHash", "SetPasswordHash", "Update(username)")
	})
}

func TestAnEditBeforeTheFirstListingCreatesNobodyTwice(t *testing.T) {
	enginetest.Scenario(t, []string{"ann"}, func(t *testing.T, w *enginetest.World) {
		w.Person("ann")["entryUUID"] = spellings[0]
		w.Hub.AddUser("old.login@example.com", spellings[1])
		w.Hub.Fault(func(call emulator.Call) error {
			if call.Method == "UserService.List" {
				return status.Error(codes.PermissionDenied, "not yet")
			}
			return nil
		})
		_, err := enginetest.FullRun(t.Context(), w.Open(false), "")
		testbed.Fails(t, err, "not yet")
		w.Person("ann")["title"] = "New"
		followEdit(w, spellings[0])
		testbed.Equal(t, "users", len(w.Hub.Users()), 1)
	})
}

func TestAnotherAttributeCanDisable(t *testing.T) {
	enginetest.Scenario(t, site.Trio, func(_ *testing.T, w *enginetest.World) {
		w.Sources = strings.Replace(w.Sources, "users: {", "users: {disabled_attribute: employeeType, disabled_value: former, ", 1)
		w.Seed()
		w.Person("ann")["employeeType"], w.Person("bob")["employeeType"] = "Former", "Current"
		w.Settle("Suspend")
		w.WantStatus(idp.User_SUSPENDED, "ann")
	})
}

func TestFreeIPAsLayout(t *testing.T) {
	enginetest.Scenario(t, nil, func(t *testing.T, w *enginetest.World) {
		const accounts, provisioning = "cn=accounts,dc=corp", "cn=accounts,cn=provisioning,dc=corp"
		user := func(name, parent, more string) string {
			raw, _ := hex.DecodeString(site.NTHash(site.PasswordOf(name)))
			return fmt.Sprintf("dn: uid=%s,%s\nobjectClass: inetorgperson\nuid: %[1]s\nipaUniqueID: ipa-%[1]s\nnsUniqueId: ns-%[1]s\nipaNTHash:: %[3]s\n%s\n",
				name, parent, base64.StdEncoding.EncodeToString(raw), more)
		}
		others := user("ann", "cn=users,cn=compat,dc=corp", "") + user("ann", "cn=users,"+accounts, "gidNumber: 1001\n") + user("cat", "cn=users,"+accounts, "") +
			"dn: cn=ann,cn=groups," + accounts + "\nobjectClass: posixgroup\nobjectClass: mepManagedEntry\ncn: ann\nipaUniqueID: ipa-private\ngidNumber: 1001\n\n" +
			"dn: cn=sales,cn=groups,cn=compat,dc=corp\nobjectClass: posixGroup\ncn: sales\nmemberUid: cat\n\n" +
			"dn: cn=sales,cn=groups," + accounts + "\nobjectClass: groupofnames\nobjectClass: ipausergroup\ncn: sales\nipaUniqueID: ipa-sales\nmember: uid=ann,cn=users," + accounts + "\n\n"
		w.Sources = `  - {name: ipa, type: ldap, url: "file:people.ldif", domain: example.com, passwords: true, groups: {}}`
		w.Trailer = others + user("bob", "cn=users,"+accounts, "") + user("dan", "cn=staged users,"+provisioning, "nsAccountLock: TRUE\n")
		w.Settle("Create", "Create", "Create", "Group.CreateExternal", "ADD 1")
		w.WantGroups(map[string]string{"sales": "ann"})
		testbed.Equal(t, "ann", []string{w.User("ann").GetExternalId(), string(w.SignIn("ann", site.PasswordOf("ann")))}, []string{"ipa-ann", "signed in"})

		w.Trailer = others + user("bob", "cn=deleted users,"+provisioning, "nsAccountLock: TRUE\n") + user("dan", "cn=users,"+accounts, "")
		w.Settle("Suspend", "Create")
		w.WantStatus(idp.User_SUSPENDED, "bob")
	})
}
