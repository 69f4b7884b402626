//go:build e2e

package directories

import (
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
	"github.com/idbridge/idbridge/internal/testbed/site"
)

func TestCheckAndExplainOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := site.New(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: site.PeopleLDIF(site.Crowd(510))})
	s.UseSlapd(slapd)
	testbed.Contains(t, s.Run(0, "check"), "has a trusted certificate", "takes the bind, and has the dialect openldap", "no limit stops a read of all 510 people", "pass     store")
	testbed.Equal(t, "keys in Redis", testbed.Redis{Server: s.Store.Server, Address: strings.TrimPrefix(s.Store.URL, "redis://")}.Do("DBSIZE"), "0")
	for setting, want := range map[string]string{
		site.BindAs(testbed.LimitedDN): "Cure: raise the bind account's size limit", site.BindAs("cn=nobody"): "Cure: check the account",
		"ca_file: " + testbed.NewCertificates(t).CAFile: "Cure: set ca_file", "users: {bases: ['ou=Typo," + testbed.Suffix + "']}": "does not exist",
		"url: ldaps://" + testbed.FreeAddress(t): "the server is up",
	} {
		s.UseSlapd(slapd, setting)
		testbed.Contains(t, s.Run(1, "check"), want)
	}

	s.UseSlapd(slapd, fmt.Sprintf("users: {bases: [%q], filter: (uid=u0*)}", testbed.PeopleOU))
	daemon := s.Start("serve")
	s.AwaitStatus(idp.User_ACTIVE, site.Crowd(10)...)
	testbed.Contains(t, s.Run(0, "explain", "u10@example.com"), "it does not match users.filter")
	slapd.Move(site.PersonDN("u01"), "uid=u01", testbed.LeaversOU)
	s.AwaitStatus(idp.User_SUSPENDED, "u01")
	testbed.Contains(t, s.Run(0, "explain", "u01"), "suspended, being removed in source corp", "it is not under "+testbed.PeopleOU)
	_, err := s.Hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: s.User("u02").GetId()})
	testbed.Must(t, err)
	testbed.Contains(t, s.Run(0, "sync", "--user", "u02"), "Can sign in as u02@example.com")
	testbed.Contains(t, s.Run(0, "status"), "Lag:", "No failures")
	daemon.Stop()
}

func testCheck(t *testing.T, d site.Domain) {
	s, ou := site.New(t, "sqlite"), d.NewOU("Checked", "kann")
	s.UseDomain(d, ou)
	testbed.Contains(t, s.Run(0, "check"), "has the replication rights", "becomes kann@example.com")
	testbed.Contains(t, s.Run(0, "explain", "svc-plain@example.com"), "it is not under "+ou)
	s.UseDomain(d, ou, site.BindAs("svc-half@"+testbed.Realm))
	testbed.Contains(t, s.Run(1, "check"), "Cure: grant that account")
	s.WantWrites()
}
