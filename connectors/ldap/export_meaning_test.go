package ldap

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
)

func exported(login string, more ...string) string {
	return fmt.Sprintf("dn: uid=%s,ou=People,dc=corp\nobjectClass: inetOrgPerson\nentryUUID: %[1]s\nuid: %[1]s\n%s\n", login, strings.Join(append(more, ""), "\n"))
}

func TestASearchThatDidNotEndIsIncomplete(t *testing.T) {
	const header, result = "# extended LDIF\n#\n# LDAPv3\n#\n\n", "# search result\nsearch: 2\nresult: 0 Success\n"
	firstPage := header + exported("ann") + result + "pagedresults: cookie=AQ==\n"
	for export, want := range map[string]string{
		firstPage:                            "had more pages",
		firstPage + header + exported("bob"): "had more pages",
		exported("ann") + "# pagedresults: cookie=AQ==\n": "had more pages",
		header + exported("ann"):                          "has no result at its end",
	} {
		entries, err := readAll(t, exportSource(t, export, Options{}))
		testbed.Fails(t, err, want)
		testbed.Equal(t, "the first person", entries[0].ID, "ann")
	}
	testbed.Equal(t, "whole", readIDs(t, exportSource(t, firstPage+header+exported("bob")+result+"pagedresults: cookie=\n", Options{})), []string{"ann", "bob"})
}

func TestDerivedClassesArePeople(t *testing.T) {
	export := strings.Replace(exported("ann"), "inetOrgPerson", "OpenLDAPperson", 1) +
		strings.Replace(exported("bob", "sn: Made-up"), "inetOrgPerson", "staffMember", 1) +
		strings.Replace(exported("printer", "sn: Made-up"), "inetOrgPerson", "device", 1)
	source := exportSource(t, export, Options{})
	testbed.Equal(t, "people", readIDs(t, source), []string{"ann", "bob"})
	warnings, err := source.Read(t.Context(), func([]connectors.Entry) error { return nil })
	testbed.Must(t, err)
	testbed.Contains(t, strings.Join(warnings, "\n"), "staffMember is taken for a subclass")
}

func TestAnEntryOutOfScopeSpoilsNothing(t *testing.T) {
	const people = "dn: ou=People,dc=corp\nobjectClass: organizationalUnit\n\n"
	for _, other := range []string{
		"dn: cn=\"cn=a,dc=corp\",dc=corp\nobjectClass: cosTemplate\n\n",
		"dn: cn=logo,dc=corp\nobjectClass: device\njpegPhoto:< file:///logo.jpg\n\n",
		"dn: uid=old,ou=Leavers,dc=corp\nobjectClass: inetOrgPerson\nsn: \xc8\xe2\n\n",
	} {
		testbed.Equal(t, other, readIDs(t, exportSource(t, people+other+exported("ann"), Options{Bases: []string{"ou=People,dc=corp"}})), []string{"ann"})
	}
	last := "dn: uid=ann,dc=corp\nobjectClass: inetOrgPerson\nuid: ann"
	testbed.Equal(t, "with no last newline", readIDs(t, exportSource(t, last, Options{IDAttribute: "uid"})), []string{"ann"})
	testbed.Equal(t, "quotes", parseDN(`cn="a,b", dc=corp`).key(), parseDN(`cn=a\,b,dc=corp`).key())
}

func TestOtherNamesOfAnAttributeAreOneAttribute(t *testing.T) {
	for _, names := range [][2]string{{"gn", "givenName"}, {"givenName", "gn"}, {"2.5.4.42", "GN"}} {
		entries, err := readAll(t, exportSource(t, exported("ann", names[0]+": Ann"), Options{Attributes: []string{names[1]}, Filter: "(" + names[1] + "=ann)"}))
		testbed.Must(t, err)
		testbed.Equal(t, names[0], entries[0].Value(strings.ToLower(names[1])), "Ann")
	}
	testbed.Equal(t, "in a DN", parseDN("commonName=a,domainComponent=corp").key(), parseDN("cn=a,dc=corp").key())
}

func TestMemberOfAndGroupsAgree(t *testing.T) {
	const cloud = "dn: cn=cloud,dc=corp\nentryUUID: cloud\ncn: cloud\n"
	const dynamic = "objectClass: groupOfURLs\nmemberURL: ldap:///ou=People,dc=corp??one?(title=Chief)\n\n"
	for _, groups := range []string{
		cloud + "objectClass: posixGroup\nmemberUid: ANN\n\n",
		cloud + dynamic,
		cloud + "objectClass: groupOfNames\nmember: cn=chiefs,dc=corp\n\ndn: cn=chiefs,dc=corp\nentryUUID: chiefs\n" + dynamic,
	} {
		source := exportSource(t, exported("ann", "title: Chief")+exported("bob")+groups, Options{MemberOf: []string{"cloud"}, Groups: &GroupOptions{}})
		var members []string
		testbed.Must(t, source.ReadGroups(t.Context(), func(group connectors.Group) error {
			members = append(members, group.Members.People...)
			return nil
		}))
		testbed.Equal(t, groups, [][]string{readIDs(t, source), members}, [][]string{{"ann"}, {"ann"}})
	}
	_, err := readAll(t, exportSource(t, exported("ann")+cloud+strings.Replace(dynamic, "///", "//elsewhere/", 1), Options{MemberOf: []string{"cloud"}}))
	testbed.Fails(t, err, "cannot be told from its memberURL")
}

func TestASIDIsText(t *testing.T) {
	testbed.Equal(t, "SID", idText("objectsid", "\x01\x02\x00\x00\x00\x00\x00\x05\x20\x00\x00\x00\x20\x02\x00\x00"), "S-1-5-32-544")
}

func TestAnExpiredKerberosPasswordIsTemporary(t *testing.T) {
	for expiry, temporary := range map[string]bool{"20200101000000Z": true, "29990101000000Z": false} {
		entries, err := readAll(t, exportSource(t, exported("ann", "ipaNTHash:: iEb36u6PsRetBr3YMLdYbA==", "krbPasswordExpiration: "+expiry), Options{Passwords: true}))
		testbed.Must(t, err)
		testbed.Equal(t, expiry, entries[0].Password.MustChange, temporary)
	}
}
