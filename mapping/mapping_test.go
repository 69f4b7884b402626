package mapping

import (
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"
	"google.golang.org/protobuf/encoding/protojson"
	"pgregory.net/rapid"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

// entryOf takes pairs of name and value.
func entryOf(pairs ...string) connectors.Entry {
	entry := connectors.Entry{Ref: connectors.Ref{ID: "id", DN: `cn=Doe\, Иван,ou=Sales,ou=People,dc=corp`}, Attributes: map[string][]string{}}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		name := strings.ToLower(pairs[0])
		entry.Attributes[name] = append(entry.Attributes[name], pairs[1])
	}
	return entry
}

func compile(t *testing.T, options Options) *Mapper {
	t.Helper()
	mapper, err := Compile(options)
	testbed.Must(t, err)
	return mapper
}

func TestDefaults(t *testing.T) {
	shared := []string{"displayName", "Ann Sample", "givenName", "Ann", "sn", "Sample", "mail", "a@x", "telephoneNumber", "1", "title", "Chief"}
	want := Fields{
		Username: "ann@example.com", FullName: "Ann Sample", GivenName: "Ann", FamilyName: "Sample", Email: "a@x", PhoneNumber: "1",
		JobTitle: "Chief", CompanyName: "Firm", Department: "Sales", EmployeeID: "7", ExpiresAt: "2024-10-04T23:59:59Z",
	}
	for schema, own := range map[Schema][]string{
		InetOrgPerson:   {"uid", "ann", "o", "Firm", "departmentNumber", "Sales", "employeeNumber", "7", "shadowExpire", "20000"},
		ActiveDirectory: {"userPrincipalName", "ann@corp.local", "sAMAccountName", "old", "company", "Firm", "department", "Sales", "employeeID", "7", "accountExpires", "133725599990000000"},
	} {
		user := compile(t, Options{Schema: schema, Domain: "example.com"}).Map(entryOf(append(own, shared...)...))
		testbed.Equal(t, "user", user, User{Fields: want})
		testbed.Equal(t, "fields read back", PoolFields(poolUserOf(CreateRequest("pool", "id", want, true))), want)
	}
}

func TestFullNameFallsBack(t *testing.T) {
	mapper := compile(t, Options{Domain: "example.com"})
	pairs := []string{"displayName", "Shown", "cn", "Common", "givenName", "Given", "sn", "Family", "uid", "login"}
	for index, want := range []string{"Shown", "Common", "Given Family", "Family", "login"} {
		testbed.Equal(t, "full name", mapper.Map(entryOf(pairs[2*index:]...)).Fields[FullName], want)
	}
}

func TestLogins(t *testing.T) {
	for raw, want := range map[string]string{
		"Ann.B-1_@old.local": "Ann.B-1_", "o'brien": "obrien", "иван": "ivan", "Щукин.Ёж": "Shchukin.Ezh", "и\u0306": "y",
		"José Müller": "Jose_Muller", "straße": "strasse", "a+b": "a_b", "王": "u738b", "a@b@c": "a_b",
	} {
		user := compile(t, Options{Domain: "example.com"}).Map(entryOf("uid", raw))
		testbed.Equal(t, raw, user.Fields[Username], want+"@example.com")
		testbed.Equal(t, raw+" is altered", user.LoginAltered, !strings.HasPrefix(raw, "Ann"))
	}
	testbed.Equal(t, "own domain", compile(t, Options{}).Map(entryOf("uid", "a@b.example")).Fields[Username], "a@b.example")
}

func TestProblemsLeaveAFieldUnmanaged(t *testing.T) {
	for _, test := range []struct {
		field            Field
		attribute, value string
		cause            string
	}{
		{Username, "uid", "", "no login"},
		{Username, "uid", "bare", "no domain"},
		{Username, "uid", "''@x", "no name"},
		{Username, "uid", strings.Repeat("x", 65) + "@x", "65 characters"},
		{Email, "mail", strings.Repeat("x", 255), "255 bytes"},
		{EmployeeID, "employeeNumber", strings.Repeat("7", 257), "257 bytes"},
		{JobTitle, "title", "\xff", "not UTF-8"},
		{ExpiresAt, "shadowExpire", "soon", "not a date"},
		{ExpiresAt, "shadowExpire", "1900000000000", "too large for Unix seconds"},
	} {
		user := compile(t, Options{}).Map(entryOf(test.attribute, test.value, "uid", "ann@x"))
		testbed.Equal(t, "unmanaged", user.Unmanaged, []Field{test.field})
		testbed.Contains(t, user.Problems[0].Cause, test.cause)
		if test.cause == "no domain" {
			testbed.Contains(t, user.Problems[0].Cure, "set domain")
		} else {
			testbed.Contains(t, user.Problems[0].Cure, test.attribute)
		}
	}
}

func TestExpiry(t *testing.T) {
	for text, want := range map[string]string{
		"-1": "", "99999": "", "49673": "", "9223372036854775807": "", "2106-01-01": "",
		"49672": "2105-12-31T23:59:59Z", "0": "1970-01-01T23:59:59Z", "2030-01-02": "2030-01-02T23:59:59Z",
		"20300102030405Z": "2030-01-02T03:04:05Z", "20300102030405.0+0300": "2030-01-02T00:04:05Z",
		"2030-01-02T03:04:05+03:00": "2030-01-02T00:04:05Z", "1900000000": "2030-03-17T17:46:40Z",
		"157469184000000000": "2100-01-01T00:00:00Z", "116444700000000000": "1970-01-01T00:00:01Z",
	} {
		got, err := parseExpiry(text)
		testbed.Must(t, err)
		testbed.Equal(t, text, got, want)
	}
	user := compile(t, Options{Schema: ActiveDirectory}).Map(entryOf("accountExpires", "0"))
	testbed.Equal(t, "accountExpires 0", user.Fields[ExpiresAt], "")
}

func TestExpressions(t *testing.T) {
	entry := entryOf("uid", "ann", "sn", "ПРИМЕРОВА-ТЕСТОВА", "givenName", "Анна", "msDS-Team", "Blue", "mail", "a@old", "mail", "a@new", "type", "staff")
	for text, want := range map[string]string{
		`SN`: "ПРИМЕРОВА-ТЕСТОВА", `msDS-Team`: "Blue", `"fixed"`: "fixed", `dn`: entry.DN, `type + ""`: "staff",
		`capitalize(sn) + " " + GIVENNAME`:                   "Примерова-Тестова Анна",
		`lower(translit(givenName)) + upper(uid)`:            "annaANN",
		`coalesce(missing, " ", attr("msDS-Team"))`:          "Blue",
		`regexFind(mail, "@(.*)") + regexFind(mail, "^.")`:   "olda",
		`regexReplace(mail, "(.*)@old", "$1@corp")`:          "a@corp",
		`dnPart(dn, "OU") + dnPart(dn, "ou", -1)`:            "SalesPeople",
		`dnPart(dn, "cn") + dnPart(dn, "ou", 5)`:             "Doe, Иван",
		`find(values("mail"), # endsWith "new")`:             "a@new",
		`find(values("absent"), true)`:                       "",
		`let short = uid[:1]; short == "a" ? len(uid) : nil`: "3",
	} {
		user := compile(t, Options{Domain: "x", Rules: map[Field]*string{Department: &text}}).Map(entry)
		testbed.Equal(t, text+" has problems", user.Problems, nil)
		testbed.Equal(t, text, user.Fields[Department], want)
	}

	mapper := compile(t, Options{Domain: "x", Rules: map[Field]*string{
		Department: new(`let x = values("a")[1]; coalesce(x, attr("b-c"), d, dn)`), JobTitle: nil,
	}})
	testbed.Equal(t, "attributes", mapper.CustomAttributes(), []string{"a", "b-c", "d"})
	user := mapper.Map(entry)
	testbed.Equal(t, "unmanaged", user.Unmanaged, []Field{Department, JobTitle})
	testbed.Contains(t, user.Problems[0].Cause, "the expression failed")
}

func TestBadRulesFailAtStart(t *testing.T) {
	for text, want := range map[string]string{
		`sn +`: "column", `nothing(sn)`: "unknown name nothing", `regexFind(sn, "(")`: "missing closing )", `sn + 1`: "mismatched types",
		`userPassword`: "holds a password", `lower(attr("sambaNTPassword"))`: "holds a password", ` `: "the rule is empty",
		`string(now())`: "unknown name now", `sn == "x"`: "gives a bool", `values("mail")`: "gives a []string",
	} {
		_, err := Compile(Options{Rules: map[Field]*string{Department: &text}})
		testbed.Fails(t, err, "department: ", want)
	}
	_, err := Compile(Options{Rules: map[Field]*string{Username: nil}})
	testbed.Fails(t, err, "cannot be null")
	_, err = Compile(Options{Rules: map[Field]*string{"nickname": nil}})
	testbed.Fails(t, err, "no such field")
}

func TestUpdateNamesExactlyItsFields(t *testing.T) {
	request := UpdateRequest("user", Fields{ExpiresAt: "", JobTitle: "Chief"})
	testbed.Equal(t, "mask", request.GetUpdateMask().GetPaths(), []string{"job_title", "expires_at"})
	testbed.Equal(t, "values", []any{request.GetJobTitle(), request.GetExpiresAt() == nil}, []any{"Chief", true})
}

func TestHashFormat(t *testing.T) {
	nt := connectors.Password{Type: connectors.HashNT, Hash: secret.NewText("aB"), SetAt: time.Unix(5, 0)}
	tagged := connectors.Password{Type: connectors.HashPKCS5S2, Hash: secret.NewText("{PKCS5S2}aB")}
	for format, want := range map[HashFormat][]any{
		{}: {"AB", "{PKCS5S2}aB", int64(5)}, {LowerCaseHex: true, WithoutTag: true, WithoutDate: true}: {"ab", "aB", int64(0)},
	} {
		testbed.Equal(t, "spelling", []any{format.Hash(nt).GetPasswordHash(), format.Hash(tagged).GetPasswordHash(), format.Hash(nt).GetCreatedAt().GetSeconds()}, want)
	}
	testbed.Equal(t, "type", HashFormat{}.Hash(tagged).GetPasswordHashType().String(), "LDAP_PKCS5S2")
}

var poolLogin = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,64}@example\.com$`)

func TestWhateverIsMappedFitsThePool(t *testing.T) {
	mapper := compile(t, Options{Domain: "example.com"})
	testbed.Property(t, func(t *rapid.T) {
		text := strings.Repeat(rapid.String().Draw(t, "text"), rapid.IntRange(1, 40).Draw(t, "times"))
		user := mapper.Map(entryOf("uid", rapid.String().Draw(t, "uid"), "title", text, "telephoneNumber", text, "sn", text, "givenName", text))
		for field, value := range user.Fields {
			if !utf8.ValidString(value) || len(value) > maxText || field == PhoneNumber && len(value) > maxPhone || value != singleLine(value) {
				t.Fatalf("%s is %q", field, value)
			}
		}
		if !strings.HasPrefix(singleLine(text), user.Fields[JobTitle]) {
			t.Fatalf("%q is not the start of %q", user.Fields[JobTitle], text)
		}
		if len(user.Problems) > 0 {
			return
		}
		login := user.Fields[Username]
		if again := mapper.Map(entryOf("uid", login)); !poolLogin.MatchString(login) || again.LoginAltered || user.Fields[FullName] == "" {
			t.Fatalf("the user is %+v", user)
		}
	})
}

func FuzzRule(f *testing.F) {
	f.Add(`coalesce(dnPart(dn, "ou", -1), regexFind(sn, "(.)"), values("mail")[0])`, "20300102030405Z")
	f.Fuzz(func(t *testing.T, text, value string) {
		mapper, err := Compile(Options{Domain: "example.com", Rules: map[Field]*string{Username: &text}})
		if err != nil {
			return
		}
		user := mapper.Map(entryOf("sn", value, "shadowExpire", value))
		if login := user.Fields[Username]; login == "" && len(user.Problems) == 0 || login != "" && !poolLogin.MatchString(login) {
			t.Fatalf("the user is %+v", user)
		}
		if _, ok := user.Fields.expiry(); !ok && user.Fields[ExpiresAt] != "" {
			t.Fatalf("the expiry is %q", user.Fields[ExpiresAt])
		}
	})
}

func poolUserOf(request *idp.CreateUserRequest) *idp.User {
	user := &idp.User{}
	_ = protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal([]byte(protojson.Format(request)), user)
	return user
}

func TestAccountExpiresIsAlwaysTicks(t *testing.T) {
	const past = "1970-01-01T00:00:01Z"
	for ticks, want := range map[string]string{
		"0": "", "9223372036854775807": "", "1": past, "49672": past, "20300102": past, "1900000000": past, "864000000000": past,
		"1900000000000": past, "157469184000000000": "2100-01-01T00:00:00Z",
	} {
		user := compile(t, Options{Schema: ActiveDirectory}).Map(entryOf("accountExpires", ticks, "userPrincipalName", "ann@x"))
		testbed.Equal(t, ticks, []any{user.Fields[ExpiresAt], len(user.Problems)}, []any{want, 0})
	}
}
