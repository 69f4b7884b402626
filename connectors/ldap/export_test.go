package ldap

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/testbed"
)

func newSource(t *testing.T, options Options) *Source {
	t.Helper()
	options.Plaintext, options.Timeout, options.PageSize = true, testbed.Patience, 500
	options.WatchInterval, options.Log = time.Millisecond, slog.New(slog.DiscardHandler)
	source := New(options)
	t.Cleanup(source.Close)
	return source
}

func exportSource(t *testing.T, content string, options Options) *Source {
	t.Helper()
	options.File = testbed.WriteFile(t, t.TempDir(), "export.ldif", content)
	return newSource(t, options)
}

func readAll(t *testing.T, source *Source) (entries []connectors.Entry, err error) {
	t.Helper()
	_, err = source.Read(t.Context(), func(page []connectors.Entry) error {
		entries = append(entries, page...)
		return nil
	})
	return entries, err
}

func readIDs(t *testing.T, source *Source) (ids []string) {
	t.Helper()
	entries, err := readAll(t, source)
	testbed.Must(t, err)
	for _, entry := range entries {
		ids = append(ids, entry.ID)
	}
	return ids
}

const plainExport = `dn: uid=иван,dc=corp
objectClass: inetOrgPerson
entryUUID: AAAA
uid: other
uid: иван
title: Chief of everything
`

func TestEveryFormOfAnExportReadsAlike(t *testing.T) {
	forms := testbed.Savings(plainExport)
	forms["no final newline"] = strings.TrimSpace(plainExport)
	forms["ldifde and ldapsearch"] = `version: 1
# A comment that is
  folded.

dn:: dWlkPdC40LLQsNC9LGRjPWNvcnA=
changetype: add
OBJECTCLASS:inetOrgPerson
entryUUID: aaaa
uid: other
uid::
 0LjQstCw
 0L0=
title: Chief 
 of every
 thing
   

ref: ldap://elsewhere.example/dc=other

search: 2
result: 0 Success
`
	for name, content := range forms {
		entries, err := readAll(t, exportSource(t, content, Options{}))
		testbed.Must(t, err)
		entry := entries[0]
		testbed.Equal(t, name, []any{len(entries), entry.Ref, entry.Value("uid"), entry.Value("title")},
			[]any{1, connectors.Ref{ID: "aaaa", DN: "uid=иван,dc=corp"}, "иван", "Chief of everything"})
	}
}

func TestDamageIsNamedByItsLineAndNeverQuoted(t *testing.T) {
	for tail, want := range map[string]string{
		"SECRET\n":                            `line 7: expected "attribute: value"`,
		"userPassword:: SECRET*\n":            "line 7: the value is not valid base64",
		"jpegPhoto:< file:///SECRET\n":        "line 7: the value is a URL",
		"sn: SECRET\xc8\xe2\n":                "line 7: the text is not UTF-8",
		"sn: SECRET\x00\x00":                  "line 7: the value holds a zero byte",
		"dn: cn=x\n":                          "line 7: an entry must be separated",
		"\nsn: SECRET\n":                      `line 8: expected "dn:"`,
		"\n SECRET\n":                         "line 8: ",
		"\ndn: SECRET\n":                      "line 8: the DN is not valid",
		"\ndn: cn=x\nchangetype: delete\n":    "line 9: this is a list of changes",
		strings.Repeat("a: b\n", 1_000_000):   "line 1000002: the entry is larger than the limit",
		"\ndn: cn=cut short":                  "line 8: the entry has no objectClass",
		"\nresult: 4 Size limit exceeded\n":   "line 8: the search that made this export ended with result 4",
		"\ndn: cn=x\nobjectClass: inetOrgPer": "line 8: the file ends in the middle of an entry",
	} {
		_, err := readAll(t, exportSource(t, plainExport+tail, Options{}))
		testbed.Fails(t, err, "export.ldif: "+want)
		testbed.Equal(t, "quotes the line", strings.Contains(err.Error(), "SECRET"), false)
	}
	_, err := readAll(t, exportSource(t, "", Options{}))
	testbed.Fails(t, err, "holds no entries")
}

func TestAnyValueSurvivesFolding(t *testing.T) {
	testbed.Property(t, func(t *rapid.T) {
		value, width := rapid.SliceOf(rapid.Byte()).Draw(t, "value"), rapid.IntRange(1, 80).Draw(t, "width")
		var folded []string
		for part := range slices.Chunk([]byte("title:: "+base64.StdEncoding.EncodeToString(value)), width) {
			folded = append(folded, string(part))
		}
		entry, err := newLDIFReader(strings.NewReader("dn: cn=x\nobjectClass: top\n" + strings.Join(folded, "\n ") + "\n")).next()
		if err != nil || entry.value("title") != string(value) {
			t.Fatalf("read %q, %v", entry.value("title"), err)
		}
	})
}

func FuzzLDIF(f *testing.F) {
	for _, saved := range testbed.Savings(plainExport) {
		f.Add(saved, "(&(uid=*a*b)(!(title>=5))(x:1.2.840.113556.1.4.803:=2))")
	}
	f.Fuzz(func(t *testing.T, content, filter string) {
		matches := func(record) bool { return false }
		if packet, err := goldap.CompileFilter(filter); err == nil {
			if compiled, err := Generic.compileMatcher(packet); err == nil {
				matches = compiled
			}
		}
		for reader := newLDIFReader(strings.NewReader(content)); ; {
			entry, err := reader.next()
			if err != nil {
				if !errors.Is(err, io.EOF) && !strings.HasPrefix(err.Error(), "line ") {
					t.Fatalf("the error names no line: %v", err)
				}
				return
			}
			matches(entry)
			for _, dialect := range []Dialect{Generic, FreeIPA, ActiveDirectory} {
				opened := &session{dialect: dialect, directory: &export{}}
				opened.isSystemEntry(entry)
				opened.password(entry, protectedAccounts{})
				for name := range opened.entry(t.Context(), entry, protectedAccounts{}).Attributes {
					testbed.Equal(t, name+" is secret", connectors.IsSecret(name), false)
				}
			}
		}
	})
}

func TestDNsAreComparedByTheirParts(t *testing.T) {
	testbed.Equal(t, "two spellings", parseDN(`CN=Doe\, Иван,OU=A`).key(), parseDN(`cn=doe\2C иван, ou=a`).key())
	for dn, within := range map[string]bool{
		"cn=x,OU=Staff, DC=corp": true, "ou=staff,dc=corp": true, `cn=x\,ou=Staff,dc=corp`: false, "cn=x,ou=OldStaff,dc=corp": false, "dc=corp": false,
	} {
		testbed.Equal(t, dn, parseDN(dn).within(parseDN("ou=Staff,dc=corp")), within)
	}
}

func TestFiltersOnAnExport(t *testing.T) {
	export := plainExport + "uidNumber: 66050\nmanager: CN=Boss, DC=corp\nobjectCategory: CN=Person,CN=Schema\n"
	for filter, matches := range map[string]bool{
		"(TITLE=chief  of everything)": true, "(uid=ИВАН)": true, "(mail=*)": false, "(!(mail=*))": true,
		"(title=ch*of*thing)": true, "(title=*thing*of*)": false, "(|(uid=x)(uid=other))": true, "(&(uid=x)(uid=other))": false,
		"(uidNumber>=9)": true, "(uidNumber<=9)": false, "(manager=cn=boss,dc=corp)": true, "(objectCategory=person)": true,
		"(uidNumber:1.2.840.113556.1.4.803:=2)": true, "(uidNumber:1.2.840.113556.1.4.803:=3)": false, "(uidNumber:1.2.840.113556.1.4.804:=3)": true,
	} {
		testbed.Equal(t, filter, len(readIDs(t, exportSource(t, export, Options{Filter: filter}))) == 1, matches)
	}
	_, err := readAll(t, exportSource(t, export, Options{Filter: "(memberOf:1.2.840.113556.1.4.1941:=cn=g)"}))
	testbed.Fails(t, err, "use users.member_of")
}

func TestAnExportsDialectIsDetected(t *testing.T) {
	const ds389 = "dn: uid=a,cn=users,dc=corp\nobjectClass: nsPerson\nobjectClass: inetOrgPerson\nnsUniqueId: ns-1\nentryUUID: uuid-1\n"
	const freeIPA = ds389 + "ipaUniqueID: ipa-1\n\ndn: uid=a,cn=users,cn=compat,dc=corp\nobjectClass: inetOrgPerson\nipaUniqueID: ipa-2\n"
	testbed.Equal(t, "389", readIDs(t, exportSource(t, ds389, Options{})), []string{"ns-1"})
	testbed.Equal(t, "FreeIPA", readIDs(t, exportSource(t, freeIPA, Options{})), []string{"ipa-1"})
	testbed.Equal(t, "overridden", readIDs(t, exportSource(t, ds389, Options{Dialect: OpenLDAP})), []string{"uuid-1"})
}

func TestAnExportOfActiveDirectory(t *testing.T) {
	account := func(name, rest string) string {
		return fmt.Sprintf("dn: CN=%s,DC=corp\nchangetype: add\nobjectClass: user\nsAMAccountName: %[1]s\nobjectGUID:: xPYr6y1Rf0SKoM8kmfaYDw==\n%s\n\n", name, rest)
	}
	export := account("off", "userAccountControl: 66050\nmemberOf: CN=Inner,DC=corp") + account("garbled", "userAccountControl: ?\nprimaryGroupID: 1200") +
		account("outsider", "userAccountControl: 512") + account("krbtgt", "userAccountControl: 514") + account("trust$", "userAccountControl: 2080") +
		account("Renamed admin", "userAccountControl: 512\nobjectSid: S-1-5-21-1-2-3-500") + account("pc$", "objectClass: computer") +
		"dn: CN=Inner,DC=corp\nobjectClass: group\nobjectSid: S-1-5-21-1-2-3-1200\n\ndn: CN=Cloud,DC=corp\nobjectClass: group\nmember;range=0-*: CN=Inner,DC=corp\n"
	export = testbed.Savings(export)["UTF-16LE"]

	entries, err := readAll(t, exportSource(t, export, Options{Dialect: ActiveDirectory, Passwords: true}))
	testbed.Must(t, err)
	testbed.Equal(t, "entries", []any{len(entries), entries[0].ID, entries[0].Disabled, entries[0].Password == nil, entries[1].StateUnknown != ""},
		[]any{3, "eb2bf6c4-512d-447f-8aa0-cf2499f6980f", true, true, true})
	testbed.Equal(t, "members", len(readIDs(t, exportSource(t, export, Options{Dialect: ActiveDirectory, MemberOf: []string{"cn=cloud,dc=corp"}}))), 2)

	_, err = readAll(t, exportSource(t, export, Options{Dialect: ActiveDirectory, MemberOf: []string{"cn=gone,dc=corp"}}))
	testbed.Fails(t, err, "the group cn=gone,dc=corp does not exist")
	_, err = readAll(t, exportSource(t, export, Options{}))
	testbed.Fails(t, err, "set type: ad")
}

func TestStoredHashes(t *testing.T) {
	const nt = "8846f7eaee8fb117ad06bdd830b7586c"
	for lines, want := range map[string]string{
		"sambaNTPassword: " + nt + "\nuserPassword: {PKCS5S2}QQ==": "AD_MD4 " + nt,
		"ipaNTHash:: iEb36u6PsRetBr3YMLdYbA==":                     "AD_MD4 " + nt,
		"userPassword: {SSHA}QQ==\nuserPassword: {pkcs5s2}QQ==":    "LDAP_PKCS5S2 {PKCS5S2}QQ==",
		"userPassword: {PBKDF2_SHA256}QQ==":                        "LDAP_PBKDF2_SHA256 {PBKDF2_SHA256}QQ==",
		"userPassword: {PBKDF2-SHA256}1$a.$b":                      "LDAP_PBKDF2_SHA256_OPENLDAP {PBKDF2-SHA256}1$a.$b",
		"userPassword: {PBKDF2-SHA512}1$a$b":                       "LDAP_PBKDF2_SHA512 {PBKDF2-SHA512}1$a$b",
		"userPassword: {ARGON2}$argon2id$":                         "the pool does not take {ARGON2} hashes",
		"userPassword: {my}password":                               "userPassword is in clear text, or in an unknown scheme",
		"userPassword: {PKCS5S2}":                                  "the {PKCS5S2} hash is malformed",
		"sambaNTPassword: NO PASSWORDXXXXXXXXXXXXXXXXXXXXX":        "the NT hash is malformed",
		"sambaNTPassword: 31D6CFE0D16AE931B73C59D7E0C089C0":        "the password is empty",
		"sn: None": "no password hash can be read",
	} {
		source := exportSource(t, plainExport+lines+"\n", Options{Passwords: true})
		entries, err := readAll(t, source)
		testbed.Must(t, err)
		testbed.Equal(t, "a read carries no hash", entries[0].Password.Hash.IsZero() && entries[0].Value("userpassword") == "", true)
		password, err := source.Password(t.Context(), entries[0].Ref)
		testbed.Must(t, err)
		testbed.Equal(t, lines, strings.TrimSpace(fmt.Sprint(password.Unusable, string(password.Type), " ", password.Hash.Reveal())), want)
	}
}

func TestAPasswordsDateIsTheLatestThatTheEntryGives(t *testing.T) {
	for lines, want := range map[string]string{
		"sambaPwdLastSet: 1700000000":                                  "2023-11-14T22:13:20Z",
		"sambaPwdLastSet: 1700000000\npwdChangedTime: 20240102030405Z": "2024-01-02T03:04:05Z",
		"sambaPwdLastSet: 1700000000\npwdChangedTime: 20200102030405Z": "2023-11-14T22:13:20Z",
		"krbLastPwdChange: 202401020304Z":                              "2024-01-02T03:04:00Z",
		"pwdChangedTime: 20240102030405+0300":                          "2024-01-02T00:04:05Z",
		"pwdChangedTime: 99991231235959Z":                              "0001-01-01T00:00:00Z",
	} {
		entries, err := readAll(t, exportSource(t, plainExport+"userPassword: {PKCS5S2}QQ==\n"+lines+"\n", Options{Passwords: true}))
		testbed.Must(t, err)
		testbed.Equal(t, lines, entries[0].Password.SetAt.UTC().Format(time.RFC3339), want)
	}
}
