package diagnose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/yandex-cloud/go-genproto/yandex/cloud/organizationmanager/v1/idp"

	"github.com/idbridge/idbridge/connectors"
	"github.com/idbridge/idbridge/connectors/ldap"
	"github.com/idbridge/idbridge/internal/words"
	"github.com/idbridge/idbridge/mapping"
	"github.com/idbridge/idbridge/sync/ingest"
	"github.com/idbridge/idbridge/sync/internal/runner"
	"github.com/idbridge/idbridge/sync/internal/settings"
)

const (
	shownPeople = 3
	expiresSoon = 30 * 24 * time.Hour
)

type sourceCheck struct {
	Report
	*runner.Source
	subject string
	// pool is nil if it could not be had.
	pool *idp.Userpool
}

func (c sourceCheck) warn(message, cure string) { c.Report(Finding{Warning, c.subject, message, cure}) }

func (c sourceCheck) provider() {
	if c.Domain != "" {
		c.domains(map[string]int{c.Domain: 0})
	} else {
		c.warn("has no domain, so each login needs one of the pool's from the provider", "set domain")
	}
}

func (c sourceCheck) domains(counts map[string]int) {
	if len(c.pool.GetDomains()) == 0 {
		return
	}
	for _, domain := range slices.Sorted(maps.Keys(counts)) {
		if slices.ContainsFunc(c.pool.GetDomains(), func(own string) bool { return strings.EqualFold(own, domain) }) {
			c.pass(c.subject, "the logins' domain %s is the pool's", domain)
		} else {
			c.fail(c.subject, fmt.Errorf("the logins' domain %s is not one of the pool's", domain),
				fmt.Sprintf("set domain: %s for this source, or add that one to the pool", c.pool.GetDomains()[0]))
		}
	}
}

// connect reports whether there is anything to read.
func (c sourceCheck) connect(ctx context.Context) bool {
	if c.File != "" {
		return true
	}
	reached, probes := false, c.Connector.Probe(ctx)
	for _, probe := range probes {
		reached = reached || probe.Err == nil
		switch {
		// DNS often lists controllers that a firewall hides, or that are long gone.
		case probe.Err != nil && c.Discover != "" && probe.URL != c.Discover && slices.ContainsFunc(probes, func(other ldap.Probe) bool { return other.Err == nil }):
			c.warn(fmt.Sprintf("%s cannot be used: %v", probe.URL, probe.Err), "set site, if it is another site's")
			continue
		case probe.Err != nil:
			c.fail(c.subject, fmt.Errorf("%s: %w", probe.URL, probe.Err), "check url, and that the server is up and the port is open")
			continue
		case probe.SealedBy != "":
			c.pass(c.subject, "%s is signed and sealed by %s", probe.URL, probe.SealedBy)
		case probe.Expires.IsZero() && c.Type == settings.TypeAD:
			c.warn(probe.URL+" is used without TLS", "take out plaintext: true, and set bind.seal: true if the controller has no certificate")
		case probe.Expires.IsZero():
			c.warn(probe.URL+" is used without TLS", "take out plaintext: true")
		case time.Until(probe.Expires) < expiresSoon:
			c.warn(fmt.Sprintf("%s has a trusted certificate that expires at %s", probe.URL, words.Moment(probe.Expires)), "renew it")
		default:
			c.pass(c.subject, "%s has a trusted certificate", probe.URL)
		}
		c.pass(c.subject, "%s takes the bind, and has the dialect %s", probe.URL, probe.Dialect)
		if probe.ReadOnly {
			c.warn(probe.URL+" is a read-only domain controller, which is never asked for hashes", "see that a writable one can be reached")
		}
	}
	return reached
}

// tally is what a read of everybody has shown.
type tally struct {
	people, carried, invalid int
	problem                  mapping.Problem
	problemDN, unusable      string
	// hashes is set once one has been seen that cannot be carried.
	hashes       bool
	unusableDN   string
	domains      map[string]int
	samples      []string
	withPassword connectors.Ref
	// enabled are a few people to test the rights for writeback on.
	enabled    []connectors.Ref
	attributes ingest.AttributeCounts
	// unknown counts those whose state cannot be told. The last of them is unknownDN, for the reason whyUnknown.
	unknown               int
	unknownDN, whyUnknown string
}

func (t *tally) add(entry connectors.Entry, user mapping.User) {
	if entry.LeftOut != "" {
		return
	}
	t.people++
	t.attributes.Add(entry)
	if entry.StateUnknown != "" {
		t.unknown, t.unknownDN, t.whyUnknown = t.unknown+1, entry.DN, entry.StateUnknown
		return
	}
	if entry.ID == "" {
		user.Problems = []mapping.Problem{{Cause: "it has no immutable id", Cure: "let the bind account read it, or set dialect or mapping.external_id"}}
	}
	if len(user.Problems) > 0 {
		t.invalid, t.problem, t.problemDN = t.invalid+1, user.Problems[0], entry.DN
		return
	}
	const fewEnabled = 20
	if !entry.Disabled && len(t.enabled) < fewEnabled {
		t.enabled = append(t.enabled, entry.Ref)
	}
	login := user.Fields[mapping.Username]
	t.domains[strings.ToLower(login[strings.IndexByte(login, '@')+1:])]++
	if len(t.samples) < shownPeople {
		t.samples = append(t.samples, fmt.Sprintf("%s becomes %s (%s)", entry.DN, login, user.Fields[mapping.FullName]))
	}
	switch {
	case entry.Password == nil:
	case entry.Password.Unusable == connectors.OwnHash: // which says nothing of the right to read others'
		t.unusable = cmp.Or(t.unusable, connectors.OwnHash)
	case entry.Password.Unusable != "":
		t.unusable, t.hashes = entry.Password.Unusable, t.hashes || entry.Password.Unusable != connectors.NoHash
		t.unusableDN = entry.DN
	default:
		t.carried, t.withPassword = t.carried+1, entry.Ref
	}
}

// directory reads everybody, since only that shows a size limit.
func (c sourceCheck) directory(ctx context.Context) {
	if !c.connect(ctx) {
		return
	}
	found := tally{domains: map[string]int{}}
	warnings, err := c.Connector.Read(ctx, func(page []connectors.Entry) error {
		for _, entry := range page {
			found.add(entry, c.Mapper.Map(entry))
		}
		return nil
	})
	switch {
	case err != nil:
		c.fail(c.subject, err, "correct the export, the bases, or the bind account's rights")
	case found.people == 0:
		c.fail(c.subject, errors.New("nobody is in scope"), "check users, and that the bind account may read people")
	default:
		c.pass(c.subject, "the bases exist, and no limit stops a read of all %s", words.People(found.people))
	}
	for _, warning := range warnings {
		message, cure, _ := strings.Cut(warning, "; ")
		c.warn(message, cure)
	}
	for _, sample := range found.samples {
		c.pass(c.subject, "%s", sample)
	}
	if found.invalid > 0 {
		level := map[bool]Level{true: Failure, false: Warning}[found.invalid == found.people]
		c.Report(Finding{level, c.subject, fmt.Sprintf("%s cannot be mapped, such as %s: %s", words.People(found.invalid), found.problemDN, found.problem.Cause), found.problem.Cure})
	}
	if found.unknown > 0 {
		c.fail(c.subject, fmt.Errorf("it cannot be told whether %s may sign in, such as %s: %s", words.People(found.unknown), found.unknownDN, found.whyUnknown), "")
	}
	if err == nil {
		c.attributes(ctx, found.attributes)
	}
	c.domains(found.domains)
	c.passwords(ctx, found)
	if c.Writer != nil {
		c.writer(ctx, found.enabled)
	}
	if c.Groups.Enabled && err == nil {
		c.groupScope(ctx)
	}
}

// attributes tests those of the default mapping too, which a run leaves out.
func (c sourceCheck) attributes(ctx context.Context, found ingest.AttributeCounts) {
	uses := slices.Clone(c.Directory.Uses)
	for _, field := range mapping.AllFields() {
		for _, name := range c.Mapper.AttributesOf(field) {
			if !c.Mapper.Configured(field) {
				uses = append(uses, connectors.AttributeUse{Name: name})
			}
		}
	}
	findings, err := c.Directory.Review(ctx, found, uses)
	for _, finding := range findings {
		level := Warning
		if finding.Certain {
			level = Failure
		}
		c.Report(Finding{level, c.subject, finding.Cause, finding.Cure})
	}
	if err != nil {
		c.fail(c.subject, fmt.Errorf("the attributes cannot be tested: %w", err), "run check again")
	} else if len(findings) == 0 {
		c.pass(c.subject, "no attribute that the configuration names is unknown or hidden")
	}
}

func (c sourceCheck) passwords(ctx context.Context, found tally) {
	if found.unusableDN != "" && found.carried == 0 && !found.hashes {
		if problem, hidden := c.Directory.HiddenHashes(ctx, found.unusableDN); hidden {
			c.Report(Finding{Failure, c.subject, problem.Cause, problem.Cure})
			return
		}
	}
	if found.unusable != "" {
		c.warn(fmt.Sprintf("the passwords of %s cannot be carried, as when %s", words.People(found.people-found.invalid-found.unknown-found.carried), found.unusable),
			`"idbridge plan" counts each reason; "idbridge temp-passwords" gives them a first one`)
	}
	if found.carried == 0 {
		return
	}
	if _, err := c.Connector.Password(ctx, found.withPassword); err != nil {
		c.fail(c.subject, fmt.Errorf("a hash cannot be fetched: %w", err), "check the ports, and the bind account's rights")
	} else if c.Type == settings.TypeAD {
		c.pass(c.subject, "has the replication rights: one hash was fetched, and forgotten")
	} else {
		c.pass(c.subject, "the hashes of %s can be read", words.People(found.carried))
	}
}

func (c sourceCheck) groupScope(ctx context.Context) {
	inScope, err := c.Connector.GroupCensus(ctx)
	maps.DeleteFunc(inScope, func(_ string, in bool) bool { return !in })
	switch {
	case err != nil:
		c.fail(c.subject, err, "check groups.bases, and the bind account's rights")
	case len(inScope) == 0:
		c.warn("no group is in scope", "check groups.bases and groups.filter")
	default:
		c.pass(c.subject, "has %s in scope", words.Count(len(inScope), "group", "groups"))
	}
}
