package ldap

import (
	"context"
	"slices"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// Probe is what connecting to one server has shown.
type Probe struct {
	URL string
	Err error
	// Dialect is empty unless the bind succeeded.
	Dialect Dialect
	// Expires is when the server's certificate does. It is zero without TLS.
	Expires time.Time
	// SealedBy names the mechanism that encrypts a connection without TLS.
	SealedBy string
	// ReadOnly is set for a read-only domain controller.
	ReadOnly bool
}

// Probe connects to each server in turn, until one refuses the password.
func (s *Source) Probe(ctx context.Context) (probes []Probe) {
	urls, err := s.candidates(ctx)
	if err != nil {
		probes = append(probes, Probe{URL: s.options.Discover, Err: err})
	}
	for _, url := range urls {
		opened, err := openServer(ctx, s.options, url, s.pause)
		probe := Probe{URL: url, Err: err}
		if err == nil {
			if state, secured := opened.server.tlsState(); secured {
				probe.Expires = state.PeerCertificates[0].NotAfter
			}
			probe.Dialect, probe.SealedBy, probe.ReadOnly = opened.dialect, opened.server.sealedBy, opened.readOnly
			opened.close()
		}
		if probes = append(probes, probe); isRefusedBind(err) {
			break
		}
	}
	return probes
}

// Located is an entry that answers to a name.
type Located struct {
	connectors.Ref
	// Excluded says why the entry is out of scope. It is empty for one that is in.
	Excluded string
}

// Locate finds the entries, in scope or not, that have a login, an email or an id.
// A login's domain may have been replaced, so its first part counts too.
func (s *Source) Locate(ctx context.Context, who string) (located []Located, err error) {
	local, _, _ := strings.Cut(who, "@")
	err = s.withShared(ctx, func(opened *session) error {
		filter := "(|" + opened.idFilter([]string{who}) + anyValue("mail", who) + anyValue("uid", who, local)
		if opened.dialect == ActiveDirectory {
			filter += anyValue("sAMAccountName", local) + "(userPrincipalName=" + goldap.EscapeFilter(local) + "@*)"
		}
		opened.learnBases(ctx)
		var found []record
		_, err := opened.searchPartitions(ctx, filter+")", opened.scopeAttributes(), func(page []record) error {
			found = append(found, page[:min(len(page), maxLocated-len(found))]...)
			return nil
		})
		located = make([]Located, len(found))
		for index := 0; err == nil && index < len(found); index++ {
			located[index].Ref = connectors.Ref{ID: opened.id(found[index]), DN: found[index].dn}
			located[index].Excluded, err = opened.exclusion(ctx, found[index])
		}
		return err
	})
	return located, err
}

const maxLocated = 10

func (s *session) exclusion(ctx context.Context, entry record) (string, error) {
	switch {
	case s.isSystemEntry(entry):
		return "it is a system account or a copy, which is never synced", nil
	case !s.passesLocalFilter(entry):
		return "it does not match users.local_filter: " + s.options.LocalFilter, nil
	case !s.underBases(entry.dn):
		return "it is not under " + strings.Join(s.bases, " or "), nil
	}
	for _, test := range []struct{ filter, otherwise string }{
		{s.personFilter(), "it has no object class of a person: " + s.personFilter()},
		{s.scopeFilter(), "it does not match users.filter: " + s.options.Filter},
	} {
		matches := false
		if _, err := s.search(ctx, query{entry.dn, test.filter, []string{"1.1"}}, func(page []record) error {
			matches = matches || slices.ContainsFunc(page, func(found record) bool { return found.dn == entry.dn })
			return nil
		}); err != nil || !matches {
			return test.otherwise, err
		}
	}
	switch members, err := s.resolveMembership(ctx); {
	case err != nil:
		return "", err
	case !members.includes(entry):
		return "it is in no group of users.member_of: " + strings.Join(s.options.MemberOf, "; "), nil
	case s.id(entry) == "":
		return "it has no " + s.idAttribute() + " that the bind account may read", nil
	}
	return "", nil
}
