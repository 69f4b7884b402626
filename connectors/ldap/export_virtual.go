package ldap

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"

	goldap "github.com/go-ldap/ldap/v3"
)

// 389 Directory Server works some attributes out for each search, from roles and classes of service, and
// that is how a role locks its members. "db2ldif" writes only the definitions, so this file does the same.

// virtualAttributes are a file's definitions. The nil one has none.
type virtualAttributes struct {
	roles    []role
	services []classOfService
	// templates are keyed both by folded DN and by templateKey.
	templates map[string]record
}

type role struct {
	dn, key string
	// scopes are the subtrees in which it has members.
	scopes []foldedDN
	// filter is set for a filtered role, and nested has the keys of the roles in a nested one.
	filter   matcher
	isNested bool
	nested   []string
}

type classOfService struct {
	record
	scope foldedDN
}

// virtualCache keeps the definitions until the file changes.
type virtualCache struct {
	sync.Mutex
	version     string
	definitions *virtualAttributes
}

func (e *export) virtualAttributes(ctx context.Context) *virtualAttributes {
	info, err := os.Stat(e.path)
	if err != nil || e.session.dialect != DS389 && e.session.dialect != FreeIPA {
		return nil
	}
	cache := &e.virtual
	cache.Lock()
	defer cache.Unlock()
	if version := fmt.Sprint(info.ModTime().UnixNano(), info.Size()); cache.version != version {
		found := &virtualAttributes{templates: map[string]record{}}
		// The read that follows meets the same damage, and reports it.
		_, _ = e.eachStored(pastDamage(ctx), func(*record) error { return nil }, func(entry record) error {
			found.define(entry)
			return nil
		})
		if cache.definitions = found; ctx.Err() == nil {
			cache.version = version
		}
	}
	return cache.definitions
}

func (v *virtualAttributes) define(entry record) {
	switch {
	case entry.hasClass("nsTombstone"):
	case entry.hasClass("cosTemplate"):
		if parsed, err := goldap.ParseDN(entry.dn); err == nil && len(parsed.RDNs) > 0 {
			dn := parseDN(entry.dn)
			v.templates[dn.key()], v.templates[templateKey(dn.parent(), parsed.RDNs[0].Attributes[0].Value)] = entry, entry
		}
	case entry.hasClass("cosPointerDefinition", "cosClassicDefinition", "cosIndirectDefinition"):
		v.services = append(v.services, classOfService{entry, parseDN(entry.dn).parent()})
	case entry.hasClass("nsManagedRoleDefinition", "nsFilteredRoleDefinition", "nsNestedRoleDefinition"):
		dn := parseDN(entry.dn)
		defined := role{dn: entry.dn, key: dn.key(), scopes: []foldedDN{dn.parent()}}
		for _, scope := range entry.attributes["nsrolescopedn"] {
			defined.scopes = append(defined.scopes, parseDN(scope))
		}
		if entry.hasClass("nsNestedRoleDefinition") {
			defined.isNested, defined.nested = true, keysOf(entry.attributes["nsroledn"])
		}
		if filter := strings.TrimSpace(entry.value("nsrolefilter")); filter != "" {
			if !strings.HasPrefix(filter, "(") {
				filter = "(" + filter + ")"
			}
			defined.filter, _ = DS389.newMatcher(filter) // the server gives a role with a bad filter no members either
		}
		v.roles = append(v.roles, defined)
	}
}

func keysOf(dns []string) (keys []string) {
	for _, dn := range dns {
		keys = append(keys, parseDN(dn).key())
	}
	return keys
}

// apply adds nsRole, and what each class of service gives.
func (v *virtualAttributes) apply(entry *record) {
	if v == nil || len(v.roles)+len(v.services) == 0 || entry.hasClass("ldapSubEntry", "cosTemplate") {
		return
	}
	dn := parseDN(entry.dn)
	if roles := v.rolesOf(*entry, dn); len(roles) > 0 {
		entry.attributes["nsrole"] = roles
	}
	for _, service := range v.services {
		if dn.within(service.scope) {
			v.serve(service, entry)
		}
	}
}

func (v *virtualAttributes) rolesOf(entry record, dn foldedDN) (dns []string) {
	assigned, held := keysOf(entry.attributes["nsroledn"]), map[string]bool{}
	for before := -1; before != len(dns); {
		before = len(dns)
		for _, candidate := range v.roles {
			var has bool
			switch {
			case held[candidate.key], !slices.ContainsFunc(candidate.scopes, dn.within):
			case candidate.filter != nil:
				has = candidate.filter(entry)
			case candidate.isNested:
				has = slices.ContainsFunc(candidate.nested, func(key string) bool { return held[key] })
			default:
				has = slices.Contains(assigned, candidate.key)
			}
			if has {
				held[candidate.key], dns = true, append(dns, candidate.dn)
			}
		}
	}
	return dns
}

func (v *virtualAttributes) serve(service classOfService, entry *record) {
	templates := v.templatesFor(service, *entry)
	for _, definition := range service.attributes["cosattribute"] {
		name, qualifier, _ := strings.Cut(strings.ToLower(definition), " ")
		if specifier := service.value("cosindirectspecifier"); name == "nsaccountlock" && entry.value(strings.ToLower(specifier)) != "" {
			entry.stateUnknown = "nsAccountLock comes from another entry, by the class of service " + service.dn + "; read the server itself"
		}
		index := slices.IndexFunc(templates, func(template record) bool { return template.value(name) != "" })
		replaces := strings.Contains(qualifier, "override") || strings.Contains(qualifier, "operational") && !strings.Contains(qualifier, "default")
		if index >= 0 && (replaces || entry.value(name) == "") {
			entry.attributes[name] = slices.Clone(templates[index].attributes[name])
		}
	}
}

// templateKey finds a template by its parent and the value that names it, which may itself be a DN in any spelling.
func templateKey(parent foldedDN, value string) string {
	return parent.key() + "\t" + parseDN(foldText(value)).key()
}

// templatesFor returns those that an entry selects, the one that counts first.
func (v *virtualAttributes) templatesFor(service classOfService, entry record) (templates []record) {
	specifier := strings.ToLower(service.value("cosspecifier"))
	add := func(key string) {
		if template, exists := v.templates[key]; exists {
			templates = append(templates, template)
		}
	}
	for _, dn := range service.attributes["costemplatedn"] {
		if specifier == "" {
			add(parseDN(dn).key())
			continue
		}
		for _, value := range entry.attributes[specifier] {
			add(templateKey(parseDN(dn), value))
		}
		if len(templates) == 0 {
			add(templateKey(parseDN(dn), specifier+"-default"))
		}
	}
	slices.SortStableFunc(templates, func(a, b record) int { return cmp.Compare(priorityOf(a), priorityOf(b)) })
	return templates
}

func priorityOf(template record) int64 {
	if priority, given := parseNumber(template.value("cospriority")); given {
		return priority
	}
	return math.MaxInt64
}
