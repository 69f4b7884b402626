package ldap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	goldap "github.com/go-ldap/ldap/v3"
)

// export is an LDIF file that is searched as a server would be. Each search is
// one pass over the file.
type export struct {
	path     string
	pageSize int
}

func openExport(ctx context.Context, options Options) (*session, error) {
	file := export{path: options.File, pageSize: options.PageSize}
	opened := &session{directory: file, options: options, baseDN: options.BaseDN, bases: options.Bases, partitions: []string{""}}
	if len(opened.bases) == 0 {
		opened.bases = []string{options.BaseDN}
	}
	var detected Dialect
	if options.Dialect == "" {
		detected = file.detect(ctx)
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

func (e export) detect(ctx context.Context) Dialect {
	dialect, better := Generic, idMarkers
	// The read that follows meets the same damage, and reports it.
	_ = e.each(ctx, func(entry record) error {
		if rank := slices.IndexFunc(better, func(marker idMarker) bool { return entry.value(marker.attribute) != "" }); rank >= 0 {
			dialect, better = better[rank].dialect, better[:rank]
		}
		return nil
	})
	return dialect
}

func (e export) each(ctx context.Context, visit func(record) error) error {
	file, err := os.Open(e.path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	for reader := newLDIFReader(file); ctx.Err() == nil; {
		entry, err := reader.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("%s: %w", e.path, err)
		}
		if err := visit(entry); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (e export) checkWhole(ctx context.Context) error {
	return e.each(ctx, func(entry record) error {
		if entry.partial {
			return fmt.Errorf("%s lacks entries that it had, and does not end with a newline, so it may be cut short; add one if it is whole", e.path)
		}
		return nil
	})
}

// checkBase asks only for something under the base, as exports often leave containers out.
func (e export) checkBase(ctx context.Context, dn string) error {
	errFound, base := errors.New("found"), parseDN(dn)
	err := e.each(ctx, func(entry record) error {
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
	return fmt.Errorf("%s holds nothing under %s; check base_dn and bases", e.path, dn)
}

func (e export) search(ctx context.Context, query query, visit func([]record) error) ([]string, error) {
	filter, err := goldap.CompileFilter(query.filter)
	if err != nil {
		return nil, err
	}
	matches, err := compileMatcher(filter)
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
	base := parseDN(query.base)
	err = e.each(ctx, func(entry record) error {
		if matches(entry) && (len(base) == 0 || parseDN(entry.dn).within(base)) {
			if page = append(page, entry); len(page) >= e.pageSize {
				return flush()
			}
		}
		return nil
	})
	return nil, errors.Join(err, flush())
}
