package ldap

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
)

func TestEveryLastingLockDisables(t *testing.T) {
	const (
		ntHash   = "sambaNTPassword: 8846F7EAEE8FB117AD06BDD830B7586C\n"
		policies = "dn: cn=policy,dc=corp\nobjectClass: pwdPolicy\npwdMaxIdle: 86400\naccountInactivityLimit: 86400\n\n"
	)
	yesterday := time.Now().Add(-time.Hour).UTC().Format(generalizedTime)
	for lines, want := range map[string]string{
		"":                                                                      "",
		"nsAccountLock: true":                                                   "nsAccountLock",
		"pwdAccountLockedTime: 000001010000Z":                                   "pwdAccountLockedTime",
		"pwdAccountLockedTime: 20200101000000Z":                                 "",
		"pwdEndTime: 20200101000000Z":                                           "pwdEndTime until 2020",
		"pwdEndTime: 000001010000Z":                                             "pwdEndTime until 0",
		"pwdEndTime: 209901010000Z":                                             " until 2099",
		"pwdStartTime: 20990101000000Z":                                         "pwdStartTime",
		"pwdStartTime: 20200101000000Z":                                         "",
		"sambaAcctFlags: [DU         ]":                                         "sambaAcctFlags",
		"sambaAcctFlags: [UL         ]":                                         "",
		"sambaKickoffTime: 1577836800":                                          "sambaKickoffTime until 2020",
		"sambaKickoffTime: 2147483647":                                          "",
		"sambaKickoffTime: 0":                                                   "",
		"krbPrincipalExpiration: 20200101000000Z":                               "krbPrincipalExpiration until 2020",
		"krbPrincipalExpiration: 19700101000000Z":                               "",
		"krbTicketFlags: 192":                                                   "krbTicketFlags",
		"krbTicketFlags: 128":                                                   "",
		"krb5KDCFlags: 254":                                                     "krb5KDCFlags",
		"krb5KDCFlags: 126":                                                     "",
		"ds-pwp-account-disabled: TRUE":                                         "ds-pwp-account-disabled",
		ntHash + "userPassword: {CRYPT}!x":                                      "userPassword",
		ntHash + "userPassword: {crypt}!!":                                      "userPassword",
		"userPassword: {CRYPT}!!":                                               "",
		"userPassword: !{SSHA}QQ==":                                             "userPassword",
		"userPassword: {CRYPT}*LK*":                                             "userPassword",
		ntHash + "userPassword: {CRYPT}*":                                       "",
		ntHash + "userPassword: !in clear text":                                 "",
		"userPassword: {CRYPT}!x\nuserPassword: {SSHA}QQ==":                     "",
		"shadowLastChange: 100\nshadowMax: 9\nshadowInactive: 7":                "shadowLastChange",
		"shadowLastChange: 100\nshadowMax: 9\nshadowInactive: -1":               "",
		"shadowLastChange: 100\nshadowMax: 99999\nshadowInactive: 7":            "",
		"pwdPolicySubentry: cn=policy,dc=corp\npwdLastSuccess: 20200101000000Z": "pwdLastSuccess",
		"pwdPolicySubentry: cn=policy,dc=corp\npwdLastSuccess: " + yesterday:    "",
		"acctPolicySubentry: cn=policy,dc=corp\nlastLoginTime: 20200101000000Z": "lastLoginTime",
		"acctPolicySubentry: cn=policy,dc=corp":                                 "",
	} {
		entries, err := readAll(t, exportSource(t, policies+"dn: uid=ann,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: 1\n"+lines+"\n", Options{Passwords: true}))
		testbed.Must(t, err)
		got := strings.Join(entries[0].Locks, " ")
		if !entries[0].Expires.IsZero() {
			got += fmt.Sprint(" until ", entries[0].Expires.Year())
		}
		testbed.Equal(t, lines, got, want)
		testbed.Equal(t, lines+" disables", entries[0].Disabled, want != "" && want[0] != ' ')
	}
}

func TestAnAccountOfADomainWhoseStateIsUnknown(t *testing.T) {
	for _, test := range []struct {
		port, control, expires, hours string
		locked                        bool
		unknown                       string
	}{
		{"636", "512", "0", "", false, ""},
		{"636", "512", "0", strings.Repeat("\x00", 21), true, ""},
		{"636", "512", "0", strings.Repeat("\x00", 20) + "\x01", false, ""},
		{"636", "", "0", "", false, "Pre-Windows 2000 Compatible Access"},
		{"636", "514", "", "", true, "accountExpires is missing"},
		{"3269", "514", "0", "", true, "port 3269 is the global catalog's"},
	} {
		opened := &session{dialect: ActiveDirectory, server: &server{port: test.port}, mapsAccountExpires: true}
		state := opened.state(t.Context(), record{attributes: map[string][]string{
			"useraccountcontrol": {test.control}, "accountexpires": {test.expires}, "logonhours": {test.hours},
		}}, time.Now())
		testbed.Equal(t, "locked, and known", []bool{len(state.locks) > 0, state.unknown == ""}, []bool{test.locked, test.unknown == ""})
		testbed.Contains(t, state.unknown, test.unknown)
	}
}

func TestTheBindAccountsHashIsNotCarried(t *testing.T) {
	const export = "dn: uid=Sync Bot,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: 1\nsambaNTPassword: 8846F7EAEE8FB117AD06BDD830B7586C\n"
	for user, want := range map[string]string{"UID=sync  bot, DC=corp": connectors.OwnHash, "uid=sync,dc=corp": ""} {
		entries, err := readAll(t, exportSource(t, export, Options{Passwords: true, BindUser: user}))
		testbed.Must(t, err)
		testbed.Equal(t, user, entries[0].Password.Unusable, want)
	}
}

func TestRevisionsAndVectors(t *testing.T) {
	const csn = "20200101000001.000002Z#000000#00a#000000"
	testbed.Equal(t, "revision", parseCSN(csn), connectors.Revision{At: 1577836801, Serial: 1577836801000002, Origin: "00a"})
	vector := make([]byte, 16+32)
	vector[0] = 2
	copy(vector[16:], "an invocation id")
	binary.LittleEndian.PutUint64(vector[32:], 3945)
	testbed.Equal(t, "vector", parseUpToDateVector(vector), map[string]int64{originOf("an invocation id"): 3945})
	known := parseSchema([]string{"( 2.5.4.42 NAME ( 'givenName' 'gn' ) SUP name )", "( 1.2 NAME 'mail' DESC 'a NAME' )"})
	testbed.Equal(t, "names", append(known.names(), known["gn"].primary), []string{"givenName", "gn", "mail", "givenname"})
	testbed.Equal(t, "attributes", FilterAttributes(`(&(mail=*)(!(userAccountControl:1.2.840.113556.1.4.803:=2))(cn=a\28b=c)(mail>=x))`), []string{"mail", "userAccountControl", "cn"})
}

func FuzzServerState(f *testing.F) {
	f.Add("20200101000001.000002Z#000000#00a#000000")
	f.Add("\x02\x00\x00\x00" + strings.Repeat("\x01", 60))
	f.Add("( 2.5.4.42 NAME ( 'givenName' 'gn' ) )")
	f.Add("ldap:///ou=a%20b??sub?(uid=*)")
	f.Fuzz(func(t *testing.T, text string) {
		if search, valid := parseLDAPURL(text); valid && search.scope == "sub" && !search.reaches(search.base) {
			t.Fatalf("%+v does not reach its own base", search)
		}
		if sid := idText("objectsid", text); sid != text && !strings.HasPrefix(sid, "S-1-") {
			t.Fatalf("the SID is %q", sid)
		}
		if revision := parseCSN(text); revision.Compare(parseCSN(text)) != connectors.Same && !revision.IsZero() {
			t.Fatalf("%+v differs from itself", revision)
		}
		if cursors := len(parseUpToDateVector([]byte(text))); cursors > len(text)/24 {
			t.Fatalf("%d cursors in %d bytes", cursors, len(text))
		}
		for _, name := range parseSchema([]string{text}).names() {
			testbed.Contains(t, text, name)
		}
	})
}
