package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

// export is an LDIF file that is searched as a server would be. Each search is
// one pass over the file.
type export struct {
	path    string
	session *session
	names   spellings
	virtual virtualCache
}

func openExport(ctx context.Context, options Options) (*session, error) {
	file := &export{path: options.File, names: newSpellings(options, nil)}
	opened := &session{directory: file, options: options, baseDN: options.BaseDN, bases: options.Bases, partitions: []string{""}}
	file.session, opened.boundDN = opened, parseDN(options.BindUser)
	if len(opened.bases) == 0 {
		opened.bases = []string{options.BaseDN}
	}
	var detected Dialect
	if options.Dialect == "" || options.Dialect == ActiveDirectory {
		detected = file.detect(ctx, options.Dialect)
	}
	var err error
	if opened.dialect, err = chooseDialect(options.Dialect, detected); err != nil {
		return nil, err
	}
	return opened, nil
}

// idMarker is an id that gives a dialect away.
type idMarker struct {
	attribute string
	dialect   Dialect
}

// idMarkers are in order of precedence: FreeIPA has 389's id as well as its
// own, and 389 may have entryUUID.
var idMarkers = []idMarker{{"ipauniqueid", FreeIPA}, {"nsuniqueid", DS389}, {"entryuuid", Generic}, {"objectguid", ActiveDirectory}}

// detect goes by the ids in the file.
func (e *export) detect(ctx context.Context, expected Dialect) (dialect Dialect) {
	better := idMarkers
	// The read that follows meets the same damage, and reports it.
	_, _ = e.eachStored(ctx, func(*record) error { return nil }, func(entry record) error {
		if expected == ActiveDirectory && (entry.value("objectguid") != "" || entry.hasClass("user")) {
			dialect = expected
			return errFound
		}
		if rank := slices.IndexFunc(better, func(marker idMarker) bool { return entry.value(marker.attribute) != "" }); rank >= 0 {
			dialect, better = better[rank].dialect, better[:rank]
		}
		return nil
	})
	if expected == ActiveDirectory && dialect == Generic {
		return OpenLDAP
	}
	return cmp.Or(dialect, expected, Generic)
}

var errFound = errors.New("found")

// first returns the file's first entry, which in slapcat's output is the top of the database.
func (e *export) first(ctx context.Context) (top record) {
	_ = e.each(ctx, func(entry record) error { // the read that follows reports any damage
		top = entry
		return errFound
	})
	return top
}

// getAll leaves it to the read that follows to report any damage.
func (e *export) getAll(ctx context.Context, dns, _ []string) (map[string]record, error) {
	found, wanted := map[string]record{}, map[string]string{}
	for _, dn := range dns {
		wanted[strings.ToLower(dn)] = dn
	}
	if len(wanted) == 0 {
		return found, nil
	}
	_ = e.each(pastDamage(ctx), func(entry record) error {
		if dn, asked := wanted[strings.ToLower(entry.dn)]; asked {
			found[dn] = entry
		}
		return nil
	})
	return found, ctx.Err()
}

// attributeNames returns the names that the file's entries use, up to a limit that no real schema reaches.
func (e *export) attributeNames(ctx context.Context) schema {
	const maxNames = 10_000
	names := schema{}
	_ = e.each(ctx, func(entry record) error {
		for description := range entry.attributes {
			if name, _, _ := strings.Cut(description, ";"); names[name].spelled == "" && len(names) < maxNames {
				names[name] = schemaName{name, name}
			}
		}
		return nil
	})
	return names
}

func (e *export) checkWhole(ctx context.Context) error {
	return e.each(ctx, func(entry record) error {
		if entry.partial {
			return fmt.Errorf("%s lacks entries that it had, and does not end with a newline, so it may be cut short; add one if it is whole", e.path)
		}
		return nil
	})
}

// checkBase asks only for something under the base, as exports often leave containers out.
func (e *export) checkBase(ctx context.Context, dn string) error {
	parseDN := e.session.dialect.parseDN
	base, top := parseDN(dn), ""
	err := e.each(ctx, func(entry record) error {
		top = cmp.Or(top, entry.dn)
		if parseDN(entry.dn).within(base) {
			return errFound
		}
		return nil
	})
	switch {
	case errors.Is(err, errFound):
		return nil
	case err != nil:
		return err
	case dn == "":
		return fmt.Errorf("%s holds no entries", e.path)
	}
	return &connectors.ScopeError{Err: fmt.Errorf("%s holds nothing under %s; check base_dn and bases: the file starts with %q", e.path, dn, top)}
}

func (e *export) search(ctx context.Context, query query, visit func([]record) error) ([]string, error) {
	matches, err := e.session.dialect.newMatcher(query.filter)
	if err != nil {
		return nil, err
	}
	var page []record
	flush := func() error {
		full := page
		if page = nil; len(full) == 0 {
			return nil
		}
		return visit(full)
	}
	parseDN := e.session.dialect.parseDN
	base := parseDN(query.base)
	references, err := e.eachWithReferences(ctx, func(entry record) error {
		if matches(entry) && (len(base) == 0 || parseDN(entry.dn).within(base)) {
			if page = append(page, entry); len(page) >= e.session.options.PageSize {
				return flush()
			}
		}
		return nil
	})
	// A reference that lies elsewhere is not met by this search.
	references = slices.DeleteFunc(references, func(reference string) bool {
		target, valid := parseLDAPURL(reference)
		return valid && target.host == "" && !parseDN(target.base).within(base)
	})
	return references, errors.Join(err, flush())
}
