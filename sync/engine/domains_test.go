package engine_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
	"github.com/idbridge/idbridge/sync/internal/enginetest"
	"github.com/idbridge/idbridge/sync/internal/runner"
)

// adEntry writes an entry as ldifde would. Its GUID is made from a short id.
func adEntry(class, dn, id, login string, lines ...string) string {
	return fmt.Sprintf("dn: %s\nobjectClass: %s\nobjectGUID: %s\nsAMAccountName: %s\nuserAccountControl: 512\n%s\n",
		dn, class, (id + strings.Repeat("_", 16))[:16], login, strings.Join(append(lines, ""), "\n"))
}

// syncDomains makes a full run with a source for each export, which has some more settings.
func syncDomains(t *testing.T, s *site.Site, settings string, exports ...string) *runner.Result {
	t.Helper()
	s.Sources = ""
	for index, export := range exports {
		testbed.WriteFile(t, s.Folder, fmt.Sprintf("%d.ldif", index), export)
		s.Sources += fmt.Sprintf("  - {name: d%d, type: ad, url: 'file:%[1]d.ldif', domain: example.com, groups: {}, %s}\n", index, settings)
	}
	opened := enginetest.Open(s, false)
	defer opened.Close()
	result, err := enginetest.FullRun(t.Context(), opened, "")
	testbed.Must(t, err)
	testbed.Equal(t, "failures", enginetest.Causes(result), nil)
	return result
}

func TestNamesakesAreToldApartByASecondSpace(t *testing.T) {
	t.Parallel()
	export := adEntry("user", "CN=Made Up,DC=corp", "1", "one") + adEntry("user", "CN=Made  Up,DC=corp", "2", "two") +
		adEntry("group", "CN=Payroll,DC=corp", "g", "Payroll", "cn: Payroll", "member: CN=Made  Up,DC=corp")
	for settings, users := range map[string]int{"": 2, "users: {member_of: Payroll}": 1} {
		s := site.New(t, "sqlite")
		syncDomains(t, s, settings, export)
		s.WantGroups(map[string]string{"Payroll": "two"})
		testbed.Equal(t, "users", len(s.Hub.Users()), users)
	}
}

func TestConflictsAndSystemMailboxesGetNoAccountButKeepTheirs(t *testing.T) {
	t.Parallel()
	s := site.New(t, "sqlite")
	others := adEntry("user", `CN=bob,OU=Sales\0ACNF:5f,DC=corp`, "bob", "bob") + adEntry("user", `CN=bob\0ACNF:1f,DC=corp`, "twin", "bob") +
		adEntry("user", "CN=HealthMailbox0123456789abcdef,DC=corp", "hm", "HealthMailbox0123456") +
		adEntry("user", "CN=Search,DC=corp", "ds", "search", "msExchRecipientTypeDetails: 536870912") + adEntry("group", "CN=Twin,DC=corp", "g2", "$DUPLICATE-4f1", "cn: Twin")
	result := syncDomains(t, s, "", others+adEntry("user", "CN=ann,DC=corp", "ann", "ann")+adEntry("group", "CN=Staff,DC=corp", "g", "Staff", "cn: Staff", "member: CN=ann,DC=corp"))
	testbed.Equal(t, "users", len(s.Hub.Users()), 2)
	testbed.Contains(t, fmt.Sprint(result.Warnings), "replication conflict", "system object of Exchange", "CN=Twin")
	s.Writes()

	mangled := others + adEntry("user", `CN=ann\0ACNF:2f,DC=corp`, "ann", "$DUPLICATE-4f2") +
		adEntry("group", `CN=Staff\0ACNF:3f,DC=corp`, "g", "$DUPLICATE-4f3", "cn:: U3RhZmYKQ05GOjNm", `member: CN=ann\0ACNF:2f,DC=corp`)
	syncDomains(t, s, "", mangled)
	s.WantWrites()
	s.WantGroups(map[string]string{"Staff": "ann"})
	s.LoseStore()
	syncDomains(t, s, "", strings.ReplaceAll(mangled, "$DUPLICATE-4f2\nuserAccountControl: 512", "$DUPLICATE-4f2\nuserAccountControl: 514"))
	s.WantStatus(idp.User_SUSPENDED, "ann")
}

func TestAForest(t *testing.T) {
	t.Parallel()
	const child = "DC=child,DC=corp"
	s := site.New(t, "sqlite")
	root := func(annAt string) string {
		return adEntry("user", "CN=rex,DC=corp", "rex", "rex") + adEntry("user", "CN=roy,DC=corp", "roy", "roy") +
			adEntry("group", "CN=All,DC=corp", "all", "All", "cn: All", "member: CN=ann,"+annAt, "member: CN=Team,"+child,
				"member: CN=S-1-5-21-7-8-9-1105,CN=ForeignSecurityPrincipals,DC=corp", "member: CN=S-1-5-11,CN=ForeignSecurityPrincipals,DC=corp")
	}
	children := adEntry("user", "CN=cy,"+child, "cy", "cy") + adEntry("user", "CN=cat,"+child, "cat", "cat") +
		adEntry("group", "CN=Team,"+child, "team", "Team", "cn: Team", "member: CN=cy,"+child, "member: CN=rex,DC=corp", "member: CN=All,DC=corp")
	trusted := adEntry("user", "CN=tom,DC=other", "tom", "tom", "objectSid: S-1-5-21-7-8-9-1105") + adEntry("user", "CN=ted,DC=other", "ted", "ted", "objectSid: S-1-5-21-7-8-9-1106")
	syncDomains(t, s, "on_remove: delete", root("DC=corp")+adEntry("user", "CN=ann,DC=corp", "ann", "ann"), children, trusted)
	s.WantGroups(map[string]string{"All": "ann cy rex tom", "Team": "ann cy rex tom"})
	s.Writes()

	// She moves to the child domain and back, so that each source is once the first to notice.
	syncDomains(t, s, "on_remove: delete", root(child), children+adEntry("user", "CN=ann,"+child, "ann", "ann"), trusted)
	syncDomains(t, s, "on_remove: delete", root("DC=corp")+adEntry("user", "CN=ann,DC=corp", "ann", "ann"), children, trusted)
	s.WantWrites()

	// A run finds her in neither domain, as when the new one's controller lags.
	syncDomains(t, s, "on_remove: delete", root(child), children, trusted)
	testbed.Equal(t, "deleted", slices.Contains(s.Writes(), "Delete"), false)
	s.WantStatus(idp.User_SUSPENDED, "ann")
}
