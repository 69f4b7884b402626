package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/idbridge/idbridge/internal/batch"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/idbridge/idbridge/connectors"
)

// record is an entry as the directory gave it, with attribute names in lower case.
type record struct {
	dn         string
	attributes map[string][]string
	// partial marks the last entry of an export that ends without a newline.
	partial bool
	// lacksMembers marks an exported group whose last range of members is not the final one.
	lacksMembers bool

	// line is where an exported entry starts, and last is set if the file ends with it.
	line int
	last bool
	// damage is the first fault in its lines, and damaged names the attributes that have any.
	damage  error
	damaged []string
	// stateUnknown is as in connectors.Entry, for what only an export can leave open.
	stateUnknown string
}

func (r record) value(name string) string {
	if values := r.attributes[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

func (r record) errCutShort() error {
	return fmt.Errorf("the export has only the first range of the members of %s; export with ldifde, which fetches the rest", r.dn)
}

// query is a search of a whole subtree.
type query struct {
	base, filter string
	attributes   []string
}

const anyEntry = "(objectClass=*)"

// directory is what a server and an export have in common.
type directory interface {
	// search visits the results a page at a time, and returns the references
	// to other servers, which it never follows.
	search(ctx context.Context, query query, visit func([]record) error) (references []string, err error)
	// getAll returns those of some entries that can be read, by the DN that was asked for.
	getAll(ctx context.Context, dns, attributes []string) (map[string]record, error)
	// checkBase fails unless a subtree is there to be read.
	checkBase(ctx context.Context, dn string) error
}

// session is an open directory, and what has been found out about it.
type session struct {
	directory
	// server is nil for an export.
	server  *server
	options Options
	dialect Dialect
	root    record
	// baseDN is empty if neither the configuration nor the server names one.
	baseDN string
	bases  []string
	// partitions are where to look for someone who is no longer under the bases.
	partitions []string

	// controller names a domain controller with its invocation id, and invocationID is the origin of its revisions.
	controller, invocationID string
	// settingsGUID is the objectGUID of its NTDS Settings, if that can be read.
	settingsGUID string
	readOnly     bool
	// boundDN has fewer than two parts unless the bind account's DN is known.
	boundDN            foldedDN
	mapsAccountExpires bool

	schemas           memo[schema]
	idleLimits        memo[int64]
	localFilter       memo[matcher]
	protectedAccounts memo[protectedAccounts]

	finds batch.Merger[connectors.Ref, record]
	// slowByID is set once searches by id have failed, or have been slow slowFinds times in a row.
	slowByID  atomic.Bool
	slowFinds int

	warnings struct {
		sync.Mutex
		texts []string
	}
	ntlmName struct {
		sync.Mutex
		value string
	}
	exportHashes struct {
		sync.Mutex
		modified int64
		byRef    map[connectors.Ref]connectors.Password
		err      error
	}
}

// warn notes something for a read to pass on.
func (s *session) warn(text string) {
	const maxWarnings = 20
	s.warnings.Lock()
	defer s.warnings.Unlock()
	if !slices.Contains(s.warnings.texts, text) && len(s.warnings.texts) < maxWarnings {
		s.warnings.texts = append(s.warnings.texts, text)
	}
}

// answers reports whether there is any point in asking more after an error.
func (s *session) answers() bool { return s.server == nil || s.server.alive() }

func (s *session) close() {
	if s.server != nil {
		s.server.close()
	}
}

var rootAttributes = []string{
	"objectClass", "namingContexts", "defaultNamingContext", "supportedControl", "supportedExtension",
	"supportedCapabilities", "vendorName", "vendorVersion", "dsServiceName", "subschemaSubentry", "tokenGroups",
}

func openServer(ctx context.Context, options Options, url string, pause *bindPause) (*session, error) {
	connection, err := dial(ctx, options, url, pause)
	if err != nil {
		return nil, err
	}
	opened := &session{directory: connection, server: connection, options: options}
	opened.finds.Run = opened.findMany
	opened.mapsAccountExpires = slices.ContainsFunc(options.Attributes, func(name string) bool { return strings.EqualFold(name, "accountExpires") })
	err = opened.describe(ctx)
	if err == nil && opened.dialect == ActiveDirectory {
		err = opened.identifyController(ctx)
	}
	if err == nil {
		err = opened.identifyAccount(ctx)
	}
	if err != nil {
		connection.close()
		return nil, err
	}
	return opened, nil
}

func (s *session) describe(ctx context.Context) (err error) {
	// A server may hide its root entry; base_dn and dialect then have to say it all.
	if s.root, _, err = s.server.get(ctx, "", rootAttributes); err != nil && !s.server.alive() {
		return err
	}
	if s.dialect, err = chooseDialect(s.options.Dialect, detectServer(s.root)); err != nil {
		return err
	}
	contexts := s.root.attributes["namingcontexts"]
	s.server.contexts = contexts
	baseDN := cmp.Or(s.options.BaseDN, s.root.value("defaultnamingcontext"))
	if baseDN == "" && len(contexts) == 1 {
		baseDN = contexts[0]
	}
	if s.bases = s.options.Bases; len(s.bases) == 0 {
		if baseDN == "" {
			return fmt.Errorf("set base_dn: the server names no default, and offers %q", contexts)
		}
		s.bases = []string{baseDN}
	}
	s.baseDN = baseDN
	for _, base := range slices.Concat(s.bases, cmp.Or(s.options.Groups, &GroupOptions{}).Bases) {
		partition, err := s.partitionOf(ctx, base, slices.Concat(contexts, []string{baseDN}))
		if err != nil {
			return err
		}
		if !slices.Contains(s.partitions, partition) {
			s.partitions = append(s.partitions, partition)
		}
	}
	return nil
}

// partitionOf returns the first candidate above a base that the account can
// read, or else the base itself.
func (s *session) partitionOf(ctx context.Context, base string, candidates []string) (string, error) {
	for _, candidate := range candidates {
		if candidate == "" || !parseDN(base).within(parseDN(candidate)) {
			continue
		}
		if err := s.checkBase(ctx, candidate); err == nil {
			return candidate, nil
		} else if !s.server.alive() {
			return "", err
		}
	}
	return base, nil
}

func (s *session) checkBases(ctx context.Context) error {
	var errs []error
	for _, base := range s.bases {
		errs = append(errs, s.checkBase(ctx, base))
	}
	return errors.Join(errs...)
}

// searchPartitions searches everywhere that our people could be.
func (s *session) searchPartitions(ctx context.Context, filter string, attributes []string, visit func([]record) error) (references []string, err error) {
	for _, partition := range s.partitions {
		found, err := s.search(ctx, query{partition, filter, attributes}, visit)
		if references = append(references, found...); err != nil {
			return references, err
		}
	}
	return references, nil
}

func allOf(filters ...string) string { return "(&" + strings.Join(filters, "") + ")" }

func anyValue(attribute string, values ...string) string {
	var filter strings.Builder
	for _, value := range values {
		fmt.Fprintf(&filter, "(%s=%s)", attribute, goldap.EscapeFilter(value))
	}
	return "(|" + filter.String() + ")"
}
