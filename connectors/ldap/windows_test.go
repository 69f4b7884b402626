package ldap

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/internal/secret"
	"github.com/idbridge/idbridge/internal/testbed"
)

// startRoot starts a controller whose root entry has more attributes.
func startRoot(t *testing.T, root testbed.Attributes, search func(testbed.Search) testbed.Reply) string {
	t.Helper()
	root["defaultNamingContext"], root["highestCommittedUSN"] = []string{"DC=corp"}, []string{"100"}
	return testbed.StartScripted(t, testbed.Script{Search: func(request testbed.Search) testbed.Reply {
		if !request.Subtree && (request.Base == "" || request.Base == "DC=corp") {
			return found(goldap.NewEntry(request.Base, root))
		}
		return search(request)
	}})
}

func TestABaseAndAGroupMayBeTypedWithoutDiacritics(t *testing.T) {
	user := domainUser(1)
	user.DN = "CN=u1,OU=Учёт,DC=corp"
	user.Attributes = append(user.Attributes, goldap.NewEntryAttribute("memberOf", []string{"CN=Всё,DC=corp"}))
	source := startController(t, func(request testbed.Search) testbed.Reply {
		switch {
		case !request.Subtree:
			return found(goldap.NewEntry(strings.NewReplacer("Учет", "Учёт", "Все", "Всё").Replace(request.Base), nil))
		case strings.Contains(request.Filter, "objectClass=group"):
			return testbed.Reply{}
		}
		return found(user)
	}).source(t, Options{Bases: []string{"OU=Учет,DC=corp"}, MemberOf: []string{"CN=Все,DC=corp"}})
	var outOfScope []bool
	testbed.Must(t, source.Lookup(t.Context(), []connectors.Ref{{ID: guidOf(1).String()}}, func(entry connectors.Entry) {
		outOfScope = append(outOfScope, entry.OutOfScope)
	}))
	testbed.Equal(t, "out of scope", outOfScope, []bool{false})
}

func TestADeletionBringsACensusWhenTheFilterHasGroups(t *testing.T) {
	var deleted atomic.Bool
	source := startController(t, func(request testbed.Search) testbed.Reply {
		switch {
		case request.DirSync == nil:
			return testbed.Reply{}
		case deleted.Load() && slices.Contains(request.Controls, goldap.ControlTypeMicrosoftShowDeleted):
			return dirSyncReply("later", 0, domainUser(900))
		}
		return dirSyncReply("start", 0)
	}).source(t, Options{Filter: "(memberOf:1.2.840.113556.1.4.1941:=CN=Cloud,DC=corp)"})
	last := watchFor(t, source, nil, 2, func() { deleted.Store(true) })[1]
	testbed.Equal(t, "census, and routine", []bool{last.Census, last.Routine}, []bool{true, false})
}

func TestTheEndOfATemporaryMembershipIsAChange(t *testing.T) {
	url := startRoot(t, testbed.Attributes{"supportedControl": {goldap.ControlTypeMicrosoftServerLinkTTL}}, func(request testbed.Search) testbed.Reply {
		group := domainUser(900)
		switch {
		case request.DirSync != nil:
			return dirSyncReply("nothing is replicated", 0)
		case slices.Contains(request.Controls, goldap.ControlTypeMicrosoftServerLinkTTL):
			group.Attributes = append(group.Attributes, goldap.NewEntryAttribute("member", []string{"CN=u2,DC=corp", "<TTL=1>,CN=u1,DC=corp"}))
		}
		group.Attributes = append(group.Attributes, goldap.NewEntryAttribute("objectClass", []string{"group"}))
		return found(group)
	})
	source := newSource(t, Options{URLs: []string{url}, Dialect: ActiveDirectory, Groups: &GroupOptions{}})
	var changed []string
	for _, report := range watchFor(t, source, nil, 3, func() {}) {
		changed = append(changed, report.Others...)
	}
	testbed.Equal(t, "changed", changed, []string{guidOf(900).String()})
}

func TestDiscoveryPrefersWritableControllersOfTheSiteAndStays(t *testing.T) {
	dns := testbed.StartDNS(t, "127.0.0.1:0")
	controller := func(number int, capabilities ...string) (string, *testbed.Proxy) {
		url := startRoot(t, testbed.Attributes{"supportedCapabilities": capabilities}, func(testbed.Search) testbed.Reply { return found(domainUser(number)) })
		front, name := testbed.StartProxy(t, strings.TrimPrefix(url, "ldap://")), fmt.Sprintf("dc%d.corp.example", number)
		dns.Set(name, "127.0.0.1")
		return strings.Replace(front.Address, "127.0.0.1", name, 1), front
	}
	far, _ := controller(1)
	readOnly, _ := controller(2, "1.2.840.113556.1.4.1920")
	near, nearFront := controller(3)
	dns.Set("_ldap._tcp.dc._msdcs.corp.example", strings.Replace(far, "corp", "foreign", 1), far, near)
	dns.Set("_ldap._tcp.Branch._sites.dc._msdcs.corp.example", readOnly, near)
	source := newSource(t, Options{Discover: "corp.example", Site: "Branch", Resolver: dns.Resolver(), Dialect: ActiveDirectory})
	urls, err := source.candidates(t.Context())
	testbed.Must(t, err)
	testbed.Equal(t, "candidates", urls, []string{"ldap://" + readOnly, "ldap://" + near, "ldap://" + far})

	testbed.Equal(t, "read from", readIDs(t, source), []string{guidOf(3).String()})
	nearFront.CutAfter(0)
	testbed.Equal(t, "after a failure", readIDs(t, source), []string{guidOf(1).String()})
	nearFront.CutAfter(1 << 40)
	source.FailBack(t.Context(), func() bool { return true })
	testbed.Equal(t, "later", readIDs(t, source), []string{guidOf(1).String()})

	_, err = newSource(t, Options{URLs: []string{"ldap://" + readOnly}, Resolver: dns.Resolver(), Dialect: ActiveDirectory, Passwords: true}).
		Password(t.Context(), connectors.Ref{ID: guidOf(2).String()})
	testbed.Fails(t, err, "read-only domain controller")
}

func TestAListGoesBackOnlyToAServerThatHasCaughtUp(t *testing.T) {
	serving := func(number int) string {
		return startController(t, func(testbed.Search) testbed.Reply { return found(domainUser(number)) }).url
	}
	first := testbed.StartProxy(t, testbed.FreeAddress(t))
	source := newSource(t, Options{URLs: []string{"ldap://" + first.Address, serving(2)}, Dialect: ActiveDirectory})
	readIDs(t, source)
	first.Redirect(strings.TrimPrefix(serving(1), "ldap://"))
	for index, caughtUp := range []bool{false, true} {
		source.FailBack(t.Context(), func() bool { return caughtUp })
		testbed.Equal(t, "read from", readIDs(t, source), []string{guidOf(2 - index).String()})
	}
}

func TestOneRefusalPausesEverySourceOfTheAccount(t *testing.T) {
	var binds atomic.Int32
	url := testbed.StartScripted(t, testbed.Script{Bind: func(string) testbed.Reply {
		binds.Add(1)
		return testbed.Reply{Code: goldap.LDAPResultInvalidCredentials}
	}})
	options := Options{URLs: []string{url}, Dialect: ActiveDirectory, BindUser: `CORP\svc`, BindPassword: secret.NewText("old")}
	first, second := newSource(t, options), newSource(t, options)
	second.Meet(first)
	var pauses []time.Duration
	for range 5 {
		for _, source := range []*Source{first, second, first} {
			_, err := readAll(t, source)
			testbed.Fails(t, err, "password is wrong")
		}
		pauses, first.pause.refusal.retryAt = append(pauses, first.pause.length/time.Minute), time.Time{}
	}
	testbed.Equal(t, "binds", binds.Load(), 5)
	testbed.Equal(t, "minutes", pauses, []time.Duration{1, 4, 16, 31, 31})
}

func TestWithoutStartTLSSealingIsSuggestedAndNeverSkipped(t *testing.T) {
	// This server takes any bind at once, as one would that wants the rest in clear text.
	url := startController(t, func(testbed.Search) testbed.Reply { return found(domainUser(1)) }).url
	for seal, want := range map[bool]string{false: "set bind.seal: true", true: "does not agree to seal"} {
		source := newSource(t, Options{URLs: []string{url}, Dialect: ActiveDirectory, BindUser: `CORP\svc`, BindPassword: secret.NewText("x"), Seal: seal})
		source.options.Plaintext = false
		_, err := readAll(t, source)
		testbed.Fails(t, err, want)
	}
}

func TestEachFaultOfACertificateHasItsOwnCure(t *testing.T) {
	for want, fault := range map[string]tls.CertificateVerificationError{
		"SHA-1":       {UnverifiedCertificates: []*x509.Certificate{{SignatureAlgorithm: x509.SHA1WithRSA}}, Err: x509.UnknownAuthorityError{}},
		"set ca_file": {UnverifiedCertificates: []*x509.Certificate{{}, {SignatureAlgorithm: x509.SHA1WithRSA, IsCA: true}}, Err: x509.UnknownAuthorityError{}},
		"renew it":    {Err: x509.CertificateInvalidError{Reason: x509.Expired}},
		"host name":   {Err: x509.HostnameError{}},
	} {
		testbed.Contains(t, cureForCertificate(&fault), want)
	}
}
