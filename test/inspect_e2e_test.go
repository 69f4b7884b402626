//go:build e2e

package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/internal/testbed"
)

func TestCheckAndExplainOnSlapd(t *testing.T) {
	t.Parallel()
	s, slapd := newSite(t, "redis"), testbed.StartSlapd(t, testbed.SlapdOptions{Entries: peopleLDIF(crowd(510))})
	s.useSlapd(slapd)
	testbed.Contains(t, s.idbridge(0, "check"), "takes the bind, and has the dialect openldap", "no limit stops a read of all 510 people", "pass     store")
	testbed.Equal(t, "keys in Redis", testbed.Redis{Server: s.store.server, Address: strings.TrimPrefix(s.store.url, "redis://")}.Do("DBSIZE"), "0")
	for setting, want := range map[string]string{
		bindAs(testbed.LimitedDN): "Cure: raise the bind account's size limit", bindAs("cn=nobody"): "Cure: check the account",
		"ca_file: " + testbed.NewCertificates(t).CAFile: "Cure: set ca_file", "users: {bases: ['ou=Typo," + testbed.Suffix + "']}": "does not exist",
		"url: ldaps://" + testbed.FreeAddress(t): "the server is up",
	} {
		s.useSlapd(slapd, setting)
		testbed.Contains(t, s.idbridge(1, "check"), want)
	}

	s.useSlapd(slapd, fmt.Sprintf("users: {bases: [%q], filter: (uid=u0*)}", testbed.PeopleOU))
	daemon := s.start("serve")
	s.awaitStatus(idp.User_ACTIVE, crowd(10)...)
	testbed.Contains(t, s.idbridge(0, "explain", "u10@example.com"), "it does not match users.filter")
	slapd.Move(personDN("u01"), "uid=u01", testbed.LeaversOU)
	s.awaitStatus(idp.User_SUSPENDED, "u01")
	testbed.Contains(t, s.idbridge(0, "explain", "u01"), "suspended, being removed in source corp", "it is not under "+testbed.PeopleOU)
	_, err := s.hub.Admin().Delete(t.Context(), &idp.DeleteUserRequest{UserId: s.user("u02").GetId()})
	testbed.Must(t, err)
	testbed.Contains(t, s.idbridge(0, "sync", "--user", "u02"), "Can sign in as u02@example.com")
	testbed.Contains(t, s.idbridge(0, "status"), "Lag:", "No failures")
	daemon.stop()
}

func (d domain) testCheck(t *testing.T) {
	s, ou := newSite(t, "sqlite"), d.newOU("Checked", "kann")
	s.useDomain(d, ou)
	testbed.Contains(t, s.idbridge(0, "check"), "has the replication rights", "becomes kann@example.com")
	testbed.Contains(t, s.idbridge(0, "explain", "svc-plain@example.com"), "it is not under "+ou)
	s.useDomain(d, ou, bindAs("svc-half@"+testbed.Realm))
	testbed.Contains(t, s.idbridge(1, "check"), "Cure: grant that account")
	s.wantWrites()
}
