package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/idbridge/idbridge/connectors"
)

// This file turns what an export has stored into what its server would show.

type pastDamageKey struct{}

// pastDamage has searches of an export go on with the next entry after one that
// is damaged, and fail only at the end. What they find may only lock people out.
func pastDamage(ctx context.Context) context.Context {
	return context.WithValue(ctx, pastDamageKey{}, true)
}

// eachStored visits the entries as they are in the file, and returns its references to other servers. Vet says whether an entry spoils the file.
func (e *export) eachStored(ctx context.Context, vet func(*record) error, visit func(record) error) (references []string, damage error) {
	file, err := os.Open(e.path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	reader, exhausted := newLDIFReader(file), false
	for ctx.Err() == nil {
		entry, err := reader.next()
		if errors.Is(err, io.EOF) {
			return reader.references, damage
		}
		lostPlace := err != nil
		if entry.dn != "" {
			err = cmp.Or(vet(&entry), err)
		}
		if err != nil {
			damage = cmp.Or(damage, fmt.Errorf("%s: %w", e.path, err))
			// The file's own end says nothing against the entry before it.
			if ended := lostPlace && !reader.hasAhead && reader.unfinished != 0; ctx.Value(pastDamageKey{}) == nil && !ended || exhausted {
				return reader.references, damage
			}
			exhausted = lostPlace && !reader.skipToNextEntry()
		}
		// An entry that the damage may have cut short can still show a lock.
		if entry.dn == "" {
			continue
		}
		if err := visit(entry); err != nil {
			return reader.references, err
		}
	}
	return reader.references, ctx.Err()
}

// each visits the entries that a server would show.
func (e *export) each(ctx context.Context, visit func(record) error) error {
	_, err := e.eachWithReferences(ctx, visit)
	return err
}

func (e *export) eachWithReferences(ctx context.Context, visit func(record) error) ([]string, error) {
	virtual := e.virtualAttributes(ctx)
	var referrals []string
	references, err := e.eachStored(ctx, func(entry *record) error {
		e.complete(*entry)
		virtual.apply(entry)
		e.names.spell(*entry)
		return e.vet(*entry)
	}, func(entry record) error {
		switch {
		case entry.hasClass("referral"):
			referrals = append(referrals, "ldap:///"+entry.dn)
		// Deleted entries, and the losers of conflicts, are kept for replication.
		case entry.hasClass("nsTombstone"), entry.hasClass("ldapSubEntry") && entry.value("nsds5replconflict") != "":
		default:
			return visit(entry)
		}
		return nil
	})
	return append(references, referrals...), err
}

// complete gives an entry the classes that it has by derivation.
func (e *export) complete(entry record) {
	entry.addSuperiors()
	entry.addLabeledSearches()
	if entry.hasClass("alias") && e.session.underBases(entry.dn) {
		e.session.warn(aliasWarning)
	}
	own, superior := entry.guessSuperior()
	isPerson, configured := superior == "inetOrgPerson", e.session.options.ObjectClasses
	switch {
	case own == "", e.session.dialect == ActiveDirectory, entry.hasClass(configured...):
	case isPerson && len(configured) > 0:
		if e.session.underBases(entry.dn) {
			e.session.warn(fmt.Sprintf("entries of the class %s look like people, and are left out; if the server has it as a subclass, add it to users.object_class", own))
		}
	default:
		entry.attributes["objectclass"] = append(entry.attributes["objectclass"], superior)
		entry.addSuperiors()
		if isPerson && e.session.underBases(entry.dn) {
			e.session.warn(fmt.Sprintf("the class %s is taken for a subclass of inetOrgPerson, since an export has no schema; users.object_class names the classes to read", own))
		}
	}
}

// vet returns the damage of an entry, unless the entry is out of scope whatever that hides.
func (e *export) vet(entry record) error {
	s, damage := e.session, entry.damage
	// Editors drop the last newline too, so that alone is not damage.
	if damage == nil && entry.partial && entry.value(s.idAttribute()) == "" && !e.hasGroupID(entry) {
		damage = damaged(entry.line, "the file ends in the middle of an entry")
	}
	if damage == nil {
		return nil
	}
	hides := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return slices.Contains(entry.damaged, connectors.PrimaryName(name)) })
	}
	kindUnknown := hides("objectClass") || !entry.isOfKnownKind() && (entry.partial || hides(""))
	readsGroups := s.options.Groups != nil || len(s.options.MemberOf) > 0
	mayBePerson := kindUnknown || e.matches(s.personFilter(), entry)
	passesFilter := kindUnknown || hides(append(FilterAttributes(s.options.Filter), "")...) || entry.partial || e.matches(s.scopeFilter(), entry)
	switch {
	case entry.last && len(entry.attributes["objectclass"]) == 0:
	case readsGroups && (kindUnknown || entry.hasClass(groupClasses...) || s.options.Groups != nil && entry.hasClass(s.options.Groups.ObjectClasses...)):
	case mayBePerson && passesFilter && (hides("dn") || s.underBases(entry.dn)):
	default:
		return nil
	}
	return damage
}

func (e *export) hasGroupID(entry record) bool {
	groups := e.session.options.Groups
	return entry.hasClass(groupClasses...) && (groups == nil || groups.IDAttribute != "" && entry.value(strings.ToLower(groups.IDAttribute)) != "")
}

// matches is true for a filter that only a server can apply.
func (e *export) matches(filter string, entry record) bool {
	matches, err := Generic.newMatcher(filter)
	return err != nil || matches(entry)
}
